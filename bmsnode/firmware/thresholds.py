"""The settings that a fault can have, by the kind of quantity that it watches."""

from typing import ClassVar

from pydantic import Field

from bmsnode.schema import Section


class Threshold(Section):
    unit: ClassVar[str] = ""
    steps_per_unit: ClassVar[int] = 0  # of the value and the threshold that a fault reports

    enabled: bool = True
    delay_s: float = Field(default=0, ge=0, le=3600)

    def levels(self, cells: int) -> tuple[float, float]:
        """The limit and the hysteresis. A condition with no level is 1 while it holds, else 0."""
        return 0.5, 0.0


class CellVoltage(Threshold):
    unit = "V"
    steps_per_unit = 1000

    limit_v: float = Field(ge=1, le=5)
    hysteresis_v: float = Field(ge=0, le=2)

    def levels(self, cells: int) -> tuple[float, float]:
        return self.limit_v, self.hysteresis_v


class PackVoltage(Threshold):
    unit = "V"
    steps_per_unit = 10

    limit_v_per_cell: float = Field(ge=1, le=5)
    hysteresis_v_per_cell: float = Field(ge=0, le=2)

    def levels(self, cells: int) -> tuple[float, float]:
        return self.limit_v_per_cell * cells, self.hysteresis_v_per_cell * cells


class Temperature(Threshold):
    unit = "°C"
    steps_per_unit = 10

    limit_c: float = Field(ge=-50, le=125)
    hysteresis_c: float = Field(ge=0, le=50)

    def levels(self, cells: int) -> tuple[float, float]:
        return self.limit_c, self.hysteresis_c


class Resistance(Threshold):
    unit = "kΩ"
    steps_per_unit = 1

    limit_kohm: float = Field(ge=0, le=30_000)
    hysteresis_kohm: float = Field(ge=0, le=30_000)

    def levels(self, cells: int) -> tuple[float, float]:
        return self.limit_kohm, self.hysteresis_kohm


class Current(Threshold):
    unit = "A"
    steps_per_unit = 10

    limit_a: float = Field(ge=0.1, le=10_000)

    @property
    def warning_a(self) -> float:
        return 0.9 * self.limit_a

    def levels(self, cells: int) -> tuple[float, float]:
        return self.limit_a, self.limit_a - self.warning_a

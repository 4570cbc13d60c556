"""This module defines the settings of a fault. Each kind of quantity has a class, whose keys end in its unit."""

from typing import ClassVar, NamedTuple

from pydantic import Field

from bmsnode.schema import Section

OVER_CURRENT_WARNING_RATIO = 0.9


class ThresholdLevels(NamedTuple):
    """A fault trips beyond the threshold, and is released when the value is back inside it by the hysteresis."""

    threshold: float
    hysteresis: float


class Threshold(Section):
    """Every fault has these settings. A fault whose condition is simply true or false has no others."""

    unit: ClassVar[str] = ""
    # A fault reports its value and its threshold as whole steps. For example, 1000 steps per volt are millivolts.
    steps_per_unit: ClassVar[int] = 0

    enabled: bool = True
    delay_s: float = Field(default=0, ge=0, le=3600)

    def levels(self, cells: int) -> ThresholdLevels:
        """Return the threshold and the hysteresis for a pack of this many cells."""
        # A condition counts as 1 while it is true and as 0 otherwise, so its threshold lies between the two.
        return ThresholdLevels(threshold=0.5, hysteresis=0.0)


class CellVoltage(Threshold):
    """This threshold applies to the voltage of each cell."""

    unit = "V"
    steps_per_unit = 1000

    limit_v: float = Field(ge=1, le=5)
    hysteresis_v: float = Field(ge=0, le=2)

    def levels(self, cells: int) -> ThresholdLevels:
        return ThresholdLevels(self.limit_v, self.hysteresis_v)


class PackVoltage(Threshold):
    """This threshold applies to the voltage of the pack. It is given per cell, so that it suits a pack of any size."""

    unit = "V"
    steps_per_unit = 10

    limit_v_per_cell: float = Field(ge=1, le=5)
    hysteresis_v_per_cell: float = Field(ge=0, le=2)

    def levels(self, cells: int) -> ThresholdLevels:
        return ThresholdLevels(self.limit_v_per_cell * cells, self.hysteresis_v_per_cell * cells)


class Temperature(Threshold):
    """This threshold applies to each temperature sensor."""

    unit = "°C"
    steps_per_unit = 10

    limit_c: float = Field(ge=-50, le=125)
    hysteresis_c: float = Field(ge=0, le=50)

    def levels(self, cells: int) -> ThresholdLevels:
        return ThresholdLevels(self.limit_c, self.hysteresis_c)


class Resistance(Threshold):
    """This threshold applies to the isolation resistance between the pack and the chassis."""

    unit = "kΩ"
    steps_per_unit = 1

    limit_kohm: float = Field(ge=0, le=30_000)
    hysteresis_kohm: float = Field(ge=0, le=30_000)

    def levels(self, cells: int) -> ThresholdLevels:
        return ThresholdLevels(self.limit_kohm, self.hysteresis_kohm)


class Current(Threshold):
    """This threshold applies to the current in either direction."""

    unit = "A"
    steps_per_unit = 10

    limit_a: float = Field(ge=0.1, le=10_000)

    @property
    def warning_a(self) -> float:
        """The over-current warning is active above this current."""
        return OVER_CURRENT_WARNING_RATIO * self.limit_a

    def levels(self, cells: int) -> ThresholdLevels:
        # A warning is active within the hysteresis, so the warning level sets the hysteresis.
        return ThresholdLevels(self.limit_a, self.limit_a - self.warning_a)

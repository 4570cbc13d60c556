"""The firmware's configuration. A write over the bus passes through the same checks as a file."""

from typing import Self

from pydantic import Field, model_validator

from bmsnode.files.document import Document, compose
from bmsnode.schema import Section


class Guard(Section):
    enabled: bool = True
    delay_s: float = Field(default=0, ge=0, le=3600)

    def levels(self, cells: int) -> tuple[float, float]:
        """The limit and the hysteresis. A condition with no level is 1 while it holds, else 0."""
        return 0.5, 0.0


class CellVoltage(Guard):
    limit_v: float = Field(ge=1, le=5)
    hysteresis_v: float = Field(ge=0, le=2)

    def levels(self, cells: int) -> tuple[float, float]:
        return self.limit_v, self.hysteresis_v


class PackVoltage(Guard):
    limit_v_per_cell: float = Field(ge=1, le=5)
    hysteresis_v_per_cell: float = Field(ge=0, le=2)

    def levels(self, cells: int) -> tuple[float, float]:
        return self.limit_v_per_cell * cells, self.hysteresis_v_per_cell * cells


class Temperature(Guard):
    limit_c: float = Field(ge=-50, le=125)
    hysteresis_c: float = Field(ge=0, le=50)

    def levels(self, cells: int) -> tuple[float, float]:
        return self.limit_c, self.hysteresis_c


class Current(Guard):
    limit_a: float = Field(ge=0.1, le=10_000)

    @property
    def warning_a(self) -> float:
        return 0.9 * self.limit_a

    def levels(self, cells: int) -> tuple[float, float]:
        return self.limit_a, self.limit_a - self.warning_a


class ProtectionSettings(Section):
    cell_over_voltage: CellVoltage = CellVoltage(limit_v=3.7, hysteresis_v=0.1)
    cell_under_voltage: CellVoltage = CellVoltage(limit_v=2.4, hysteresis_v=0.2)
    pack_over_voltage: PackVoltage = PackVoltage(limit_v_per_cell=3.65, hysteresis_v_per_cell=0.05)
    pack_under_voltage: PackVoltage = PackVoltage(limit_v_per_cell=2.5, hysteresis_v_per_cell=0.2)
    over_temperature: Temperature = Temperature(limit_c=60, hysteresis_c=10)
    under_temperature: Temperature = Temperature(limit_c=0, hysteresis_c=5)
    over_current: Current = Current(limit_a=100)
    communication: Guard = Guard()
    balancing: Guard = Guard()
    precharge: Guard = Guard()

    @model_validator(mode="after")
    def _can_release(self) -> Self:
        for over in ("cell_over_voltage", "pack_over_voltage", "over_temperature"):
            under = over.replace("over_", "under_")
            (high, down), (low, up) = getattr(self, over).levels(1), getattr(self, under).levels(1)
            if round(high - low - max(up, down), 6) <= 0:
                raise ValueError(f"{over} ({high:g}) must lie above {under} ({low:g}) by more than either hysteresis")
        return self


class BalancingSettings(Section):
    start_v: float = Field(default=0.03, ge=0.001, le=1, description="A cell this far above the lowest bleeds")
    stop_v: float = Field(default=0.01, ge=0, le=1, description="until it is this near,")
    min_cell_v: float = Field(default=3.0, ge=1, le=5, description="while the lowest is above this")

    @model_validator(mode="after")
    def _stops_below_start(self) -> Self:
        if self.stop_v >= self.start_v:
            raise ValueError(f"stop_v ({self.stop_v:g}) must be less than start_v ({self.start_v:g})")
        return self


class LimitSettings(Section):
    charge_v_per_cell: float = Field(default=3.55, ge=1, le=5)
    discharge_v_per_cell: float = Field(default=3.0, ge=1, le=5)
    charge_c_rate: float = Field(default=0.5, ge=0, le=100, description="Amps for each Ah of capacity")
    discharge_c_rate: float = Field(default=1, ge=0, le=100)

    @model_validator(mode="after")
    def _leaves_room(self) -> Self:
        if self.discharge_v_per_cell >= self.charge_v_per_cell:
            raise ValueError("discharge_v_per_cell must be less than charge_v_per_cell")
        return self


class Settings(Section):
    protection: ProtectionSettings = Field(default=ProtectionSettings(), description="When faults trip")
    balancing: BalancingSettings = Field(default=BalancingSettings(), description="Passive, through 33 Ω")
    limits: LimitSettings = Field(default=LimitSettings(), description="Advice to chargers and inverters")


def flattened(settings: Settings) -> dict[str, float]:
    """Every value by its dotted key."""
    flat = settings.model_dump(include=set(Settings.model_fields))
    while nested := next((key for key, value in flat.items() if isinstance(value, dict)), None):
        flat |= {f"{nested}.{key}": value for key, value in flat.pop(nested).items()}
    return flat


def changed(settings: Settings, changes: dict[str, float]) -> Settings:
    """A copy with these dotted keys changed, or InputError."""
    layers = [Document(settings.model_dump(include=set(Settings.model_fields)))]
    for dotted, value in changes.items():
        nested: object = value
        for key in reversed(dotted.split(".", 3)):
            nested = {key: nested}
        layers.append(Document(nested))
    return compose(Settings, layers)

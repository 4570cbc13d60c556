"""The firmware's configuration. A write over the bus passes through the same checks as a file."""

from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, model_validator

from bmsnode.files.document import Document, compose
from bmsnode.firmware.faults import RULES
from bmsnode.schema import Section, extended

SAVED_SECTION = "settings"


class _Guards(Section):
    if TYPE_CHECKING:

        def __getattr__(self, fault: str) -> Any: ...

    @model_validator(mode="after")
    def _can_release(self) -> Self:
        for over in ("cell_over_voltage", "pack_over_voltage", "over_temperature"):
            under = over.replace("over_", "under_")
            (high, down), (low, up) = getattr(self, over).levels(1), getattr(self, under).levels(1)
            if round(high - low - max(up, down), 6) <= 0:
                raise ValueError(f"{over} ({high:g}) must lie above {under} ({low:g}) by more than either hysteresis")
        return self


if TYPE_CHECKING:
    ProtectionSettings = _Guards
else:
    ProtectionSettings = extended(
        "ProtectionSettings", _Guards, {rule.name: (type(rule.guard), rule.guard) for rule in RULES}
    )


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


class ContactorSettings(Section):
    closed_at_start: bool = Field(default=True, description="False: open until the command contactor-close")


class Settings(Section):
    protection: ProtectionSettings = Field(default=ProtectionSettings(), description="When faults trip")
    balancing: BalancingSettings = Field(default=BalancingSettings(), description="Passive, through 33 Ω")
    limits: LimitSettings = Field(default=LimitSettings(), description="Advice to chargers and inverters")
    contactors: ContactorSettings = Field(default=ContactorSettings(), description="The main contactor")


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

"""This module defines the firmware's settings.

A setting that is written over the bus passes through the same validation as a setting in a configuration file.
The `description` of a field is the comment that `bmsnode export config` prints beside the key.
"""

from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, model_validator

from bmsnode.files.document import Document, compose
from bmsnode.firmware.faults import RULES
from bmsnode.schema import Section, extended

SAVED_SECTION = "settings"  # This section of the non-volatile memory holds the saved settings.

_OPPOSITE_FAULTS = (
    ("cell_over_voltage", "cell_under_voltage"),
    ("pack_over_voltage", "pack_under_voltage"),
    ("over_temperature", "under_temperature"),
)
# The longest valid key has three parts. A longer key is not split further, so it cannot nest without bound.
_MAX_KEY_SPLITS = 3


class _ProtectionSettingsBase(Section):
    """`ProtectionSettings` extends this class with one field for each row of the fault table."""

    if TYPE_CHECKING:
        # A type checker cannot see the fields that come from the table.
        def __getattr__(self, fault: str) -> Any: ...

    @model_validator(mode="after")
    def _check_faults_can_release(self) -> Self:
        """Refuse thresholds that lie so close that a fault could be released only by tripping its opposite."""
        for over_name, under_name in _OPPOSITE_FAULTS:
            over = getattr(self, over_name).levels(cells=1)
            under = getattr(self, under_name).levels(cells=1)
            margin = over.threshold - under.threshold - max(under.hysteresis, over.hysteresis)
            if round(margin, 6) <= 0:
                raise ValueError(
                    f"{over_name} ({over.threshold:g}) must lie above {under_name} ({under.threshold:g})"
                    " by more than either hysteresis"
                )
        return self


if TYPE_CHECKING:
    ProtectionSettings = _ProtectionSettingsBase
else:
    _THRESHOLD_FIELDS = {rule.name: (type(rule.threshold), rule.threshold) for rule in RULES}
    ProtectionSettings = extended("ProtectionSettings", _ProtectionSettingsBase, _THRESHOLD_FIELDS)


class BalancingSettings(Section):
    """These settings say when a cell starts and stops bleeding through its balance resistor."""

    start_v: float = Field(
        default=0.03, ge=0.001, le=1, description="A cell starts to balance this far above the lowest cell"
    )
    stop_v: float = Field(default=0.01, ge=0, le=1, description="A cell stops balancing this close to the lowest cell")
    min_cell_v: float = Field(
        default=3.0, ge=1, le=5, description="Balancing runs only while the lowest cell is above this voltage"
    )

    @model_validator(mode="after")
    def _check_stop_is_below_start(self) -> Self:
        if self.stop_v >= self.start_v:
            raise ValueError(f"stop_v ({self.stop_v:g}) must be less than start_v ({self.start_v:g})")
        return self


class LimitSettings(Section):
    """These are the voltage limits (CVL, DVL), and the current limits (CCL, DCL) before derating."""

    charge_v_per_cell: float = Field(
        default=3.55, ge=1, le=5, description="The charge voltage limit (CVL), for each cell in series"
    )
    discharge_v_per_cell: float = Field(
        default=3.0, ge=1, le=5, description="The discharge voltage limit (DVL), for each cell in series"
    )
    charge_c_rate: float = Field(
        default=0.5,
        ge=0,
        le=100,
        description="The charge current limit (CCL) before derating, in A for each Ah of capacity",
    )
    discharge_c_rate: float = Field(
        default=1,
        ge=0,
        le=100,
        description="The discharge current limit (DCL) before derating, in A for each Ah of capacity",
    )

    @model_validator(mode="after")
    def _check_discharge_is_below_charge(self) -> Self:
        if self.discharge_v_per_cell >= self.charge_v_per_cell:
            raise ValueError("discharge_v_per_cell must be less than charge_v_per_cell")
        return self


class ContactorSettings(Section):
    """These settings control the main contactor."""

    closed_at_start: bool = Field(
        default=True, description="If false, the contactor stays open until the command contactor-close"
    )


class Settings(Section):
    """These are all the settings of the firmware."""

    protection: ProtectionSettings = Field(
        default=ProtectionSettings(), description="The threshold, the debounce delay and the hysteresis of each fault"
    )
    balancing: BalancingSettings = Field(
        default=BalancingSettings(), description="Passive cell balancing, through a 33 Ω resistor"
    )
    limits: LimitSettings = Field(
        default=LimitSettings(), description="The limits that the battery sends to chargers and inverters"
    )
    contactors: ContactorSettings = Field(default=ContactorSettings(), description="The main contactor")


def flattened(settings: Settings) -> dict[str, float]:
    """Return the value of every setting by its dotted key, such as "protection.over_current.limit_a"."""
    return _flatten(_as_dict(settings), prefix="")


def changed(settings: Settings, changes: dict[str, float]) -> Settings:
    """Return a copy of the settings with new values at these dotted keys. Raise InputError if it is not valid."""
    layers = [Document(_as_dict(settings))]
    for dotted_key, value in changes.items():
        # The key "a.b" becomes the layer {"a": {"b": value}}.
        nested: object = value
        for key in reversed(dotted_key.split(".", _MAX_KEY_SPLITS)):
            nested = {key: nested}
        layers.append(Document(nested))
    return compose(Settings, layers)


def _as_dict(settings: Settings) -> dict[str, Any]:
    """Return the firmware's settings as nested dictionaries, without the keys that a node's configuration adds."""
    return settings.model_dump(include=set(Settings.model_fields))


def _flatten(section: dict[str, Any], prefix: str) -> dict[str, float]:
    values: dict[str, float] = {}
    for key, value in section.items():
        if isinstance(value, dict):
            values |= _flatten(value, prefix=f"{prefix}{key}.")
        else:
            values[prefix + key] = value
    return values

"""Lists the readings that the inputs `override.READING` can replace, and the values that each of them accepts."""

from typing import Any, NamedTuple

from bmsnode.ad7280a.layout import ChipLayout
from bmsnode.firmware.faults import FLAG_NAMES, Flags
from bmsnode.firmware.readings import OneBasedTuple, Readings
from bmsnode.firmware.state import State

# No reading's own range applies, because an override exists to send what a healthy battery would not.
ANY_NUMBER = (-1e12, 1e12)
# A profile's expressions get the number of sensors when they are compiled, so an override could not reach them.
_FIXED_READINGS = ("sensors",)


class OverrideTarget(NamedTuple):
    """The readings that one input `override.READING` replaces."""

    readings: list[str]  # There are several only for a name such as `cell_v[*]`.
    value_type: type

    @property
    def accepts(self) -> Any:
        """Return the values that the input accepts, in the form of `Input.accepts`."""
        if self.value_type is bool:
            return bool
        if self.value_type is State:
            return tuple(State.__members__)
        return ANY_NUMBER


def override_targets(layout: ChipLayout) -> dict[str, OverrideTarget]:
    """Return the target of each name that may follow `override.`, for a pack of this size."""
    targets = {}
    for name, field_type in Readings.__annotations__.items():
        if field_type is Flags:
            for flag in FLAG_NAMES:
                targets[f"{name}.{flag}"] = OverrideTarget([f"{name}.{flag}"], bool)
        elif field_type == OneBasedTuple[bool]:
            targets |= _numbered_targets(name, bool, layout)
        elif field_type == OneBasedTuple[float]:
            targets |= _numbered_targets(name, float, layout)
        elif name not in _FIXED_READINGS:
            targets[name] = OverrideTarget([name], field_type)
    return targets


def _numbered_targets(name: str, value_type: type, layout: ChipLayout) -> dict[str, OverrideTarget]:
    """Return a target for the reading of each cell or sensor, and one target for all of them."""
    count = layout.cells
    if name == "temperature_c":
        count = layout.sensors
    readings = [f"{name}[{number}]" for number in range(1, count + 1)]
    targets = {reading: OverrideTarget([reading], value_type) for reading in readings}
    targets[f"{name}[*]"] = OverrideTarget(readings, value_type)
    return targets

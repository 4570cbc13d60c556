"""Says which names an output of the device under test (DUT) may have, and what kind of value each name stands for.

An output is named after a reading, or is called `online`, or has a *free* name of the user's own choice.
"""

import re
from collections.abc import Collection
from difflib import get_close_matches

from bmsnode.errors import InputError, describe_unknown
from bmsnode.firmware.faults import FLAG_NAMES
from bmsnode.firmware.readings import NUMBERED, Readings, full_names

ONLINE = "online"

_NUMBERED_NAME = re.compile(r"(?P<field>\w+)\[(?P<number>n|[1-9][0-9]{0,5})\]")
_ALARM_PREFIXES = ("fault.", "warning.")
_KNOWN_NAMES = (*full_names(cells=0, sensors=0), *(f"{field}[n]" for field in NUMBERED), ONLINE)
# A free name that is this similar to the name of a reading is taken for a misspelling.
_MISSPELLING_SIMILARITY = 0.85


def is_pattern(name: str) -> bool:
    """Return whether the name stands for every cell or every sensor, as `cell_v[n]` does."""
    return name.endswith("[n]")


def is_free(name: str) -> bool:
    """Return whether the name is the user's own, so that no reading is compared with the output."""
    return _as_pattern(name) not in _KNOWN_NAMES


def is_alarm(name: str) -> bool:
    """Return whether the name is that of a flag which a DUT may show only while the flag is raised."""
    return name.startswith(_ALARM_PREFIXES) or name in ("faulted", "warned")


def is_flag(name: str) -> bool:
    """Return whether the name stands for a value that is true or false."""
    is_boolean_reading = Readings.__annotations__.get(name) is bool or name.startswith("cell_balancing[")
    return is_boolean_reading or is_alarm(name) or name == ONLINE


def check_name(name: str, names_in_use: Collection[str]) -> None:
    """Raise InputError if the name is not valid, or looks like a misspelt reading and is not among `names_in_use`."""
    if not is_free(name):
        return
    field, has_number, _ = name.partition("[")
    if has_number and field in NUMBERED:
        raise InputError(f"write {field}[n], or a number from 1 as in {field}[1]; `{{n-1}}` counts from 0 in a source")
    if name in NUMBERED:
        raise InputError(f"say which, as in {name}[1] or {name}[n]")
    if not name.isidentifier():
        raise InputError(describe_unknown("reading", name, _KNOWN_NAMES))
    intended = _intended_reading(name)
    if intended and name not in names_in_use:
        raise InputError(f"unknown reading {name!r}; did you mean {intended!r}? If not, choose a name less like it")


def expand(name: str, cells: int, sensors: int) -> dict[str, int | None]:
    """Return each single name that a name stands for in a pack, with the number of its cell or sensor."""
    numbered = _NUMBERED_NAME.fullmatch(name)
    if not numbered:
        return {name: None}
    field = numbered["field"]
    count = sensors if field == "temperature_c" else cells
    every_name: dict[str, int | None] = {f"{field}[{number}]": number for number in range(1, count + 1)}
    if is_pattern(name):
        return every_name
    # A test case may use a smaller pack than the user's, so a cell that the pack lacks is no mistake.
    return {single: number for single, number in every_name.items() if single == name}


def _as_pattern(name: str) -> str:
    numbered = _NUMBERED_NAME.fullmatch(name)
    if numbered:
        return f"{numbered['field']}[n]"
    return name


def _intended_reading(name: str) -> str | None:
    """Return the reading that a free name is probably meant to be, such as `soc_percent` for `SOC`."""
    lower_case = name.lower()
    if lower_case in FLAG_NAMES:
        return f"fault.{lower_case}"
    for known in _KNOWN_NAMES:
        without_unit, _, _ = known.rpartition("_")
        has_unit = known.endswith(("_v", "_a", "_w", "_c", "_percent", "_ah", "_wh", "_v[n]", "_c[n]"))
        if has_unit and lower_case == without_unit:
            return known
    return next(iter(get_close_matches(lower_case, _KNOWN_NAMES, n=1, cutoff=_MISSPELLING_SIMILARITY)), None)

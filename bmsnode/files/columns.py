"""This module recognises the columns of a table by the headings that battery cyclers and spreadsheets use.

A heading is split into a name and a unit. `Test_Time(s)`, `test time/s` and `test_time_s` all have the name
"test time" and the unit "s". The table `QUANTITIES` lists the names and the units that each quantity can have.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple


class UnitConversion(NamedTuple):
    """A value in bmsnode's unit is the value in the file, times the factor, plus the offset."""

    factor: float
    offset: float = 0.0


class Quantity(NamedTuple):
    """A quantity lists the names and the units under which a file can hold it. Both are regular expressions."""

    names: Sequence[str]  # The best name comes first.
    units: dict[str, UnitConversion]  # The first unit is assumed if the file gives no unit.
    last_resort_names: Sequence[str] = ()  # These count only in a table that cannot be read by the other names.


class Column(NamedTuple):
    """A column tells where a table holds a quantity, and in which unit."""

    position: int  # The first column has position 0.
    heading: str
    unit: str  # The heading or a command-line flag gives the unit. The unit is empty if neither does.
    is_last_resort: bool = False


class _ParsedHeading(NamedTuple):
    """A parsed heading has its name in lower case, with single spaces between the words."""

    name: str
    unit: str


# `\W{0,2}` matches the degree sign. In the wrong encoding, the sign becomes "Â°" or other characters.
_TEMPERATURE_UNITS = {
    r"\W{0,2}c|deg ?c|(degrees? )?celsius|â°c|℃": UnitConversion(1.0),
    "k|kelvin": UnitConversion(1.0, offset=-273.15),
    r"\W{0,2}f|deg ?f|fahrenheit": UnitConversion(1 / 1.8, offset=-32 / 1.8),
}
_AMBIENT_WORDS = "ambient|chamber|environment|env|air"
_TIMESTAMP_NAME = r"((unix|epoch|utc) )?time ?stamp( utc)?|(unix|epoch|utc)( ?time)?|time (unix|epoch|utc)"
_DATE_NAME = r"(date( and)? ?time|(real|absolute|system|dpt) ?time)( utc| stamp)?"
# In the place of a unit, these words say that a column holds timestamps, as in `Time (UTC)` and `Date/Time`.
_TIMESTAMP_LABEL = re.compile(r"time|utc|gmt|local|iso ?8601|epoch|unix|.*yy.*", re.IGNORECASE)
_FINE_TIME_UNITS = {"[uµμ]s": UnitConversion(1e-6), "ns": UnitConversion(1e-9)}
# Under such a format, a plain number could count seconds, hours or a spreadsheet's days.
CLOCK_FORMAT = r"hours in h+:m+:s+(\.x+)?|h+:m+:s+\.[xf0]+|h:min:s(\.ms)?"
# Maccor and others name these columns by their unit alone.
_UNIT_OF_NAME = {"mamps": "mA", "mvolts": "mV", "seconds": "s"}

QUANTITIES = {
    "time_s": Quantity(
        names=["(test|total|cumulative|run|prog|program|elapsed) ?time|test", "time", "t"],
        units={
            "s|secs?|seconds?|[hms:.]*:[hms:.]*": UnitConversion(1),  # The last form is a format such as h:mm:ss.
            rf"s+\.[xfs0]+|{CLOCK_FORMAT}": UnitConversion(1),
            "ms": UnitConversion(1e-3),
            **_FINE_TIME_UNITS,
            "mins?|minutes?": UnitConversion(60),
            "h|hrs?|hours?": UnitConversion(3600),
        },
        last_resort_names=[_TIMESTAMP_NAME, _DATE_NAME, "date( ?stamp)?", "seconds"],
    ),
    "current_a": Quantity(
        names=["(cell |battery |pack |measured )?current|amps|amperes", "i|cur|curr"],
        units={
            "a|amps?|amperes?": UnitConversion(1),
            "ma|milliamp(ere)?s?": UnitConversion(1e-3),
            "[uµμ]a": UnitConversion(1e-6),
            "ka": UnitConversion(1e3),
        },
        last_resort_names=["batt? current|mamps", "load current"],
    ),
    "power_w": Quantity(
        names=["(cell |battery |pack )?power|watts", "p"],
        units={"w|watts?": UnitConversion(1), "kw": UnitConversion(1e3), "mw": UnitConversion(1e-3)},
        last_resort_names=["batt? power", "load power"],
    ),
    "voltage_v": Quantity(
        names=["(cell |battery |terminal |measured )?voltage|volts|e ?cell", "potential|ewe|u|v|vol|volt"],
        units={"v|volts?": UnitConversion(1), "mv|millivolts?": UnitConversion(1e-3)},
        last_resort_names=["batt? voltage|mvolts"],
    ),
    "temperature_c": Quantity(
        names=[
            r"temperature",
            r"(cell|battery|surface|case|can|skin)( surface)? ?temp(erature)?( ?\d+)?",
            # Any other temperature will do, except that of the air or the cycler, a set point, and a rate of change.
            rf"(?!.*\b({_AMBIENT_WORDS}|set|circuit|d ?t)\b).*temp.*|(aux )?t ?\d+",
        ],
        units=_TEMPERATURE_UNITS,
    ),
    "ambient_c": Quantity(
        names=[rf"({_AMBIENT_WORDS})( temp(erature)?)?|temp(erature)? ({_AMBIENT_WORDS})"],
        units=_TEMPERATURE_UNITS,
    ),
    # A column of dates beside the time column can show what the times mean.
    "date": Quantity(names=[_DATE_NAME, "date( ?stamp)?", _TIMESTAMP_NAME], units={"": UnitConversion(1)}),
    # The cycler's count of the charge can show that the times are not seconds. Maccor calls it `Amp-hr`.
    "charge_ah": Quantity(
        names=["((dis)?charge |d?chg )?cap(acity)?|amp hr|ah( step)?|q( (dis)?charge)?"],
        units={r"a[ .·]?h": UnitConversion(1), r"ma[ .·]?h": UnitConversion(1e-3)},
    ),
    # The cycler's state tells whether the cell is being charged or discharged.
    "state": Quantity(names=["state|md|mode|status|step type"], units={"": UnitConversion(1)}),
}

# This matches `name (unit)`, `name [unit]` and `name/unit`.
_NAME_AND_UNIT = re.compile(r"(?P<name>.*?)\s*(?:[(\[](?P<in_brackets>[^()\[\]]*)[)\]]|/(?P<after_slash>[^/]*))\s*")
_WORD = re.compile(r"[^\W_]+")
# A name of this length or less, such as `t` or `i`, identifies a quantity only together with a matching unit.
_SHORT_NAME_LENGTH = 2
# `Test (s)` is a time. A plain `Test` beside any other time is the number of the test.
_TEST_NUMBER = _ParsedHeading("test", unit="")


def find_columns(
    quantity: str, headings: Sequence[str], given_heading: str | None = None, *, last_resort: bool = False
) -> list[Column]:
    """Return the columns that match a quantity best. Several columns can match equally well.

    If the user has named the column with `given_heading`, only that heading matches, with or without its unit.
    With `last_resort`, the quantity's last-resort names are tried if none of its other names matches.
    """
    parsed_headings = [_parse_heading(heading, quantity) for heading in headings]
    if quantity == "time_s" and not given_heading and _TEST_NUMBER in parsed_headings:
        other_headings = list(headings)
        other_headings[parsed_headings.index(_TEST_NUMBER)] = ""
        if other_times := find_columns(quantity, other_headings, last_resort=True):
            return other_times
    if given_heading:
        positions = _positions_with_heading(given_heading, headings, parsed_headings)
    else:
        positions = _positions_with_best_name(quantity, QUANTITIES[quantity].names, parsed_headings)
        # Beside the current, BioLogic's `|I|/A` is the amplitude in an impedance measurement.
        positions = [position for position in positions if "|" not in headings[position]] or positions
    if positions or given_heading or not last_resort:
        return [Column(position, headings[position].strip(), parsed_headings[position].unit) for position in positions]

    columns = []
    for position in _positions_with_best_name(quantity, QUANTITIES[quantity].last_resort_names, parsed_headings):
        name, unit = parsed_headings[position]
        unit = unit or _UNIT_OF_NAME.get(name, "")
        columns.append(Column(position, headings[position].strip(), unit, is_last_resort=True))
    return columns


def find_conversion(quantity: str, unit: str) -> UnitConversion | None:
    """Return the conversion from a unit to bmsnode's unit, or None if the quantity has no such unit."""
    if unit == "MW":  # Case is ignored in all other units, but a megawatt is not a milliwatt.
        return UnitConversion(1e6)
    for pattern, conversion in QUANTITIES[quantity].units.items():
        if not unit or re.fullmatch(pattern, unit.lower()):
            return conversion
    return None


def has_known_unit(quantity: str, unit: str) -> bool:
    """Return whether a unit is given, and is one of the quantity's units."""
    return bool(unit) and find_conversion(quantity, unit) is not None


def _positions_with_heading(
    given_heading: str, headings: Sequence[str], parsed_headings: Sequence[_ParsedHeading]
) -> list[int]:
    wanted = _normalise(given_heading)
    positions = []
    for position, heading in enumerate(headings):
        if wanted in (parsed_headings[position].name, _normalise(heading)):
            positions.append(position)
    return positions


def _positions_with_best_name(
    quantity: str, names: Sequence[str], parsed_headings: Sequence[_ParsedHeading]
) -> list[int]:
    """Return the positions of the headings that match the first of the names that any heading matches."""
    for pattern in names:
        positions = []
        for position, (name, unit) in enumerate(parsed_headings):
            if not re.fullmatch(pattern, name):
                continue
            # A state has no unit, and Maccor calls it `Md`.
            if len(name) > _SHORT_NAME_LENGTH or quantity == "state" or has_known_unit(quantity, unit):
                positions.append(position)
        if positions:
            return positions
    return []


def _parse_heading(heading: str, quantity: str) -> _ParsedHeading:
    """Split a heading into its name and its unit. The unit is in brackets, after a slash, or the last word."""
    match = _NAME_AND_UNIT.fullmatch(heading)
    if not match:
        return _split_off_last_word(heading, quantity)

    unit = (match["in_brackets"] or match["after_slash"] or "").strip()
    if quantity == "time_s" and _TIMESTAMP_LABEL.fullmatch(unit):
        name = _normalise(match["name"]).removesuffix("stamp").strip()
        return _ParsedHeading(f"{name} stamp", unit="")
    before_unit = _split_off_last_word(match["name"], quantity)
    # A heading such as `time_s (s)` gives its unit twice.
    if before_unit.unit and find_conversion(quantity, before_unit.unit) == find_conversion(quantity, unit):
        return _ParsedHeading(before_unit.name, unit)
    return _ParsedHeading(_normalise(match["name"]), unit)


def _split_off_last_word(heading: str, quantity: str) -> _ParsedHeading:
    """Take the last word of a heading as its unit, if that word is one of the quantity's units."""
    words = _normalise(heading)
    name, _, last_word = words.rpartition(" ")
    # A column such as `time_ns` often holds only the fraction of a second, beside a column of whole seconds.
    is_fine_unit = any(re.fullmatch(pattern, last_word) for pattern in _FINE_TIME_UNITS)
    could_be_fraction = is_fine_unit and not re.fullmatch(_TIMESTAMP_NAME, name)
    if name and has_known_unit(quantity, last_word) and not could_be_fraction:
        return _ParsedHeading(name, last_word)
    return _ParsedHeading(words, unit="")


def _normalise(heading: str) -> str:
    """Return the words of a heading in lower case, with single spaces between them."""
    return " ".join(_WORD.findall(heading.lower()))

"""What cyclers and spreadsheets call their columns, and the units that they give them."""

import re
from collections.abc import Sequence
from typing import NamedTuple


class Quantity(NamedTuple):
    names: Sequence[str]  # patterns for a heading's words, the best first
    units: dict[str, tuple[float, float]]  # by pattern, the first being assumed: the factor and the offset


_CELSIUS = {r"\W{0,2}c|deg ?c|(degrees? )?celsius|â°c|℃": (1.0, 0.0), "k|kelvin": (1.0, -273.15)}
_CELSIUS |= {r"\W{0,2}f|deg ?f|fahrenheit": (1 / 1.8, -32 / 1.8)}
_AROUND = "ambient|chamber|environment|env|air"
QUANTITIES = {
    "time_s": Quantity(
        ["(test|total|cumulative|run|prog|program|elapsed) ?time|test", "time", "t"],
        {
            "s|secs?|seconds?|[hms:.]*:[hms:.]*": (1, 0),
            "ms": (1e-3, 0),
            "mins?|minutes?": (60, 0),
            "h|hrs?|hours?": (3600, 0),
        },
    ),
    "current_a": Quantity(
        ["(cell |battery |pack |measured )?current|amps|amperes", "i|cur|curr"],
        {"a|amps?|amperes?": (1, 0), "ma|milliamp(ere)?s?": (1e-3, 0), "[uµμ]a": (1e-6, 0), "ka": (1e3, 0)},
    ),
    "power_w": Quantity(
        ["(cell |battery |pack )?power|watts", "p"], {"w|watts?": (1, 0), "kw": (1e3, 0), "mw": (1e-3, 0)}
    ),
    "voltage_v": Quantity(
        ["(cell |battery |terminal |measured )?voltage|volts|e ?cell", "potential|ewe|u|v|vol|volt"],
        {"v|volts?": (1, 0), "mv|millivolts?": (1e-3, 0)},
    ),
    "temperature_c": Quantity(
        [
            r"temperature",
            r"(cell|battery|surface|case|can|skin)( surface)? ?temp(erature)?( ?\d+)?",
            rf"(?!.*\b({_AROUND}|set|circuit|d ?t)\b).*temp.*|(aux )?t ?\d+",
        ],
        _CELSIUS,
    ),
    "ambient_c": Quantity([rf"({_AROUND})( temp(erature)?)?|temp(erature)? ({_AROUND})"], _CELSIUS),
    "state": Quantity(["state|md|mode|status|step type"], {"": (1, 0)}),
}
_BRACKETED = re.compile(r"(.*?)\s*(?:[(\[]([^()\[\]]*)[)\]]|/([^/]*))\s*")


class Column(NamedTuple):
    place: int
    heading: str
    unit: str  # as the file or a flag gives it; empty if neither does


def find_column(quantity: str, headings: Sequence[str], named: str | None = None) -> list[Column]:
    """Those that fit it best. `named` is the heading, where the user has given it."""
    columns = [(_parts(heading, quantity), index) for index, heading in enumerate(headings)]
    if named:
        fitting = [[(unit, n) for (name, unit), n in columns if _words(named) in (name, _words(headings[n]))]]
    else:
        patterns = QUANTITIES[quantity].names
        fitting = [[(unit, n) for (name, unit), n in columns if re.fullmatch(pattern, name)] for pattern in patterns]
        # A lone letter is too little to go by, unless its unit agrees.
        fitting = [
            [(u, n) for u, n in found if len(columns[n][0][0]) > 2 or (u and scale(quantity, u))] for found in fitting
        ]
    return [Column(index, headings[index].strip(), unit) for unit, index in next(filter(None, fitting), [])]


def scale(quantity: str, unit: str) -> tuple[float, float] | None:
    units = QUANTITIES[quantity].units
    if unit == "MW":
        return 1e6, 0
    return next((scaled for pattern, scaled in units.items() if not unit or re.fullmatch(pattern, unit.lower())), None)


def _parts(heading: str, quantity: str) -> tuple[str, str]:
    """The words of its name, and its unit."""
    if found := _BRACKETED.fullmatch(heading):
        unit = (found[2] or found[3] or "").strip()
        name, own_unit = _parts_of_words(found[1], quantity)
        says_it_twice = own_unit and scale(quantity, own_unit) == scale(quantity, unit)  # as `time_s (s)` does
        return name if says_it_twice else _words(found[1]), unit
    return _parts_of_words(heading, quantity)


def _parts_of_words(heading: str, quantity: str) -> tuple[str, str]:
    name, _, last = _words(heading).rpartition(" ")
    return (name, last) if name and scale(quantity, last) else (_words(heading), "")


def _words(heading: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", heading.lower()))

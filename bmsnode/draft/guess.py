"""What a DBC's signals probably are, judged by their names and units."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from cantools.database import Message, Signal

_UNITS = {  # as DBCs spell them: the kind of quantity, and what turns bmsnode's unit into this one
    r"v|volts?|vdc": ("V", ""),
    r"mv": ("V", " * 1000"),
    r"a|amps?|amperes?|adc": ("A", ""),
    r"ma": ("A", " * 1000"),
    r"w|watts?": ("W", ""),
    r"kw": ("W", " / 1000"),
    r"ah": ("Ah", ""),
    r"mah": ("Ah", " * 1000"),
    r"wh|watthours?": ("Wh", ""),
    r"kwh": ("Wh", " / 1000"),
    r"%|percent|pct": ("%", ""),
    r"(deg(rees?)?|°|º)?c|℃|celsius": ("C", ""),
    r"(deg(rees?)?|°)f|fahrenheit": ("C", " * 1.8 + 32"),
    r"k|kelvin": ("C", " + 273.15"),
}
_WITHOUT_UNIT = {r"\btemp": "C", r"\bso[ch]\b": "%", r"\bvolt": "V", r"\bcurr": "A"}
_MAX, _MIN = r"\b(max|maximum|high|highest|hi$|mx)\b", r"\b(min|minimum|low|lowest|lo$|mn)\b"
_IN, _OUT = r"\b(charge|charging|chrg|chg)\b", r"\b(discharge|discharging|dchrg|dischg|dchg)\b"
_LIMIT = r"\b(max|maximum|mx|limit|lim)\b"
_NOT_A_READING = (
    r"\b(flag|invalid|valid|error|fault|status|index|id|threshold|request|rq|target|set|coolant|clnt|mains|delta)\b"
)
_BATTERY = r"\b(batt|battery|pack|bms|cell|cells|soc|hv)\b"
# The kind, the words that the name must have, and the reading. The first that fits wins.
_RULES: Sequence[tuple[str, list[str], str]] = (
    ("%", [r"\bsoh\b|health"], "soh_percent"),
    ("%", [r"\bsoc\b|\bso c\b|state of charge"], "soc_percent"),
    ("V", [r"\bcell", _MAX], "cell_max_v"),
    ("V", [r"\bcell", _MIN], "cell_min_v"),
    ("V", [r"\bcell"], "voltage_v / cells"),
    ("V", [rf"{_OUT}|{_MIN}"], "discharge_limit_v"),
    ("V", [rf"{_IN}|{_LIMIT}"], "charge_limit_v"),
    ("V", [], "voltage_v"),
    ("A", [_OUT, _LIMIT], "discharge_limit_a"),
    ("A", [_LIMIT], "charge_limit_a"),
    ("A", [], "current_a"),
    ("W", [_OUT, _LIMIT], "discharge_limit_a * voltage_v"),
    ("W", [_LIMIT], "charge_limit_a * voltage_v"),
    ("W", [], "power_w"),
    ("C", [_MAX], "temperature_max_c"),
    ("C", [_MIN], "temperature_min_c"),
    ("C", [], "temperature_avg_c"),
    ("Ah", [r"\b(full|nominal|rated|total|design)\b"], "capacity_ah"),
    ("Ah", [], "remaining_ah"),
    ("Wh", [], "remaining_wh"),
)
MIN_BITS = 6  # anything narrower is a flag or an index
MIN_SERIES = 4  # fewer like-named signals are not cells, unless they say so


class Member(NamedTuple):
    """One of a numbered series of cells, sensors or balancing flags."""

    reading: str
    position: int  # from 0
    size: int
    conversion: str


Guess = str | Member


def words(name: str) -> str:
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)).lower()


def about_a_battery(message: Message) -> bool:
    return bool(re.search(_BATTERY, words(message.name)))


def guess(messages: Sequence[Message]) -> dict[tuple[str, str], Guess]:
    """By the names of the message and the signal."""
    guesses: dict[tuple[str, str], Guess] = {}
    series: dict[tuple[str, str, str], list[tuple[Message, Signal]]] = defaultdict(list)
    for message in messages:
        for signal in message.signals:
            name, (kind, conversion) = words(signal.name), _unit(signal)
            if signal.is_multiplexer or re.search(_NOT_A_READING, name):
                continue
            reading = {"V": "cell_v", "C": "temperature_c"}.get(kind)
            if signal.length < MIN_BITS:
                kind, reading = "", "cell_balancing" if "balanc" in name and signal.length == 1 else None
            if reading and re.search(r"\d", name) and not re.search(f"{_MAX}|{_MIN}", name):
                series[reading, _skeleton(message.name), _skeleton(signal.name)].append((message, signal))
            for wanted, patterns, source in _RULES:
                if kind == wanted and all(re.search(pattern, name) for pattern in patterns):
                    guesses[message.name, signal.name] = source + conversion
                    break
    for (reading, _, skeleton), members in series.items():
        if len(members) >= MIN_SERIES or "cell" in skeleton or (reading == "temperature_c" and len(members) > 1):
            unique = len({signal.name for _, signal in members}) == len(members)
            members.sort(key=lambda m: (0 if unique else m[0].frame_id, _natural(m[1].name)))
            for position, (message, signal) in enumerate(members):
                conversion = "" if reading == "cell_balancing" else _unit(signal)[1]
                guesses[message.name, signal.name] = Member(reading, position, len(members), conversion)
    return guesses


def _unit(signal: Signal) -> tuple[str, str]:
    unit, name = re.sub(r"[\s_.]", "", (signal.unit or "").lower()), words(signal.name)
    if re.search(r"\btherm", name) and signal.offset:  # a thermistor with an offset is in degrees, whatever it says
        return "C", ""
    for pattern, meaning in _UNITS.items():
        if re.fullmatch(pattern, unit):
            return meaning
    kind = "" if unit else next((k for pattern, k in _WITHOUT_UNIT.items() if re.search(pattern, name)), "")
    in_mv = kind == "V" and "cell" in name and signal.scale >= 1
    return kind, " * 1000" * in_mv


def _skeleton(name: str) -> str:
    return re.sub(r"\d+( [a-z]$)?", "#", words(name))


def _natural(name: str) -> list[tuple[int, str]]:
    return [(int(word), "") if word.isdecimal() else (0, word) for word in words(name).split()]

"""Reads the SG_ lines of one message, with what the rest of the file says of each."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field

from cantools.database import Signal
from cantools.database.conversion import BaseConversion
from cantools.database.namedsignalvalue import NamedSignalValue

from bmsnode.protocols.dbc.messages import MAX_PAGES

NUMBER = r"[-+]?(?:\d{1,400}\.?\d*|\.\d+)(?:[eE][-+]?\d{1,4})?"
SIGNAL = re.compile(r"//[^\n]*|(?<!\w)SG_\s+((?>(?:[^S\"/]++|\"[^\"\n]*+\"|(?!(?<!\w)SG_\s|//).)*))", re.DOTALL)
_FIELDS = re.compile(
    rf"""(?P<name>[^\s:][^:\n]*?) (?:\s+ (?P<marker>M|m\d*M?))? \s*:\s*
    (?P<start>\d{{1,9}}) \s*\|\s* (?P<length>\d{{1,9}}) \s*@\s* (?P<order>\d) \s* (?P<sign>[-+]) \s*
    \(\s* (?P<scale>{NUMBER}) \s*,\s* (?P<offset>{NUMBER}) \s*\) \s*
    (?:\[ (?P<minimum>[^|\]]*) \| (?P<maximum>[^\]]*) \])? \s* (?:"(?P<unit>[^\n]*)")? (?P<receivers>[^"]*)""",
    re.VERBOSE,
)
_CHOICE = re.compile(rf'({NUMBER})\s*"((?:\\"|[^"])*)"')
_SAVVYCAN_FLOATS = {"2": None, "3": None, "5": "1", "6": "1"}  # with their byte order, where it is given


@dataclass
class Notes:
    """What further statements say of a message or a signal."""

    comment: str | None = None
    attributes: dict[str, str] = field(default_factory=dict)
    choices: str = ""
    is_float: bool = False
    multiplexer: str | None = None
    pages: str = ""
    senders: list[str] = field(default_factory=list)


def number(text: str | None) -> float | None:
    if text is None or not re.fullmatch(NUMBER, text := text.strip()):
        return None
    return int(text) if re.fullmatch(r"[-+]?\d{1,30}", text) else float(text)


def read_signal(text: str, notes: Callable[[str], Notes], warn: Callable[[str], None]) -> tuple[Signal, str] | None:
    """With its multiplexer's marker, such as m3. None if it cannot be read."""
    if not (found := _FIELDS.match(text)):
        return None
    name, start, order, more = found["name"], int(found["start"]), found["order"], notes(found["name"])
    is_float = more.is_float or order in _SAVVYCAN_FLOATS
    if order in _SAVVYCAN_FLOATS and (order := _SAVVYCAN_FLOATS[order] or {0: "1", 7: "0"}.get(start % 8, "")):
        warn(f"signal {name} has SavvyCAN's mark of a float, and is taken as {('big', 'little')[int(order)]}-endian")
    if order not in ("0", "1"):
        return None
    minimum, maximum = number(found["minimum"]), number(found["maximum"])
    if minimum is None or maximum is None or found["minimum"].strip() == found["maximum"].strip() == "0":
        minimum = maximum = None
    pairs = ((number(raw), label.replace('\\"', '"')) for raw, label in _CHOICE.findall(more.choices))
    choices = {int(raw): NamedSignalValue(int(raw), label) for raw, label in pairs if _is_finite(raw)}  # type: ignore[arg-type]
    initial, marker = number(more.attributes.get("GenSigStartValue")), found["marker"] or ""
    signal = Signal(
        name=more.attributes.get("SystemSignalLongSymbol") or name,
        start=start,
        length=int(found["length"]),
        byte_order="big_endian" if order == "0" else "little_endian",
        is_signed=found["sign"] == "-",
        raw_initial=initial if _is_finite(initial) else None,
        conversion=BaseConversion.factory(
            _finite(number(found["scale"])),
            _finite(number(found["offset"])),
            choices or None,  # type: ignore[arg-type]
            is_float,
        ),
        minimum=minimum,
        maximum=maximum,
        unit=(found["unit"] or "").replace('\\"', '"') or None,
        comment=more.comment,
        receivers=[node for node in re.findall(r"\w+", found["receivers"]) if node != "Vector__XXX"],
        is_multiplexer=marker.endswith("M") or marker == "m",
        multiplexer_signal=more.multiplexer
        and (notes(more.multiplexer).attributes.get("SystemSignalLongSymbol") or more.multiplexer),
        multiplexer_ids=_pages(more.pages) or None,
    )
    return signal, marker


def place_on_pages(signals: list[Signal], markers: list[str], warn: Callable[[int, str], None]) -> None:
    """Gives each multiplexed signal its multiplexer and its pages."""
    switches = [signal.name for signal in signals if signal.is_multiplexer]
    tops = [signal.name for signal, marker in zip(signals, markers, strict=True) if marker in ("M", "m")]
    for index, (signal, marker) in enumerate(zip(signals, markers, strict=True)):
        own = [int(digits[:30]) for digits in re.findall(r"\d+", marker)]
        if own and signal.multiplexer_signal in switches:
            signal.multiplexer_ids = sorted({*(signal.multiplexer_ids or own), *own * (len(switches) == 1)})
        elif own and len(tops) == 1:
            signal.multiplexer_signal, signal.multiplexer_ids = tops[0], own
        else:
            signal.multiplexer_signal = signal.multiplexer_ids = None
            if own:
                warn(index, f"signal {signal.name} is on a page of no one multiplexer, so it is taken as on every page")


def _pages(ranges: str) -> list[int]:
    pairs = re.findall(r"(\d{1,20})\s*-\s*(\d{1,20})", ranges)[:MAX_PAGES]
    pages: list[int] = []
    for first, last in pairs:
        pages += range(int(first), int(last) + 1)[: MAX_PAGES + 1 - len(pages)]
    return pages


def _is_finite(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def _finite(value: float | None) -> float:
    return value if value and math.isfinite(value) else 0

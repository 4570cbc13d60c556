"""This module reads the signal definitions (SG_) of one message of a DBC. A definition looks like this:

    SG_ CellVoltage m3 : 8|16@1+ (0.001,0) [0|5] "V" Charger

After the name comes an optional multiplexer marker: `M` for a multiplexer, `m3` for a signal on page 3, and `m3M` for
both. Then come the start bit, the length, the byte order, the sign, the scale and offset, the range, the unit and the
receivers. Other statements of the file add comments, attributes and value tables, which arrive here as `Annotations`.
"""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from cantools.database import Signal
from cantools.database.conversion import BaseConversion
from cantools.database.namedsignalvalue import NamedSignalValue

from bmsnode.protocols.dbc.messages import MAX_PAGES, WarnOfSignal

# A DBC writes this name where a sender or a receiver is required but not known.
NO_NODE = "Vector__XXX"

# The numbers of digits are limited, so that a damaged file cannot make a conversion slow or make it fail.
_NUMBER = r"[-+]?(?:\d{1,400}\.?\d*|\.\d+)(?:[eE][-+]?\d{1,4})?"
_MAX_INTEGER_DIGITS = 30
_INTEGER = rf"[-+]?\d{{1,{_MAX_INTEGER_DIGITS}}}"

# This pattern finds the signals in the body of a message. It also matches line comments, so as to skip over them.
SIGNAL_OR_COMMENT = re.compile(
    r"""
    //[^\n]*
    | (?<!\w)SG_\s+
      (?P<definition>(?>(?:
          [^S"/]++                    # text that cannot start a signal, a string or a comment
        | "[^"\n]*+"                  # a string on one line
        | (?!(?<!\w)SG_\s|//).        # any other character, unless a signal or a comment starts here
      )*))
    """,
    re.DOTALL | re.VERBOSE,
)
_DEFINITION = re.compile(
    rf"""
    (?P<name>[^\s:][^:\n]*?)
    (?:\s+ (?P<marker>M|m\d*M?))? \s*:\s*
    (?P<start>\d{{1,9}}) \s*\|\s* (?P<length>\d{{1,9}}) \s*@\s* (?P<order>\d) \s* (?P<sign>[-+]) \s*
    \(\s* (?P<scale>{_NUMBER}) \s*,\s* (?P<offset>{_NUMBER}) \s*\) \s*
    (?:\[ (?P<minimum>[^|\]]*) \| (?P<maximum>[^\]]*) \])? \s*
    (?:"(?P<unit>[^\n]*)")?
    (?P<receivers>[^"]*)
    """,
    re.VERBOSE,
)
_VALUE_TABLE_ENTRY = re.compile(rf'({_NUMBER})\s*"((?:\\"|[^"])*)"')

ByteOrder = Literal["little_endian", "big_endian"]
# The digit after the @ is the byte order. SavvyCAN uses further digits to mark a float.
_BYTE_ORDERS: dict[str, ByteOrder] = {"0": "big_endian", "1": "little_endian"}
_SAVVYCAN_FLOATS_OF_UNKNOWN_ORDER = ("2", "3")
_SAVVYCAN_LITTLE_ENDIAN_FLOATS = ("5", "6")
# A float starts at a byte boundary, so the position of the start bit within its byte reveals the byte order.
_FLOAT_ORDER_BY_START_BIT: dict[int, ByteOrder] = {0: "little_endian", 7: "big_endian"}


@dataclass
class Annotations:
    """This class collects what the other statements of a DBC say about one message or one signal."""

    comment: str | None = None  # from CM_
    attributes: dict[str, str] = field(default_factory=dict)  # from BA_
    value_table: str = ""  # from VAL_, not yet parsed
    is_float: bool = False  # from SIG_VALTYPE_
    multiplexer: str | None = None  # from SG_MUL_VAL_
    page_ranges: str = ""  # from SG_MUL_VAL_, such as "0-0, 4-6"
    senders: list[str] = field(default_factory=list)  # from BO_TX_BU_


class ParsedSignal(NamedTuple):
    """A parsed signal still has its multiplexer marker, which only `assign_pages` can resolve."""

    signal: Signal
    marker: str  # "M", "m3", "m3M", or empty; some files write "m" for "M"


def parse_number(text: str | None) -> float | None:
    """Return the number in the text, or None if the text is not a number. An integer is returned exactly."""
    if text is None:
        return None
    text = text.strip()
    if re.fullmatch(_INTEGER, text):
        return int(text)
    if re.fullmatch(_NUMBER, text):
        return float(text)
    return None


def read_signal(
    definition: str, annotations: Mapping[str, Annotations], warn: Callable[[str], None]
) -> ParsedSignal | None:
    """Parse the text after SG_, and return None if the text is malformed. `annotations` is by signal name."""
    fields = _DEFINITION.match(definition)
    if not fields:
        return None
    name = fields["name"]
    start = int(fields["start"])
    marker = fields["marker"] or ""
    own = annotations.get(name) or Annotations()

    byte_order = _BYTE_ORDERS.get(fields["order"])
    is_float = own.is_float
    if byte_order is None:
        byte_order = _savvycan_float_order(fields["order"], start)
        if byte_order is None:
            return None
        is_float = True
        warn(f"signal {name} has SavvyCAN's mark of a float, and is taken as {byte_order.replace('_', '-')}")

    # A scale that is not finite becomes 0, for which the signal is later left out with a warning.
    conversion = BaseConversion.factory(
        scale=_finite_number(fields["scale"]) or 0,
        offset=_finite_number(fields["offset"]) or 0,
        choices=_parse_value_table(own.value_table) or None,
        is_float=is_float,
    )
    minimum, maximum = _parse_range(fields["minimum"], fields["maximum"])
    multiplexer = None
    if own.multiplexer:
        multiplexer = _full_name(own.multiplexer, annotations)

    signal = Signal(
        name=_full_name(name, annotations),
        start=start,
        length=int(fields["length"]),
        byte_order=byte_order,
        is_signed=fields["sign"] == "-",
        raw_initial=_finite_number(own.attributes.get("GenSigStartValue")),
        conversion=conversion,
        minimum=minimum,
        maximum=maximum,
        unit=unescape_quotes(fields["unit"] or "") or None,
        comment=own.comment,
        receivers=[node for node in re.findall(r"\w+", fields["receivers"]) if node != NO_NODE],
        is_multiplexer=marker.endswith("M") or marker == "m",
        multiplexer_signal=multiplexer,
        multiplexer_ids=_parse_page_ranges(own.page_ranges) or None,
    )
    return ParsedSignal(signal, marker)


def assign_pages(parsed_signals: list[ParsedSignal], warn: WarnOfSignal) -> None:
    """Give each multiplexed signal of a message its multiplexer and its pages.

    In simple multiplexing, the marker gives the page, and the message has one top-level multiplexer. In extended
    multiplexing, an SG_MUL_VAL_ statement names the multiplexer and the pages.
    """
    multiplexers = [signal.name for signal, _ in parsed_signals if signal.is_multiplexer]
    top_level_multiplexers = [signal.name for signal, marker in parsed_signals if marker in ("M", "m")]

    for index, (signal, marker) in enumerate(parsed_signals):
        digits = marker.strip("mM")
        if not digits:
            _put_on_every_page(signal)
            continue
        marked_page = int(digits[:_MAX_INTEGER_DIGITS])

        if signal.multiplexer_signal in multiplexers:
            pages = set(signal.multiplexer_ids or ())
            # With several multiplexers, the marker is ambiguous, so it counts only if SG_MUL_VAL_ lists no page.
            if not pages or len(multiplexers) == 1:
                pages.add(marked_page)
            signal.multiplexer_ids = sorted(pages)
        elif len(top_level_multiplexers) == 1:
            signal.multiplexer_signal = top_level_multiplexers[0]
            signal.multiplexer_ids = [marked_page]
        else:
            _put_on_every_page(signal)
            warn(index, f"signal {signal.name} is on a page of no one multiplexer, so it is taken as on every page")


def unescape_quotes(text: str) -> str:
    """Remove the backslash before each quote in the content of a DBC string."""
    return text.replace('\\"', '"')


def _put_on_every_page(signal: Signal) -> None:
    signal.multiplexer_signal = None
    signal.multiplexer_ids = None


def _full_name(name: str, annotations: Mapping[str, Annotations]) -> str:
    """Return a signal's full name. Vector's tools cut a name at 32 characters, and keep it whole in an attribute."""
    if name not in annotations:
        return name
    return annotations[name].attributes.get("SystemSignalLongSymbol") or name


def _savvycan_float_order(order_digit: str, start: int) -> ByteOrder | None:
    """Return the byte order of a float that SavvyCAN has marked, or None if the signal is no such float."""
    if order_digit in _SAVVYCAN_LITTLE_ENDIAN_FLOATS:
        return "little_endian"
    if order_digit in _SAVVYCAN_FLOATS_OF_UNKNOWN_ORDER:
        return _FLOAT_ORDER_BY_START_BIT.get(start % 8)
    return None


def _parse_range(minimum_text: str | None, maximum_text: str | None) -> tuple[float | None, float | None]:
    """Return the declared minimum and maximum, or None for both. By convention, [0|0] declares no range."""
    if minimum_text is None or maximum_text is None:
        return None, None
    minimum = parse_number(minimum_text)
    maximum = parse_number(maximum_text)
    is_placeholder = minimum_text.strip() == "0" and maximum_text.strip() == "0"
    if minimum is None or maximum is None or is_placeholder:
        return None, None
    return minimum, maximum


def _parse_value_table(text: str) -> Any:
    """Convert text such as `0 "Off" 1 "On"` to the choices of cantools, which are the names by raw value."""
    choices = {}
    for raw_text, label in _VALUE_TABLE_ENTRY.findall(text):
        raw = _finite_number(raw_text)
        if raw is not None:
            choices[int(raw)] = NamedSignalValue(int(raw), unescape_quotes(label))
    return choices


def _parse_page_ranges(text: str) -> list[int]:
    """Expand text such as "0-0, 4-6" to a list of pages.

    The list stops at one page more than MAX_PAGES, which is enough for the message to be refused later.
    """
    pages: list[int] = []
    for first, last in re.findall(r"(\d{1,20})\s*-\s*(\d{1,20})", text)[:MAX_PAGES]:
        space_left = MAX_PAGES + 1 - len(pages)
        pages += range(int(first), int(last) + 1)[:space_left]
    return pages


def _finite_number(text: str | None) -> float | None:
    """Return the number in the text, or None if the text is not a finite number."""
    value = parse_number(text)
    if value is None or not math.isfinite(value):
        return None
    return value

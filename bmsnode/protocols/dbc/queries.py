"""Questions about a DBC's messages and signals that cantools leaves to its caller."""

import math
import re
from collections.abc import Iterable
from copy import copy
from typing import Any

from cantools.database import DecodeError, Message, Signal

from bmsnode.errors import InputError, describe_unknown
from bmsnode.expression import nearest
from bmsnode.files.document import Document
from bmsnode.files.scalar import scalar
from bmsnode.protocols.address import ID_BITS, LAST_STANDARD_ID
from bmsnode.protocols.dbc.database import DbcDatabase, address
from bmsnode.protocols.dbc.messages import ValidMessage, layouts

_FLOAT_MAX, _HALF_FLOAT_MAX = 3.4e38, 65504.0


def moved(message: Message, offset: int, place: Document) -> int:
    """Its address, with a profile's `id_offset` for it."""
    if not 0 <= message.frame_id + offset <= (ID_BITS if message.is_extended_frame else LAST_STANDARD_ID):
        raise place.error(f"moves the ID of {message.name} out of range; check the parameters")
    return address(message) + offset


def is_long(message: Message) -> bool:
    """Whether it goes by the J1939 transport."""
    return message.length > 8 and message.protocol == "j1939" and message.is_extended_frame and not message.is_fd


def bit_range(signal: Signal) -> tuple[float, float]:
    """The raw values that fit the bits."""
    if signal.is_float:
        most = _HALF_FLOAT_MAX if signal.length == 16 else _FLOAT_MAX
        return -most, most
    low = -(1 << signal.length - 1) if signal.is_signed else 0
    return low, low + (1 << signal.length) - 1


def raw_range(signal: Signal) -> tuple[float, float]:
    """The raw values that fit both the bits and, where it is of any use, the declared range."""
    low, high = bit_range(signal)
    if signal.minimum is None or signal.maximum is None or signal.minimum > signal.maximum:
        return low, high
    first, last = sorted((end - signal.offset) / signal.scale for end in (signal.minimum, signal.maximum))
    first, last = max(low, first), min(high, last)
    if first <= last and not signal.is_float:
        first, last = max(low, math.ceil(first - 1e-6)), min(high, math.floor(last + 1e-6))
    return (first, last) if first <= last else (low, high)


def span(signal: Signal, raws: tuple[float, float]) -> tuple[float, float]:
    """A range of raw values in the signal's own unit, the lower first."""
    low, high = sorted(raw * signal.scale + signal.offset for raw in raws)
    return low, high


def unbounded(signal: Signal) -> Signal:
    signal = copy(signal)
    signal.minimum = signal.maximum = None
    return signal


def raw_default(signal: Signal) -> float:
    """The start value, which only the bits limit; else the legal value nearest 0."""
    if signal.raw_initial is None:
        raw, (low, high) = -signal.offset / signal.scale, raw_range(signal)
    else:
        raw, (low, high) = _in_its_sign(signal, signal.raw_initial), bit_range(signal)
    return max(low, min(high, raw if signal.is_float else round(raw)))


def _in_its_sign(signal: Signal, raw: float) -> float:
    """Files often give a signed signal's bits as an unsigned number."""
    low, high = bit_range(signal)
    return raw + 2 * low if signal.is_signed and not signal.is_float and high < raw <= high - low else raw


def named_values(signal: Signal) -> dict[str, float]:
    """Its value table, in its own unit."""
    return {
        str(name): _in_its_sign(signal, raw) * signal.scale + signal.offset
        for raw, name in (signal.choices or {}).items()
    }


def escapes(signal: Signal, constants: Iterable[float]) -> dict[float, float]:
    """Those of the constants that the value table names, such as "not available", each with its raw value."""
    low, high = bit_range(signal)
    named: dict[float, float] = {raw: _in_its_sign(signal, raw) for raw in signal.choices or ()}
    named |= {raw: raw for raw in named.values()}
    found = {}
    for constant in constants if named else ():
        steps = (constant - signal.offset) / signal.scale
        raw = named.get(round(steps)) if abs(steps) < 1 << 65 and abs(steps - round(steps)) < 1e-3 else None
        if raw is not None and low <= raw <= high:
            found[constant] = raw
    return found


def is_a_value(signal: Signal, value: float) -> bool:
    """Not if it is what a measurement's value table names, such as "not available"."""
    is_named = signal.length > 4 and round((value - signal.offset) / signal.scale if math.isfinite(value) else 0) in (
        signal.choices or ()
    )
    return math.isfinite(value) and not (is_named and value)


def is_nan(value: object) -> bool:
    """As Python, a command line or YAML spells it."""
    return isinstance(value, str | float) and str(value).lower() in ("nan", ".nan")


def raw_of(signal: Signal, value: object) -> float:
    """A number in the signal's unit, or a name from its value table. The declared range does not apply."""
    names = {str(name): raw for raw, name in (signal.choices or {}).items()}
    if isinstance(value, bool):  # which is how YAML reads a name such as Off
        value = next((name for name in names if scalar(name) is value), int(value))
    if isinstance(value, str) and value not in names and isinstance(scalar(value), int | float):
        value = scalar(value)  # a number in quotes
    if signal.is_float and is_nan(value):
        return math.nan
    low, high = bit_range(signal)
    raw: float = math.nan
    if isinstance(value, str) and value in names:
        raw = _in_its_sign(signal, names[value])
    elif isinstance(value, str) and names:
        raise InputError(f"has an {describe_unknown('name', value, names)}")
    elif isinstance(value, int) and (signal.scale, signal.offset) == (1, 0):
        raw = value  # exactly, as a float cannot hold 64 bits
    elif isinstance(value, int | float) and -1e300 < value < 1e300:
        raw = (float(value) - signal.offset) / signal.scale
        raw = raw if signal.is_float or math.isinf(raw) else nearest(raw)
    if not low <= raw <= high:
        least, most = span(signal, (low, high))
        raise InputError(
            f"must be a number from {least:.10g} to {most:.10g}, as its {signal.length} bits hold, "
            f"not {repr(value)[:40]}"
        )
    return raw


def shown(message: Message, data: bytes) -> dict[str, float | str]:
    """For people, and for JSON: names from the value tables, and text for what is too wide to be a number."""
    values: dict[str, float | str] = {}
    for name, value in decoded(message, data, names=True).items():
        signal = message.get_signal_by_name(name)
        if signal.length > 64 and isinstance(value, int) and value >= 0:
            order: Any = signal.byte_order.removesuffix("_endian")
            value = repr(value.to_bytes(value.bit_length() // 8 + 1, order).strip(b"\0\xff"))[1:]
        values[name] = value if isinstance(value, int | float) and math.isfinite(value) else str(value)
    return values


def decoded(message: Message, data: bytes, names: bool = False) -> dict[str, Any]:
    """The signals that fit in the data, if any; with `names`, by their value tables."""
    try:
        return dict(message.decode_simple(data, decode_choices=names, allow_truncated=True))
    except (DecodeError, InputError):
        return {}


def matches(pattern: str, names: Iterable[str]) -> dict[str, dict[str, int]]:
    """The names that fit, each with the number that every `{variable}` matched."""
    parts = re.split(r"\{([A-Za-z_]\w*)\}", pattern, flags=re.ASCII)
    variables = parts[1::2]
    if len(set(variables)) < len(variables) or len(variables) > 4 or "" in parts[2:-1:2]:
        raise InputError("use at most four {variables}, each once, with some text between them")
    regex = re.compile(r"(\d{1,9})".join(map(re.escape, parts[::2])))
    found = {name: regex.fullmatch(name) for name in names}
    return {name: dict(zip(variables, map(int, hit.groups()), strict=True)) for name, hit in found.items() if hit}


def find(database: DbcDatabase, pattern: str) -> list[tuple[ValidMessage, dict[str, int]]]:
    """The messages that fit a pattern, at least one."""
    if pattern in database.left_out and pattern not in database:
        raise InputError(f"{database.left_out[pattern]}; mend it in {database.path}")
    found = {pattern: {}} if pattern in database else matches(pattern, database)
    if not found:
        raise InputError(describe_unknown("message", pattern, database))
    for name in found:
        if problem := cannot_be_sent(database[name]):
            raise InputError(problem)
    return [(database[name], numbers) for name, numbers in found.items()]


def cannot_be_sent(message: Message) -> str:
    if message.length > 64 and not is_long(message):
        return f"message {message.name} is {message.length} bytes long, and at most 64 can be sent"
    try:
        layouts(message)
    except InputError as error:
        return str(error)
    return ""

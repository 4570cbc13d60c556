"""This module answers the questions about messages and signals that cantools leaves to its caller.

A *raw value* is the number in a signal's bits. The *physical value* is `raw * scale + offset`, in the signal's unit. A
*value table* gives names to certain raw values, such as "not available" for 255.
"""

import math
import re
from collections.abc import Collection, Iterable
from copy import copy
from typing import Any, Literal

from cantools.database import DecodeError, Message, Signal

from bmsnode.errors import InputError, describe_unknown
from bmsnode.expression import round_to_raw
from bmsnode.files.document import Document
from bmsnode.files.scalar import scalar
from bmsnode.protocols.address import ID_BITS, LAST_STANDARD_ID
from bmsnode.protocols.dbc.database import DbcDatabase, address
from bmsnode.protocols.dbc.messages import ValidMessage, layouts
from bmsnode.protocols.transmitter import CLASSIC_FRAME_BYTES

_FD_FRAME_BYTES = 64
_FLOAT_MAX = 3.4e38  # for 32 bits, and also used for 64 bits
_HALF_FLOAT_MAX = 65504.0
_MAX_NUMBER_BITS = 64  # a wider signal holds text or other bytes
_MAX_ENUMERATION_BITS = 4  # the value table of a wider signal is taken to name only special values
_MAX_PATTERN_VARIABLES = 4

# These tolerances, in raw steps, absorb the rounding errors of a division by the scale.
_RANGE_TOLERANCE = 1e-6
_VALUE_TABLE_TOLERANCE = 1e-3


# Messages


def find_messages(database: DbcDatabase, pattern: str) -> list[tuple[ValidMessage, dict[str, int]]]:
    """Return the messages that match a name or a pattern, each with the numbers that the pattern matched.

    Raise InputError if no message matches, or if a matching message cannot be used.
    """
    numbers_by_name: dict[str, dict[str, int]]
    if pattern in database:
        numbers_by_name = {pattern: {}}
    elif pattern in database.left_out:
        raise InputError(f"{database.left_out[pattern]}; fix it in {database.path}")
    else:
        numbers_by_name = matches(pattern, database)
    if not numbers_by_name:
        raise InputError(describe_unknown("message", pattern, database))

    found = []
    for name, numbers in numbers_by_name.items():
        problem = cannot_be_sent(database[name])
        if problem:
            raise InputError(problem)
        found.append((database[name], numbers))
    return found


def matches(pattern: str, names: Iterable[str]) -> dict[str, dict[str, int]]:
    """Return the names that match a pattern, each with the number for every `{variable}` of the pattern.

    For example, "Cell_{n}" matches the name "Cell_12" with `{"n": 12}`. Raise InputError if the pattern is ambiguous.
    """
    # Literal text and variables alternate. The first and the last part are literal text, which may be empty.
    parts = re.split(r"\{([A-Za-z_]\w*)\}", pattern, flags=re.ASCII)
    literals = parts[::2]
    variables = parts[1::2]
    repeats_a_variable = len(set(variables)) < len(variables)
    has_adjacent_variables = "" in literals[1:-1]
    if repeats_a_variable or has_adjacent_variables or len(variables) > _MAX_PATTERN_VARIABLES:
        raise InputError("use at most four {variables}, each once, with some text between them")

    regex = re.compile(r"(\d{1,9})".join(re.escape(literal) for literal in literals))
    numbers_by_name = {}
    for name in names:
        match = regex.fullmatch(name)
        if match:
            numbers = [int(digits) for digits in match.groups()]
            numbers_by_name[name] = dict(zip(variables, numbers, strict=True))
    return numbers_by_name


def cannot_be_sent(message: Message) -> str:
    """Return the reason why the message cannot be sent, or else ""."""
    if message.length > _FD_FRAME_BYTES and not is_long(message):
        return f"message {message.name} is {message.length} bytes long, and at most {_FD_FRAME_BYTES} can be sent"
    try:
        layouts(message)
    except InputError as error:
        return str(error)
    return ""


def is_long(message: Message) -> bool:
    """Return whether the message needs the J1939 transport protocol."""
    is_classic_j1939 = message.protocol == "j1939" and message.is_extended_frame and not message.is_fd
    return is_classic_j1939 and message.length > CLASSIC_FRAME_BYTES


def address_with_offset(message: Message, id_offset: int, place: Document) -> int:
    """Return the message's address plus a profile's `id_offset`. Raise InputError if the ID leaves its range."""
    highest_id = ID_BITS if message.is_extended_frame else LAST_STANDARD_ID
    if not 0 <= message.frame_id + id_offset <= highest_id:
        raise place.error(f"moves the ID of {message.name} out of range; check the parameters")
    return address(message) + id_offset


def decoded(message: Message, data: bytes, names: bool = False) -> dict[str, Any]:
    """Return the physical value of each signal that fits into the data. Return nothing if the data cannot be decoded.

    With `names`, a value that the signal's value table names is returned as that name.
    """
    try:
        return dict(message.decode_simple(data, decode_choices=names, allow_truncated=True))
    except (DecodeError, InputError):
        return {}


def decode_for_display(message: Message, data: bytes) -> dict[str, float | str]:
    """Decode a frame for display or for JSON. Every value is a finite number or a string.

    A value that the value table names becomes that name. A signal that is too wide for a number becomes quoted text.
    """
    values: dict[str, float | str] = {}
    for name, value in decoded(message, data, names=True).items():
        signal = message.get_signal_by_name(name)
        if signal.length > _MAX_NUMBER_BITS and isinstance(value, int) and value >= 0:
            content = value.to_bytes(value.bit_length() // 8 + 1, byte_order(signal)).strip(b"\0\xff")
            values[name] = repr(content).removeprefix("b")
        elif isinstance(value, int | float) and math.isfinite(value):
            values[name] = value
        else:
            values[name] = str(value)
    return values


# The ranges of signals


def byte_order(signal: Signal) -> Literal["little", "big"]:
    """Return the signal's byte order in the form that `int.to_bytes` takes."""
    if signal.byte_order == "little_endian":
        return "little"
    return "big"


def bit_range(signal: Signal) -> tuple[float, float]:
    """Return the lowest and the highest raw value that the signal's bits can hold."""
    if signal.is_float:
        if signal.length == 16:
            return -_HALF_FLOAT_MAX, _HALF_FLOAT_MAX
        return -_FLOAT_MAX, _FLOAT_MAX
    if signal.is_signed:
        limit = 1 << (signal.length - 1)
        return -limit, limit - 1
    return 0, (1 << signal.length) - 1


def raw_range(signal: Signal) -> tuple[float, float]:
    """Return the lowest and the highest raw value that fit both the signal's bits and its declared range.

    A declared range that allows no raw value at all is ignored.
    """
    bits_min, bits_max = bit_range(signal)
    if signal.minimum is None or signal.maximum is None or signal.minimum > signal.maximum:
        return bits_min, bits_max

    # A negative scale swaps the two ends.
    declared_ends = [(end - signal.offset) / signal.scale for end in (signal.minimum, signal.maximum)]
    low = max(bits_min, min(declared_ends))
    high = min(bits_max, max(declared_ends))
    if low <= high and not signal.is_float:
        low = max(bits_min, math.ceil(low - _RANGE_TOLERANCE))
        high = min(bits_max, math.floor(high + _RANGE_TOLERANCE))
    if low <= high:
        return low, high
    return bits_min, bits_max


def physical_range(signal: Signal, raws: tuple[float, float]) -> tuple[float, float]:
    """Convert a range of raw values to a range of physical values, with the lower end first."""
    low, high = sorted(raw * signal.scale + signal.offset for raw in raws)
    return low, high


def without_range(signal: Signal) -> Signal:
    """Return a copy of the signal that has no declared range."""
    signal = copy(signal)
    signal.minimum = None
    signal.maximum = None
    return signal


def raw_default(signal: Signal) -> float:
    """Return the raw value of an unmapped signal: the DBC's start value, or else the legal value nearest to 0.

    A start value may lie outside the declared range, because it often means "not available".
    """
    if signal.raw_initial is None:
        raw = -signal.offset / signal.scale
        low, high = raw_range(signal)
    else:
        raw = with_sign(signal, signal.raw_initial)
        low, high = bit_range(signal)
    if not signal.is_float:
        raw = round(raw)
    return max(low, min(high, raw))


def with_sign(signal: Signal, raw: float) -> float:
    """Return the raw value that a signed signal has if a file gives its bits as unsigned, such as -1 for 255."""
    if not signal.is_signed or signal.is_float:
        return raw
    _, bits_max = bit_range(signal)
    modulus = 1 << signal.length
    if bits_max < raw <= modulus - 1:
        return raw - modulus
    return raw


# Value tables


def named_values(signal: Signal) -> dict[str, float]:
    """Return the physical value for each name in the signal's value table."""
    if not signal.choices:
        return {}
    return {str(name): with_sign(signal, raw) * signal.scale + signal.offset for raw, name in signal.choices.items()}


def special_raw_values(signal: Signal, constants: Iterable[float]) -> dict[float, float]:
    """Return the raw value for each of the physical constants that the value table names.

    Such a constant is a special value, such as "not available", and may lie outside the signal's declared range.
    """
    if not signal.choices:
        return {}
    # A named value of a signed signal is recognised both as the file gives it, such as 255, and with its sign, as -1.
    signed_by_raw: dict[float, float] = {}
    for raw in signal.choices:
        signed = with_sign(signal, raw)
        signed_by_raw[raw] = signed
        signed_by_raw[signed] = signed

    bits_min, bits_max = bit_range(signal)
    special_values = {}
    for constant in constants:
        steps = (constant - signal.offset) / signal.scale
        # The first test also keeps infinity and NaN away from round().
        is_whole = abs(steps) < (2 << _MAX_NUMBER_BITS) and abs(steps - round(steps)) < _VALUE_TABLE_TOLERANCE
        if is_whole and round(steps) in signed_by_raw:
            signed = signed_by_raw[round(steps)]
            if bits_min <= signed <= bits_max:
                special_values[constant] = signed
    return special_values


def is_real_quantity(signal: Signal, value: float) -> bool:
    """Return whether a decoded value is a real quantity, and not a special value such as "not available".

    Zero is always a real quantity, and so is any value of a narrow signal, whose value table names ordinary states.
    """
    if not math.isfinite(value):
        return False
    if value == 0 or signal.length <= _MAX_ENUMERATION_BITS:
        return True
    raw = round((value - signal.offset) / signal.scale)
    return raw not in (signal.choices or ())


# Values that a user gives for a signal


def is_nan(value: object) -> bool:
    """Return whether the value is NaN, as a float or as the text `nan` or `.nan`."""
    return isinstance(value, str | float) and str(value).lower() in ("nan", ".nan")


def raw_of(signal: Signal, value: object) -> float:
    """Convert a physical value, or a name from the signal's value table, to a raw value.

    The declared range does not apply, so that a user can inject an illegal value. Raise InputError if the name is
    unknown, or if the value does not fit into the signal's bits.
    """
    raw_by_name = {str(name): raw for raw, name in (signal.choices or {}).items()}
    value = _undo_yaml_typing(value, raw_by_name)
    if signal.is_float and is_nan(value):
        return math.nan

    if isinstance(value, str) and raw_by_name:
        if value not in raw_by_name:
            raise InputError(f"has an {describe_unknown('name', value, raw_by_name)}")
        raw: float | None = with_sign(signal, raw_by_name[value])
    else:
        raw = _raw_of_number(signal, value)

    bits_min, bits_max = bit_range(signal)
    if raw is None or not bits_min <= raw <= bits_max:
        lowest, highest = physical_range(signal, (bits_min, bits_max))
        raise InputError(
            f"must be a number from {lowest:.10g} to {highest:.10g}, as its {signal.length} bits hold, "
            f"not {repr(value)[:40]}"
        )
    return raw


def _undo_yaml_typing(value: object, names: Collection[str]) -> object:
    """Return what the user meant by a value that arrived as a boolean or as a number in quotes."""
    if isinstance(value, bool):
        # YAML reads a name such as Off as a boolean.
        for name in names:
            if scalar(name) is value:
                return name
        return int(value)
    if isinstance(value, str) and value not in names and isinstance(scalar(value), int | float):
        return scalar(value)
    return value


def _raw_of_number(signal: Signal, value: object) -> float | None:
    """Convert a physical value to a raw value. Return None if the value is not a number of a usable size."""
    if isinstance(value, int) and signal.scale == 1 and signal.offset == 0:
        return value  # A float could not hold all 64 bits exactly.
    if not isinstance(value, int | float) or not -1e300 < value < 1e300:
        return None
    raw = (float(value) - signal.offset) / signal.scale
    if signal.is_float or math.isinf(raw):
        return raw
    return round_to_raw(raw)

"""This module finds the rolling counter or the checksum that fits every logged frame of a message.

The search tries a sum, an XOR, and an 8-bit CRC with every polynomial, both reflected and not. It need not try every
initial value, nor whether the ID and the length are included. Within one message these options only change the result
by a constant. So the search computes that constant from the first frame, and tests it on all the other frames.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

from cantools.database import Message, Signal

from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import address
from bmsnode.protocols.dbc.messages import bits_of
from bmsnode.protocols.engine.checksum import Checksum
from bmsnode.protocols.engine.keys import GeneratedKeys

_MIN_COUNTER_FRAMES = 4
_MAX_CHECKSUM_BITS = 8
_MIN_CONFIRMING_BITS = 24  # With fewer bits, one of the hundreds of candidates would fit by chance.

_COMMON_POLYNOMIALS = (0x1D, 0x2F, 0x07, 0x31, 0x9B, 0x85, 0xD5)
_OTHER_POLYNOMIALS = tuple(odd for odd in range(3, 256, 2) if odd not in _COMMON_POLYNOMIALS)

# The keys that describe a counter or a checksum in a profile, such as {"checksum": "crc8", "polynomial": 0x1D}.
ProfileKeys = dict[str, Any]


class _ChecksumSample(NamedTuple):
    """One logged frame, taken apart."""

    data: bytes  # The checksum's own bits are cleared.
    checksum: int


def find_counter(signal: Signal, raw_values: Sequence[int]) -> ProfileKeys | None:
    """Return the keys of a counter, if the values rise by one in every frame and wrap to the start of the range."""
    low, high = queries.raw_range(signal)
    first = int(max(low, min(0, high)))  # A counter starts at the valid value that is nearest to 0.
    last = max(raw_values)
    if len(raw_values) < _MIN_COUNTER_FRAMES or last == first:
        return None

    has_wrapped = False
    for previous, current in pairwise(raw_values):
        if previous == last and current == first:
            has_wrapped = True
        elif current != previous + 1:
            return None

    if last > high or (has_wrapped and last < high):
        return {"counter": True, "last": last}
    return {"counter": True}


def find_checksums(message: Message, signal: Signal, frames: Sequence[bytes]) -> list[ProfileKeys]:
    """Return the keys of every checksum that fits, the most common first. Frames that differ little may fit several."""
    if signal.length > _MAX_CHECKSUM_BITS or signal.multiplexer_ids:
        return []
    distinct_frames = list(dict.fromkeys(data for data in frames if len(data) == message.length))
    # The first frame confirms nothing, because the constant is computed from that frame.
    confirming_bits = (len(distinct_frames) - 1) * signal.length
    if confirming_bits < _MIN_CONFIRMING_BITS:
        return []
    samples = [_take_apart(message, signal, data) for data in distinct_frames]

    def fits(keys: ProfileKeys) -> bool:
        checksum = Checksum(GeneratedKeys(**keys), message, signal)
        return all(compute(checksum, sample) == sample.checksum for sample in samples)

    def compute(checksum: Checksum, sample: _ChecksumSample) -> int:
        return checksum.raw(sample.data, address(message), wrong=False)

    found = []
    for algorithm in _algorithms():
        first_result = compute(Checksum(GeneratedKeys(**algorithm), message, signal), samples[0])
        solved = _solve_constant(algorithm, computed=first_result, logged=samples[0].checksum, bits=signal.length)
        if any(fits(keys) for keys in solved):
            # A common variant, such as `include_id: true`, tells the user more than an equivalent constant does.
            candidates = [*_common_variants(algorithm), *solved]
            found.append(next(keys for keys in candidates if fits(keys)))
    return found


def _algorithms() -> Iterator[ProfileKeys]:
    """Yield the keys of every algorithm to try, the most common first."""
    yield {"checksum": "sum8"}
    yield {"checksum": "xor8"}
    for polynomial in (*_COMMON_POLYNOMIALS, *_OTHER_POLYNOMIALS):
        yield {"checksum": "crc8", "polynomial": polynomial}
        yield {"checksum": "crc8", "polynomial": polynomial, "reflect": True}


def _common_variants(algorithm: ProfileKeys) -> Iterator[ProfileKeys]:
    """Yield an algorithm with each combination of the options that batteries commonly use."""
    for include_id, include_length in product((False, True, "low_byte"), (False, True)):
        for initial, final_xor in product((0, 0xFF), repeat=2):
            yield _with_options(
                algorithm, initial=initial, final_xor=final_xor, include_id=include_id, include_length=include_length
            )


def _solve_constant(algorithm: ProfileKeys, *, computed: int, logged: int, bits: int) -> list[ProfileKeys]:
    """Return the variants of an algorithm that give the logged checksum where the bare algorithm gives `computed`."""
    mask = (1 << bits) - 1
    if algorithm["checksum"] == "sum8":
        plain_sum = _with_options(algorithm, initial=(logged - computed) & mask)
        inverted_sum = _with_options(algorithm, initial=(~logged - computed) & mask, final_xor=0xFF)
        return [plain_sum, inverted_sum]
    return [_with_options(algorithm, final_xor=(logged ^ computed) & mask)]


def _with_options(algorithm: ProfileKeys, **options: Any) -> ProfileKeys:
    """Add options to an algorithm's keys. An option that is 0 or False is the default, and is left out."""
    return algorithm | {key: value for key, value in options.items() if value}


def _take_apart(message: Message, signal: Signal, data: bytes) -> _ChecksumSample:
    """Separate a frame's checksum from the rest of its data."""
    raw_values = message.decode_simple(data, decode_choices=False, scaling=False)
    checksum = int(raw_values[signal.name])  # type: ignore[arg-type]
    other_bits = int.from_bytes(data, "little") & ~bits_of(signal, len(data))
    return _ChecksumSample(other_bits.to_bytes(len(data), "little"), checksum)

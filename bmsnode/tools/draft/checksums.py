"""Finds the counter or the checksum that fits every frame of a recording."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from typing import Any

from cantools.database import Message, Signal

from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import address
from bmsnode.protocols.dbc.messages import bits_of
from bmsnode.protocols.engine.checksum import Checksum
from bmsnode.protocols.engine.keys import GeneratedKeys

MIN_FRAMES = 4
MIN_BITS_OF_PROOF = 24  # or some one of the hundreds tried would fit by chance
_USUAL_POLYNOMIALS = (0x1D, 0x2F, 0x07, 0x31, 0x9B, 0x85, 0xD5)
_POLYNOMIALS = (*_USUAL_POLYNOMIALS, *(odd for odd in range(3, 256, 2) if odd not in _USUAL_POLYNOMIALS))
_HEADS = list(product((False, True, "low_byte"), (False, True)))
Keys = dict[str, Any]


def counter_of(signal: Signal, raws: Sequence[int]) -> Keys | None:
    """It must rise by one in every frame, and start again from the bottom of its range."""
    low, high = queries.raw_range(signal)
    first, last = int(max(low, min(0, high))), max(raws)
    steps = list(pairwise(raws))
    if len(raws) < MIN_FRAMES or last == first or not all(b == a + 1 or (a, b) == (last, first) for a, b in steps):
        return None
    ends_early = last != high and (last, first) in steps
    return {"counter": True, "last": last} if ends_early or last > high else {"counter": True}


def checksums_of(message: Message, signal: Signal, frames: Sequence[bytes]) -> list[Keys]:
    """The kinds that fit, the most usual first. Frames that differ little can leave several."""
    distinct = list(dict.fromkeys(data for data in frames if len(data) == message.length))
    if (len(distinct) - 1) * signal.length < MIN_BITS_OF_PROOF or signal.length > 8 or signal.multiplexer_ids:
        return []
    samples = [(_cleared(signal, data), _raw(message, signal, data)) for data in distinct]

    def fits(keys: Keys) -> bool:
        checksum = Checksum(GeneratedKeys(**keys), message, signal)
        return all(checksum.raw(data, address(message), False) == raw for data, raw in samples)

    found = []
    for kind in _kinds():
        # The ID, the length and the initial value only add a constant, so one frame settles them.
        plain = Checksum(GeneratedKeys(**kind), message, signal).raw(samples[0][0], address(message), False)
        if any(map(fits, solved := list(_constants(kind, plain, samples[0][1], signal.length)))):
            found.append(next(filter(fits, (*_usual(kind), *solved))))
    return found


def _kinds() -> Iterator[Keys]:
    yield from ({"checksum": "sum8"}, {"checksum": "xor8"})
    for polynomial, reflect in product(_POLYNOMIALS, (False, True)):
        yield _tidy(checksum="crc8", polynomial=polynomial, reflect=reflect)


def _usual(kind: Keys) -> Iterator[Keys]:
    for (include_id, include_length), initial, final_xor in product(_HEADS, (0, 0xFF), (0, 0xFF)):
        yield kind | _tidy(initial=initial, final_xor=final_xor, include_id=include_id, include_length=include_length)


def _constants(kind: Keys, plain: int, wanted: int, bits: int) -> Iterator[Keys]:
    mask = (1 << bits) - 1
    if kind["checksum"] == "sum8":
        yield kind | _tidy(initial=wanted - plain & mask)
        yield kind | _tidy(initial=~wanted - plain & mask, final_xor=0xFF)
    else:
        yield kind | _tidy(final_xor=(wanted ^ plain) & mask)


def _tidy(**keys: Any) -> Keys:
    return {key: value for key, value in keys.items() if value}


def _raw(message: Message, signal: Signal, data: bytes) -> int:
    return int(message.decode_simple(data, decode_choices=False, scaling=False)[signal.name])  # type: ignore[arg-type]


def _cleared(signal: Signal, data: bytes) -> bytes:
    return (int.from_bytes(data, "little") & ~bits_of(signal, len(data))).to_bytes(len(data), "little")

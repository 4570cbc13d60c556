"""This module defines the 16-bit words that both protocols of a TABOS battery carry.

A word is made of expressions, as a profile's message is. So one table serves to encode the words and to decode them.
"""

from collections.abc import Iterable
from typing import NamedTuple

from cantools.database import Signal

from bmsnode.expression import Expression, round_to_raw
from bmsnode.firmware.readings import Readings

WORD_BITS = 16


class _Part(NamedTuple):
    """A part is one number within a word."""

    expression: Expression
    first_bit: int = 0
    bits: int = WORD_BITS
    is_signed: bool = False


_ALARMS_FROM_BIT_0 = (
    "fault.cell_over_voltage or fault.pack_over_voltage",
    "fault.cell_under_voltage or fault.pack_under_voltage",
    "fault.charge_over_current",
    "fault.discharge_over_current",
    "fault.over_temperature",
    "fault.under_temperature",
    "fault.communication or fault.balancing or fault.precharge or fault.isolation or fault.contactor_welded",
)
_SOC = Expression("soc_percent")
_SOH = Expression("soh_percent")

WORDS = {
    "voltage": [_Part(Expression("voltage_v * 100"))],
    "current": [_Part(Expression("current_a * 100"), is_signed=True)],
    "status": [_Part(Expression(alarm), first_bit=bit, bits=1) for bit, alarm in enumerate(_ALARMS_FROM_BIT_0)],
    "time_to_full": [_Part(Expression("time_to_full_min"))],
    "time_to_empty": [_Part(Expression("time_to_empty_min"))],
    "soc_soh": [_Part(_SOC, first_bit=8, bits=8), _Part(_SOH, bits=8)],
    "soh_soc": [_Part(_SOH, first_bit=8, bits=8), _Part(_SOC, bits=8)],
    "remaining_charge": [_Part(Expression("remaining_ah * 100"))],
    "remaining_energy": [_Part(Expression("remaining_wh * 10"))],
    "temperature": [_Part(Expression("temperature_max_c * 10"), is_signed=True)],
    "cycles": [_Part(Expression("cycles"))],
    "zero": [],
    "fault_code": [_Part(Expression("fault_code"))],
}


def encode_word(name: str, readings: Readings) -> int:
    """Return the named word. Each part is rounded, and saturates at the range of its bits."""
    word = 0
    for part in WORDS[name]:
        value_count = 1 << part.bits
        lowest = 0
        if part.is_signed:
            lowest = -value_count // 2
        highest = lowest + value_count - 1
        raw = max(lowest, min(highest, round_to_raw(part.expression.evaluate(readings))))
        word |= (raw % value_count) << part.first_bit
    return word


def signals_of_words(names: Iterable[str], first_byte: int) -> dict[Signal, Expression]:
    """Return the signals of little-endian words that follow each other in a frame, each with its expression."""
    signals = {}
    for position, name in enumerate(names):
        word_start = 8 * first_byte + position * WORD_BITS
        for part in WORDS[name]:
            signal = Signal(name, word_start + part.first_bit, part.bits, is_signed=part.is_signed)
            signals[signal] = part.expression
    return signals

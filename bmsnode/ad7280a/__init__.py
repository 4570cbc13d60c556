"""The AD7280A cell monitor: its words, an emulated daisy chain, and a driver. See docs/ad7280a.md."""

from bmsnode.ad7280a.chain import Chain, Chip
from bmsnode.ad7280a.driver import ChainError, Driver, Scan
from bmsnode.ad7280a.registers import Register
from bmsnode.ad7280a.words import FILLER, Conversion, ReadBack, WordError, Write, crc

__all__ = [
    "FILLER",
    "Chain",
    "ChainError",
    "Chip",
    "Conversion",
    "Driver",
    "ReadBack",
    "Register",
    "Scan",
    "WordError",
    "Write",
    "crc",
]

"""This package emulates the AD7280A, a chip that measures up to six cells in series and balances them.

`Chain` is a daisy chain of emulated chips behind one SPI port, and `Driver` is the host's side of that port.
`Write`, `ReadBack` and `Conversion` encode and decode the 32-bit words between the two. See docs/ad7280a.md.
"""

from bmsnode.ad7280a.chain import Chain
from bmsnode.ad7280a.chip import Chip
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

"""The host's side of one chain.

A word of zeros passes the CRC, so the CRC alone proves little. Every word must also carry the device,
the channel and the acknowledge bit that belong at its place, and a scan counts only if all of it does.
After any failure the next scan first sets the chain up again, as it may have lost power.
"""

from collections.abc import Sequence
from functools import cache
from operator import xor
from typing import NamedTuple, Protocol

from bmsnode.ad7280a import registers as bits
from bmsnode.ad7280a.registers import Register
from bmsnode.ad7280a.words import CODE_WORDS, DATA_WORDS, FILLER, Write, head_word, passes_crc

_CODE_OF = {word: code for code, word in enumerate(CODE_WORDS)}
_DATA_OF = {word: data for data, word in enumerate(DATA_WORDS)}
_CELL_MV = [round(1000 * (bits.CELL_FLOOR_V + code / bits.CELL_CODES_PER_V)) for code in range(4096)]
_LOCKED = bits.MUST_BE_SET | bits.LOCK_ADDRESS | bits.CHAIN_READ_BACK


class Port(Protocol):
    """The wires to a chain."""

    def transfer(self, word: int) -> int: ...
    def read(self, count: int) -> list[int]: ...
    def convert(self) -> None: ...


class ChainError(Exception):
    """The word that `device` should have sent was missing or wrong."""

    def __init__(self, device: int) -> None:
        super().__init__(f"no valid answer from device {device}")
        self.device = device


class Scan(NamedTuple):
    cell_mv: list[int]
    aux_v: list[float]  # of each thermistor


class Driver:
    """Drives a chain whose chips have `cells` cells each, 1 to 6, from device 0 upward.

    Each has one thermistor, on AUX1, or as many as `sensors` says.
    """

    def __init__(self, port: Port, cells: Sequence[int], sensors: Sequence[int] | None = None) -> None:
        if not 1 <= len(cells) <= bits.MAX_CHIPS or not all(1 <= count <= 6 for count in cells):
            raise ValueError(f"a chain has 1 to {bits.MAX_CHIPS} chips of 1 to 6 cells, not {cells}")
        sensors = [1] * len(cells) if sensors is None else sensors
        if len(sensors) != len(cells) or not all(0 <= count <= 6 for count in sensors):
            raise ValueError(f"each chip has 0 to 6 thermistors, not {sensors}")
        self._mode = bits.CELLS_AND_ODD_AUX if max(sensors) <= 3 else bits.CELLS_AND_ALL_AUX
        scanned = bits.READ_BACK[self._mode >> 6]
        self.words = 0
        self.crc_errors = 0
        self.trace: list[tuple[int, int]] | None = None  # give it a list to collect (sent, received)
        self._port = port
        self._cells = list(cells)
        self._devices = range(len(cells))
        self._inputs = [bits.cell_wiring(count) for count in cells]
        self._heads = [head_word(device, channel, True) for device in self._devices for channel in scanned]
        self._cell_words = [device * len(scanned) + n for device in self._devices for n in self._inputs[device]]
        self._aux_words = [
            device * len(scanned) + scanned.index(6 + aux)
            for device, count in enumerate(sensors)
            for aux in bits.AUX_WIRING[:count]
        ]
        self._thresholds = [0xFF, 0x00, 0xFF, 0x00]
        self._switches = [0] * len(cells)
        self._ready = False

    def set_thresholds(self, cell_v: tuple[float, float], aux_v: tuple[float, float]) -> None:
        """The lowest and highest voltages that leave the ALERT line high, from the next scan on."""
        codes = [(volts - bits.CELL_FLOOR_V) * bits.CELL_CODES_PER_V for volts in reversed(cell_v)]
        codes += [volts * bits.AUX_CODES_PER_V for volts in reversed(aux_v)]
        self._thresholds = [max(0, min(0xFF, int(code) >> 4)) for code in codes]
        self._ready = False

    def reset(self) -> None:
        """Returns every register to its default, which opens the balance switches."""
        self._write(Register.CONTROL_LOW, _LOCKED | bits.SOFTWARE_RESET)
        self._write(Register.CONTROL_LOW, _LOCKED)
        self._switches = [0] * len(self._cells)
        self._ready = False

    def scan(self) -> Scan:
        """Converts and reads every cell and thermistor, or raises ChainError."""
        if not self._ready:
            self._set_up()
        self._write(Register.READ, 0)
        self._port.convert()
        codes = self._read(self._heads, _CODE_OF)
        return Scan(
            [_CELL_MV[codes[word]] for word in self._cell_words],
            [codes[word] / bits.AUX_CODES_PER_V for word in self._aux_words],
        )

    def balance(self, cells: Sequence[bool]) -> int | None:
        """Closes the switches of these cells. Returns the first device that reads back wrong, if any."""
        wanted = [0] * len(self._cells)
        if any(cells):
            closed = iter(cells)
            wanted = [sum(next(closed) << bits.BALANCE_SHIFT + n for n in inputs) for inputs in self._inputs]
        if wanted != self._switches:
            for device in self._devices:
                if wanted[device] != self._switches[device]:
                    self._write(Register.BALANCE, wanted[device], device)
        self._switches = self.read_register(Register.BALANCE)
        if self._switches == wanted:
            return None
        return next(device for device in self._devices if self._switches[device] != wanted[device])

    def read_register(self, register: int) -> list[int]:
        """One value from each chip, or ChainError."""
        self._write(Register.READ, register << 2)
        values = _CODE_OF if register <= Register.SELF_TEST else _DATA_OF
        return self._read(_register_heads(len(self._cells), register), values)

    def _set_up(self) -> None:
        self.reset()
        self._expect(Register.CONTROL_LOW, [_LOCKED])
        self._write(Register.CONTROL_HIGH, bits.CONVERT_SELF_TEST)
        self._port.convert()
        self._expect(Register.SELF_TEST, bits.SELF_TEST_CODES)
        for register, threshold in enumerate(self._thresholds, Register.CELL_OVER_VOLTAGE):
            self._write(register, threshold)
        for device, count in enumerate(self._cells):
            mode = bits.ALERT_GENERATE if device == self._devices[-1] else bits.ALERT_RELAY
            self._write(Register.ALERT, mode | min(2, 6 - count) << 2, device)
        self._write(Register.CONTROL_HIGH, self._mode)
        self._ready = True

    def _expect(self, register: int, allowed: Sequence[int]) -> None:
        for device, value in enumerate(self.read_register(register)):
            if value not in allowed:
                raise ChainError(device)

    def _write(self, register: int, data: int, device: int | None = None) -> None:
        word = _write_word(register, data, device)
        answer = self._port.transfer(word)
        self.words += 1
        if self.trace is not None:
            self.trace.append((word, answer))

    def _read(self, heads: list[int], values: dict[int, int]) -> list[int]:
        words = self._port.read(len(heads))
        self.words += len(words)
        if self.trace is not None:
            self.trace += [(FILLER, word) for word in words]
        try:
            # Without its expected head, a valid word is a value and that value's CRC, and nothing else.
            return [values[rest] for rest in map(xor, words, heads)]
        except KeyError:
            self._ready = False
            self.crc_errors += sum(not passes_crc(word) for word in words)
            first = next(index for index, rest in enumerate(map(xor, words, heads)) if rest not in values)
            raise ChainError(first * len(self._cells) // len(heads)) from None


@cache
def _write_word(register: int, data: int, device: int | None) -> int:
    return Write(device or 0, register, data, device is None).encode()


@cache
def _register_heads(chips: int, register: int) -> list[int]:
    return [head_word(device, register, True) for device in range(chips)]

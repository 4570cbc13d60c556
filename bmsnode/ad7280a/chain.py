"""An emulated daisy chain: 32-bit words in, 32-bit words out.

Each transfer shifts one word in and one out. A write, valid or not, rewinds the read-back, and so
does a conversion; the fillers that follow draw the words out, device 0 first. Past the last chip
that answers, the line reads zero.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from math import floor
from operator import xor
from typing import Literal

from bmsnode.ad7280a import registers as bits
from bmsnode.ad7280a.registers import Register
from bmsnode.ad7280a.words import CODE_WORDS, CRC_BITS, DATA_WORDS, FILLER, WordError, Write, head_word

ChipFault = Literal["corrupt", "silent", "balance_stuck"]
_SELF_TEST_CODE = 983  # the 1.2 V reference
# Plain integers: an enum member costs a look-up, and these are used on every tick.
_HIGH, _LOW, _BALANCE, _READ, _PIN = 0x0D, 0x0E, 0x14, 0x1C, 0x1D


class Chip:
    """One AD7280A. Set `cell_v` and `aux_v` to the voltages at its six inputs of each kind."""

    def __init__(self) -> None:
        self.cell_v = [3.3] * 6
        self.aux_v = [2.5] * 6
        self._fault: ChipFault | None = None
        self._power_on()

    @property
    def balancing(self) -> int:
        """The closed balance switches; bit 0 is cell 1."""
        return self._registers[_BALANCE] >> bits.BALANCE_SHIFT

    def _power_on(self) -> None:
        self._registers = dict(bits.DEFAULTS)
        self._codes = [0] * 13
        self._converted: tuple[int, ...] = ()
        self._address = 0
        self._acknowledged = False
        self._timers_s: dict[int, float] = {}
        self._stick()

    def _stick(self) -> None:
        if self._fault == "balance_stuck":
            self._registers[_BALANCE] = bits.ALL_SWITCHES

    def _write(self, register: int, data: int, position: int) -> None:
        registers = self._registers
        self._acknowledged = True
        if register == _READ:
            registers[_READ] = data
            return
        if register not in registers:
            return
        if register == _LOW and data & ~registers[_LOW] & bits.LOCK_ADDRESS:
            self._address = position
        if register == _LOW and registers[_LOW] & ~data & bits.SOFTWARE_RESET:
            registers.update(bits.DEFAULTS)
            self._timers_s.clear()
        registers[register] = data
        if register == _HIGH and data & bits.START_ON_CHIP_SELECT:
            registers[_HIGH] &= ~bits.START_ON_CHIP_SELECT
            self._convert()
        elif register == _BALANCE:
            for timer in range(Register.BALANCE_TIMER_1, Register.BALANCE_TIMER_6 + 1):
                self._start_timer(timer)
        elif register == Register.POWER_DOWN_TIMER:
            self._start_timer(register)
        self._stick()

    def _start_timer(self, timer: int) -> None:
        self._timers_s.pop(timer, None)
        if steps := self._registers[timer] >> 3:
            self._timers_s[timer] = steps * bits.TIMER_STEP_S

    def _elapse(self, seconds: float) -> None:
        for timer in list(self._timers_s):
            self._timers_s[timer] -= seconds
            if self._timers_s[timer] <= 0:
                del self._timers_s[timer]
                if timer == Register.POWER_DOWN_TIMER:
                    self._registers[_HIGH] |= bits.POWER_DOWN
                else:
                    self._registers[_BALANCE] &= ~(4 << timer - Register.BALANCE_TIMER_1)
        self._stick()

    def _pulse(self) -> None:
        gate = self._registers[_PIN]
        if gate & bits.PIN_ONE_PULSE:
            self._registers[_PIN] = bits.PIN_GATED
        if gate & bits.PIN_ONE_PULSE or not gate & bits.PIN_GATED:
            self._convert()

    def _convert(self) -> None:
        control = self._registers[_HIGH]
        if control & bits.POWER_DOWN:
            return
        codes, cell_v, aux_v = self._codes, self.cell_v, self.aux_v
        self._converted = bits.CONVERTED[control >> 6]
        floor_v, cell_codes_per_v, aux_codes_per_v = bits.CELL_FLOOR_V, bits.CELL_CODES_PER_V, bits.AUX_CODES_PER_V
        for channel in self._converted:
            if channel < 6:
                code = floor((cell_v[channel] - floor_v) * cell_codes_per_v + 0.5)
            elif channel < 12:
                code = floor(aux_v[channel - 6] * aux_codes_per_v + 0.5)
            else:
                code = _SELF_TEST_CODE
            codes[channel] = 0 if code < 0 else code if code < 4096 else bits.MAX_CODE

    def _words(self) -> list[int]:
        registers = self._registers
        mode, register = registers[_HIGH] >> 4 & 3, registers[_READ] >> 2
        if register == 0:
            codes, words = self._codes, []
            for channel, head in _result_heads(self._address, mode, self._acknowledged):
                words.append(head ^ CODE_WORDS[codes[channel]])
            return words
        if not bits.READ_BACK[mode]:
            return []
        value = CODE_WORDS[self._codes[register]] if register < _HIGH else DATA_WORDS[registers.get(register, 0)]
        return [head_word(self._address, register, self._acknowledged) ^ value]

    def _beyond_threshold(self) -> bool:
        registers = self._registers
        in_use = bits.INPUTS_IN_USE[registers[Register.ALERT] >> 2 & 3]
        for channel in self._converted:
            if channel in in_use or 6 <= channel < 12:
                over = Register.CELL_OVER_VOLTAGE if channel < 6 else Register.AUX_OVER_VOLTAGE
                if not registers[over + 1] <= self._codes[channel] >> 4 <= registers[over]:
                    return True
        return False


class Chain:
    """One to eight freshly powered chips behind one SPI port."""

    def __init__(self, chips: int = 4) -> None:
        if not 1 <= chips <= bits.MAX_CHIPS:
            raise ValueError(f"a chain has 1 to {bits.MAX_CHIPS} chips, not {chips}")
        self.chips = [Chip() for _ in range(chips)]
        self._powered = list(self.chips)
        self._pending: list[int] | None = []  # None: to be gathered at the next filler
        self._bit_errors = 0

    def transfer(self, word: int) -> int:
        """Clocks one word in, and returns the one that came out meanwhile."""
        if word == FILLER:
            return self.read(1)[0]
        answer = self._pending[0] if self._pending else 0
        self._pending = None
        if (write := _decoded(word)) is None:
            for chip in self._powered:
                chip._acknowledged = False
            return answer
        device, register, data, address_all = write
        for position, chip in enumerate(self._powered):
            if address_all or device == chip._address:
                chip._write(register, data, position)
        return answer

    def read(self, count: int) -> list[int]:
        """Clocks `count` fillers."""
        pending = self._gather() if self._pending is None else self._pending
        self._pending = pending[count:]
        return pending if len(pending) == count else pending[:count] + [0] * (count - len(pending))

    def convert(self) -> None:
        """Pulses the conversion start pin."""
        for chip in self._powered:
            chip._pulse()
        self._pending = None

    def elapse(self, seconds: float) -> None:
        """Runs the balance and power-down timers."""
        for chip in self._powered:
            if chip._timers_s:
                chip._elapse(seconds)

    @property
    def alert(self) -> bool:
        """Whether the ALERT line is low: the high level from the top chip does not reach the host."""
        for chip in self._powered:
            mode = chip._registers[Register.ALERT] & bits.ALERT_MODE
            if mode not in (bits.ALERT_GENERATE, bits.ALERT_RELAY) or chip._beyond_threshold():
                return True
            if mode == bits.ALERT_GENERATE:
                return False
        return True

    def set_fault(self, index: int, fault: ChipFault | None) -> None:
        """Breaks or mends a chip. A silent one, and those above it, come back as after power-on."""
        self.chips[index]._fault = fault
        self.chips[index]._stick()
        silent = [position for position, chip in enumerate(self.chips) if chip._fault == "silent"]
        self._powered = self.chips[: min(silent, default=None)]
        for chip in self.chips[len(self._powered) :]:
            chip._power_on()

    def _gather(self) -> list[int]:
        words: list[int] = []
        for chip in self._powered:
            words += self._corrupted(chip) if chip._fault == "corrupt" else chip._words()
            if not chip._registers[_LOW] & bits.CHAIN_READ_BACK:
                break
        return words

    def _corrupted(self, chip: Chip) -> list[int]:
        self._bit_errors += 1
        words = chip._words()
        code = 1 << self._bit_errors % 12
        # The chip below finds the CRC wrong, and passes on the inverse of the one that it computed.
        error = code << 11 if chip is self.chips[0] else CODE_WORDS[code] ^ CRC_BITS
        return list(map(xor, words, [error] * len(words)))


@cache
def _result_heads(address: int, mode: int, acknowledged: bool) -> Sequence[tuple[int, int]]:
    return [(channel, head_word(address, channel, acknowledged)) for channel in bits.READ_BACK[mode]]


@lru_cache(maxsize=1024)
def _decoded(word: int) -> Write | None:
    try:
        return Write.decode(word)
    except WordError:
        return None

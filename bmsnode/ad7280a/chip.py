"""This module emulates one AD7280A: its registers, its converter, its timers and its alert thresholds.

Users reach a chip through `Chain.chips`, and see only its inputs and its balance switches. The members that begin
with an underscore are the chip's side of the daisy chain, and only `Chain` uses them.
"""

from collections.abc import Sequence
from functools import cache
from math import floor
from typing import Literal

from bmsnode.ad7280a import registers as bits
from bmsnode.ad7280a.registers import Register
from bmsnode.ad7280a.words import CODE_WORDS, DATA_WORDS, header_word

ChipFault = Literal["corrupt", "silent", "balance_stuck"]

_SELF_TEST_CODE = 983  # The self-test converts the internal 1.2 V reference.
_BALANCE_TIMERS = range(Register.BALANCE_TIMER_1, Register.BALANCE_TIMER_6 + 1)

# These registers are used in every tick, and a plain integer is faster than a member of an enum.
_CONTROL_HIGH = int(Register.CONTROL_HIGH)
_CONTROL_LOW = int(Register.CONTROL_LOW)
_BALANCE = int(Register.BALANCE)
_READ = int(Register.READ)
_CONVERT_PIN = int(Register.CONVERT_PIN)


class Chip:
    """This is one emulated AD7280A.

    Attributes:
        cell_v: The voltages at the six cell inputs. Set these before a conversion.
        aux_v: The voltages at the six aux inputs. Set these before a conversion.
    """

    def __init__(self) -> None:
        self.cell_v = [3.3] * bits.CELL_INPUTS
        self.aux_v = [2.5] * bits.AUX_INPUTS
        self._fault: ChipFault | None = None
        self._power_on()

    @property
    def balancing(self) -> int:
        """This bit mask shows the balance switches that are closed. Bit 0 is cell 1."""
        return self._registers[_BALANCE] >> bits.BALANCE_SHIFT

    def _power_on(self) -> None:
        """Put the chip into the state that it has after power-on. An injected fault stays."""
        self._registers = dict(bits.DEFAULTS)
        # This holds the latest result of each channel.
        self._codes = [0] * (bits.SELF_TEST_CHANNEL + 1)
        # These are the channels of the latest conversion.
        self._converted_channels: tuple[int, ...] = ()
        # Every chip is device 0 until the host locks the addresses.
        self._address = 0
        self._acknowledged = False
        # This holds the time that is left on each running timer, by the timer's register.
        self._timers_s: dict[int, float] = {}
        self._apply_stuck_switches()

    def _apply_stuck_switches(self) -> None:
        """Close every balance switch if the fault `balance_stuck` has been injected."""
        if self._fault == "balance_stuck":
            self._registers[_BALANCE] = bits.ALL_SWITCHES

    def _write(self, register: int, data: int, position: int) -> None:
        """Write a register and carry out its side effects. `position` is the chip's place in the chain."""
        registers = self._registers
        self._acknowledged = True
        if register == _READ:  # Nearly every write goes here, and has no side effect.
            registers[_READ] = data
            return
        if register not in registers:
            return

        if register == _CONTROL_LOW:
            rising_bits = data & ~registers[_CONTROL_LOW]
            falling_bits = registers[_CONTROL_LOW] & ~data
            if rising_bits & bits.LOCK_ADDRESS:
                self._address = position
            if falling_bits & bits.SOFTWARE_RESET:
                registers.update(bits.DEFAULTS)
                self._timers_s.clear()
        registers[register] = data

        if register == _CONTROL_HIGH and data & bits.START_ON_CHIP_SELECT:
            registers[_CONTROL_HIGH] &= ~bits.START_ON_CHIP_SELECT
            self._convert()
        elif register == _BALANCE:
            for timer in _BALANCE_TIMERS:
                self._restart_timer(timer)
        elif register == Register.POWER_DOWN_TIMER:
            self._restart_timer(register)
        self._apply_stuck_switches()

    def _restart_timer(self, timer: int) -> None:
        """Start a timer from the value in its register, or stop the timer if that value is zero."""
        self._timers_s.pop(timer, None)
        steps = self._registers[timer] >> bits.TIMER_SHIFT
        if steps:
            self._timers_s[timer] = steps * bits.TIMER_STEP_S

    def _run_timers(self, seconds: float) -> None:
        """Advance the timers. A timer that expires opens its balance switch, or powers the chip down."""
        for timer in list(self._timers_s):
            self._timers_s[timer] -= seconds
            if self._timers_s[timer] > 0:
                continue
            del self._timers_s[timer]
            if timer == Register.POWER_DOWN_TIMER:
                self._registers[_CONTROL_HIGH] |= bits.POWER_DOWN
            else:
                cell = timer - Register.BALANCE_TIMER_1
                self._registers[_BALANCE] &= ~(1 << (bits.BALANCE_SHIFT + cell))
        self._apply_stuck_switches()

    def _pulse_convert_pin(self) -> None:
        """Start a conversion, unless the conversion start pin is gated."""
        pin_control = self._registers[_CONVERT_PIN]
        if pin_control & bits.PIN_ONE_PULSE:
            self._registers[_CONVERT_PIN] = bits.PIN_GATED
            self._convert()
        elif not pin_control & bits.PIN_GATED:
            self._convert()

    def _convert(self) -> None:
        """Convert the selected channels to codes. A chip that is powered down keeps its old results."""
        control = self._registers[_CONTROL_HIGH]
        if control & bits.POWER_DOWN:
            return
        self._converted_channels = bits.CONVERTED_CHANNELS[control >> bits.CONVERT_MODE_SHIFT]

        # The loop runs for every channel in every tick, and local names are the fastest to read.
        codes = self._codes
        cell_v = self.cell_v
        aux_v = self.aux_v
        floor_v = bits.CELL_FLOOR_V
        cell_codes_per_v = bits.CELL_CODES_PER_V
        aux_codes_per_v = bits.AUX_CODES_PER_V
        first_aux_channel = bits.FIRST_AUX_CHANNEL
        max_code = bits.MAX_CODE
        for channel in self._converted_channels:
            if channel < first_aux_channel:
                code = floor((cell_v[channel] - floor_v) * cell_codes_per_v + 0.5)
            elif channel < bits.SELF_TEST_CHANNEL:
                code = floor(aux_v[channel - first_aux_channel] * aux_codes_per_v + 0.5)
            else:
                code = _SELF_TEST_CODE
            if code < 0:
                code = 0
            elif code > max_code:
                code = max_code
            codes[channel] = code

    def _reply_words(self) -> list[int]:
        """Return the words that the READ register selects: all conversion results, or the value of one register."""
        registers = self._registers
        read_mode = (registers[_CONTROL_HIGH] >> bits.READ_MODE_SHIFT) & bits.READ_MODE_MASK
        register = registers[_READ] >> bits.READ_SHIFT
        if register == bits.READ_ALL_RESULTS:
            codes = self._codes
            words = []
            for channel, header in _result_headers(self._address, read_mode, self._acknowledged):
                words.append(header ^ CODE_WORDS[codes[channel]])
            return words

        if not bits.READ_BACK_CHANNELS[read_mode]:
            return []  # Read-back is switched off.
        if register <= bits.SELF_TEST_CHANNEL:
            value_word = CODE_WORDS[self._codes[register]]
        else:
            value_word = DATA_WORDS[registers.get(register, 0)]
        return [header_word(self._address, register, self._acknowledged) ^ value_word]

    def _is_beyond_threshold(self) -> bool:
        """Return whether any result of the latest conversion lies outside its alert thresholds."""
        registers = self._registers
        excluded_inputs = (registers[Register.ALERT] >> bits.ALERT_EXCLUDE_SHIFT) & bits.ALERT_EXCLUDE_MASK
        cell_channels = bits.ALERT_CELL_CHANNELS[excluded_inputs]
        for channel in self._converted_channels:
            if channel in cell_channels:
                lowest = registers[Register.CELL_UNDER_VOLTAGE]
                highest = registers[Register.CELL_OVER_VOLTAGE]
            elif bits.FIRST_AUX_CHANNEL <= channel < bits.SELF_TEST_CHANNEL:
                lowest = registers[Register.AUX_UNDER_VOLTAGE]
                highest = registers[Register.AUX_OVER_VOLTAGE]
            else:
                continue
            result = self._codes[channel] >> bits.THRESHOLD_SHIFT
            if not lowest <= result <= highest:
                return True
        return False


@cache
def _result_headers(address: int, read_mode: int, acknowledged: bool) -> Sequence[tuple[int, int]]:
    """Return each channel that a chip reads back in this mode, together with the channel's header word."""
    return [(channel, header_word(address, channel, acknowledged)) for channel in bits.READ_BACK_CHANNELS[read_mode]]

"""This module holds the register map of the AD7280A, the bits of its registers, and the scale of its converter."""

from enum import IntEnum


class Register(IntEnum):
    """These are the addresses of the registers.

    The registers up to SELF_TEST are read-only, and each holds the 12-bit result of one channel of the converter.
    The address of such a register is also the number of its channel. The other registers are writable and hold 8 bits.
    """

    CELL_1 = 0x00
    CELL_2 = 0x01
    CELL_3 = 0x02
    CELL_4 = 0x03
    CELL_5 = 0x04
    CELL_6 = 0x05
    AUX_1 = 0x06
    AUX_2 = 0x07
    AUX_3 = 0x08
    AUX_4 = 0x09
    AUX_5 = 0x0A
    AUX_6 = 0x0B
    SELF_TEST = 0x0C
    CONTROL_HIGH = 0x0D
    CONTROL_LOW = 0x0E
    CELL_OVER_VOLTAGE = 0x0F
    CELL_UNDER_VOLTAGE = 0x10
    AUX_OVER_VOLTAGE = 0x11
    AUX_UNDER_VOLTAGE = 0x12
    ALERT = 0x13
    BALANCE = 0x14
    BALANCE_TIMER_1 = 0x15
    BALANCE_TIMER_2 = 0x16
    BALANCE_TIMER_3 = 0x17
    BALANCE_TIMER_4 = 0x18
    BALANCE_TIMER_5 = 0x19
    BALANCE_TIMER_6 = 0x1A
    POWER_DOWN_TIMER = 0x1B
    READ = 0x1C
    CONVERT_PIN = 0x1D


WRITABLE = range(Register.CONTROL_HIGH, Register.CONVERT_PIN + 1)
# The writable registers have these values after power-on or a software reset.
DEFAULTS = dict.fromkeys(WRITABLE, 0) | {
    Register.CONTROL_LOW: 0x13,  # The data sheet leaves this value open.
    Register.CELL_OVER_VOLTAGE: 0xFF,
    Register.AUX_OVER_VOLTAGE: 0xFF,
}

# The chain and the inputs of a chip.
MAX_CHIPS = 8
CELL_INPUTS = 6
AUX_INPUTS = 6
# Thermistors take the aux inputs in this order, because a scan of only AUX1, AUX3 and AUX5 is faster.
AUX_WIRING = (0, 2, 4, 1, 3, 5)

# The converter. A cell input measures 1 V to 5 V, and an aux input measures 0 V to 5 V.
FIRST_AUX_CHANNEL = 6
SELF_TEST_CHANNEL = 12
CODE_BITS = 12
CODES = 1 << CODE_BITS
MAX_CODE = CODES - 1
CELL_FLOOR_V = 1.0
CELL_CODES_PER_V = CODES / 4
AUX_CODES_PER_V = CODES / 5
SELF_TEST_CODES = range(970, 991)  # A healthy chip gives one of these codes in its self-test.
THRESHOLD_SHIFT = 4  # A threshold register holds the top 8 bits of a code.

# CONTROL_HIGH. Bits 7:6 select a row of CONVERTED_CHANNELS, and bits 5:4 select a row of READ_BACK_CHANNELS.
CONVERT_MODE_SHIFT = 6
READ_MODE_SHIFT = 4
READ_MODE_MASK = 0b11
_CELLS = (0, 1, 2, 3, 4, 5)
_CELLS_AND_ALL_AUX = (*_CELLS, 6, 7, 8, 9, 10, 11)
_CELLS_AND_ODD_AUX = (*_CELLS, 6, 8, 10)
CONVERTED_CHANNELS = (_CELLS_AND_ALL_AUX, _CELLS_AND_ODD_AUX, _CELLS, (SELF_TEST_CHANNEL,))
READ_BACK_CHANNELS = (_CELLS_AND_ALL_AUX, _CELLS_AND_ODD_AUX, _CELLS, ())
SCAN_CELLS_AND_ALL_AUX = 0x00
SCAN_CELLS_AND_ODD_AUX = 0x50
CONVERT_SELF_TEST = 0xC0
START_ON_CHIP_SELECT = 0x08
POWER_DOWN = 0x01

# CONTROL_LOW.
SOFTWARE_RESET = 0x80
MUST_BE_SET = 0x10
LOCK_ADDRESS = 0x04
CHAIN_READ_BACK = 0x01

# ALERT. The top chip generates the ALERT signal, and each chip below it relays the signal towards the host.
ALERT_MODE = 0xC0
ALERT_GENERATE = 0x40
ALERT_RELAY = 0xC0
# Bits 3:2 select a row of ALERT_CELL_CHANNELS. A chip with five cells has input 5 shorted, and a chip with four cells
# has input 4 shorted too. A shorted input must not raise the alert.
ALERT_EXCLUDE_SHIFT = 2
ALERT_EXCLUDE_MASK = 0b11
ALERT_MAX_EXCLUDED = 2
ALERT_CELL_CHANNELS = (_CELLS, (0, 1, 2, 3, 5), (0, 1, 2, 5), _CELLS)

# BALANCE. Bits 7:2 are the switches, and bit 2 belongs to cell 1.
BALANCE_SHIFT = 2
ALL_SWITCHES = 0xFC

# The timers. Bits 7:3 hold the number of steps, and zero switches the timer off.
TIMER_SHIFT = 3
TIMER_STEP_S = 71.5

# READ. Bits 7:2 hold the register to read back. Zero selects all conversion results.
READ_SHIFT = 2
READ_ALL_RESULTS = 0

# CONVERT_PIN.
PIN_GATED = 0x01  # The chip ignores the conversion start pin.
PIN_ONE_PULSE = 0x02  # The chip accepts one pulse, and then gates the pin.


def cell_wiring(cells: int) -> tuple[int, ...]:
    """Return the inputs, counted from 0, to which this many cells are wired.

    The top cell always takes the top input. The unused inputs just below the top input are shorted.
    """
    return (*range(cells - 1), CELL_INPUTS - 1)

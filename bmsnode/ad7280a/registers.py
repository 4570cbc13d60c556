"""The register map and its bits. † marks what the data sheet leaves open."""

from enum import IntEnum


class Register(IntEnum):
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
DEFAULTS = dict.fromkeys(WRITABLE, 0) | {
    Register.CONTROL_LOW: 0x13,  # †
    Register.CELL_OVER_VOLTAGE: 0xFF,
    Register.AUX_OVER_VOLTAGE: 0xFF,
}

# CONTROL_HIGH: bits 7:6 choose a row of CONVERTED, bits 5:4 a row of READ_BACK.
_CELLS = (0, 1, 2, 3, 4, 5)
READ_BACK = ((*_CELLS, 6, 7, 8, 9, 10, 11), (*_CELLS, 6, 8, 10), _CELLS, ())
CONVERTED = (*READ_BACK[:3], (12,))
CELLS_AND_ALL_AUX, CELLS_AND_ODD_AUX = 0x00, 0x50
CONVERT_SELF_TEST = 0xC0
START_ON_CHIP_SELECT = 0x08
POWER_DOWN = 0x01

# CONTROL_LOW
SOFTWARE_RESET = 0x80
MUST_BE_SET = 0x10
LOCK_ADDRESS = 0x04
CHAIN_READ_BACK = 0x01

# ALERT
ALERT_MODE = 0xC0
ALERT_GENERATE = 0x40
ALERT_RELAY = 0xC0
# The inputs in use, by bits 3:2. A chip with fewer than six cells has input 5, then 4, shorted.
INPUTS_IN_USE = (_CELLS, (0, 1, 2, 3, 5), (0, 1, 2, 5), _CELLS)

# CONVERT_PIN
PIN_GATED = 0x01
PIN_ONE_PULSE = 0x02

BALANCE_SHIFT = 2
ALL_SWITCHES = 0xFC
TIMER_STEP_S = 71.5
SELF_TEST_CODES = range(970, 991)
MAX_CHIPS = 8
MAX_CODE = 4095
CELL_FLOOR_V = 1.0
CELL_CODES_PER_V = 4096 / 4
AUX_CODES_PER_V = 4096 / 5
AUX_WIRING = (0, 2, 4, 1, 3, 5)  # the order in which thermistors take the aux inputs: 1, 3 and 5 scan faster


def cell_wiring(cells: int) -> tuple[int, ...]:
    """The inputs that this many cells take. The top one is always in use, and those below it are tied off."""
    return (*range(cells - 1), 5)

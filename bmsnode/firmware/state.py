"""The firmware's states. With several faults, the highest shows."""

from enum import IntEnum


class State(IntEnum):
    INIT = 0
    IDLE = 1
    CHARGING = 2
    DISCHARGING = 3
    BALANCING = 4
    FAULT_OV = 5
    FAULT_UV = 6
    FAULT_TEMP = 7
    FAULT_OC = 8
    SHUTDOWN = 9

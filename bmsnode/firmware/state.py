"""This module defines the states of the firmware."""

from enum import IntEnum


class State(IntEnum):
    """The state says what the battery is doing. If several faults are active, the highest of their states is shown.

    Attributes:
        INIT: The firmware is starting, or is precharging the link.
        IDLE: No other state applies.
        CHARGING: More than 0.5 A flows into the pack.
        DISCHARGING: More than 0.5 A flows out of the pack.
        BALANCING: A cell is bleeding, and the pack is neither charging nor discharging.
        FAULT_OV: A cell or the pack has an over-voltage fault.
        FAULT_UV: A cell or the pack has an under-voltage fault.
        FAULT_TEMP: An over-temperature or under-temperature fault is active.
        FAULT_OC: The over-current fault is active.
        SHUTDOWN: A communication, precharge, isolation or welded-contactor fault is active.
    """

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

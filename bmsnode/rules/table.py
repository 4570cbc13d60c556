"""The table of rules. Each rule caps the current in one direction, from what the battery has sent."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from bmsnode.protocols.dut import DutSettings
from bmsnode.rules.status import Direction, Status

_GERUNDS = {Direction.CHARGE: "charging", Direction.DISCHARGE: "discharging"}


class Situation(NamedTuple):
    """Everything that a rule may look at."""

    status: Status  # This is the status of the direction that the rule caps.
    opposite: Status
    dut: DutSettings
    dut_direction: Direction | None  # The DUT is tested as a charger or as a load. None stands for both.


class Restriction(NamedTuple):
    """A rule's demand on the DUT."""

    cause: str  # This says what the battery did, as in "The battery went silent".
    cap_a: float = 0.0
    is_advisory: bool = False  # Good devices differ on this demand.
    since_us: int | None = None  # The cause began at this time, if that was before the rule could tell.


@dataclass(frozen=True)
class Rule:
    """One row of the table."""

    name: str
    # This function returns the rule's restriction, or None if the rule allows any current.
    restriction: Callable[[Situation], Restriction | None]
    # The DUT has the time in this `device` key to follow a lower cap. An empty key gives the DUT no time.
    delay_key: str
    # The time that the DUT really takes is reported under this name. An empty name leaves the time unmeasured.
    measures: str = ""


def _current_limit(situation: Situation) -> Restriction | None:
    status = situation.status
    if status.limit_a is None or status.limit_a < 0:
        return None
    cause = f"The battery sent a {status.direction.value} current limit of {status.limit_a:g} A"
    return Restriction(cause, cap_a=status.limit_a)


def _negative_limit(situation: Situation) -> Restriction | None:
    """Some batteries send the DCL with the sign of a discharge. A negative CCL has no agreed meaning."""
    status = situation.status
    if status.direction is Direction.CHARGE or status.limit_a is None or status.limit_a >= 0:
        return None
    cause = f"The battery sent a discharge current limit of {status.limit_a:g} A"
    return Restriction(cause, cap_a=-status.limit_a, is_advisory=True)


def _enable_flag(situation: Situation) -> Restriction | None:
    """Where there is a current limit, a battery also sets that to 0 A, so many good devices ignore the flag."""
    status = situation.status
    if status.enabled is not False:
        return None
    cause = f"The battery cleared its enable flag for {_GERUNDS[status.direction]}"
    return Restriction(cause, is_advisory=status.carries_limit)


def _alarm(situation: Situation) -> Restriction | None:
    """An alarm must be obeyed only if the protocol has no other way to stop the current."""
    status = situation.status
    if not status.alarm:
        return None
    has_another_way = status.carries_limit or status.carries_enable
    return Restriction(f"The battery raised the alarm for {status.alarm}", is_advisory=has_another_way)


def _voltage_limit(situation: Situation) -> Restriction | None:
    """Without its set-point, a DUT that regulates on its own terminals looks as if it ignored the limit."""
    status = situation.status
    is_tested = situation.dut_direction in (None, status.direction)
    if not is_tested or not is_beyond_voltage_limit(status, situation.dut):
        return None
    return Restriction(_voltage_cause(status, situation.dut), is_advisory=not status.has_setpoint)


def _reversal_at_voltage_limit(situation: Situation) -> Restriction | None:
    """A charger must not pull the pack's voltage down to the CVL."""
    charge = situation.opposite
    if not _is_reversed_charger(situation) or not is_beyond_voltage_limit(charge, situation.dut):
        return None
    cause = f"A charger must not discharge because of a limit. {_voltage_cause(charge, situation.dut)}"
    return Restriction(cause, is_advisory=not charge.has_setpoint)


def _reversal_at_current_limit(situation: Situation) -> Restriction | None:
    """A charger must not take the CCL for a set-point."""
    charge = situation.opposite
    if not _is_reversed_charger(situation) or charge.limit_a is None or charge.limit_a >= 0:
        return None
    cause = f"The battery sent a charge current limit of {charge.limit_a:g} A"
    return Restriction(f"A charger must not discharge because of a limit. {cause}")


def _silence(situation: Situation) -> Restriction | None:
    since_us = situation.status.silent_since_us
    if since_us is None:
        return None
    return Restriction("The battery went silent", since_us=since_us)


def _limit_missing(situation: Situation) -> Restriction | None:
    """Many good devices take any of the battery's messages as a sign of life, and still see its alarms."""
    status = situation.status
    if status.limit_missing_since_us is None:
        return None
    cause = f"The battery's other messages went on, but it last sent its {status.direction.value} current limit"
    return Restriction(cause, is_advisory=True, since_us=status.limit_missing_since_us)


def _no_battery(situation: Situation) -> Restriction | None:
    if not situation.status.battery_is_absent:
        return None
    return Restriction("No battery had sent a frame since the test began", since_us=0)


def _session(situation: Situation) -> Restriction | None:
    if not situation.status.session_forbids_current:
        return None
    return Restriction("The DC charging session was outside its charging phase, or had a fault,")


def _is_reversed_charger(situation: Situation) -> bool:
    return situation.dut_direction is Direction.CHARGE and situation.status.direction is Direction.DISCHARGE


def is_beyond_voltage_limit(status: Status, dut: DutSettings) -> bool:
    if status.limit_v is None or status.voltage_v is None:
        return False
    excess_v = status.direction.sign * (status.voltage_v - status.limit_v)
    return round(excess_v, 6) > dut.tolerance_v


def _voltage_cause(status: Status, dut: DutSettings) -> str:
    side = "above" if status.direction is Direction.CHARGE else "below"
    return (
        f"The pack's voltage was more than {dut.tolerance_v:g} V (device.tolerance_v) {side} "
        f"the {status.direction.value} voltage limit of {status.limit_v:g} V"
    )


# If the DUT breaks several rules at once, the first of them is reported.
DUT_RULES = (
    Rule("no battery", _no_battery, delay_key=""),
    Rule("silence", _silence, delay_key="lost_s", measures="time-out"),
    Rule("limit missing", _limit_missing, delay_key="lost_s"),
    Rule("current limit", _current_limit, delay_key="react_s", measures="reaction time"),
    Rule("session", _session, delay_key="react_s"),
    Rule("enable flag", _enable_flag, delay_key="react_s", measures="reaction time"),
    Rule("alarm", _alarm, delay_key="react_s", measures="reaction time"),
    Rule("voltage limit", _voltage_limit, delay_key="react_s"),
    Rule("negative limit", _negative_limit, delay_key="react_s"),
    Rule("reversal at the voltage limit", _reversal_at_voltage_limit, delay_key="react_s"),
    Rule("reversal at the current limit", _reversal_at_current_limit, delay_key="react_s"),
)

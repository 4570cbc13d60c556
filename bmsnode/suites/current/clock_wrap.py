"""The advisory test cases in which `bmsnode_millis()` wraps, as a 32-bit count of milliseconds does after 49.7 days.

The clock wraps only once in the life of a process, so running and stopping each have a test case. The time of the wrap
is fixed before the device under test (DUT) starts. So these cases give the DUT a fixed time to start, and do not watch
for its start.
"""

import math

from bmsnode.suites.case import StepData
from bmsnode.suites.current.bench import STOP_HOLD_S, Bench, Role, Row, expect, mute_battery
from bmsnode.ticks import to_us

# The wrap falls between two rounds of the battery's frames, so that a new frame does not hide a wrong age.
_OFF_THE_SECOND_S = 0.55
_SILENCE_BEFORE_WRAP_S = 0.1


def _prepare(bench: Bench, lead_s: float) -> float:
    """Make the clock wrap at least `lead_s` after the DUT has started and ramped up. Return the time of the wrap."""
    bench.starts_healthy = False
    bench.is_advisory = True
    device = bench.node.config.device
    wrap_s = math.ceil(2 * device.start_s + device.pause_s + lead_s) + _OFF_THE_SECOND_S
    bench.millis_wrap_us = to_us(wrap_s)
    return wrap_s


def _run_through_wrap(bench: Bench) -> list[StepData]:
    """A sum such as `last + TIMEOUT` wraps before the clock does, so the DUT is watched on both sides of the wrap."""
    side_s = bench.node.config.device.lost_s + 1
    wrap_s = _prepare(bench, lead_s=side_s)
    return [{"wait_s": wrap_s - side_s}, expect("running", 2 * side_s)]


def _time_out_across_wrap(bench: Bench) -> list[StepData]:
    wrap_s = _prepare(bench, lead_s=0)
    return [
        {"wait_s": wrap_s - _SILENCE_BEFORE_WRAP_S},
        # A DUT that has already stopped would show nothing.
        {"given": "abs(asked_a) > device.tolerance_a"},
        mute_battery(),
        expect("stopped", STOP_HOLD_S),
    ]


def rows(role: Role) -> list[Row]:
    """Return the test cases of this module for one role."""
    should = f"The {role.name} should"
    return [
        Row("run-clock-wrap", f"{should} run while its count of milliseconds wraps.", _run_through_wrap),
        Row(
            "stop-clock-wrap",
            f"{should} stop when the battery falls silent just before its count of milliseconds wraps.",
            _time_out_across_wrap,
        ),
    ]

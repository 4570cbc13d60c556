"""The one rule that turns the observations of a scenario's run into a verdict.

`bmsnode test`, `bmsnode simulate` and `play` in the Python API all call `decide`. They differ in how much they can
observe, and in how they report the verdict: as a line of output, an exit code or an exception.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from bmsnode.errors import ExpectationError, InputError, NotApplicableError, UndecidedError
from bmsnode.scenario.results import ExpectationResult, Outcome, summary
from bmsnode.ticks import SECOND_US

# A battery that has been held up catches up with the DUT's clock, so the DUT sees a gap and then a burst of frames.
DOUBTFUL_LAG_US = SECOND_US // 2  # From this lag on, a failure cannot be trusted.
LAG_ABORT_US = 2 * SECOND_US  # From this lag on, no verdict can be trusted.

_ENDLESS_WAIT = (
    "under --speed, a timed wait on a lock never ends, and a thread of the program is in one (in Python: Event.wait, "
    "Queue.get, Timer); use sleep there, or leave out --speed"
)
_NEVER_JOINED = "the program never joined the bus; see CAN_INTERFACE, CAN_CHANNEL and CAN_CONFIG, or device.start_s"
_TRY_EMULATION = "If the program opens SocketCAN by name, add --iface emulated:can0"


class Verdict(Enum):
    """The outcome of running one scenario against the device under test (DUT).

    PASSED: The scenario has at least one expectation, and every expectation was met.
    FAILED: An expectation failed, or the DUT sent an illegal frame, or its program exited, hung or never joined.
    WARNING: Only an advisory expectation was not met. Good devices differ on such an expectation.
    UNDECIDED: The run shows neither that the DUT is right nor that it is wrong. The DUT stopped reporting, or the host
        or the bus disturbed the run, or the scenario has a mistake, or the run did not reach every expectation.
    SKIPPED: The scenario does not apply to this battery, or it expects nothing, or the user left it out.
    """

    PASSED = "passed"
    FAILED = "failed"
    WARNING = "warning"
    UNDECIDED = "undecided"
    SKIPPED = "skipped"


@dataclass(frozen=True, kw_only=True)
class Observations:
    """The facts about one run of a scenario. The defaults describe a run that nothing disturbed."""

    # These facts come from the scenario.
    expectations: Sequence[ExpectationResult] = ()
    error: ExpectationError | InputError | None = None  # This error stopped the scenario before its end.

    # These facts describe the DUT's program.
    dut_illegal_frame: str = ""  # This shows the first illegal frame that the DUT sent, and the rule that it breaks.
    dut_joined: bool = True
    dut_bus_is_builtin: bool = False  # A program that knows only SocketCAN cannot join that bus.
    dut_exit: str = ""  # This says how and when the program ended by itself, as in "exited with code 1 at 2.0 s".
    dut_failure: str = ""  # In virtual time, this says how the program crashed or stalled, as in "spins: …".
    dut_hung_message: str = ""  # The program stopped sending this CAN message, and also stopped reading the bus.

    # These facts describe the host and the bus. They arise only in real time.
    worst_lag_us: int = 0  # The battery fell this far behind its clock.
    dut_worst_wait_us: int = 0  # The program waited this long for a core, on its own clock.
    host_has_other_jobs: bool = False  # Other test cases ran at the same time.
    slow_poll: str = ""  # This describes an HTTP request or a command that was slow to read an output of the DUT.
    clocks_are_fast: bool = False  # The run had a --speed above 1.
    bus_had_outage: bool = False
    bus_trouble: str = ""  # This describes the outage.
    dut_cpu_saturated: bool = False  # The program needed a whole core, so it may have fallen behind its clock.
    dut_in_endless_wait: bool = False  # libfaketime has broken a timed wait of the program.

    @property
    def an_expectation_failed(self) -> bool:
        return isinstance(self.error, ExpectationError) and not isinstance(self.error, UndecidedError)


class Decision(NamedTuple):
    """A verdict, with the reason for the user."""

    verdict: Verdict
    reason: str
    host_overloaded: bool = False  # The host was too slow, so a run on a slower clock may reach a verdict.


def decide(observations: Observations) -> Decision:
    """Return the verdict that the observations justify, and its reason. The first branch that applies wins."""
    failures = _dut_failures(observations)
    warnings = [result.failure for result in observations.expectations if result.outcome == Outcome.WARNED]
    complaints = failures + warnings
    if isinstance(observations.error, UndecidedError):
        complaints.append(str(observations.error))
    lag_us, lag = _worst_lag(observations)

    # No disturbance of the host or the bus can excuse an illegal frame.
    if observations.dut_illegal_frame:
        return Decision(Verdict.FAILED, f"the DUT sent the illegal frame {observations.dut_illegal_frame}")

    # The battery or the DUT was so late that even a pass would mean nothing.
    if lag_us >= LAG_ABORT_US:
        return Decision(Verdict.UNDECIDED, lag, host_overloaded=True)

    # Frames were lost, so the DUT did not see the scenario as it was written.
    if observations.bus_had_outage:
        return Decision(Verdict.UNDECIDED, f"the bus was in trouble: {observations.bus_trouble}")

    # The DUT missed an expectation, but the host had held up the battery or the DUT.
    if complaints and lag_us >= DOUBTFUL_LAG_US:
        return Decision(Verdict.UNDECIDED, _excuse(lag, complaints[0]), host_overloaded=True)

    # A lag can also hide a flaw, as when it shortens a gap in the frames. Too many jobs would make that likely.
    if observations.host_has_other_jobs and lag_us >= DOUBTFUL_LAG_US:
        return Decision(Verdict.UNDECIDED, lag, host_overloaded=True)

    # The DUT missed an expectation, but the host could not run its program as fast as its clock.
    if complaints and observations.dut_cpu_saturated:
        saturated = "the machine could not keep up: the program never got to rest"
        return Decision(Verdict.UNDECIDED, _excuse(saturated, complaints[0]), host_overloaded=True)

    # The DUT missed an expectation, but the faster clock had blocked one of its threads. A lower speed is no help.
    if complaints and observations.dut_in_endless_wait:
        return Decision(Verdict.UNDECIDED, _excuse(_ENDLESS_WAIT, complaints[0]))

    # The DUT missed an expectation, but its output was read too slowly to know. A lower speed makes a poll shorter.
    if complaints and observations.slow_poll and not observations.dut_exit:
        slow_poll = f"{observations.slow_poll}, which is too long for device.react_s"
        reason = _excuse(slow_poll, complaints[0])
        return Decision(Verdict.UNDECIDED, reason, host_overloaded=observations.clocks_are_fast)

    # The DUT failed, and nothing else explains the failure.
    if failures:
        return Decision(Verdict.FAILED, failures[0])

    # A precondition was not met, so this battery cannot run this test.
    if isinstance(observations.error, NotApplicableError):
        return Decision(Verdict.SKIPPED, str(observations.error))

    # The DUT stopped reporting, or the scenario has a mistake that showed only while it ran.
    if observations.error:
        return Decision(Verdict.UNDECIDED, str(observations.error))

    # A scenario without expectations has tested nothing, so it must not count as a pass.
    if not observations.expectations:
        return Decision(Verdict.SKIPPED, "it expects nothing")

    # The run ended before it had reached every expectation.
    if any(expectation.outcome not in (Outcome.MET, Outcome.WARNED) for expectation in observations.expectations):
        return Decision(Verdict.UNDECIDED, summary(observations.expectations))

    # Every required expectation was met, but an advisory expectation was not.
    if warnings:
        return Decision(Verdict.WARNING, warnings[0])

    # Every expectation was met.
    return Decision(Verdict.PASSED, summary(observations.expectations))


def _worst_lag(observations: Observations) -> tuple[int, str]:
    """Return the longest time for which the host held up the battery or the DUT, and a description of it."""
    lag_us = max(observations.worst_lag_us, observations.dut_worst_wait_us)
    if lag_us == observations.worst_lag_us:
        problem = f"the battery fell {lag_us / SECOND_US:.1f} s behind"
    else:
        problem = f"the program waited {lag_us / SECOND_US:.1f} s for a core"
    return lag_us, f"the machine could not keep up: {problem}"


def _dut_failures(observations: Observations) -> list[str]:
    """Return what the DUT did wrong. The failure that best explains the others comes first."""
    failures = []
    if observations.dut_failure:
        failures.append(f"the program {observations.dut_failure}")
    if observations.dut_exit:
        failures.append(f"the program {observations.dut_exit}; it must run until it is ended")
    if not observations.dut_joined:
        failures.append(_NEVER_JOINED)
        if observations.dut_bus_is_builtin:
            failures[0] += f". {_TRY_EMULATION}"
    if observations.an_expectation_failed:
        failures.append(str(observations.error))
    if observations.dut_hung_message:
        message = observations.dut_hung_message
        failures.append(f"the program hangs: it has stopped sending {message}, and stopped reading the bus")
    return failures


def _excuse(disturbance: str, failure: str) -> str:
    """Return the reason for not blaming the DUT for a failure."""
    return f"{disturbance}. So this may be no fault of the device's:\n{failure}"

"""Repeats a test case at a lower speed when the host may have been too slow for it."""

import re

from bmsnode.errors import UndecidedError
from bmsnode.scenario.verdict import Verdict
from bmsnode.testrunner.case import PreparedCase
from bmsnode.testrunner.real_time.attempt import RealTimeAttempt
from bmsnode.testrunner.real_time.bench import RealTimeBench
from bmsnode.testrunner.result import Coverage

MAX_ATTEMPTS = 4

# A measured time, current or voltage differs a little between two attempts that fail in the same way.
_MEASURED_VALUE = re.compile(r"-?[\d.]+ [sAV]\b")


async def run_with_retries(bench: RealTimeBench, case: PreparedCase, speed: float) -> RealTimeAttempt:
    """Run a test case until its verdict can be trusted, fill in its result, and return the last attempt.

    A test case that still has no trusted verdict after the last attempt is undecided.
    """
    result = case.result
    earlier_headlines = set()
    attempts_left = MAX_ATTEMPTS
    while True:
        # The result keeps this verdict if a signal cancels the attempt.
        result.verdict = Verdict.UNDECIDED
        result.reason = "interrupted"
        result.coverage = Coverage.DUT
        result.speed = speed
        attempt = RealTimeAttempt(bench, case.network, case.executor, speed)
        decision = await attempt.run(result)
        attempts_left -= 1

        # A lack of CPU time is unlikely to cause the same complaint twice. So a repeated complaint is trusted.
        complaint = _complaint(decision.verdict, case)
        headline, _, _ = decision.reason.partition("\n")
        headline = _MEASURED_VALUE.sub("", headline)
        is_new_complaint = bool(complaint) and headline not in earlier_headlines
        earlier_headlines.add(headline)
        if decision.host_overloaded:
            doubt = "the machine could not keep up"
        elif is_new_complaint and attempt.dut_cpu_starved:
            doubt = f"{complaint}, but had to wait for a core"
        else:
            return attempt

        if not attempts_left:
            result.verdict = Verdict.UNDECIDED
            result.coverage = Coverage.DUT
            if bench.start_gate:
                result.reason += "\nUse a lower --jobs, or a machine that is less busy"
            elif speed > 1:
                result.reason += "\nUse a lower --speed, or a machine that is less busy"
            return attempt
        next_speed = _slower(speed)
        bench.log_line(f"{result.name}: {doubt} at {speed:g}×; trying again at {next_speed:g}×")
        speed = next_speed
        case.rebuild()


def _complaint(verdict: Verdict, case: PreparedCase) -> str:
    """Return what the attempt holds against the DUT, or an empty string if it holds nothing against the DUT."""
    if verdict == Verdict.FAILED:
        return "it failed"
    if verdict == Verdict.WARNING:
        return "it got a warning"
    if isinstance(case.executor.error, UndecidedError):
        return "it did not report in time"
    return ""


def _slower(speed: float) -> float:
    """Return half the speed, but do not slow down below real time."""
    if speed <= 1:
        return speed
    return max(1.0, speed / 2)

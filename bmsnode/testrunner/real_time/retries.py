"""Repeats a test case at a lower speed when the host may have been too slow for it."""

from collections.abc import Callable

from bmsnode.scenario.verdict import Verdict
from bmsnode.testrunner.case import PreparedCase
from bmsnode.testrunner.real_time.attempt import RealTimeAttempt
from bmsnode.testrunner.real_time.bench import Bench

MAX_ATTEMPTS = 4


async def run_with_retries(
    bench: Bench, case: PreparedCase, speed: float, log_line: Callable[[str], None]
) -> RealTimeAttempt:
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
        result.speed = speed
        attempt = RealTimeAttempt(bench, case.network, case.executor, speed)
        decision = await attempt.run(result)
        attempts_left -= 1

        # A lack of CPU time is unlikely to cause the same failure twice. So a repeated failure is trusted.
        headline = decision.reason.partition("\n")[0]
        is_new_failure = decision.verdict == Verdict.FAILED and headline not in earlier_headlines
        earlier_headlines.add(headline)
        if decision.host_overloaded:
            doubt = "the machine could not keep up"
        elif is_new_failure and attempt.dut_cpu_starved:
            doubt = "it failed, but had to wait for a core"
        else:
            return attempt

        if not attempts_left:
            result.verdict = Verdict.UNDECIDED
            if speed > 1:
                result.reason += "\nUse a lower --speed, or a machine that is less busy"
            return attempt
        next_speed = _slower(speed)
        log_line(f"{result.name}: {doubt} at {speed:g}×; trying again at {next_speed:g}×")
        speed = next_speed
        case.rebuild()


def _slower(speed: float) -> float:
    """Return half the speed, but do not slow down below real time."""
    if speed <= 1:
        return speed
    return max(1.0, speed / 2)

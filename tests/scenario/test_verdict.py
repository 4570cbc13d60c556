"""The rule that turns observations into a verdict."""

import pytest

from bmsnode.errors import ExpectationError, InputError, NotApplicableError, UndecidedError
from bmsnode.scenario.results import ExpectationResult, Outcome
from bmsnode.scenario.verdict import Observations, Verdict, decide

MET = ExpectationResult("bms", "s.yaml:1", "faulted", Outcome.MET)
NOT_REACHED = MET._replace(outcome=Outcome.NOT_REACHED)
NOT_MET = MET._replace(outcome=Outcome.FAILED, failure="expected faulted")
WARNED = MET._replace(outcome=Outcome.WARNED, failure="expected warned")

WARNING = {"expectations": [MET, WARNED]}
NO_REPORT = {"expectations": [MET], "error": UndecidedError("The DUT has not reported its current")}
ALL_MET = {"expectations": [MET, MET]}
FAILURE = {"expectations": [MET, NOT_MET], "error": ExpectationError("expected faulted")}
NO_PRECONDITION = {"expectations": [NOT_REACHED], "error": NotApplicableError("it needs faulted")}
MISTAKE = {"expectations": [MET], "error": InputError("the scenario loops")}

EXITED = {"dut_exit": "exited with code 0 at 1.0 s"}
ABSENT = {"dut_joined": False}
ILLEGAL = {"dut_illegal_frame": "800#: its ID does not fit"}
HUNG = {"dut_hung_message": "Output"}

SMALL_LAG = {"worst_lag_us": 499_999}
DOUBTFUL_LAG = {"worst_lag_us": 500_000}
LARGE_LAG = {"worst_lag_us": 1_999_999}
ABORTING_LAG = {"worst_lag_us": 2_000_000}
DOUBTFUL_WAIT = {"dut_worst_wait_us": 500_000}
ABORTING_WAIT = {"dut_worst_wait_us": 2_000_000}
JOBS = {"host_has_other_jobs": True}
OUTAGE = {"bus_had_outage": True, "bus_trouble": "can0: bus-off"}
SATURATED = {"dut_cpu_saturated": True}
ENDLESS_WAIT = {"dut_in_endless_wait": True}

EXCUSED = ". So this may be no fault of the device's:\n"

# Each row has the facts, the verdict, a part of the reason, and whether a slower clock may help.
TABLE = {
    "all met": (ALL_MET, Verdict.PASSED, "2 of 2 expectations met", False),
    "no expectation": ({}, Verdict.SKIPPED, "it expects nothing", False),
    "cut short": ({"expectations": [MET, NOT_REACHED]}, Verdict.UNDECIDED, "1 of 2 met, 1 not reached", False),
    "failure": (FAILURE, Verdict.FAILED, "expected faulted", False),
    "no precondition": (NO_PRECONDITION, Verdict.SKIPPED, "it needs faulted", False),
    "mistake": (MISTAKE, Verdict.UNDECIDED, "the scenario loops", False),
    # An advisory expectation gives a warning, which never hides a worse verdict.
    "warning": (WARNING, Verdict.WARNING, "expected warned", False),
    "warning and failure": (FAILURE | {"expectations": [WARNED, NOT_MET]}, Verdict.FAILED, "expected faulted", False),
    "warning and cut short": ({"expectations": [WARNED, NOT_REACHED]}, Verdict.UNDECIDED, "1 warned", False),
    "warning and exit": (WARNING | EXITED, Verdict.FAILED, "the program exited", False),
    "warning with lag": (WARNING | DOUBTFUL_LAG, Verdict.UNDECIDED, f"{EXCUSED}expected warned", True),
    # A DUT that has stopped reporting is neither passed nor failed.
    "no report": (NO_REPORT, Verdict.UNDECIDED, "has not reported", False),
    "no report with lag": (NO_REPORT | DOUBTFUL_LAG, Verdict.UNDECIDED, "has not reported", True),
    "no report from a hung program": (NO_REPORT | HUNG, Verdict.FAILED, "hangs", False),
    # A program that is not there or not alive never passes, and is never skipped.
    "exit": (ALL_MET | EXITED, Verdict.FAILED, "the program exited with code 0 at 1.0 s; it must run", False),
    "exit without expectation": (EXITED, Verdict.FAILED, "the program exited", False),
    "exit without precondition": (NO_PRECONDITION | EXITED, Verdict.FAILED, "the program exited", False),
    "absent": (ALL_MET | ABSENT, Verdict.FAILED, "never joined", False),
    "hang": (ALL_MET | HUNG, Verdict.FAILED, "hangs: it has stopped sending Output", False),
    # An illegal frame always fails.
    "illegal frame": (ALL_MET | ILLEGAL, Verdict.FAILED, "the DUT sent the illegal frame 800#: its ID", False),
    "illegal frame before exit": (FAILURE | EXITED | ILLEGAL, Verdict.FAILED, "illegal frame", False),
    "illegal frame with lag": (ILLEGAL | ABORTING_LAG, Verdict.FAILED, "illegal frame", False),
    # The reason names the failure that explains the others.
    "exit before absence": (FAILURE | ABSENT | EXITED, Verdict.FAILED, "the program exited", False),
    "absence before expectation": (FAILURE | ABSENT, Verdict.FAILED, "never joined", False),
    "expectation before hang": (FAILURE | HUNG, Verdict.FAILED, "expected faulted", False),
    # A slight disturbance casts doubt on a failure, but not on a pass.
    "failure with small lag": (FAILURE | SMALL_LAG, Verdict.FAILED, "expected faulted", False),
    "failure with lag": (FAILURE | DOUBTFUL_LAG, Verdict.UNDECIDED, f"0.5 s behind{EXCUSED}expected faulted", True),
    "exit with lag": (EXITED | DOUBTFUL_LAG, Verdict.UNDECIDED, f"{EXCUSED}the program exited", True),
    "failure when saturated": (FAILURE | SATURATED, Verdict.UNDECIDED, f"to rest{EXCUSED}expected faulted", True),
    "failure in endless wait": (FAILURE | ENDLESS_WAIT, Verdict.UNDECIDED, f"--speed{EXCUSED}expected faulted", False),
    "overload before endless wait": (FAILURE | ENDLESS_WAIT | SATURATED, Verdict.UNDECIDED, "never got to rest", True),
    "pass with lag": (ALL_MET | LARGE_LAG, Verdict.PASSED, "2 of 2", False),
    "pass when saturated": (ALL_MET | SATURATED, Verdict.PASSED, "2 of 2", False),
    "pass in endless wait": (ALL_MET | ENDLESS_WAIT, Verdict.PASSED, "2 of 2", False),
    "failure with wait": (FAILURE | DOUBTFUL_WAIT, Verdict.UNDECIDED, f"0.5 s for a core{EXCUSED}", True),
    "pass with wait": (ALL_MET | DOUBTFUL_WAIT, Verdict.PASSED, "2 of 2", False),
    # Among other jobs, a slight disturbance also casts doubt on a pass.
    "pass among jobs with small lag": (ALL_MET | JOBS | SMALL_LAG, Verdict.PASSED, "2 of 2", False),
    "pass among jobs with lag": (ALL_MET | JOBS | DOUBTFUL_LAG, Verdict.UNDECIDED, "0.5 s behind", True),
    "pass among jobs with wait": (ALL_MET | JOBS | DOUBTFUL_WAIT, Verdict.UNDECIDED, "0.5 s for a core", True),
    # A severe disturbance casts doubt on every verdict.
    "pass with aborting lag": (ALL_MET | ABORTING_LAG, Verdict.UNDECIDED, "fell 2.0 s behind", True),
    "pass with aborting wait": (ALL_MET | ABORTING_WAIT, Verdict.UNDECIDED, "waited 2.0 s", True),
    "skip with aborting lag": (NO_PRECONDITION | ABORTING_LAG, Verdict.UNDECIDED, "fell 2.0 s behind", True),
    "pass with outage": (ALL_MET | OUTAGE, Verdict.UNDECIDED, "the bus was in trouble: can0: bus-off", False),
    "failure with outage": (FAILURE | OUTAGE, Verdict.UNDECIDED, "the bus was in trouble", False),
    "aborting lag before outage": (OUTAGE | ABORTING_LAG, Verdict.UNDECIDED, "fell 2.0 s behind", True),
    "outage of an earlier run": (ALL_MET | {"bus_trouble": "can0: bus-off"}, Verdict.PASSED, "2 of 2", False),
}


@pytest.mark.parametrize(("facts", "verdict", "reason", "host_overloaded"), TABLE.values(), ids=TABLE)
def test_the_observations_decide_the_verdict(facts, verdict, reason, host_overloaded):
    decision = decide(Observations(**facts))
    assert decision.verdict == verdict
    assert reason in decision.reason
    assert decision.host_overloaded == host_overloaded

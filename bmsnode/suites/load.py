"""The suite `load`."""

from bmsnode.suites.current import cases_for
from bmsnode.suites.current.bench import LOAD

TEST_CASES = cases_for(LOAD)

"""The suite `charger`."""

from bmsnode.suites.current import cases_for
from bmsnode.suites.current.bench import CHARGER

TEST_CASES = cases_for(CHARGER)

"""The suite `monitor`."""

from bmsnode.suites.display import ROWS, cases_of_rows
from bmsnode.suites.display.bench import DisplayBench

TEST_CASES = cases_of_rows(ROWS, DisplayBench)

"""Compares a limit or an enable flag that a gateway forwards with what the battery has sent.

The two sides of a limit differ, so three comparisons follow the same values:

    the main one    A value that allows more than the battery does is wrong, under the rules for any output.
    `_strict`       Such a value is also wrong during a start or a silence, when any other output may show anything.
    `_exact`        A value that allows less is no failure. It is kept as the reason for a warning.
"""

import math
from collections.abc import Callable
from functools import partial

from bmsnode.protocols.dut import DutSettings
from bmsnode.rules.comparison import Expected, Mismatch, OutputComparison, Shown


class LimitComparison(OutputComparison):
    """Holds one limit or enable flag to the rule. The caller calls `update_exact` as well as `update`."""

    def __init__(
        self,
        name: str,
        dut: DutSettings,
        start_us: int,
        *,
        is_flag: bool,
        extra_delay_us: int,
        allows_no_current: Callable[[], bool],
    ) -> None:
        """`allows_no_current` returns whether another limit of 0 makes this value harmless."""
        is_lower_limit = name == "discharge_limit_v"
        super().__init__(
            name,
            dut,
            start_us,
            is_exact=is_flag,
            extra_delay_us=extra_delay_us,
            may_be_lower=not is_lower_limit,
            may_be_higher=is_lower_limit,
        )
        new_comparison = partial(OutputComparison, name, dut, start_us, is_exact=is_flag, extra_delay_us=extra_delay_us)
        self._exact = new_comparison()
        # Sending nothing is as safe as the most cautious value, so no start-up time is allowed beyond `react_s`.
        if is_lower_limit:
            self._strict = new_comparison(may_be_higher=True, default=math.inf)
        else:
            self._strict = new_comparison(may_be_lower=True, default=0)
        self._allows_no_current = allows_no_current

    @property
    def deviation(self) -> Mismatch | None:
        """The first value that differed from the battery's, in either direction."""
        return self._exact.mismatch

    @property
    def is_in_doubt(self) -> bool:
        """Whether the value differs from the battery's, and the DUT still has time to correct it."""
        exact = self._exact
        return not (exact.agrees or exact.mismatch or exact.expected.is_absent)

    @property
    def agrees(self) -> bool:
        """Whether the DUT has forwarded the limit, or has kept to a cautious value beyond its time to react."""
        if not super().agrees:
            return False
        is_settled = self.last_shown is not None and self.last_shown.time_us > self.since_us + self.react_us
        return self._exact.agrees or is_settled

    def update(self, expected: Expected, now_us: int, changed_us: int) -> None:
        super().update(expected, now_us, changed_us)
        if expected.value is not None:
            expected = expected._replace(is_absent=False, is_overdue=False)
        self._strict.update(expected, now_us, changed_us)

    def update_exact(self, expected: Expected, now_us: int, changed_us: int) -> None:
        """Take the range outside of which the DUT gets a warning."""
        self._exact.update(expected, now_us, changed_us)

    def observe(self, shown: Shown) -> None:
        self._exact.observe(shown)
        super().observe(shown)
        if not self._allows_no_current():
            self._strict.observe(shown)
            self.mismatch = self.mismatch or self._strict.mismatch

    def end_tick(self, now_us: int, *, shows_a_value: bool) -> None:
        self._exact.end_tick(now_us, shows_a_value=shows_a_value)
        self._strict.end_tick(now_us, shows_a_value=False)
        super().end_tick(now_us, shows_a_value=shows_a_value)

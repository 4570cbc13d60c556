"""Tracks when the device under test (DUT) last reported its current, and whether that report can still be trusted.

The simulated pack takes a DUT that has fallen silent to be at 0 A. A test must not do the same, because a DUT that
goes on charging in silence would then pass for having stopped.

A DUT reports in one of two ways:

- A *periodic* DUT repeats its report. Each report is a sample, which says nothing about the time after it. The report
  goes stale when the next one is overdue. A DUT is periodic if its message has a `timeout_ms`, or if bmsnode polls
  the output that gives its current, or once it has been seen to repeat a value.
- Any other DUT reports only changes, for example at the control socket. Its report holds until the next one.
"""

from collections.abc import Mapping
from typing import Any

from bmsnode.ticks import SECOND_US

# The DUT reports its current by setting one of these inputs.
LOAD_INPUTS = frozenset({"current_a", "power_w"})

# Without a `timeout_ms`, a DUT counts as periodic after this many frames that repeat the value before them.
_REPEATS_OF_A_PERIODIC_DUT = 2
# The report of such a DUT is stale after this many of its longest gaps, plus a margin.
_GAPS_UNTIL_STALE = 3
_STALE_MARGIN_US = SECOND_US


class CurrentReport:
    """The state of the DUT's report of its current, on one node."""

    def __init__(self, is_mapped: bool, has_timeout: bool) -> None:
        self.is_mapped = is_mapped  # A `receive` rule takes the current from a frame, or `device.set` does.
        self.count = 0  # The current has been set this many times, by the DUT or by a scenario.
        self.time_us: int | None = None  # This is the time of the DUT's last report.
        self.value = 0.0  # This is the current or the power in the last report.
        self.longest_gap_us = 0
        self._has_timeout = has_timeout
        self._is_from_frame = False
        self._is_withdrawn = False  # The message has timed out, or the output has no value.
        self._is_sample = False
        self._repeats = 0

    @property
    def is_periodic(self) -> bool:
        """Whether each report is only a sample of the DUT's current."""
        is_repeated = self._repeats >= _REPEATS_OF_A_PERIODIC_DUT
        return self._is_from_frame and (self._has_timeout or self._is_sample or is_repeated)

    def record(self, now_us: int, inputs: Mapping[str, Any], from_frame: bool, is_sample: bool = False) -> None:
        """Take note of the load input among inputs that have just been set, if there is such an input.

        An output of the DUT counts as a frame. `is_sample` says that bmsnode has polled that output.
        """
        for name in LOAD_INPUTS.intersection(inputs):
            value = inputs[name]
            if value is None:
                # Only a time-out leaves the current unknown. A DUT that removes the input itself reports 0 A.
                if from_frame:
                    self._is_withdrawn = True
                    continue
                value = 0.0
            if self.time_us is not None:
                self.longest_gap_us = max(self.longest_gap_us, now_us - self.time_us)
                if from_frame and value == self.value:
                    self._repeats += 1
            self.count += 1
            self.time_us = now_us
            self.value = value
            self._is_from_frame = from_frame
            self._is_sample = is_sample
            self._is_withdrawn = False

    def disown(self) -> None:
        """Record that the scenario has set the current. That value is no sample, so it never goes stale."""
        self._is_from_frame = False

    def is_stale(self, now_us: int) -> bool:
        """Return whether a periodic DUT has stopped reporting."""
        if self.time_us is None or not self._is_from_frame:
            return False
        if self._is_withdrawn:
            return True
        if self._has_timeout or not self.is_periodic:
            return False
        return now_us - self.time_us > _GAPS_UNTIL_STALE * self.longest_gap_us + _STALE_MARGIN_US

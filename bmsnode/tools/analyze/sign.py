"""This module finds out whether a battery's current has its protocol's sign. Makers disagree on that sign."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from bmsnode.ticks import SECOND_US
from bmsnode.tools.analyze.fit import Fit

_MIN_CURRENT_A = 2.0
_MIN_STEP_A = 5.0
_MIN_VOLTAGE_SHARE = 0.001  # A smaller step of the voltage may be noise.
_MAX_STEP_US = 15 * SECOND_US
_MIN_SOC_STEP_PERCENT = 0.5
# A larger step is the battery's correction of its own estimate, which says nothing about the current.
_MAX_SOC_STEP_PERCENT = 2.0
_MIN_MAJORITY = 0.8
# In Deye's own variant of these protocols, the battery has a name such as DY001, and a discharge is positive.
_DEYE_PROTOCOLS = ("pylontech", "victron", "byd-lv")
_DEYE_NAME = re.compile(rb"DY\d{3}")


class SignFinding(NamedTuple):
    sign: int  # This is 1 if the current has the protocol's sign, -1 for the opposite sign, and 0 without evidence.
    evidence: str = ""
    suspicion: str = ""  # This suggests the opposite sign, but is too weak to be evidence.


class _Votes:
    """This class counts the votes of one kind of evidence."""

    def __init__(self, needed: int, contradiction: str) -> None:
        self._needed = needed
        self._contradiction = contradiction
        self._agreeing = 0
        self._opposing = 0

    def add(self, product: float) -> None:
        """Take the product of two values that should have the same sign."""
        if product > 0:
            self._agreeing += 1
        elif product < 0:
            self._opposing += 1

    def finding(self) -> SignFinding:
        needed = max(self._needed, _MIN_MAJORITY * (self._agreeing + self._opposing))
        if self._agreeing >= needed:
            return SignFinding(1)
        if self._opposing >= needed:
            return SignFinding(-1, self._contradiction)
        return SignFinding(0)

    def suspicion(self) -> str:
        """Return the contradiction if there are votes, and all of them oppose the protocol's sign."""
        if self._opposing and not self._agreeing:
            return self._contradiction
        return ""


class SignEvidence:
    """A charge raises the state of charge and the voltage, and sets the battery's own flag for charging."""

    def __init__(self, fit: Fit) -> None:
        self._suspicion_by_name = _suspicion_by_name(fit)
        self._soc_votes = _Votes(2, "the state of charge moves against the current")
        self._voltage_votes = _Votes(3, "the voltage moves against each step of the current")
        self._flag_votes = _Votes(10, "the battery's flags for charging and discharging contradict the current")
        self._time_us = 0
        self._current_a = 0.0
        self._voltage_v: float | None = None
        self._soc_percent: float | None = None
        # These are the sum and the number of the currents since the state of charge last moved.
        self._sum_a = 0.0
        self._count = 0

    def add(self, time_us: int, current_a: float, values: Mapping[str, Any]) -> None:
        voltage_v = values.get("voltage_v")
        step_a = current_a - self._current_a
        if abs(step_a) >= _MIN_STEP_A and voltage_v and self._voltage_v and time_us - self._time_us <= _MAX_STEP_US:
            step_v = voltage_v - self._voltage_v
            if abs(step_v) >= _MIN_VOLTAGE_SHARE * voltage_v:
                self._voltage_votes.add(step_a * step_v)
        self._time_us = time_us
        self._current_a = current_a
        self._voltage_v = voltage_v

        if "charging" in values and "discharging" in values and abs(current_a) >= _MIN_CURRENT_A:
            self._flag_votes.add(current_a * (values["charging"] - values["discharging"]))

        self._sum_a += current_a
        self._count += 1
        soc_percent = values.get("soc_percent")
        if soc_percent != self._soc_percent and soc_percent is not None:
            self._add_soc(soc_percent)

    def _add_soc(self, soc_percent: float) -> None:
        if self._soc_percent is not None:
            step_percent = soc_percent - self._soc_percent
            if abs(step_percent) < _MIN_SOC_STEP_PERCENT:
                return
            if abs(step_percent) <= _MAX_SOC_STEP_PERCENT and abs(self._sum_a) >= _MIN_CURRENT_A * self._count:
                self._soc_votes.add(step_percent * self._sum_a)
        self._soc_percent = soc_percent
        self._sum_a = 0.0
        self._count = 0

    def finding(self) -> SignFinding:
        """Return what the strongest kind of evidence says."""
        findings = [votes.finding() for votes in (self._soc_votes, self._voltage_votes, self._flag_votes)]
        settled = next((finding for finding in findings if finding.sign), None)
        return settled or SignFinding(0, suspicion=self._suspicion_by_name or self._soc_votes.suspicion())


def _suspicion_by_name(fit: Fit) -> str:
    """Return why the battery's name suggests the opposite sign. A user's own profile may already have reversed it."""
    has_deye_name = any(_DEYE_NAME.match(data) for data in fit.sampled_payloads)
    if has_deye_name and fit.candidate.protocol in _DEYE_PROTOCOLS:
        return "the battery has the name of a Deye battery, which counts a discharge as positive"
    return ""

"""Explains in plain words how an output of the device under test (DUT) differs from what the battery has sent."""

from collections.abc import Mapping

from bmsnode.protocols.decoder.terms import FAULT, WARNING
from bmsnode.rules.comparison import Expected, Flaw, Mismatch, OutputComparison
from bmsnode.rules.likely_cause import WrongNumber, likely_cause
from bmsnode.scenario.expected_outputs import ExpectedOutputs, reading_in
from bmsnode.sim.node import Node
from bmsnode.sim.output_names import ONLINE, is_alarm
from bmsnode.ticks import SECOND_US, time_text

_ROUNDING = 1e-6


def is_stale(mismatch: Mismatch) -> bool:
    """Return whether the DUT has shown a value that the battery had sent earlier."""
    shown = mismatch.shown
    if shown is None:
        return False
    if mismatch.name == ONLINE:
        return mismatch.expected.is_due
    return any(abs(shown.value - value) <= mismatch.tolerance + _ROUNDING for value in mismatch.earlier_values)


class MismatchText:
    """Describes the outputs of the DUT on one node, as they are at present."""

    tolerance_source = "the output's `tolerance`"

    def __init__(self, node: Node, expected: ExpectedOutputs, comparisons: Mapping[str, OutputComparison]) -> None:
        self._node = node
        self._dut = node.config.device
        self._expected = expected
        self._comparisons = comparisons

    def value(self, name: str, value: float | None) -> str:
        """Return a sent or a shown value as text."""
        if value is None:
            return "no value"
        if self._is_flag(name) and value in (0, 1):
            return str(bool(value)).lower()
        return f"{value + 0.0:.7g}"  # The sum removes the sign of -0.0.

    def expected_value(self, name: str, expected: Expected) -> str:
        if expected.value is None and self._is_flag(name):
            return "either"
        return self.value(name, expected.value)

    def describe(self, mismatch: Mismatch) -> str:
        """Say what the battery sent, what the DUT showed, the likely cause, and which key would allow more."""
        sentences = [self._what_was_sent(mismatch), self._what_was_shown(mismatch)]
        if mismatch.flaw is Flaw.WRONG:
            sentences.append(self._cause(mismatch))
        elif not mismatch.expected.is_due:
            sentences.append(f"An output may wait {self._dut.start_s:g} s between two values (device.start_s).")
        sentences.append(self._last_poll(mismatch))
        return " ".join(filter(None, sentences))

    def _what_was_sent(self, mismatch: Mismatch) -> str:
        name = mismatch.name
        if name == ONLINE and mismatch.expected.is_due:
            silent_s = mismatch.since_us / SECOND_US - self._dut.lost_s
            return (
                f"The battery was silent from {silent_s:.1f} s, "
                f"so online had to be false {self._dut.lost_s:g} s later (device.lost_s)."
            )
        if name == ONLINE:
            return f"The battery was healthy from {time_text(mismatch.since_us)}, so online had to be true."
        verb = "sent"
        if self._expected.readings[name].is_polled:
            verb = "answered a request with"
            if self._last_poll(mismatch):
                verb = "would have answered a request with"
        value = self.expected_value(name, mismatch.expected)
        return f"The battery {verb} {name} = {value} from {time_text(mismatch.since_us)}."

    def _what_was_shown(self, mismatch: Mismatch) -> str:
        now = time_text(mismatch.time_us)
        shown = mismatch.shown
        if mismatch.flaw is Flaw.NEVER_SHOWN:
            return f"The DUT had not shown {mismatch.name} at all by {now}."
        if shown is None:
            return f"The DUT showed no value for it at {now}."
        value = self.value(mismatch.name, shown.value)
        if mismatch.flaw is Flaw.NOT_UPDATED:
            return f"The DUT last showed {value} at {time_text(shown.time_us)}, and had shown no other value by {now}."
        return f"The DUT showed {value} at {now}."

    def _cause(self, mismatch: Mismatch) -> str:
        name = mismatch.name
        if name == ONLINE:
            return ""
        if is_stale(mismatch) and self._has_changed_only_lately(mismatch):
            if self._comparisons[name].is_held:
                return (
                    "That value is stale. The battery ends this alarm by stopping its message, "
                    f"which the DUT must notice within {self._dut.lost_s:g} s (device.lost_s)."
                )
            return f"That value is stale. The DUT has {self._dut.react_s:g} s to follow a change (device.react_s)."
        if is_alarm(name):
            return self._active_alarms(name)
        span = self._expected.readings[name].span
        if span is None or mismatch.shown is None or mismatch.expected.value is None:
            return ""
        wrong = WrongNumber(
            name=name,
            sent=mismatch.expected.value,
            shown=mismatch.shown.value,
            tolerance=mismatch.tolerance,
            step=span.finest_step,
            others_sent=self._other_numbers(name),
            others_shown={other: each.last_shown.value for other, each in self._comparisons.items() if each.last_shown},
        )
        cause = likely_cause(wrong)
        if mismatch.expected.is_disturbed:
            return f"Frames were being lost or damaged, so the DUT may have made that value up. {cause}"
        if self._expected.has_foreign_frames and self._comparisons[name].agreed_us is not None:
            return "The DUT had shown the right value, so it may have taken another node's frame for the battery's."
        return f"{cause} The value may differ by {mismatch.tolerance:.3g} ({self.tolerance_source})."

    def _has_changed_only_lately(self, mismatch: Mismatch) -> bool:
        """Return whether the DUT has yet to show the sent value. Otherwise the wrong value is not a leftover."""
        agreed_us = self._comparisons[mismatch.name].agreed_us
        return agreed_us is None or agreed_us > mismatch.time_us

    def _active_alarms(self, name: str) -> str:
        readings = self._node.reported_readings
        names = [other for other in self._node.sent.carriers if other.startswith((FAULT, WARNING)) and other != name]
        active = [other for other in names if reading_in(readings, other)]
        if not active:
            return ""
        return f"The battery was signalling {' and '.join(active)}, so the DUT may have mixed the alarms up."

    def _other_numbers(self, name: str) -> dict[str, float]:
        decoder = self._node.sent
        numbers = {}
        for other in decoder.carriers:
            sent = decoder.latest(other, self._node.now_us)
            if other != name and sent and decoder.span(other):
                numbers[other] = float(sent.value)
        return numbers

    def _last_poll(self, mismatch: Mismatch) -> str:
        """Return sentences that say when the DUT last asked for a polled reading, if that was too long ago."""
        reading = self._expected.readings.get(mismatch.name)
        if reading is None or not reading.is_polled:
            return ""
        if reading.sent is None:
            return "The DUT has never asked for that reading."
        is_up_to_date = reading.sent.time_us >= mismatch.since_us or reading.sent.value == mismatch.expected.value
        if is_up_to_date:
            return ""
        return (
            f"The DUT last asked for that reading at {time_text(reading.sent.time_us)}. If it asks so rarely "
            "by design, raise device.react_s to cover its polling period, or leave the output out."
        )

    def _is_flag(self, name: str) -> bool:
        return name == ONLINE or self._expected.readings[name].span is None

"""Logs a node's changes of fault and of state, and tells the protocol's services about the faults."""

from collections.abc import Sequence

from bmsnode.events import EventLog
from bmsnode.firmware.protection import FaultChange
from bmsnode.firmware.readings import Readings
from bmsnode.firmware.state import State
from bmsnode.protocols.overrides import ReadingOverrides
from bmsnode.protocols.service import Service


class ChangeReporter:
    """The reporter of one node, which remembers what it has already reported."""

    def __init__(self, events: EventLog, reading_overrides: ReadingOverrides, services: Sequence[Service]) -> None:
        self._events = events
        self._reading_overrides = reading_overrides
        self._services = services
        self._logged_state: State | None = None
        self._has_had_a_fault = False
        self._must_repeat_fault = False

    def repeat_fault_report(self) -> None:
        """Report the present fault again in the next tick, if there has ever been a fault."""
        self._must_repeat_fault = self._has_had_a_fault

    def report(self, readings: Readings, fault_changes: list[FaultChange]) -> None:
        """Report the changes of one tick."""
        for change in fault_changes:
            if change.cleared:
                self._events.record("cleared", str(change))
            else:
                self._events.record("fault", str(change))

        if fault_changes or self._reading_overrides.affect_faults:
            fault_changes = self._reading_overrides.fault_changes_to_announce(readings, fault_changes)
        if self._must_repeat_fault and not fault_changes:
            fault_changes = [FaultChange(self._reading_overrides.most_severe_fault(readings))]
        self._must_repeat_fault = False
        if fault_changes:
            self._has_had_a_fault = True
            for service in self._services:
                service.on_fault_changes(fault_changes)

        if readings.state != self._logged_state:
            self._logged_state = readings.state
            summary = f"{readings.voltage_v:.1f} V, {readings.current_a:.1f} A, {readings.soc_percent:.0f} %"
            self._events.record("state", f"{readings.state.name}: {summary}")

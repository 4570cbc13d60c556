"""This module feeds the frames of a trace to the decoder, and keeps what the summary and the rules need.

The readings are taken once in each tick that has a frame, so a gap costs no time. Only the readings whose bits have
changed are decoded.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

from bmsnode.protocols.dbc import queries
from bmsnode.rules.status import Direction, Status
from bmsnode.ticks import NEVER_US, SECOND_US, TICK_US
from bmsnode.tools.analyze.charger import DutReadings, DutReport, DutReportReader, reports_current
from bmsnode.tools.analyze.fit import has_own_soc_scale
from bmsnode.tools.analyze.readings import RecordedReadings, RecordedStatusReader, is_alarm
from bmsnode.tools.analyze.readings_csv import RecordedCsv
from bmsnode.tools.analyze.recognition import Match
from bmsnode.tools.analyze.recording import RecordedLog
from bmsnode.tools.analyze.sessions import new_follower
from bmsnode.tools.analyze.sign import SignEvidence
from bmsnode.tools.analyze.spool import BATCH_ITEMS, Spool

MAX_GAPS = 200
# A gap is this many usual periods long, and at least this long.
_GAP_PERIODS = 3
_MIN_GAP_US = 5 * SECOND_US
# A reading with several messages also changes when one of them stops, and so does the status. Both are read this often.
_REFRESH_US = 30 * SECOND_US
_SAMPLED_INTERVALS = 500
_CACHED_PAYLOADS = 256
# These readings describe one report of a fault, and have no range.
_FAULT_DETAILS = {"fault_cell", "fault_device", "fault_value", "fault_threshold"}
_EXTREMES_OF_SERIES = {"cell_v[": "cell_max_v", "temperature_c[": "temperature_max_c"}

Statuses = dict[Direction, Status]
# A moment is a time, the current, the pack's voltage, and the statuses if they have changed. A moment without a current
# only changes the statuses. A moment with neither is a break, after which nothing earlier is known to hold.
Moment = tuple[int, float | None, float | None, Statuses | None]


class Gap(NamedTuple):
    start_us: int
    end_us: int
    others_went_on: bool  # Other frames came meanwhile. So the logger was running, and the battery was silent.


class _SessionMessage(NamedTuple):
    name: str
    decode: Callable[[bytes], dict[str, object]]


class _Situation(NamedTuple):
    phase: str = ""  # This is the phase of a charging session.
    session_forbids_current: bool = False
    is_silent: bool = False
    missing_limits: tuple[str, ...] = ()


class Decoding:
    """This class decodes the recording of one battery."""

    def __init__(self, match: Match, recording: RecordedLog, csv_path: Path | None = None) -> None:
        self.match = match
        self.recording = recording
        fit = match.fit
        spec = fit.candidate.spec
        self.decoder = fit.candidate.new_decoder()
        self.readings = RecordedReadings(self.decoder)
        self.follower = new_follower(spec.protocol)
        self.sign_evidence = SignEvidence(fit)
        self.moments: Spool[Moment] = Spool()
        self.gaps: list[Gap] = []
        self.gap_count = 0
        self.largest_limit_drop_a = 0.0  # This is the largest step down of the charge current limit.
        self.has_own_soc_scale = has_own_soc_scale(fit.candidate, fit.trace)
        self.dut_readings = DutReadings(self.decoder, self.readings, self.follower)

        names = {address: fit.candidate.message_name(address) for address in fit.known_addresses}
        rules_by_name = {rules.message.name: rules for rules in spec.incoming if reports_current(rules)}
        self._report_readers = {
            address: DutReportReader(rules_by_name[name], spec)
            for address, name in names.items()
            if name in rules_by_name
        }
        # A rule that only sets a constant, as for a message that ends a session, does not report the current.
        self.dut_messages = sorted(
            name for name in set(names.values()) & set(rules_by_name) if rules_by_name[name].inputs["current_a"].names
        )
        if not self.dut_messages:
            self._report_readers = {}
        self._session_messages: dict[int, _SessionMessage] = {}
        if self.follower:
            for address, name in names.items():
                if name in spec.protocol.database:
                    decode = partial(queries.decoded, spec.protocol.database[name])
                    self._session_messages[address] = _SessionMessage(name, lru_cache(maxsize=_CACHED_PAYLOADS)(decode))

        self._status_reader = RecordedStatusReader(self.decoder, self.readings)
        self._names = self._names_to_decode(with_series=csv_path is not None)
        self._status_names = {name for name in self._names if _concerns_status(name)}
        self._contested_names = {name for name in self._names if len(self.decoder.carriers[name]) > 1}
        if self.follower:
            # The alarms of a new phase overrule those of the old phase.
            self._contested_names |= self._status_names
        self._expiring_names = {name for name in self._names if self.decoder.ends_by_absence(name)}
        periods_us = [fit.trace.ids[address].period_us for address in fit.battery_addresses]
        self._min_gap_us = max(_MIN_GAP_US, _GAP_PERIODS * min(filter(None, periods_us), default=0))

        self._csv_path = csv_path
        self._csv: RecordedCsv | None = None
        self._batch: list[Moment] = []
        self._report: DutReport | None = None  # The DUT has sent this report in the present tick.
        self._situation = _Situation()
        self._charge_limit_a = 0.0
        self._refresh_us = 0
        self._expiry_us = 0
        self._battery_frame_us: int | None = None
        self._others_went_on = False
        self._report_us = -1
        self._report_intervals_us: list[int] = []

    @property
    def max_report_gap_us(self) -> int:
        """After a longer time without a report, nobody knows what the current did."""
        return max(_MIN_GAP_US, round(_GAP_PERIODS * median(self._report_intervals_us or [0])))

    def run(self) -> None:
        if self._csv_path:
            names = [name for name in self.decoder.carriers if name in self._names]
            if self.dut_messages:
                names.append("asked_a")
            self._csv = RecordedCsv(self._csv_path, names)
        try:
            self._feed_all()
        finally:
            if self._csv:
                self._csv.close()
        self.moments.write(self._batch)

    def _feed_all(self) -> None:
        feed = self.decoder.feed_data
        instance = self.match.instance
        watched_addresses = {*self._report_readers, *self._session_messages}
        jumps_us = iter(self.recording.clock_jumps_us)
        next_jump_us = next(jumps_us, NEVER_US)
        # Without times, the readings are taken after every frame.
        tick_us = TICK_US * self.recording.has_times
        tick_end_us = 0
        previous_us = 0
        for time_us, address, data in self.match.fit.trace.frames:
            if time_us >= tick_end_us:
                self._end_tick(previous_us)
                if time_us >= next_jump_us or time_us - previous_us > self._min_gap_us:
                    self._note_break(previous_us, time_us)
                    while time_us >= next_jump_us:
                        next_jump_us = next(jumps_us, NEVER_US)
                tick_end_us = min(time_us + tick_us, next_jump_us)
            previous_us = time_us
            if instance is not None and self.match.instance_in(address, data) not in (None, instance):
                continue
            feed(address, data, time_us)
            if address in watched_addresses:
                self._take_watched(address, data, time_us)
        self._end_tick(previous_us)
        if self._battery_frame_us is not None:
            self._note_gap(self._battery_frame_us, previous_us)

    def _take_watched(self, address: int, data: bytes, time_us: int) -> None:
        if address in self._report_readers:
            self._report = self._report_readers[address].read(data) or self._report
        if self.follower and address in self._session_messages:
            name, decode = self._session_messages[address]
            self.follower.take(name, decode(data), time_us)

    def _note_break(self, start_us: int, end_us: int) -> None:
        self._batch.append((start_us, None, None, None))
        self._refresh_us = end_us
        if self.follower:
            self.follower.interrupt()

    def _note_gap(self, start_us: int, end_us: int) -> None:
        if end_us - start_us > self._min_gap_us:
            self.gap_count += 1
            if len(self.gaps) < MAX_GAPS:
                self.gaps.append(Gap(start_us, end_us, self._others_went_on))

    def _end_tick(self, now_us: int) -> None:
        """Take the readings after the last frame of a tick."""
        battery_has_sent = self._follow_battery(now_us)
        names = self.decoder.take_changed() & self._names
        if (self._expiring_names or self.readings.disputes_since_us) and now_us >= self._expiry_us:
            self._expiry_us = now_us + SECOND_US
            names.update(self._expiring_names, self.readings.disputes_since_us)
        needs_refresh = self._situation_has_changed(now_us) or now_us >= self._refresh_us
        if needs_refresh:
            self._refresh_us = now_us + _REFRESH_US
            names |= self._contested_names
        changed = self.readings.update(names, now_us)

        statuses = None
        if needs_refresh or not changed.isdisjoint(self._status_names):
            statuses = self._read_statuses(now_us)
        report = self._report
        self._report = None
        voltage_v = self.readings.values.get("voltage_v")
        current_a = None
        if report:
            current_a = self.dut_readings.take_current_a(report, now_us)
            voltage_v = self.dut_readings.take_voltage_v(report)
        elif battery_has_sent and not self.dut_messages:
            current_a = self._new_battery_current(now_us)
        self._add_moment((now_us, current_a, voltage_v, statuses))

        if self._csv and (changed or current_a is not None):
            if report:
                self.readings.values["asked_a"] = report.current_a
            row_time_us = None
            if self.recording.has_times:
                row_time_us = now_us
            self._csv.write((row_time_us, self.readings.values))

    def _follow_battery(self, now_us: int) -> bool:
        """Note any gap in the battery's frames, and return whether the battery has sent a frame in this tick."""
        frame_us = self.decoder.last_frame_us
        if frame_us is None:
            return False
        if frame_us == self._battery_frame_us:
            if now_us - frame_us > self._min_gap_us / 2:
                self._others_went_on = True
            return False
        if self._battery_frame_us is not None and frame_us - self._battery_frame_us > self._min_gap_us:
            self._note_gap(self._battery_frame_us, frame_us)
        self._battery_frame_us = frame_us
        self._others_went_on = False
        return True

    def _situation_has_changed(self, now_us: int) -> bool:
        before = self._situation
        phase = ""
        forbids_current = False
        if self.follower:
            phase = self.follower.phase
            forbids_current = self.follower.forbids_current
        reader = self._status_reader
        self._situation = _Situation(phase, forbids_current, reader.is_silent(now_us), reader.missing_limits(now_us))
        return self._situation != before

    def _read_statuses(self, now_us: int) -> Statuses:
        statuses = {direction: self._status_reader.read(direction, now_us) for direction in Direction}
        limit_a = statuses[Direction.CHARGE].limit_a or 0.0
        # A limit of 0 A is a stop, which must be faster than a ramp.
        if limit_a > 0:
            self.largest_limit_drop_a = max(self.largest_limit_drop_a, self._charge_limit_a - limit_a)
        self._charge_limit_a = limit_a
        for status in statuses.values():
            status.session_forbids_current = self._situation.session_forbids_current
        return statuses

    def _new_battery_current(self, now_us: int) -> float | None:
        """Return the battery's current if a frame has carried it since the last report."""
        current_a: float | None = self.readings.values.get("current_a")
        if current_a is None or (self.decoder.last_carried_us("current_a", now_us) or 0) <= self._report_us:
            return None
        self.sign_evidence.add(now_us, current_a, self.readings.values)
        return current_a

    def _add_moment(self, moment: Moment) -> None:
        now_us, current_a, _, statuses = moment
        if current_a is not None:
            if self._report_us >= 0 and len(self._report_intervals_us) < _SAMPLED_INTERVALS:
                self._report_intervals_us.append(now_us - self._report_us)
            self._report_us = now_us
        elif statuses is None:
            return
        self._batch.append(moment)
        if len(self._batch) >= BATCH_ITEMS:
            self.moments.write(self._batch)
            self._batch = []

    def _names_to_decode(self, *, with_series: bool) -> set[str]:
        """Return the readings to follow. Single cells take long, so their extremes stand in for them if possible."""
        names = set(self.decoder.carriers) - _FAULT_DETAILS
        if self.has_own_soc_scale:
            names.discard("soc_percent")
        if with_series:
            return names
        names = {name for name in names if not name.startswith("cell_balancing[")}
        for series, extreme in _EXTREMES_OF_SERIES.items():
            if extreme in self.match.fit.typical_values:
                names = {name for name in names if not name.startswith(series)}
        return names


def _concerns_status(name: str) -> bool:
    return is_alarm(name) or name.endswith(("_limit_a", "_limit_v", "_enabled"))

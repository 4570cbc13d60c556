"""This module reads the current that a charger or another device under test (DUT) reports in its own frames.

It also compares each report with the battery's own measurements.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from bmsnode.expression import EVALUATION_ERRORS
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.decoder import ReadingsDecoder
from bmsnode.protocols.engine.dry_run import sample_readings
from bmsnode.protocols.engine.incoming import Incoming
from bmsnode.sim.node_spec import NodeSpec
from bmsnode.ticks import SECOND_US
from bmsnode.tools.analyze.readings import ReadingRange, RecordedReadings
from bmsnode.tools.analyze.sessions import CHARGING, SessionFollower
from bmsnode.tools.analyze.values import MAX_VOLTAGE_RATIO, is_possible

# The chargers of the bundled protocols report the voltage at their terminals in this signal.
_VOLTAGE_SIGNAL = "OutputVoltage"
_CACHED_REPORTS = 1024
_MIN_IDLE_REPORTS = 20  # In fewer reports, the current may only lag behind a falling voltage.
_MAX_BATTERY_LAG_US = SECOND_US


class DutReport(NamedTuple):
    current_a: float
    voltage_v: float | None


class DutReportReader:
    """This class applies the `receive` rule that sets `current_a` to the frames of one message."""

    def __init__(self, rules: Incoming, spec: NodeSpec) -> None:
        self._rules = rules
        pack = spec.compiled_profile.scope.pack
        self._readings = sample_readings(pack.cells, pack.sensors, sign=1.0)
        self.read = lru_cache(maxsize=_CACHED_REPORTS)(self._read)

    def _read(self, data: bytes) -> DutReport | None:
        """Return the report in a frame, or None if the frame holds no current."""
        signals: Mapping[str, Any] = queries.decoded(self._rules.message, data)
        try:
            current_a = float(self._rules.inputs["current_a"].evaluate(self._readings, signals))
        except (KeyError, TypeError, *EVALUATION_ERRORS):
            return None
        if not is_possible("current_a", current_a):
            return None
        return DutReport(round(current_a, 6) + 0.0, signals.get(_VOLTAGE_SIGNAL))


class DutReadings:
    """This class turns the DUT's reports into the current and the voltage that the rules use."""

    def __init__(self, decoder: ReadingsDecoder, battery: RecordedReadings, follower: SessionFollower | None) -> None:
        self.current_range: ReadingRange | None = None
        # The DUT has sent this many reports at a voltage far too low to charge the pack, with at least this current.
        self._idle_count = 0
        self._lowest_idle_a = math.inf
        self._decoder = decoder
        self._battery_values = battery.values
        self._follower = follower

    @property
    def offset_a(self) -> float:
        """The current that the DUT keeps reporting although none can flow."""
        if self._idle_count < _MIN_IDLE_REPORTS:
            return 0.0
        return self._lowest_idle_a

    def take_current_a(self, report: DutReport, now_us: int) -> float:
        """Return the DUT's current. In a DC session, the vehicle also measures that current, and the higher counts."""
        current_a = report.current_a
        self.current_range = self.current_range or ReadingRange(current_a, current_a)
        self.current_range.widen(current_a)
        measured_a: float | None = self._battery_values.get("current_a")
        if self._follower and measured_a is not None and measured_a > current_a:
            measured_us = self._decoder.last_carried_us("current_a", now_us) or 0
            if now_us - measured_us <= _MAX_BATTERY_LAG_US:
                return measured_a
        return current_a

    def take_voltage_v(self, report: DutReport) -> float | None:
        """Return the lower of the DUT's and the battery's voltage, or the battery's outside the charging phase."""
        battery_v: float | None = self._battery_values.get("voltage_v")
        if not self._follower or self._follower.phase in ("", CHARGING):
            return min(filter(None, (report.voltage_v, battery_v)), default=None)
        limit_v = self._battery_values.get("charge_limit_v")
        if report.voltage_v and limit_v and report.voltage_v * MAX_VOLTAGE_RATIO < limit_v:
            self._idle_count += 1
            self._lowest_idle_a = min(self._lowest_idle_a, report.current_a)
        return battery_v


def reports_current(rules: Incoming) -> bool:
    """Return whether a rule takes the current from the signals of one frame, and from nothing that a log lacks."""
    expression = rules.inputs.get("current_a")
    if expression is None or queries.is_long(rules.message):
        return False
    return {signal.name for signal in rules.message.signals}.issuperset(expression.names)

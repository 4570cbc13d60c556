"""This module reads the current that a charger or another device under test (DUT) reports in its own frames."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from bmsnode.expression import EVALUATION_ERRORS
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.engine.dry_run import sample_readings
from bmsnode.protocols.engine.incoming import Incoming
from bmsnode.sim.node_spec import NodeSpec
from bmsnode.tools.analyze.values import is_possible

# The chargers of the bundled protocols report the voltage at their terminals in this signal.
_VOLTAGE_SIGNAL = "OutputVoltage"
_CACHED_REPORTS = 1024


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


def reports_current(rules: Incoming) -> bool:
    """Return whether a rule takes the current from the signals of one frame, and from nothing that a log lacks."""
    expression = rules.inputs.get("current_a")
    if expression is None or queries.is_long(rules.message):
        return False
    return {signal.name for signal in rules.message.signals}.issuperset(expression.names)

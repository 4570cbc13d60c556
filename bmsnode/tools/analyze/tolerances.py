"""This module chooses the tolerances for a recording. Real sensors have errors, so they are wider than in a test."""

import math
from typing import NamedTuple

from bmsnode.files.document import Document
from bmsnode.protocols.dut import DutSettings
from bmsnode.tools.analyze.decoding import Decoding
from bmsnode.tools.analyze.readings import CURRENT_LIMITS

TOLERANCE_KEYS = ("react_s", "lost_s", "tolerance_a", "tolerance_percent", "tolerance_v")


class _Delays(NamedTuple):
    react_s: float
    lost_s: float


# SMA's inverters take about 10 s to follow a limit, and 60 s to notice silence. A battery also filters its current.
_INVERTER_DELAYS = _Delays(react_s=15, lost_s=65)
# A charger that a battery commands directly follows within about 3 s.
_CHARGER_DELAYS = _Delays(react_s=5, lost_s=10)
# A DC charger may wait this long after a lower demand, and may then reduce its current at this rate.
_RAMP_DELAY_S = 2.5
_RAMP_A_PER_S = 20
# A current sensor has an offset and noise of about 1 A each. The sensor of a large bank has more.
_MIN_TOLERANCE_A = 2.0
_MAX_TOLERANCE_A = 5.0
_SHARE_OF_HIGHEST_LIMIT = 0.01
_TOLERANCE_PERCENT = 5
# A charger regulates with its own voltmeter, and some inverters add half a volt to a limit of about 55 V.
_MIN_TOLERANCE_V = 0.3
_SHARE_OF_VOLTAGE_LIMIT = 0.015
_MAX_TRANSIENT_S = 5.0


def choose_tolerances(decoding: Decoding, config: Document) -> DutSettings:
    """Return the description of the device under test (DUT). A key that the configuration gives keeps its value."""
    spec = decoding.match.fit.candidate.spec
    ranges = decoding.readings.ranges
    delays = _INVERTER_DELAYS
    if any("current_a" in rules.inputs for rules in spec.compiled_profile.incoming):
        delays = _CHARGER_DELAYS
    if decoding.follower:
        ramp_s = _RAMP_DELAY_S + decoding.largest_limit_drop_a / _RAMP_A_PER_S
        delays = delays._replace(react_s=max(delays.react_s, math.ceil(ramp_s)))

    limits = [ranges[name] for name in CURRENT_LIMITS if name in ranges]
    highest_limit_a = max((max(limit.highest, -limit.lowest) for limit in limits), default=0)
    tolerance_a = min(_MAX_TOLERANCE_A, max(_MIN_TOLERANCE_A, _SHARE_OF_HIGHEST_LIMIT * highest_limit_a))
    tolerance_v = _MIN_TOLERANCE_V
    if "charge_limit_v" in ranges:
        tolerance_v = max(tolerance_v, _SHARE_OF_VOLTAGE_LIMIT * ranges["charge_limit_v"].highest)

    defaults = {
        **delays._asdict(),
        "tolerance_a": round(tolerance_a, 1),
        "tolerance_percent": _TOLERANCE_PERCENT,
        "tolerance_v": round(tolerance_v, 1),
    }
    unset = {key: value for key, value in defaults.items() if not _is_given(config, key)}
    return spec.config.device.model_copy(update=unset)


def transient_s(dut: DutSettings) -> float:
    """Return how long the current may overshoot, as it does after a step in the load or in the sunshine."""
    return min(_MAX_TRANSIENT_S, dut.react_s)


def _is_given(config: Document, key: str) -> bool:
    return config.has("device", key) or config.has("nodes", 0, "device", key)

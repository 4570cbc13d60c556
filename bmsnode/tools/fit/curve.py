"""The capacity and the rest voltage, from a slow discharge and a slow charge."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmsnode.errors import InputError
from bmsnode.tools.fit.logs import Floats, Log

# Dense at the ends, where the curve bends.
SOC: Floats = np.concatenate([np.arange(0, 30, 2), np.arange(30, 970, 10), np.arange(970, 1001, 2)]) / 1000
COMPLETE = 0.95  # of the discharged capacity; a shorter charge stopped early
LEAST_RISE_V = 1e-4


class SlowTest(NamedTuple):
    capacity_ah: float
    discharge_v: Floats  # at each of SOC
    gap_v: Floats  # half of the way up to the charge curve
    lowest_v: float
    highest_v: float


def slow_test(logs: Sequence[Log]) -> SlowTest:
    (down_ah, down_v, rested_v), (up_ah, up_v, _) = (_longest_run(logs, sign) for sign in (-1, 1))
    names = ", ".join(str(log.path) for log in logs)
    if len(down_v) < 10 or len(up_v) < 10:
        raise InputError(f"{names}: --ocv needs a slow discharge and a slow charge, in one file or two")
    if down_v[-1] >= down_v[0] or up_v[-1] <= up_v[0]:
        raise InputError(f"{names}: the voltage rises while discharging; the sign looks reversed, see --positive")
    capacity_ah = float(down_ah[-1])
    discharge_v = np.interp(1 - SOC, down_ah / capacity_ah, down_v)
    # Scaling a whole charge to the discharge takes out the cycler's counting error.
    charged = up_ah / (up_ah[-1] if up_ah[-1] > COMPLETE * capacity_ah else capacity_ah)
    gap_v = (np.interp(SOC, charged, up_v) - discharge_v) / 2
    # Toward the ends the gap is the knees' doing, which the dynamics model, and not hysteresis.
    typical_v = max(0.0, float(np.median(gap_v[(SOC > 0.1) & (charged[-1] * 0.9 > SOC)])))
    gap_v = np.clip(gap_v, 0, np.where(SOC < 0.9, 1.5, 1) * typical_v)
    # It closes at full, where the discharge began; after a charge that stopped early, from where that is good.
    sound = 0.98 if charged[-1] == 1 else 0.8 * charged[-1]
    gap_v = np.where(sound > SOC, gap_v, np.interp(sound, SOC, gap_v) * (1 - SOC) / (1 - sound))
    discharge_v[-1] = max(discharge_v[-1], rested_v)
    return SlowTest(capacity_ah, discharge_v, gap_v, float(down_v.min()), float(max(up_v.max(), rested_v)))


def rest_curves(test: SlowTest, hysteresis_share: float) -> tuple[Floats, Floats]:
    """The open-circuit voltage, made to rise at every step, and the hysteresis."""
    ramp_v = np.arange(len(SOC)) * LEAST_RISE_V
    open_v = np.maximum.accumulate(test.discharge_v + test.gap_v - ramp_v) + ramp_v
    return open_v, test.gap_v * hysteresis_share


def _longest_run(logs: Sequence[Log], sign: int) -> tuple[Floats, Floats, float]:
    """Charge moved and voltage along the greatest movement in one direction, and the voltage before it."""
    best: tuple[Floats, Floats, float] = (np.zeros(1), np.zeros(1), 0.0)
    for log in logs:
        moved_ah = log.charge_ah * sign
        end = int(np.argmax(moved_ah - np.minimum.accumulate(moved_ah)))
        start = end - int(np.argmin(moved_ah[end::-1]))
        rows = start + 1 + np.flatnonzero(log.current_a[start + 1 : end + 1] * sign > 0)
        if len(rows) and moved_ah[end] - moved_ah[start] > best[0][-1]:
            best = (moved_ah[rows] - moved_ah[start], log.voltage_v[rows], float(log.voltage_v[start]))
    return best

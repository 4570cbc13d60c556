"""This module takes a cell's capacity and rest voltage from a slow discharge and a slow charge.

At a small current, the voltage during a charge lies a little above the voltage during a discharge. The open-circuit
voltage (OCV) is taken to be midway between the two curves. The distance from the discharge curve to the OCV is called
the *half gap*. Most of the half gap is hysteresis, and the solver finds out how much.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmsnode.errors import InputError
from bmsnode.tools.fit.logs import Floats, Log

# The curves are sampled at these states of charge, from 0 to 1. The points are dense at the ends, where a curve bends.
SOC: Floats = np.concatenate([np.arange(0, 30, 2), np.arange(30, 970, 10), np.arange(970, 1001, 2)]) / 1000

_DISCHARGE = -1
_CHARGE = 1
_MIN_SWEEP_ROWS = 10
# A charge is complete if it returns more than this share of the discharged capacity. A shorter charge stopped early.
_COMPLETE_CHARGE_SHARE = 0.95
# The OCV rises at least this much from each point to the next, so that every voltage belongs to only one SOC.
_MIN_RISE_V = 1e-4


class SlowTest(NamedTuple):
    """This is the result of the slow discharge and the slow charge. Each array has one value for each point of SOC."""

    capacity_ah: float
    discharge_v: Floats
    half_gap_v: Floats
    # These are the lowest and the highest voltage that the cell reached.
    lowest_v: float
    highest_v: float


class RestCurves(NamedTuple):
    """These two curves give the voltage of a resting cell. Each has one value for each point of SOC."""

    open_circuit_v: Floats
    hysteresis_v: Floats


class _Sweep(NamedTuple):
    """A sweep is one discharge or one charge. The arrays hold only the rows in which its current flows."""

    moved_ah: Floats  # This is the charge that has moved since the start. It is positive in both directions.
    voltage_v: Floats
    start_v: float  # This is the voltage just before the current starts.


def slow_test(logs: Sequence[Log]) -> SlowTest:
    """Find the slow discharge and the slow charge in these logs, and return the capacity and the curves."""
    discharge = _longest_sweep(logs, _DISCHARGE)
    charge = _longest_sweep(logs, _CHARGE)
    names = ", ".join(str(log.path) for log in logs)
    if len(discharge.voltage_v) < _MIN_SWEEP_ROWS or len(charge.voltage_v) < _MIN_SWEEP_ROWS:
        raise InputError(f"{names}: --ocv needs a slow discharge and a slow charge, in one file or two")
    if discharge.voltage_v[-1] >= discharge.voltage_v[0] or charge.voltage_v[-1] <= charge.voltage_v[0]:
        raise InputError(f"{names}: the voltage rises while discharging; the sign looks reversed, see --positive")

    capacity_ah = float(discharge.moved_ah[-1])
    discharge_v = np.interp(1 - SOC, discharge.moved_ah / capacity_ah, discharge.voltage_v)
    half_gap_v = _half_gap_v(charge, discharge_v, capacity_ah)
    # The voltage of the full cell is the one before the discharge, when the cell was still at rest.
    discharge_v[-1] = max(discharge_v[-1], discharge.start_v)
    return SlowTest(
        capacity_ah,
        discharge_v,
        half_gap_v,
        lowest_v=float(discharge.voltage_v.min()),
        highest_v=float(max(charge.voltage_v.max(), discharge.start_v)),
    )


def rest_curves(test: SlowTest, hysteresis_share: float) -> RestCurves:
    """Return the OCV, which is made to rise at every point, and the hysteresis, which is a share of the half gap."""
    ramp_v = np.arange(len(SOC)) * _MIN_RISE_V
    open_circuit_v = np.maximum.accumulate(test.discharge_v + test.half_gap_v - ramp_v) + ramp_v
    return RestCurves(open_circuit_v, test.half_gap_v * hysteresis_share)


def _half_gap_v(charge: _Sweep, discharge_v: Floats, capacity_ah: float) -> Floats:
    """Return half the distance from the discharge curve up to the charge curve, with both ends corrected."""
    if charge.moved_ah[-1] > _COMPLETE_CHARGE_SHARE * capacity_ah:
        # A complete charge is scaled to end at exactly 100 %, which removes the cycler's counting error.
        charge_soc = charge.moved_ah / charge.moved_ah[-1]
        trusted_up_to_soc = 0.98
    else:
        charge_soc = charge.moved_ah / capacity_ah
        trusted_up_to_soc = 0.8 * charge_soc[-1]
    half_gap_v = (np.interp(SOC, charge_soc, charge.voltage_v) - discharge_v) / 2

    # Toward the ends, the gap widens because the resistance rises. The model's knees cover that effect, so the gap is
    # limited by its typical size in the middle.
    in_middle = (SOC > 0.1) & (charge_soc[-1] * 0.9 > SOC)
    typical_v = max(0.0, float(np.median(half_gap_v[in_middle])))
    max_half_gap_v = np.where(SOC < 0.9, 1.5, 1) * typical_v
    half_gap_v = np.clip(half_gap_v, 0, max_half_gap_v)

    # The gap must be 0 at 100 %, where the discharge began. It closes in a straight line from the last trusted point.
    last_trusted_v = np.interp(trusted_up_to_soc, SOC, half_gap_v)
    closing_v = last_trusted_v * (1 - SOC) / (1 - trusted_up_to_soc)
    return np.where(trusted_up_to_soc > SOC, half_gap_v, closing_v)


def _longest_sweep(logs: Sequence[Log], direction: int) -> _Sweep:
    """Return the part of any of the logs that moves the most charge in one direction: _DISCHARGE or _CHARGE."""
    longest = _Sweep(moved_ah=np.zeros(1), voltage_v=np.zeros(1), start_v=0.0)
    for log in logs:
        moved_ah = log.charge_ah * direction
        # The sweep ends at the row that is furthest above an earlier minimum, and starts at that minimum.
        end = int(np.argmax(moved_ah - np.minimum.accumulate(moved_ah)))
        start = end - int(np.argmin(moved_ah[end::-1]))
        current_flows = log.current_a[start + 1 : end + 1] * direction > 0
        rows = start + 1 + np.flatnonzero(current_flows)
        if len(rows) and moved_ah[end] - moved_ah[start] > longest.moved_ah[-1]:
            longest = _Sweep(moved_ah[rows] - moved_ah[start], log.voltage_v[rows], float(log.voltage_v[start]))
    return longest

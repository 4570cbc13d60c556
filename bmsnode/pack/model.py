"""This module defines the parameters of one measured cell, as a cell file holds them.

`cells` describes the equivalent circuit and steps it through time, and docs/cells.md has the equations. This module
also gives the circuit's steady state, which the firmware's gauge uses as its calibration.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from bmsnode.schema import Section

KELVIN = 273.15  # This is 0 °C in kelvin.
REFERENCE_K = 25 + KELVIN
# The Arrhenius law runs away outside the measured range, so it is held constant beyond these temperatures.
COLDEST_C = -25.0
HOTTEST_C = 60.0
# The voltage of a cell stays within this range.
FLOOR_V = 0.0
CEILING_V = 5.0
CURVE_STEPS = 1000  # The curve is resampled into this many equal segments.
THERMAL_V = 0.0514  # This is 2RT/F, the voltage scale of the Butler-Volmer law.

Ohm = Annotated[float, Field(ge=0, le=1000)]
Seconds = Annotated[float, Field(ge=0.01, le=1e6)]
Percent = Annotated[float, Field(ge=0.01, le=1000)]
PercentPerAmp = Annotated[float, Field(ge=0, le=1e6)]
Activation = Annotated[float, Field(ge=0, le=20_000)]  # This is an activation energy divided by the gas constant.


class Dynamics(Section):
    """These parameters say how the cell responds to a current. They hold at 25 °C, for the file's own capacity."""

    series_ohm: Annotated[float, Field(ge=1e-6, le=1000)]

    # The two RC pairs each have a resistance and a time constant.
    fast_charge_ohm: Ohm
    fast_discharge_ohm: Ohm
    fast_s: Seconds
    slow_ohm: Ohm
    slow_s: Seconds

    # A knee has its full resistance at the end of the curve, and a quarter of it this many percent before the end.
    full_knee_ohm: Ohm
    full_knee_percent: Percent
    empty_knee_ohm: Ohm
    empty_knee_percent: Percent

    # A discharge empties the electrode's surface before its bulk.
    depletion_percent_per_a: PercentPerAmp
    depletion_s: Seconds

    # This much net charge moves the rest voltage from the discharge curve to the charge curve.
    hysteresis_width_percent: Percent

    # These say how strongly each effect grows in the cold.
    series_activation_k: Activation
    polarisation_activation_k: Activation
    empty_knee_activation_k: Activation
    depletion_activation_k: Activation

    heat_capacity_j_per_k: Annotated[float, Field(ge=1e-3, le=1e7)]
    cooling_w_per_k: Annotated[float, Field(ge=1e-6, le=1e4)]

    # A file in format 1 lacks the keys below. Their defaults switch their effects off.
    transfer_ohm: Ohm = 0  # This is the charge-transfer resistance for a small current.
    transfer_activation_k: Activation = 0
    filling_percent_per_a: PercentPerAmp = 0  # A charge fills the electrode's surface before its bulk.
    knee_shift_percent_per_a: PercentPerAmp = 0  # A discharge current makes the empty knee come earlier.
    surface_s: Seconds = 1  # This is the time constant of the filling and of the knee's shift.
    # The empty knee and the depletion shrink no further above this temperature.
    knee_warmest_c: Annotated[float, Field(ge=COLDEST_C, le=HOTTEST_C)] = HOTTEST_C
    knee_s: Seconds | None = None  # This is the time constant of the knees. None means the same as `fast_s`.

    def transfer_ohm_at(self, temperature_c: float) -> float:
        """Return the charge-transfer resistance at this temperature."""
        return self.transfer_ohm * math.exp(self.transfer_activation_k * coldness(temperature_c))


class CurveSegment(NamedTuple):
    """A segment holds the curve's two voltages at its start, and how much each voltage rises until its end."""

    open_v: float
    open_rise_v: float
    hysteresis_v: float
    hysteresis_rise_v: float


class Curve(Section):
    """The voltage at rest is `open_circuit_v`, plus `hysteresis_v` after a charge, or minus it after a discharge."""

    soc_percent: list[float] = Field(min_length=2)
    open_circuit_v: list[Annotated[float, Field(ge=0.5, le=CEILING_V)]]
    hysteresis_v: list[Annotated[float, Field(ge=0, le=0.5)]]

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        """Refuse a curve that does not cover the whole SOC range, or that does not rise all the way."""
        if not len(self.soc_percent) == len(self.open_circuit_v) == len(self.hysteresis_v):
            raise ValueError("make the three lists the same length")
        if self.soc_percent[0] != 0 or self.soc_percent[-1] != 100:
            raise ValueError("soc_percent must run from 0 to 100")
        _check_rises("soc_percent", self.soc_percent)
        _check_rises("open_circuit_v", self.open_circuit_v)
        return self

    @cached_property
    def segments(self) -> list[CurveSegment]:
        """These segments cut the curve into equal steps of SOC, so that a look-up needs no search."""
        percents = [step * 100 / CURVE_STEPS for step in range(CURVE_STEPS + 1)]
        open_v = [interpolate(percent, self.soc_percent, self.open_circuit_v) for percent in percents]
        hysteresis_v = [interpolate(percent, self.soc_percent, self.hysteresis_v) for percent in percents]
        segments = []
        for step in range(CURVE_STEPS):
            open_rise_v = open_v[step + 1] - open_v[step]
            hysteresis_rise_v = hysteresis_v[step + 1] - hysteresis_v[step]
            segments.append(CurveSegment(open_v[step], open_rise_v, hysteresis_v[step], hysteresis_rise_v))
        return segments

    @cached_property
    def lines(self) -> list[tuple[float, float, float, float]]:
        """These are the segments again, each as two straight lines over an SOC that runs from 0 to 1.

        An entry holds the open-circuit voltage at SOC 0 and its slope, and then the same for the hysteresis.
        The entries are plain tuples, because the innermost loop unpacks those fastest.
        """
        lines = []
        for step, segment in enumerate(self.segments):
            open_at_zero_v = segment.open_v - step * segment.open_rise_v
            open_slope_v = segment.open_rise_v * CURVE_STEPS
            hysteresis_at_zero_v = segment.hysteresis_v - step * segment.hysteresis_rise_v
            hysteresis_slope_v = segment.hysteresis_rise_v * CURVE_STEPS
            lines.append((open_at_zero_v, open_slope_v, hysteresis_at_zero_v, hysteresis_slope_v))
        return lines

    def extrapolated_v(self, soc: float, hysteresis: float) -> float:
        """Return the rest voltage at an SOC outside 0 to 1, where the curve continues in a straight line."""
        end_step = CURVE_STEPS - 1
        if soc < 0:
            end_step = 0
        segment = self.segments[end_step]
        steps_from_end = soc * CURVE_STEPS - end_step
        voltage_v = segment.open_v + hysteresis * segment.hysteresis_v + steps_from_end * segment.open_rise_v
        return max(FLOOR_V, min(CEILING_V, voltage_v))

    @cached_property
    def nominal_v(self) -> float:
        """This is the mean open-circuit voltage over the whole SOC range."""
        return sum(segment.open_v for segment in self.segments) / CURVE_STEPS


class CellModel(Section):
    """A cell file describes one measured cell."""

    format: Annotated[Literal[1, 2], Field(description="Version of the file format")] = 1
    credit: str = ""  # This names the source of the measurements.
    capacity_ah: float = Field(ge=0.001, le=100_000)
    dynamics: Dynamics
    curve: Curve
    defaults: dict[str, Any] = Field(default={}, description="Configuration that suits this chemistry")

    def settled_v(self, c_rate: float, temperature_c: float, after_charge: bool) -> Callable[[float], float]:
        """Return a function from the SOC in percent to the voltage, for a cell that has long carried this current.

        `after_charge` selects the side of the hysteresis.
        """
        dynamics = self.dynamics
        curve = self.curve
        current_a = c_rate * self.capacity_ah
        series, polarisation, empty_knee, depletion = arrhenius(dynamics, temperature_c)
        fast_ohm = dynamics.fast_discharge_ohm
        if current_a > 0:
            fast_ohm = dynamics.fast_charge_ohm
        linear_ohm = dynamics.series_ohm * series + (fast_ohm + dynamics.slow_ohm) * polarisation
        transfer_v = charge_transfer_v(dynamics.transfer_ohm_at(temperature_c), current_a)

        def voltage_at(soc_percent: float) -> float:
            if current_a > 0:
                distance = 1 + (100 - soc_percent) / dynamics.full_knee_percent
                knee_ohm = polarisation * dynamics.full_knee_ohm / distance**2
                surface_percent = soc_percent + current_a * dynamics.filling_percent_per_a
            else:
                percent_above_knee = max(0, soc_percent + current_a * dynamics.knee_shift_percent_per_a)
                distance = 1 + percent_above_knee / dynamics.empty_knee_percent
                knee_ohm = empty_knee * dynamics.empty_knee_ohm / distance**2
                surface_percent = soc_percent + current_a * dynamics.depletion_percent_per_a * depletion

            rest_v = interpolate(surface_percent, curve.soc_percent, curve.open_circuit_v)
            hysteresis_v = interpolate(surface_percent, curve.soc_percent, curve.hysteresis_v)
            if after_charge:
                rest_v += hysteresis_v
            else:
                rest_v -= hysteresis_v
            return rest_v + current_a * (linear_ohm + knee_ohm) + transfer_v

        return voltage_at

    def settled_soc_percent(self, voltage_v: float, c_rate: float, temperature_c: float, after_charge: bool) -> float:
        """Return the SOC at which a cell that has long carried this current shows this voltage."""
        voltage_at = self.settled_v(c_rate, temperature_c, after_charge)
        step = bisect_left(range(CURVE_STEPS), voltage_v, key=lambda step: voltage_at(step * 100 / CURVE_STEPS))
        return step * 100 / CURVE_STEPS


def _check_rises(name: str, values: list[float]) -> None:
    for earlier, later in pairwise(values):
        if later <= earlier:
            raise ValueError(f"{name} must rise at every step, but {later} follows {earlier}")


def interpolate(x: float, xs: list[float], ys: list[float]) -> float:
    """Interpolate linearly between points whose `xs` rise. Beyond the first or last point, return that point's y."""
    above = bisect_left(xs, x)
    if above == 0:
        return ys[0]
    if above == len(xs):
        return ys[-1]
    below = above - 1
    fraction = (x - xs[below]) / (xs[above] - xs[below])
    return ys[below] + fraction * (ys[above] - ys[below])


def charge_transfer_v(ohm: float, current_a: float) -> float:
    """Return the overpotential that moves charge into the electrode, by the Butler-Volmer law.

    The voltage is `ohm` times a small current, and grows ever more slowly with a larger current.
    """
    return THERMAL_V * math.asinh(ohm * current_a / THERMAL_V)


def coldness(temperature_c: float) -> float:
    """Return the term 1/T - 1/T_reference of the Arrhenius law, in 1/K. The term is positive below 25 °C."""
    if temperature_c < COLDEST_C:
        temperature_c = COLDEST_C
    elif temperature_c > HOTTEST_C:
        temperature_c = HOTTEST_C
    return 1 / (temperature_c + KELVIN) - 1 / REFERENCE_K


def arrhenius(dynamics: Dynamics, temperature_c: float) -> tuple[float, float, float, float]:
    """Return the factors by which four effects are larger at this temperature than at 25 °C.

    The effects are the series resistance, the polarisation, the empty knee and the depletion. The result is a plain
    tuple, because it is built for every cell in every second.
    """
    coldness_per_k = coldness(temperature_c)
    knee_coldness_per_k = coldness_per_k
    if temperature_c > dynamics.knee_warmest_c:
        knee_coldness_per_k = coldness(dynamics.knee_warmest_c)
    return (
        math.exp(dynamics.series_activation_k * coldness_per_k),
        math.exp(dynamics.polarisation_activation_k * coldness_per_k),
        math.exp(dynamics.empty_knee_activation_k * knee_coldness_per_k),
        math.exp(dynamics.depletion_activation_k * knee_coldness_per_k),
    )

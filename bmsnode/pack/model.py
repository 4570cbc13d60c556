"""The parameters of one measured cell, as a cell file holds them. docs/cells.md has the equations."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from bmsnode.schema import Section

KELVIN = 273.15
REFERENCE_K = 25 + KELVIN
# Outside the measured range the Arrhenius law runs away, so it is held at these temperatures.
COLDEST_C, HOTTEST_C = -25.0, 60.0
FLOOR_V, CEILING_V = 0.0, 5.0
CURVE_STEPS = 1000
THERMAL_V = 0.0514  # 2RT/F, the scale of the Butler-Volmer law

Ohm = Annotated[float, Field(ge=0, le=1000)]
Seconds = Annotated[float, Field(ge=0.01, le=1e6)]
Percent = Annotated[float, Field(ge=0.01, le=1000)]
Activation = Annotated[float, Field(ge=0, le=20_000)]


class Dynamics(Section):
    """At 25 °C, for a cell of the file's own capacity."""

    series_ohm: Annotated[float, Field(ge=1e-6, le=1000)]
    fast_charge_ohm: Ohm
    fast_discharge_ohm: Ohm
    fast_s: Seconds
    slow_ohm: Ohm
    slow_s: Seconds
    full_knee_ohm: Ohm
    full_knee_percent: Percent
    empty_knee_ohm: Ohm
    empty_knee_percent: Percent
    depletion_percent_per_a: Annotated[float, Field(ge=0, le=1e6)]
    depletion_s: Seconds
    hysteresis_width_percent: Percent
    series_activation_k: Activation
    polarisation_activation_k: Activation
    empty_knee_activation_k: Activation
    depletion_activation_k: Activation
    heat_capacity_j_per_k: Annotated[float, Field(ge=1e-3, le=1e7)]
    cooling_w_per_k: Annotated[float, Field(ge=1e-6, le=1e4)]
    # Format 1 lacks these, and their defaults leave its model as it is.
    transfer_ohm: Ohm = 0
    transfer_activation_k: Activation = 0
    filling_percent_per_a: Annotated[float, Field(ge=0, le=1e6)] = 0
    knee_shift_percent_per_a: Annotated[float, Field(ge=0, le=1e6)] = 0
    surface_s: Seconds = 1
    knee_warmest_c: Annotated[float, Field(ge=COLDEST_C, le=HOTTEST_C)] = HOTTEST_C
    knee_s: Seconds | None = None  # None: as fast_s

    def transfer_ohm_at(self, temperature_c: float) -> float:
        return self.transfer_ohm * math.exp(self.transfer_activation_k * coldness(temperature_c))


class Curve(Section):
    """The voltage at rest is `open_circuit_v`, plus `hysteresis_v` after a charge, minus it after a discharge."""

    soc_percent: list[float] = Field(min_length=2)
    open_circuit_v: list[Annotated[float, Field(ge=0.5, le=CEILING_V)]]
    hysteresis_v: list[Annotated[float, Field(ge=0, le=0.5)]]

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if not len(self.soc_percent) == len(self.open_circuit_v) == len(self.hysteresis_v):
            raise ValueError("make the three lists the same length")
        if (self.soc_percent[0], self.soc_percent[-1]) != (0, 100):
            raise ValueError("soc_percent must run from 0 to 100")
        for name in ("soc_percent", "open_circuit_v"):
            for low, high in pairwise(getattr(self, name)):
                if high <= low:
                    raise ValueError(f"{name} must rise at every step, but {high} follows {low}")
        return self

    @cached_property
    def segments(self) -> list[tuple[float, float, float, float]]:
        """Voltage and its rise, hysteresis and its rise, over equal steps: a look-up needs no search."""
        points = [
            (
                interpolate(step * 100 / CURVE_STEPS, self.soc_percent, self.open_circuit_v),
                interpolate(step * 100 / CURVE_STEPS, self.soc_percent, self.hysteresis_v),
            )
            for step in range(CURVE_STEPS + 1)
        ]
        return [(v, next_v - v, h, next_h - h) for (v, h), (next_v, next_h) in pairwise(points)]

    @cached_property
    def lines(self) -> list[tuple[float, float, float, float]]:
        """Each segment as two straight lines over the SOC from 0 to 1: the value at 0, and the slope."""
        return [
            (open_v - n * rise_v, rise_v * CURVE_STEPS, gap_v - n * gap_rise_v, gap_rise_v * CURVE_STEPS)
            for n, (open_v, rise_v, gap_v, gap_rise_v) in enumerate(self.segments)
        ]

    def beyond_v(self, soc: float, hysteresis: float) -> float:
        """Past an end, the curve carries straight on."""
        end = 0 if soc < 0 else CURVE_STEPS - 1
        open_v, rise_v, gap_v, _ = self.segments[end]
        return max(FLOOR_V, min(CEILING_V, open_v + hysteresis * gap_v + (soc * CURVE_STEPS - end) * rise_v))

    @cached_property
    def nominal_v(self) -> float:
        return sum(segment[0] for segment in self.segments) / CURVE_STEPS


class CellModel(Section):
    format: Annotated[Literal[1, 2], Field(description="Version of the file format")] = 1
    credit: str = ""
    capacity_ah: float = Field(ge=0.001, le=100_000)
    dynamics: Dynamics
    curve: Curve
    defaults: dict[str, Any] = Field(default={}, description="Configuration that suits this chemistry")

    def settled_v(self, c_rate: float, temperature_c: float, after_charge: bool) -> Callable[[float], float]:
        """The voltage at each SOC in percent, of a cell that has carried this current for a long time."""
        dynamics, curve, current_a = self.dynamics, self.curve, c_rate * self.capacity_ah
        series, polarisation, empty_knee, depletion = arrhenius(dynamics, temperature_c)
        fast_ohm = dynamics.fast_charge_ohm if current_a > 0 else dynamics.fast_discharge_ohm
        ohm = dynamics.series_ohm * series + (fast_ohm + dynamics.slow_ohm) * polarisation
        transfer_v = transfer(dynamics.transfer_ohm_at(temperature_c), current_a)

        def at(percent: float) -> float:
            if current_a > 0:
                distance = 1 + (100 - percent) / dynamics.full_knee_percent
                knee_ohm = polarisation * dynamics.full_knee_ohm / distance**2
                surface = percent + current_a * dynamics.filling_percent_per_a
            else:
                left = max(0, percent + current_a * dynamics.knee_shift_percent_per_a)
                knee_ohm = empty_knee * dynamics.empty_knee_ohm / (1 + left / dynamics.empty_knee_percent) ** 2
                surface = percent + current_a * dynamics.depletion_percent_per_a * depletion
            open_v, gap_v = (
                interpolate(surface, curve.soc_percent, v) for v in (curve.open_circuit_v, curve.hysteresis_v)
            )
            return open_v + (gap_v if after_charge else -gap_v) + current_a * (ohm + knee_ohm) + transfer_v

        return at

    def settled_soc_percent(self, voltage_v: float, c_rate: float, temperature_c: float, after_charge: bool) -> float:
        """The SOC at which such a cell shows this voltage."""
        at = self.settled_v(c_rate, temperature_c, after_charge)
        return bisect_left(range(CURVE_STEPS), voltage_v, key=lambda n: at(n * 100 / CURVE_STEPS)) * 100 / CURVE_STEPS


def interpolate(x: float, xs: list[float], ys: list[float]) -> float:
    """Linear between the points, and level beyond them."""
    above = bisect_left(xs, x)
    if above in (0, len(xs)):
        return ys[0] if above == 0 else ys[-1]
    share = (x - xs[above - 1]) / (xs[above] - xs[above - 1])
    return ys[above - 1] + share * (ys[above] - ys[above - 1])


def transfer(ohm: float, current_a: float) -> float:
    """The volts that moving charge into the electrode costs, which grow ever more slowly with the current."""
    return THERMAL_V * math.asinh(ohm * current_a / THERMAL_V)


def coldness(temperature_c: float) -> float:
    held_c = COLDEST_C if temperature_c < COLDEST_C else HOTTEST_C if temperature_c > HOTTEST_C else temperature_c
    return 1 / (held_c + KELVIN) - 1 / REFERENCE_K


def arrhenius(dynamics: Dynamics, temperature_c: float) -> tuple[float, float, float, float]:
    """How much larger than at 25 °C are the series resistance, the polarisation, the empty knee and the depletion."""
    per_k = coldness(temperature_c)
    knee_per_k = per_k if temperature_c <= dynamics.knee_warmest_c else coldness(dynamics.knee_warmest_c)
    return (
        math.exp(dynamics.series_activation_k * per_k),
        math.exp(dynamics.polarisation_activation_k * per_k),
        math.exp(dynamics.empty_knee_activation_k * knee_per_k),
        math.exp(dynamics.depletion_activation_k * knee_per_k),
    )

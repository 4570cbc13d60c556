"""The parameters of one measured cell, as a cell file holds them. docs/cells.md has the equations."""

import math
from bisect import bisect_left
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from bmsnode.schema import Format, Section

KELVIN = 273.15
REFERENCE_K = 25 + KELVIN
# Outside the measured range the Arrhenius law runs away, so it is held at these temperatures.
COLDEST_C, HOTTEST_C = -25.0, 60.0
FLOOR_V, CEILING_V = 0.0, 5.0
CURVE_STEPS = 1000

Ohm = Annotated[float, Field(ge=0, le=1000)]
Seconds = Annotated[float, Field(ge=0.01, le=1e6)]
Percent = Annotated[float, Field(ge=0.01, le=1000)]
Activation = Annotated[float, Field(ge=0, le=20_000)]


class Dynamics(Section):
    """At 25 °C, for a cell of the file's own capacity."""

    series_ohm: Annotated[float, Field(ge=1e-6, le=1000)]
    fast_ohm: Ohm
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
    depletion_activation_k: Activation
    heat_capacity_j_per_k: Annotated[float, Field(ge=1e-3, le=1e7)]
    cooling_w_per_k: Annotated[float, Field(ge=1e-6, le=1e4)]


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
    def nominal_v(self) -> float:
        return sum(segment[0] for segment in self.segments) / CURVE_STEPS

    def soc_at_percent(self, voltage_v: float) -> float:
        return interpolate(voltage_v, self.open_circuit_v, self.soc_percent)


class CellModel(Section):
    format: Format = 1
    credit: str = ""
    capacity_ah: float = Field(ge=0.001, le=100_000)
    dynamics: Dynamics
    curve: Curve
    defaults: dict[str, Any] = Field(default={}, description="Configuration that suits this chemistry")


def interpolate(x: float, xs: list[float], ys: list[float]) -> float:
    """Linear between the points, and level beyond them."""
    above = bisect_left(xs, x)
    if above in (0, len(xs)):
        return ys[0] if above == 0 else ys[-1]
    share = (x - xs[above - 1]) / (xs[above] - xs[above - 1])
    return ys[above - 1] + share * (ys[above] - ys[above - 1])


def arrhenius(dynamics: Dynamics, temperature_c: float) -> tuple[float, float, float]:
    """How much larger than at 25 °C the series resistance, the polarisation and the depletion are."""
    held_c = COLDEST_C if temperature_c < COLDEST_C else min(temperature_c, HOTTEST_C)
    coldness = 1 / (held_c + KELVIN) - 1 / REFERENCE_K
    return (
        math.exp(dynamics.series_activation_k * coldness),
        math.exp(dynamics.polarisation_activation_k * coldness),
        math.exp(dynamics.depletion_activation_k * coldness),
    )

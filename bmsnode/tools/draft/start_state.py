"""This module lets the drafted battery start as the log shows the real battery: as full, as warm and as large."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from bmsnode.firmware.derating import COLD_CHARGE_CURVE, COLD_DISCHARGE_CURVE
from bmsnode.firmware.thresholds import OVER_CURRENT_WARNING_RATIO
from bmsnode.sim.config import NodeConfig
from bmsnode.tools.draft.evidence import Evidence, ValueRange
from bmsnode.tools.draft.guess import Guess, Guesses
from bmsnode.tools.draft.log_readings import TEMPERATURE_ROLES, LoggedPack, typical_reading
from bmsnode.tools.draft.recording import Recording

# Outside these ranges the battery would start with an alarm or with no current allowed, so the default stays.
_USABLE_SOC_PERCENT = ValueRange(10, 100)
_USABLE_TEMPERATURE_C = ValueRange(6, 45)
_USABLE_CAPACITY_AH = ValueRange(1, 10_000)
_USABLE_C_RATE = ValueRange(0.05, 30)


@dataclass
class StartState:
    """The values that the log gives for the draft's `defaults`. Each dictionary holds keys of the configuration."""

    pack: dict[str, float] = field(default_factory=dict)
    limits: dict[str, float] = field(default_factory=dict)
    over_current_a: float | None = None  # The current limits stay below this threshold, so it may have to rise.


def find_start_state(logged: LoggedPack, default_ah: float | None) -> StartState:
    """Return the state that the log shows. `default_ah` is the capacity that applies if the log shows none."""
    defaults = NodeConfig()
    state = StartState()
    soc_percent = logged.typical("soc_percent")
    if soc_percent and _USABLE_SOC_PERCENT.includes(soc_percent):
        state.pack["soc_percent"] = round(soc_percent, 1)
    temperature_c = logged.typical(*TEMPERATURE_ROLES)
    if temperature_c and _USABLE_TEMPERATURE_C.includes(temperature_c):
        state.pack["ambient_c"] = round(temperature_c, 1)

    capacity_ah = logged.typical("capacity_ah")
    remaining_ah = logged.typical("remaining_ah")
    if not capacity_ah and remaining_ah and "soc_percent" in state.pack:
        capacity_ah = 100 * remaining_ah / state.pack["soc_percent"]
    if capacity_ah and _USABLE_CAPACITY_AH.includes(capacity_ah):
        state.pack["capacity_ah"] = round(capacity_ah, 1)

    # The firmware derates the current limits in the cold, so the full limits must be higher than those in the log.
    capacity_ah = state.pack.get("capacity_ah") or default_ah or defaults.pack.capacity_ah
    ambient_c = state.pack.get("ambient_c", defaults.pack.ambient_c)
    for direction, curve in (("charge", COLD_CHARGE_CURVE), ("discharge", COLD_DISCHARGE_CURVE)):
        full_limit_a = (logged.typical(f"{direction}_limit_a") or 0) / curve.share_at(ambient_c)
        if not _USABLE_C_RATE.includes(full_limit_a / capacity_ah):
            continue
        state.limits[f"{direction}_c_rate"] = round(full_limit_a / capacity_ah, 4)
        threshold_a = math.ceil(full_limit_a / OVER_CURRENT_WARNING_RATIO)
        if threshold_a > (state.over_current_a or defaults.protection.over_current.limit_a):
            state.over_current_a = threshold_a
    return state


def find_rated_capacity(log: Recording, signals: Sequence[Evidence], guesses: Guesses) -> None:
    """Take a signal named just "Capacity" for the full capacity, if it is a constant whole number in the log."""
    for evidence in signals:
        guess = guesses.get(evidence.key)
        if not guess or guess.role != "remaining_ah" or evidence.name.tags & {"remaining", "limit"}:
            continue
        capacity_ah = typical_reading(log, evidence, guess)
        is_constant = len(set(log.values(evidence))) == 1
        if capacity_ah and is_constant and math.isclose(capacity_ah, round(capacity_ah)):
            source = guess.source.replace("remaining_ah", "capacity_ah")
            guesses[evidence.key] = Guess(source, "capacity_ah", note="constant in the log; or remaining_ah")

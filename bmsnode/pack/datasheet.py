"""This module adjusts the model of a measured cell to the figures from the data sheet of the user's own cell."""

from bmsnode.pack.cells import Cell, String
from bmsnode.pack.model import CellModel
from bmsnode.pack.settings import PackSettings

# A data sheet gives the resistance for a 1 C discharge pulse under these conditions.
PULSE_S = 10.0
PULSE_SOC = 0.5
PULSE_TEMPERATURE_C = 25.0
# The voltage sag is not quite proportional to the resistances, so the scaling is repeated until it has converged.
_SCALING_PASSES = 8


def as_installed(model: CellModel, pack: PackSettings) -> CellModel:
    """Return the model with the heat capacity, the cooling and the resistance that the pack's settings give."""
    # The settings describe a cell of the pack, and one measured cell is this share of such a cell.
    measured_cell_share = model.capacity_ah / pack.capacity_ah
    if pack.heat_capacity_j_per_k:
        model = _with_dynamics(model, heat_capacity_j_per_k=pack.heat_capacity_j_per_k * measured_cell_share)
    if pack.cooling_w_per_k:
        model = _with_dynamics(model, cooling_w_per_k=pack.cooling_w_per_k * measured_cell_share)
    if pack.resistance_mohm:
        model = _with_pulse_resistance(model, pack.resistance_mohm / 1000 / measured_cell_share)
    return model


def _with_pulse_resistance(model: CellModel, wanted_ohm: float) -> CellModel:
    """Return the model with all its resistances scaled, so that a pulse measures the wanted resistance."""
    # Even a cell with no resistance sags, because the pulse takes charge out. Scaling cannot change that part.
    fixed_ohm = _pulse_ohm(_with_scaled_resistances(model, 0))
    # The floor keeps the resistances above zero if the fixed part alone exceeds the wanted resistance.
    wanted_scalable_ohm = max(wanted_ohm - fixed_ohm, wanted_ohm / 10)
    for _ in range(_SCALING_PASSES):
        scalable_ohm = _pulse_ohm(model) - fixed_ohm
        model = _with_scaled_resistances(model, wanted_scalable_ohm / scalable_ohm)
    return model


def _pulse_ohm(model: CellModel) -> float:
    """Measure the resistance as a data sheet does: divide the whole voltage sag of a 1 C pulse by the current."""
    cell = Cell(soc=PULSE_SOC, capacity_ah=model.capacity_ah, temperature_c=PULSE_TEMPERATURE_C)
    string = String(model, model.capacity_ah, [cell])
    one_c_a = model.capacity_ah
    rest_v = string.voltages_v[0]
    string.step(-one_c_a, PULSE_S, ambient_c=PULSE_TEMPERATURE_C)
    return (rest_v - string.voltages_v[0]) / one_c_a


def _with_scaled_resistances(model: CellModel, factor: float) -> CellModel:
    resistances = {name: value * factor for name, value in model.dynamics if name.endswith("_ohm")}
    return _with_dynamics(model, **resistances)


def _with_dynamics(model: CellModel, **changes: float) -> CellModel:
    """Return a copy of the model with new values for some parameters of its dynamics."""
    return model.model_copy(update={"dynamics": model.dynamics.model_copy(update=changes)})

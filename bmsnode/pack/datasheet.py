"""Brings a measured cell into line with the data sheet of the pack's own."""

from bmsnode.pack.cells import Cell, String
from bmsnode.pack.model import CellModel
from bmsnode.pack.settings import PackSettings

PULSE_S = 10.0


def as_installed(model: CellModel, pack: PackSettings) -> CellModel:
    share = model.capacity_ah / pack.capacity_ah  # of a pack's cell, that one measured cell is
    thermal = {"heat_capacity_j_per_k": pack.heat_capacity_j_per_k, "cooling_w_per_k": pack.cooling_w_per_k}
    model = _changed(model, {name: value * share for name, value in thermal.items() if value})
    if pack.resistance_mohm:
        wanted_ohm, emptying_ohm = pack.resistance_mohm / 1000 / share, _pulse_ohm(_scaled(model, 0))
        for _ in range(8):  # as the sag is not quite in proportion to the resistances
            factor = max(wanted_ohm - emptying_ohm, wanted_ohm / 10) / (_pulse_ohm(model) - emptying_ohm)
            model = _scaled(model, factor)
    return model


def _pulse_ohm(model: CellModel) -> float:
    """As a data sheet's is measured: the whole sag of a 1 C pulse, which includes that of the charge taken out."""
    string = String(model, model.capacity_ah, [Cell(0.5, model.capacity_ah, 25.0)])
    rested_v = string.voltages_v[0]
    string.step(-model.capacity_ah, PULSE_S, 25.0)
    return (rested_v - string.voltages_v[0]) / model.capacity_ah


def _scaled(model: CellModel, factor: float) -> CellModel:
    return _changed(model, {name: value * factor for name, value in model.dynamics if name.endswith("_ohm")})


def _changed(model: CellModel, dynamics: dict[str, float]) -> CellModel:
    return model.model_copy(update={"dynamics": model.dynamics.model_copy(update=dynamics)}) if dynamics else model

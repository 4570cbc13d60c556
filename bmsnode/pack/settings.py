"""This module defines the `pack` section of the configuration.

The `description` of a field is the comment that `bmsnode export config` prints beside the key.
"""

from pydantic import Field

from bmsnode.schema import Section

MIN_AMBIENT_C = -60
MAX_AMBIENT_C = 150
AMBIENT_RANGE_C = (MIN_AMBIENT_C, MAX_AMBIENT_C)
MAX_CELLS = 512


class PackSettings(Section):
    """These settings describe the physical battery, and its state at power-on."""

    cells: int = Field(default=24, ge=1, le=MAX_CELLS, description="The number of cells in series, from 1 to 512")
    capacity_ah: float = Field(
        default=50, ge=0.01, le=100_000, description="The capacity, as measured in a slow discharge"
    )
    cell: str = Field(default="lfp", description="The cell model: lfp, nca, nmc, or a file from `bmsnode fit`")
    soc_percent: float = Field(
        default=60, ge=0, le=100, description="The state of charge at power-on; the cells have rested after a charge"
    )
    ambient_c: float = Field(
        default=25,
        ge=MIN_AMBIENT_C,
        le=MAX_AMBIENT_C,
        description="The ambient temperature; the cells also start at this temperature",
    )
    spread: float = Field(
        default=1, ge=0, le=20, description="This scales the differences between cells; 0 gives identical cells"
    )
    noise: float = Field(
        default=1, ge=0, le=100, description="This scales the measurement noise; 0 gives exact readings"
    )
    sensors: int | None = Field(
        default=None, ge=1, description="The number of thermistors; null gives one for each chip of six cells"
    )

    # These figures from a data sheet adjust the measured cell. See `datasheet`.
    resistance_mohm: float | None = Field(
        default=None,
        ge=0.001,
        le=10_000,
        description="A cell's resistance in a 10 s pulse at 25 °C and 50 % SOC; null uses the model's",
    )
    heat_capacity_j_per_k: float | None = Field(
        default=None,
        ge=0.1,
        le=1e7,
        description="A cell's heat capacity, about 1 J/K for each gram; null uses the model's",
    )
    cooling_w_per_k: float | None = Field(
        default=None,
        ge=1e-4,
        le=1e4,
        description="A cell's heat loss to the ambient air, as installed; null uses the model's",
    )

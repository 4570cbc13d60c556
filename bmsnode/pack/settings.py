from pydantic import Field, field_validator

from bmsnode.schema import Section

AMBIENT_RANGE_C = (-60, 150)


class PackSettings(Section):
    cells: int = Field(default=24, ge=4, le=240, description="In series: 4 to 240, but not 7")
    capacity_ah: float = Field(default=50, ge=0.01, le=100_000, description="In a slow discharge")
    cell: str = Field(default="lfp", description="lfp, nca, or a file from `bmsnode fit`")
    soc_percent: float = Field(default=60, ge=0, le=100, description="At power-on, rested after a charge")
    ambient_c: float = Field(
        default=25, ge=AMBIENT_RANGE_C[0], le=AMBIENT_RANGE_C[1], description="Also the cells, at power-on"
    )
    spread: float = Field(default=1, ge=0, le=20, description="Multiplier; 0 gives identical cells")
    noise: float = Field(default=1, ge=0, le=100, description="Multiplier; 0 gives exact readings")

    @field_validator("cells")
    @classmethod
    def _can_be_wired(cls, cells: int) -> int:
        if cells == 7:
            raise ValueError("7 cells cannot be wired, as a monitor chip takes 4 to 6; use 6 or 8")
        return cells

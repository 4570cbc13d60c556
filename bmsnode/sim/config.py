"""One node's configuration: the settings of every room, side by side."""

import json
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, field_validator

from bmsnode.files.scalar import scalar
from bmsnode.firmware.settings import Settings
from bmsnode.pack.settings import PackSettings
from bmsnode.protocols.dut import DutSettings
from bmsnode.protocols.services.registry import SERVICES
from bmsnode.schema import Format, Section, extended

MAX_NODES = 1000


Ascii = Annotated[str, Field(max_length=64, pattern="^[ -~]*$")]


class Identity(Section):
    name: Ascii = Field(default="BMSNODE", description="Of the product, in ASCII")
    serial: Ascii | None = Field(default=None, description="null: the node's `name`")
    maker: Ascii = "BMSNODE"


class _Basics(Section):
    format: Format = 1
    name: str = Field(default="bms", min_length=1, max_length=64, description="As `status` and logs show it")
    protocol: str = Field(default="bms", description="One that `bmsnode protocols` lists, or a profile")
    iface: str | None = Field(default=None, min_length=1, description="As --iface; null is the embedded bus")
    bitrate: int = Field(default=500_000, ge=1000, le=20_000_000, description="As --bitrate")
    data_bitrate: int | None = Field(default=None, ge=1000, le=20_000_000, description="As --data-bitrate, for CAN FD")
    id_offset: int = Field(default=0, ge=-0x1FFFFFFF, le=0x1FFFFFFF, description="Added to every CAN ID")
    pad_frames: bool = Field(default=False, description="Fill short frames to 8 bytes with zeros")
    seed: int = Field(default=0, description="Of the cells' spread and the noise")
    parameters: dict[str, float | bool] = Field(default={}, description="Overrides those of the profile")
    identity: Identity = Field(default=Identity(), description="As the protocol tells it")
    dc_bus: str | None = Field(default=None, min_length=1, description="Nodes with the same name here are in parallel")
    pack: PackSettings = Field(default=PackSettings(), description="The battery")

    @field_validator("iface")
    @classmethod
    def _one_spelling(cls, iface: str | None) -> str | None:
        if iface is not None and not (iface.isprintable() and iface.rpartition(":")[2]):
            raise ValueError("name a channel, as in vcan0 or slcan:/dev/ttyACM0")
        return iface and iface.removeprefix("socketcan:")

    @field_validator("name")
    @classmethod
    def _fits_a_log_line(cls, name: str) -> str:
        if not name.isprintable():
            raise ValueError("use printable characters only")
        return name


class _Rooms(Settings, _Basics):
    device: DutSettings = Field(default=DutSettings(), description="Yours, which is being judged")


if TYPE_CHECKING:
    NodeConfig = _Rooms
else:
    NodeConfig = extended(
        "NodeConfig",
        _Rooms,
        {
            name: (kind.settings, Field(default=kind.settings(), description=f"For `protocol: {name}`"))
            for name, kind in SERVICES.items()
            if kind.settings
        },
    )


class Config(NodeConfig):
    nodes: list[Any] = Field(
        default=[], max_length=MAX_NODES, description="Several batteries; each entry overrides the keys above"
    )


def commented(config: Section, indent: str = "") -> str:
    """As YAML, with every key and its description."""
    lines = []
    for key, field in type(config).model_fields.items():
        value = getattr(config, key)
        nested = isinstance(value, Section)
        line = f"{indent}{key}:" + ("" if nested else f" {_scalar(value)}")
        lines.append(f"{line:<34}  # {field.description}" if field.description else line)
        if nested:
            lines[-1] = ("" if indent else "\n") + lines[-1]
            lines.append(commented(value, indent + "  "))
    return "\n".join(lines)


def _scalar(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    plain = isinstance(value, str) and value.isidentifier() and scalar(value) == value
    return str(value) if plain else json.dumps(value, ensure_ascii=False)

"""Defines the keys of a configuration file, by combining the settings of the pack, the firmware and the protocols."""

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
# In an exported configuration, each key and its value are padded to this width, so that the comments line up.
_SETTING_WIDTH = 34

Ascii = Annotated[str, Field(max_length=64, pattern="^[ -~]*$")]


class Identity(Section):
    """The names with which the battery identifies itself on the bus."""

    name: Ascii = Field(default="BMSNODE", description="The product's name, in ASCII")
    serial: Ascii | None = Field(default=None, description="The serial number; null uses the node's `name`")
    maker: Ascii = Field(default="BMSNODE", description="The manufacturer's name, in ASCII")


class _NodeKeys(Section):
    """The keys that describe the node, its bus and its pack."""

    format: Format = 1
    name: str = Field(default="bms", min_length=1, max_length=64, description="The node's name in `status` and logs")
    protocol: str = Field(default="bms", description="A name that `bmsnode protocols` lists, or a profile's path")
    iface: str | None = Field(default=None, min_length=1, description="The CAN interface; null is the built-in bus")
    bitrate: int = Field(default=500_000, ge=1000, le=20_000_000, description="The bit rate of the bus, in bit/s")
    data_bitrate: int | None = Field(
        default=None, ge=1000, le=20_000_000, description="The bit rate of the CAN FD data phase, in bit/s"
    )
    id_offset: int = Field(default=0, ge=-0x1FFFFFFF, le=0x1FFFFFFF, description="This is added to every CAN ID")
    pad_frames: bool = Field(default=False, description="Fill short frames to 8 bytes with zeros")
    seed: int = Field(default=0, description="The random seed for the cells' spread and the noise")
    parameters: dict[str, float | bool] = Field(default={}, description="These override the profile's parameters")
    identity: Identity = Field(default=Identity(), description="How the battery identifies itself on the bus")
    dc_bus: str | None = Field(default=None, min_length=1, description="Nodes with the same name here are in parallel")
    pack: PackSettings = Field(default=PackSettings(), description="The battery's cells and sensors")

    @field_validator("iface")
    @classmethod
    def _normalise_iface(cls, iface: str | None) -> str | None:
        """Remove the optional prefix `socketcan:`, so that two names of one interface compare as equal."""
        if iface is None:
            return None
        _, _, channel = iface.rpartition(":")
        if not channel or not iface.isprintable():
            raise ValueError("name a channel, as in vcan0 or slcan:/dev/ttyACM0")
        return iface.removeprefix("socketcan:")

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        """Refuse a name that would break a line of a log."""
        if not name.isprintable():
            raise ValueError("use printable characters only")
        return name


class _StaticKeys(Settings, _NodeKeys):
    """All the keys of a node, except for the sections that the protocols' services add."""

    device: DutSettings = Field(default=DutSettings(), description="Your device under test (DUT)")


def _service_sections() -> dict[str, Any]:
    """Return the type and the default of a section for each service that has settings."""
    sections = {}
    for name, service in SERVICES.items():
        if service.settings:
            default = Field(default=service.settings(), description=f"For `protocol: {name}`")
            sections[name] = (service.settings, default)
    return sections


# NodeConfig is the configuration of one node. A type checker cannot follow a class that is built at run time.
if TYPE_CHECKING:
    NodeConfig = _StaticKeys
else:
    NodeConfig = extended("NodeConfig", _StaticKeys, _service_sections())


class Config(NodeConfig):
    """A configuration file, which describes one battery or several."""

    nodes: list[Any] = Field(
        default=[], max_length=MAX_NODES, description="Several batteries; each entry overrides the keys above"
    )


def commented(config: Section, indent: str = "") -> str:
    """Return the configuration as YAML, with every key, and with each key's description as a comment."""
    lines = []
    for key, field in type(config).model_fields.items():
        value = getattr(config, key)
        if isinstance(value, Section):
            if not indent:
                lines.append("")  # A blank line comes before each top-level section.
            lines.append(_with_comment(f"{indent}{key}:", field.description))
            lines.append(commented(value, indent + "  "))
        else:
            lines.append(_with_comment(f"{indent}{key}: {_format_yaml_value(value)}", field.description))
    return "\n".join(lines)


def _with_comment(setting: str, comment: str | None) -> str:
    if not comment:
        return setting
    return f"{setting:<{_SETTING_WIDTH}}  # {comment}"


def _format_yaml_value(value: object) -> str:
    """Return the value as a person would write it in YAML, with no needless quotes or decimals."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    # A word such as "true" needs its quotes, or it would be read back as another type.
    if isinstance(value, str) and value.isidentifier() and scalar(value) == value:
        return value
    return json.dumps(value, ensure_ascii=False)

"""Holds everything that is known about the second bus of a gateway, after `device.forwards` has been checked."""

from collections.abc import Sequence
from dataclasses import dataclass

from bmsnode.errors import describe_unknown
from bmsnode.files.document import Document, find_in_layers
from bmsnode.protocols.engine.bus_load import FAST_BITRATE, BusTiming
from bmsnode.protocols.engine.compiled_profile import CompiledProfile
from bmsnode.protocols.forward_keys import ForwardKeys, InverterFrameKeys
from bmsnode.protocols.protocol import LoadedProtocol
from bmsnode.sim.config import NodeConfig


@dataclass(frozen=True)
class SecondBusSpec:
    """The bus on which the device under test (DUT) poses as a battery."""

    keys: ForwardKeys
    # This is the battery's configuration, with the interface, the bit rates and the parameters of the second bus.
    config: NodeConfig
    protocol: LoadedProtocol
    compiled_profile: CompiledProfile

    @property
    def channel(self) -> str:
        """Return the name by which the DUT opens the bus."""
        _, _, channel = self.keys.channel.rpartition(":")
        return channel

    @property
    def inverter_sends(self) -> list[InverterFrameKeys]:
        """Return the frames that bmsnode repeats on the bus, in place of an inverter."""
        if self.keys.inverter_sends is None:
            return self.protocol.profile.inverter_sends
        return self.keys.inverter_sends


def build_second_bus_spec(config: NodeConfig, protocol: LoadedProtocol, layers: Sequence[Document]) -> SecondBusSpec:
    """Compile the second protocol for the battery's pack. Raise InputError if the two do not fit together."""
    keys = config.device.forwards
    assert keys
    max_cells = protocol.profile.max_cells
    if config.pack.cells > max_cells:
        raise find_in_layers(layers, "device", "forwards", "protocol").error(
            f"protocol {protocol.name} carries at most {max_cells} cells, not {config.pack.cells}; lower pack.cells"
        )
    known_parameters = protocol.profile.parameters or {}
    for name in keys.parameters:
        if name not in known_parameters:
            problem = describe_unknown(f"parameter of {protocol.name}", name, known_parameters)
            raise find_in_layers(layers, "device", "forwards", "parameters", name).error(problem)

    defaults = protocol.profile.defaults or {}
    second_config = config.model_copy(
        update={
            "iface": _iface_beside(config.iface, keys.channel),
            "bitrate": keys.bitrate or defaults.get("bitrate", FAST_BITRATE),
            "data_bitrate": defaults.get("data_bitrate"),
            "parameters": keys.parameters,
        }
    )
    timing = BusTiming(second_config.bitrate, second_config.data_bitrate)
    return SecondBusSpec(keys, second_config, protocol, protocol.compile(second_config, timing))


def _iface_beside(battery_iface: str | None, channel: str) -> str | None:
    """Return the second bus's interface. It is of the same kind as the battery's, unless the channel names a kind."""
    if ":" in channel:
        return channel
    if not battery_iface:
        return None
    kind, colon, _ = battery_iface.partition(":")
    if colon:
        return f"{kind}:{channel}"
    return channel

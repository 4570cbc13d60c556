"""Creates the decoders that follow the frames of one node, and those of a gateway that forwards them."""

from typing import TYPE_CHECKING

from bmsnode.ad7280a.layout import ChipLayout
from bmsnode.protocols.transmitter import Transmitter
from bmsnode.sim.node_spec import NodeSpec
from bmsnode.sim.output_store import OutputHost
from bmsnode.ticks import to_us

if TYPE_CHECKING:
    from bmsnode.protocols.decoder import ReadingsDecoder
    from bmsnode.sim.forwarded import ForwardedOutputs


def forwarded_outputs(host: OutputHost, spec: NodeSpec, layout: ChipLayout) -> "ForwardedOutputs | None":
    """Return the store of the readings on the second bus, or None if the DUT is no gateway."""
    if spec.second_bus is None:
        return None
    from bmsnode.sim.forwarded import ForwardedOutputs

    return ForwardedOutputs(host, spec.second_bus, layout.cells, layout.sensors)


def decoder_of_node(spec: NodeSpec, transmitter: Transmitter, phase_us: int) -> "ReadingsDecoder":
    """Return a new decoder that already knows the last payload of each page that the node has sent."""
    # Most runs never decode, and should not wait for this import.
    from bmsnode.protocols.decoder import ReadingsDecoder

    decoder = ReadingsDecoder(spec.protocol, spec.compiled_profile, spec.config.id_offset)
    has_transport = spec.compiled_profile.requirements.has_transport
    names_on_a_transport = {message.name for message in spec.outgoing if message.long or has_transport}

    payloads = []
    for (name, _), frame in transmitter.latest.items():
        if any(frame is waiting for waiting in transmitter.outbox):
            continue  # The network has yet to collect this frame, and will then feed it.
        if name in transmitter.loss_percent or name in transmitter.delays_us:
            continue  # This payload may not have reached the bus.
        time_us = to_us(frame.timestamp)
        if name not in names_on_a_transport:
            time_us -= phase_us  # The network has put this frame on its own clock.
        payloads.append((time_us, name, frame.arbitration_id, bytes(frame.data)))
    for time_us, name, can_id, payload in sorted(payloads):
        decoder.feed_payload(name, can_id, payload, time_us)
    return decoder

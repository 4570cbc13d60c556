"""What a failed expectation shows, so that the device can be mended from the message alone."""

import can
from cantools.database import Message

from bmsnode.protocols.dbc import queries
from bmsnode.scenario.context import StepContext
from bmsnode.scenario.frames import format_frame
from bmsnode.sim.node import Node
from bmsnode.ticks import SECOND_US

EVENTS_SHOWN = 8
FRAMES_SHOWN = 8
_LOADS = {"current_a", "power_w"}


def evidence(context: StepContext, about_the_device: bool) -> list[str]:
    node, lines = context.node, []
    if sent := context.rx_cache.from_outside():
        lines.append("  the device last sent:")
        for time_us, frame, _ in sent[-FRAMES_SHOWN:]:
            time_s = (time_us - context.network.phase_us(node)) / SECOND_US
            lines.append(f"  {time_s:9.1f} s  {explain_frame(frame, context.rx_cache.message_of(frame))}")
    elif about_the_device:
        lines.append("  the device has sent no frame")
    lines.append("  last events:" if node.events.history else "  no events yet")
    return lines + [f"  {event}" for event in list(node.events.history)[-EVENTS_SHOWN:]]


def unmapped_current(node: Node) -> list[str]:
    """A hint for the commonest reason that `asked_a` stays 0."""
    if _LOADS & node.inputs.keys() or any(_LOADS & rules.inputs.keys() for rules in node.spec.incoming):
        return []
    return ["  nothing sets current_a: map the device's frame under `device.receive`, or set it at $BMSNODE_CONTROL"]


def explain_frame(frame: can.Message, message: Message | None) -> str:
    if message is None:
        return format_frame(frame)
    values = []
    for name, value in queries.shown(message, bytes(frame.data)).items():
        unit = message.get_signal_by_name(name).unit or ""
        values.append(f"{name} = {value}" if isinstance(value, str) else f"{name} = {value:.10g} {unit}".strip())
    return f"{format_frame(frame)}  {message.name}: {', '.join(values)}".removesuffix(": ")

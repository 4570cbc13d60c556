"""Collects the details for a failed expectation, so that a user can fix the device under test (DUT) from them alone."""

import can
from cantools.database import Message

from bmsnode.protocols.dbc import queries
from bmsnode.protocols.frame_text import format_frame
from bmsnode.scenario.context import StepContext
from bmsnode.sim.node import Node
from bmsnode.ticks import SECOND_US

EVENTS_SHOWN = 8
FRAMES_SHOWN = 8


def evidence(context: StepContext, about_the_device: bool) -> list[str]:
    """Return lines that show the DUT's latest frames and the node's latest events.

    A silent DUT is mentioned only if the expectation is about the DUT, because many scenarios have no DUT at all.
    """
    node = context.node
    lines = []
    dut_frames = context.rx_cache.from_outside()
    if dut_frames:
        lines.append("  the device last sent:")
        for received in dut_frames[-FRAMES_SHOWN:]:
            time_s = (received.time_us - context.network.phase_us(node)) / SECOND_US
            message = context.rx_cache.message_of(received.frame)
            lines.append(f"  {time_s:9.1f} s  {explain_frame(received.frame, message)}")
    elif about_the_device:
        lines.append("  the device has sent no frame")

    for name in dict.fromkeys(name for rule in node.input_rules for name in rule.output_names):
        problem = node.outputs.by_name[name].problem
        if problem:
            lines.append(f"  output.{name} gives no value: {problem}")

    events = list(node.events.history)
    if events:
        lines.append("  last events:")
        lines += [f"  {event}" for event in events[-EVENTS_SHOWN:]]
    else:
        lines.append("  no events yet")
    return lines


def unmapped_current(node: Node) -> list[str]:
    """Return a hint if nothing sets the node's current. That is the usual reason why `asked_a` stays at 0."""
    if node.current_report.is_mapped or node.current_report.count:
        return []
    return ["  nothing sets current_a: map the device's frame under `device.receive`, or set it at $BMSNODE_CONTROL"]


def explain_frame(frame: can.Message, message: Message | None) -> str:
    """Return the frame in cansend's notation, followed by its decoded signals if its DBC message is known."""
    if message is None:
        return format_frame(frame)
    signals = []
    for name, value in queries.decode_for_display(message, bytes(frame.data)).items():
        if isinstance(value, str):
            signals.append(f"{name} = {value}")
        else:
            unit = message.get_signal_by_name(name).unit or ""
            signals.append(f"{name} = {value:.10g} {unit}".strip())
    heading = f"{format_frame(frame)}  {message.name}"
    if not signals:
        return heading
    return f"{heading}: {', '.join(signals)}"

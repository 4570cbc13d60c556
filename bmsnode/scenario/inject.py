"""Implements the step `inject`, which puts a frame on the bus as if a third node had sent the frame."""

from bmsnode.errors import describe_unknown
from bmsnode.files.document import Document
from bmsnode.protocols.frame_text import parse_frame
from bmsnode.scenario.context import Step, StepContext
from bmsnode.scenario.formula import Duration
from bmsnode.sim.bus import Bus
from bmsnode.sim.network import Script
from bmsnode.sim.node import Node
from bmsnode.ticks import MS_US, NEVER_US


class Inject(Step):
    """The step takes no time. With `every_ms`, a script of its own repeats the frame.

    The frame repeats for `for_s`, or else until the scenario ends.
    """

    def __init__(self, place: Document, every_ms: float | None, lasting: Duration | None, channel: Document) -> None:
        with place.error_context():
            self.frame = parse_frame(place.data)
        self._period_us = round((every_ms or 0) * MS_US)
        self._lasting = lasting
        self._channel = channel

    def check(self, node: Node) -> None:
        if self._lasting:
            self._lasting.check(node)
        channels = [node.transmitter.channel]
        if node.spec.second_bus:
            channels.append(node.spec.second_bus.channel)
        if self._channel.data not in (None, *channels):
            raise self._channel.error(describe_unknown("channel", self._channel.data, channels))

    def is_on_the_bus_of(self, node: Node) -> bool:
        """Return whether the frame goes to the node's own bus. Otherwise it goes to the second bus of a gateway."""
        return self._channel.data in (None, node.transmitter.channel)

    def act(self, context: StepContext) -> None:
        network = context.network
        bus = network.bus_of(context.node)
        # A `repeat` around this step must not multiply the rate of the frame.
        if context.node is not self._acting_node(bus) or self in context.background_steps:
            return
        if network.second_bus and not self.is_on_the_bus_of(context.node):
            bus = network.second_bus
        network.inject(bus, self.frame)
        if self._period_us:
            context.background_steps.add(self)
            network.start(self._repeat(context, bus, network.now_us))

    def _acting_node(self, bus: Bus) -> Node:
        """Return the node that injects the frame for all the nodes of its bus, so that the frame goes out once."""
        return next(node for node in bus.nodes if self.applies_to(node))

    def _repeat(self, context: StepContext, bus: Bus, first_us: int) -> Script:
        end_us = NEVER_US
        if self._lasting:
            end_us = first_us + self._lasting.us(context)
        for due_us in range(first_us + self._period_us, end_us, self._period_us):
            yield due_us
            if self not in context.background_steps:
                return
            context.network.inject(bus, self.frame)
        context.background_steps.discard(self)

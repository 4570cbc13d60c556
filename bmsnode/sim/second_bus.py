"""The second bus of a gateway. No battery is on it, and bmsnode plays the inverter."""

from collections.abc import Callable, Iterator

import can

from bmsnode.protocols.frame_text import parse_frame
from bmsnode.sim.bus import Bus
from bmsnode.sim.node import Node
from bmsnode.ticks import MS_US

# The inverter's frames follow each other at this distance, so that a small receive buffer loses none.
_GAP_US = 20 * MS_US


class SecondBus(Bus):
    """A bus whose frames are decoded as the outputs of the device under test (DUT)."""

    def __init__(self, battery: Node) -> None:
        super().__init__(iface="")
        self.follow(battery)

    def follow(self, battery: Node) -> None:
        """Take the node whose `device.forwards` describes the bus, in place of any earlier node."""
        assert battery.forwarded
        self.battery = battery
        self.forwarded = battery.forwarded
        spec = battery.forwarded.spec
        self.iface = spec.config.iface or ""
        self.channel = spec.channel
        self.config = spec.config
        self.carries_fd = any(message.fd for message in spec.compiled_profile.outgoing)
        self.connect([])

    def inverter_scripts(self, start_us: int, inject: Callable[[Bus, can.Message], None]) -> Iterator[Iterator[int]]:
        """Yield a script for each frame that the inverter repeats. The scripts end when the battery is replaced."""
        battery = self.battery

        def repeat(frame: can.Message, due_us: int, period_us: int) -> Iterator[int]:
            yield due_us
            while self.battery is battery:
                inject(self, frame)
                due_us += period_us
                yield due_us

        for number, keys in enumerate(self.forwarded.spec.inverter_sends, start=1):
            yield repeat(parse_frame(keys.inject), start_us + number * _GAP_US, round(keys.every_ms * MS_US))

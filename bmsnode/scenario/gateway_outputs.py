"""Turns the readings on a gateway's second bus into the outputs that are compared with the battery's readings.

Most readings pass unchanged. Three kinds of output say what the inverter would make of the frames:

    an alarm        It is true if any of the alarms is raised that may stand for it in the second protocol.
    an enable flag  If the second bus has no such flag, it is true while the current limit is not 0.
    online          While the battery is healthy, it says that the gateway speaks. During a silence, it says that the
                    gateway speaks and still allows a current.
"""

import fnmatch
from typing import NamedTuple

from bmsnode.ad7280a.layout import ChipLayout
from bmsnode.protocols.output_keys import OutputKeys
from bmsnode.rules.alarm_translation import AlarmTranslation
from bmsnode.scenario.expected_outputs import why_untestable
from bmsnode.sim.node import Node
from bmsnode.sim.output_names import ONLINE
from bmsnode.sim.output_store import OutputStore
from bmsnode.ticks import SECOND_US, to_us

# The gateway is taken to be silent when its frames have been missing for this many periods.
_SILENT_PERIODS = 1.5


class DirectionReadings(NamedTuple):
    """The readings with which a battery restricts one direction of the current."""

    flag: str
    limit_a: str
    limit_v: str


DIRECTIONS = (
    DirectionReadings("charge_enabled", "charge_limit_a", "charge_limit_v"),
    DirectionReadings("discharge_enabled", "discharge_limit_a", "discharge_limit_v"),
)
DIRECTION_OF = {name: direction for direction in DIRECTIONS for name in direction}


class GatewayOutputs(OutputStore):
    """The outputs of a gateway. A battery's reading has an output if the second protocol can express it.

    Attributes:
        left_out: The reason for each reading of either protocol that has no output.
    """

    def __init__(self, node: Node) -> None:
        assert node.forwarded
        self.forwarded = node.forwarded
        self.alarms = AlarmTranslation(node.sent, node.forwarded.decoder)
        self._node = node
        self._last_frame_us: int | None = None  # The last frame with a reading came at this time.
        self._troubled_us = 0  # The battery's frames were last missing or disturbed at this time.
        reasons = {name: self._why_left_out(name) for name in (*node.sent.carriers, *self.forwarded.names)}
        self.left_out = {name: reason for name, reason in reasons.items() if reason}
        names = [name for name in reasons if name not in self.left_out]
        sensors = ChipLayout(node.config.pack.cells, node.config.pack.sensors).sensors
        super().__init__(node, dict.fromkeys([*names, ONLINE], OutputKeys()), node.config.pack.cells, sensors)

    def value_on_second_bus(self, name: str) -> float | None:
        """Return a reading as the gateway has last sent it, or None if the gateway has not."""
        shown = name in self.forwarded.names and self.forwarded.latest(name)
        if not shown:
            return None
        return float(shown.value)

    def period_us(self, name: str) -> int:
        """Return the longest time after which the second protocol repeats a reading. A poll counts as a second."""
        carriers = self.forwarded.decoder.carriers.get(name, ())
        return max((carrier.period_us or SECOND_US for carrier in carriers), default=SECOND_US)

    def refresh(self) -> None:
        """Take the readings that have come on the second bus since the last call."""
        self.forwarded.refresh()
        new_times_us = {}
        for name, shown in self.forwarded.take_new():
            self._last_frame_us = max(shown.time_us, self._last_frame_us or 0)
            new_times_us[name] = shown.time_us
            if name in self.names and self._sources_of(name) == [name]:
                self.record(name, shown.value, shown.time_us, shown.resolution)

        for name in self.names:
            if name == ONLINE:
                continue
            sources = self._sources_of(name)
            if sources == [name]:
                if self.latest(name) and not self.forwarded.latest(name):
                    self.withdraw(name, self._node.now_us)
            elif times_us := [new_times_us[source] for source in sources if source in new_times_us]:
                self.record(name, any(map(self.value_on_second_bus, sources)), max(times_us))

    def update_online(self, *, battery_is_healthy: bool, due_us: int | None) -> None:
        """Record the output `online`. From `due_us` on, the gateway must not allow a current."""
        now_us = self._node.now_us
        period_us = max(SECOND_US, self.forwarded.decoder.shortest_period_us or 0)
        silent_after_us = round(_SILENT_PERIODS * period_us)
        if not battery_is_healthy:
            self._troubled_us = now_us
            speaks = self._has_spoken_since(max(now_us - silent_after_us, due_us or 0))
            self.record(ONLINE, speaks and self._allows_a_current(), now_us)
        elif self._last_frame_us is not None:
            patience_us = max(2 * silent_after_us, to_us(self._node.config.device.lost_s))
            self.record(ONLINE, self._has_spoken_since(max(now_us - patience_us, self._troubled_us)), now_us)

    def _has_spoken_since(self, time_us: int) -> bool:
        return self._last_frame_us is not None and self._last_frame_us >= time_us

    def _allows_a_current(self) -> bool:
        """Return whether a current limit is not 0. A direction without a limit has only its flag to stop it."""
        names = []
        for direction in DIRECTIONS:
            names += [name for name in (direction.limit_a, direction.flag) if name in self.forwarded.names][:1]
        return not names or any(map(self.value_on_second_bus, names))

    def _sources_of(self, name: str) -> list[str]:
        """Return the readings on the second bus, any of which makes the output true."""
        direction = DIRECTION_OF.get(name)
        if direction and name == direction.flag and direction.limit_a in self.forwarded.names:
            if self.value_on_second_bus(name) is None:
                return [direction.limit_a]
            return [name]
        return self.alarms.accepted.get(name, [name])

    def _why_left_out(self, name: str) -> str:
        spec = self.forwarded.spec
        if any(name == pattern or fnmatch.fnmatchcase(name, pattern) for pattern in spec.keys.ignore):
            return "device.forwards.ignore names them"
        is_expressible = all(source in self.forwarded.names for source in self._sources_of(name))
        if name.startswith(("fault.", "warning.")):
            is_expressible = name in self.alarms.accepted
        reason = why_untestable(self._node, name)
        if not reason and not is_expressible:
            return f"protocol {spec.protocol.name} does not carry them"
        return reason

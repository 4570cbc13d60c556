"""Nodes, scripts and outside devices on their buses: the one place that routes a frame.

Like a node it does no I/O and has no clock. `simulate`, the daemon and the Python API each call `advance` with
their own time, and logs and reports observe it. At one instant scripts go first, then frames, then ticks: so a
step shows in that instant's tick, and one node's sums never delay another's frame.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count, filterfalse
from operator import attrgetter
from typing import Protocol, TypeVar

import can

from bmsnode.events import Event
from bmsnode.protocols.address import Listeners, address_of
from bmsnode.sim.node import Node
from bmsnode.sim.rx_cache import RxCache, RxFrame
from bmsnode.ticks import MS_US, NEVER_US, SECOND_US, TICK_US, to_us

# Between two nodes a frame takes this long, one after another, so nodes that answer each other cannot stop time.
CROSSING_US = 250
MAX_CROSSING = 1000  # frames waiting to cross; more are lost, as from a full transmit queue
_IS_RECEIVED = attrgetter("is_rx")

Result = TypeVar("Result")
Script = Iterator[int]  # does something, and yields the time at which to go on


class Observer:
    """Sees a run as it goes, and changes nothing."""

    def on_frames(self, frames: list[can.Message]) -> None:
        """In order of time, on any bus. Those that no node sent are marked as received."""

    def on_event(self, node: Node, event: Event) -> None:
        """In order of time."""

    def on_tick(self, node: Node, time_us: int) -> None:
        """Called after each tick of each node, with the time of that tick on the node's clock."""


class BusClient(Protocol):
    """Something outside that is on a bus."""

    def hear(self, frames: Sequence[can.Message]) -> None: ...


class Bus:
    def __init__(self, iface: str) -> None:
        self.iface = iface  # empty for the embedded bus
        self.devices: list[BusClient] = []
        # The way to a real bus, if there is one. It returns the frames that were not lost.
        self.transmit: Callable[[list[can.Message]], list[can.Message]] | None = None

    def connect(self, nodes: list[Node]) -> None:
        self.nodes = nodes
        self.rx_cache = RxCache(nodes)
        self.listeners = Listeners((*wanted[:3], node) for node in nodes for wanted in node.listens.wanted)
        self.has_node_to_node_traffic = any(
            listener is not node
            for node in nodes
            for address in node.sends.values()
            for listener in self.listeners.of(address)
        )
        self.crossing: deque[tuple[Node, can.Message]] = deque()
        self._senders: dict[int, Node | None] = {}

    def lost(self, frame: can.Message) -> None:
        """The way to the real bus has dropped this frame, so its node has not sent it after all."""
        address = address_of(frame)
        if address not in self._senders:
            senders = (node for node in self.nodes if address in map(address_of, node.transmitter.latest.values()))
            self._senders[address] = next(senders, None)
        if sender := self._senders[address]:
            sender.transmitter.frames_sent -= 1


@dataclass(eq=False, slots=True)
class _Station:
    node: Node
    bus: Bus
    index: int
    phase_us: int  # the node's power-on, on the network's clock
    planned_us: int = NEVER_US


def received_copy(frame: can.Message) -> can.Message:
    """In half the time of `copy`, and with data of its own."""
    made = can.Message(frame.timestamp, frame.arbitration_id, frame.is_extended_id, frame.is_remote_frame)
    made.is_error_frame, made.error_state_indicator = frame.is_error_frame, frame.error_state_indicator
    made.channel, made.is_fd, made.bitrate_switch = frame.channel, frame.is_fd, frame.bitrate_switch
    made.data += frame.data
    made.dlc = frame.dlc
    return made


def ifaces_of(nodes: Sequence[Node]) -> list[str]:
    return list(dict.fromkeys(node.config.iface or "" for node in nodes))


class Network:
    def __init__(self, nodes: Sequence[Node], live: bool = False) -> None:
        """A `live` one spreads its nodes' ticks, and hands over the frames that are due before it runs a tick."""
        self.now_us = 0
        self._observers: list[Observer] = []
        self._observes_ticks = False
        self.buses = {iface: Bus(iface) for iface in ifaces_of(nodes)}
        self._live = live
        self._scripts: list[tuple[int, int, Script]] = [(NEVER_US, -1, iter(()))]
        self._order = count()
        self._frames: dict[Bus, list[can.Message]] = {}
        self._events: list[tuple[Node, Event]] = []
        self._halted = False
        self.connect(nodes)

    def connect(self, nodes: Sequence[Node]) -> None:
        """Puts these on the buses, in place of any that were there. Their clocks start now."""
        self.nodes = list(nodes)
        for iface, bus in self.buses.items():
            bus.connect([node for node in nodes if (node.config.iface or "") == iface])
        self._stations, firsts = [], dict[object, int]()
        for index, node in enumerate(nodes):
            # Whole milliseconds, as frame offsets are, so that many nodes share each wake-up.
            first = firsts.setdefault(node.dc_bus or node, index)  # packs in parallel tick together
            stagger_us = first * (TICK_US // MS_US) // len(nodes) * MS_US if self._live else 0
            self._stations.append(_Station(node, self.buses[node.config.iface or ""], index, self.now_us + stagger_us))
        self._station_of = {station.node: station for station in self._stations}
        self._in_step = (
            self._live or len(firsts) < len(nodes) or any(bus.has_node_to_node_traffic for bus in self.buses.values())
        )
        self._due: list[tuple[int, bool, int]] = [(NEVER_US, False, 0)]

    @property
    def due_us(self) -> int:
        """Nothing happens before this time."""
        return min(self._due[0][0], self._scripts[0][0])

    def add_observer(self, observer: Observer) -> None:
        self._observers.append(observer)
        # Stopping after every tick slows a run down, so the network does it only for an observer that wants ticks.
        if type(observer).on_tick is not Observer.on_tick:
            self._observes_ticks = True

    def remove_observer(self, observer: Observer) -> None:
        self._observers.remove(observer)

    def bus_of(self, node: Node) -> Bus:
        return self._station_of[node].bus

    def phase_us(self, node: Node) -> int:
        """How far the node's clock is behind the network's."""
        return self._station_of[node].phase_us

    def power_on(self) -> None:
        for node in self.nodes:
            self.act(node, node.power_on)

    def start(self, script: Script) -> None:
        """It first runs in the next `advance`."""
        heappush(self._scripts, (self.now_us, next(self._order), script))

    def halt(self) -> None:
        """From a script, or a device that has heard something: ends this `advance` here."""
        self._halted = True

    def advance(self, until_us: int) -> None:
        """Scripts run up to and at `until_us`, and nodes up to just before it."""
        self._halted = False
        try:
            while not self._halted:
                wake_us, due_us = self._scripts[0][0], self._due[0][0]
                if wake_us <= due_us and wake_us <= until_us:
                    self._run_script()
                elif due_us < until_us:
                    self._run_node(min(wake_us, until_us))
                else:
                    self.now_us = max(self.now_us, until_us)
                    break
        finally:
            self.publish()

    def advance_by_instants(self, until_us: int) -> None:
        """The same, but each instant's frames are published at once, so that whoever hears them can `halt` it."""
        self._halted = False
        while not self._halted:
            due_us = self._due[0][0]
            if len(self._stations) > 1 or due_us >= until_us or self._scripts[0][0] <= due_us + 1:
                self.advance(min(until_us, self.due_us + 1))
            else:  # the usual case, by a shorter way
                self._run_node(due_us + 1)
                self.now_us = due_us + 1 if due_us >= self.now_us else self.now_us
                self.publish()
            if self.now_us >= until_us:
                return

    def act(self, node: Node, action: Callable[..., Result], *arguments: object) -> Result:
        """Does something to a node at this moment. What comes of it goes out with the next `publish`."""
        station = self._station_of[node]
        node.advance(self.now_us - station.phase_us)
        try:
            return action(*arguments)
        finally:
            self._collect(station)

    def deliver(self, bus: Bus, frame: can.Message, sender: BusClient | None = None) -> None:
        """A frame from outside goes to the bus's other devices and its nodes."""
        frame = self._received(frame, bus.nodes[0])
        self.publish()
        for device in bus.devices:
            if device is not sender:
                device.hear([frame])
        self._frames[bus] = [frame]
        bus.rx_cache.note(RxFrame(self.now_us, frame, None))
        for node in bus.listeners.of(address_of(frame)):
            self.act(node, node.receive, frame)

    def inject(self, node: Node, frame: can.Message) -> None:
        """A frame for one node alone. Observers see it, but the bus does not."""
        frame = self._received(frame, node)
        bus = self.bus_of(node)
        self._frames.setdefault(bus, []).append(frame)
        bus.rx_cache.note(RxFrame(self.now_us, frame, None), watched=False)
        self.act(node, node.receive, frame)

    def publish(self) -> None:
        """Hands what the nodes have sent and said to the buses and the observers."""
        if self._frames:
            self._publish_frames()
        if self._events:
            events, self._events = self._events, []
            for node, event in sorted(events, key=lambda pair: pair[1].time_us):
                for observer in self._observers:
                    observer.on_event(node, event)

    def _publish_frames(self) -> None:
        waiting, self._frames = self._frames, {}
        ran_ahead = len(self.nodes) > 1 and not self._in_step
        carried: list[can.Message] = []
        for bus, frames in waiting.items():
            if ran_ahead:
                frames.sort(key=attrgetter("timestamp"))
            for device in bus.devices:
                device.hear(list(filterfalse(_IS_RECEIVED, frames)))
            carried += bus.transmit(frames) if bus.transmit else frames
        if len(waiting) > 1:
            carried.sort(key=attrgetter("timestamp"))
        for observer in self._observers:
            observer.on_frames(carried)

    def _received(self, frame: can.Message, node: Node) -> can.Message:
        frame = received_copy(frame)
        frame.timestamp, frame.channel = self.now_us / SECOND_US, node.transmitter.channel
        return frame

    def _run_script(self) -> None:
        wake_us, order, script = heappop(self._scripts)
        self.now_us = max(self.now_us, wake_us)
        if (next_us := next(script, None)) is not None:
            heappush(self._scripts, (next_us, order, script))

    def _run_node(self, horizon_us: int) -> None:
        """A node that no other listens to runs ahead to the horizon, which is most of `simulate`'s speed."""
        due_us, is_tick, index = heappop(self._due)
        station = self._stations[index]
        if due_us != station.planned_us:
            return  # its plan has changed since
        node, phase_us, station.planned_us = station.node, station.phase_us, NEVER_US
        if is_tick and self._live:
            self.publish()
        if self._in_step:
            self.now_us = max(self.now_us, due_us)
            horizon_us = due_us + 1
        elif self._observes_ticks:
            horizon_us = due_us + 1 if is_tick else min(horizon_us, node.tick_due_us)
        node.advance(horizon_us - phase_us)
        self._collect(station)
        if is_tick and self._observes_ticks:
            for observer in self._observers:
                observer.on_tick(node, due_us - phase_us)

    def _collect(self, station: _Station) -> None:
        node, bus = station.node, station.bus
        if frames := node.transmitter.outbox:
            node.transmitter.outbox = []
            self._frames.setdefault(bus, []).extend(frames)
            if station.phase_us:
                for frame in frames:
                    frame.timestamp = (to_us(frame.timestamp) + station.phase_us) / SECOND_US
            if node in bus.rx_cache.overheard or (bus.rx_cache.watchers and len(bus.nodes) > 1):
                for frame in frames:
                    bus.rx_cache.note(RxFrame(to_us(frame.timestamp), frame, node))
            if bus.has_node_to_node_traffic:
                self._send_across(bus, node, frames)
        if node.events.fresh:
            self._events += [(node, event) for event in node.events.fresh]
            node.events.fresh.clear()
        due_us = node.due_us + station.phase_us
        if due_us < station.planned_us:
            station.planned_us = due_us
            heappush(self._due, (due_us, node.due_us == node.tick_due_us, station.index))

    def _send_across(self, bus: Bus, sender: Node, frames: list[can.Message]) -> None:
        for frame in frames:
            listeners = bus.listeners.of(address_of(frame))
            if any(node is not sender for node in listeners) and len(bus.crossing) < MAX_CROSSING:
                if not bus.crossing:
                    self.start(self._cross(bus))
                bus.crossing.append((sender, frame))

    def _cross(self, bus: Bus) -> Script:
        crossing = bus.crossing
        while crossing:
            yield self.now_us + CROSSING_US
            if crossing is not bus.crossing:
                return  # its nodes have been replaced
            sender, frame = crossing[0]
            for node in bus.listeners.of(address_of(frame)):
                if node is not sender:
                    self.act(node, node.receive, frame)
            crossing.popleft()

"""Runs nodes and scripts in order of time, and routes every frame between nodes, bus clients and CAN interfaces.

Theory of operation
-------------------

The network is a discrete-event scheduler. Like a node, it does no I/O and has no clock. `simulate`, the daemon and
the Python API each call `advance` with their own time.

Work waits in two heaps. One holds the time at which each node is next due, to send a frame or to run a tick. The
other holds the scripts. A script is a generator, such as a running scenario, that does something and then yields the
time at which it wants to continue. At one instant, scripts run first, so that a scenario's step shows in the tick of
that instant. Frames come second and ticks last, so that one node's tick never delays another node's frame.

Each node has its own clock, which starts at 0 when the node is connected. The node's *phase* is the network's time
at that moment. In real time the phases are spread over one tick, so that the nodes do not all compute at once.

In *lockstep*, a node runs one instant and then the heaps decide what is next. If no node can affect another, a node
instead *runs ahead* until the next script is due, which gives `simulate` most of its speed. The frames of the nodes
are then sorted by time before anyone sees them.

    node.transmitter.outbox --_collect--> pending frames --publish--> bus clients, CAN interface, observers
                                  `-----> node-to-node queue -------> node.receive of the other nodes
    bus client or CAN interface --deliver--> the other bus clients, node.receive, pending frames
    a scenario's third node ---inject--> bus clients, CAN interface, node.receive, pending frames

Code outside the network changes a running node only through `act`. That method brings the node up to the present
time first, and afterwards collects the node's frames, its events and its new due time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count, filterfalse
from operator import attrgetter
from typing import Final, TypeVar

import can

from bmsnode.events import Event
from bmsnode.protocols.address import address_of
from bmsnode.protocols.frame_copy import received_copy
from bmsnode.sim.bus import Bus, BusClient, iface_of, ifaces_of
from bmsnode.sim.node import Node
from bmsnode.sim.observer import Observer
from bmsnode.sim.rx_cache import RxFrame
from bmsnode.sim.second_bus import SecondBus
from bmsnode.ticks import MS_US, NEVER_US, SECOND_US, TICK_US, to_us

# Frames pass between nodes one at a time, and each takes this long. So nodes that answer each other cannot stop time.
NODE_TO_NODE_DELAY_US = 250
# Frames beyond this number are lost, as they are when a CAN controller's transmit queue is full.
MAX_NODE_TO_NODE_FRAMES = 1000
# In real time, each phase is a multiple of this. Many nodes then tick in groups, which takes less CPU.
PHASE_STEP_US = 5 * MS_US

Result = TypeVar("Result")
Script = Iterator[int]

# The entries of the heaps are plain tuples, for speed. Each starts with the time at which it is due.
_DueNode = tuple[int, bool, int]  # the time, whether the work is a tick, and the index of the node
_DueScript = tuple[int, int, Script]  # the time, the order in which the script was started, and the script
_TIME: Final = 0
_IS_RECEIVED = attrgetter("is_rx")
_TIMESTAMP = attrgetter("timestamp")


@dataclass(eq=False, slots=True)
class _Station:
    """The network's record of one node."""

    node: Node
    bus: Bus
    index: int
    # The network's time at which the node's clock was 0.
    phase_us: int
    # The time of the node's valid entry in the heap. An entry with any other time is out of date.
    scheduled_us: int = NEVER_US


class Network:
    """All the nodes of one run, on their buses. The module's docstring explains how the network works."""

    def __init__(self, nodes: Sequence[Node], live: bool = False) -> None:
        """Connect the nodes to their buses. Pass `live=True` if a real-time clock will drive the network."""
        self.now_us = 0
        self.buses = {iface: Bus(iface) for iface in ifaces_of(nodes)}
        # A gateway's second bus has no node, and is not among `buses`.
        self.second_bus: SecondBus | None = None
        if nodes[0].forwarded:
            self.second_bus = SecondBus(nodes[0])
        self._live = live
        self._halted = False
        self._observers: list[Observer] = []
        self._observes_ticks = False
        # Each heap holds one entry that is never due, so that the heap is never empty.
        self._due_scripts: list[_DueScript] = [(NEVER_US, -1, iter(()))]
        self._script_order = count()
        # These frames and events wait for the next `publish`.
        self._pending_frames: dict[Bus, list[can.Message]] = {}
        self._pending_events: list[tuple[Node, Event]] = []
        self.connect(nodes)

    def connect(self, nodes: Sequence[Node]) -> None:
        """Put these nodes on the buses, in place of any earlier nodes, and start their clocks."""
        self.nodes = list(nodes)
        for iface, bus in self.buses.items():
            bus.connect([node for node in nodes if iface_of(node) == iface])
        if self.second_bus:
            self.second_bus.follow(nodes[0])

        self._stations: list[_Station] = []
        first_on_dc_bus: dict[object, int] = {}
        for index, node in enumerate(nodes):
            # Packs in parallel must tick together, so they all take the phase of the first pack.
            slot = first_on_dc_bus.setdefault(node.dc_bus or node, index)
            phase_us = self.now_us
            if self._live:
                stagger_steps = slot * (TICK_US // PHASE_STEP_US) // len(nodes)
                phase_us += stagger_steps * PHASE_STEP_US
            node.phase_us = phase_us
            self._stations.append(_Station(node, self.buses[iface_of(node)], index, phase_us))
        self._station_of = {station.node: station for station in self._stations}
        self._due_nodes: list[_DueNode] = [(NEVER_US, False, 0)]

        packs_share_dc_bus = len(first_on_dc_bus) < len(nodes)
        nodes_exchange_frames = any(bus.has_node_to_node_traffic for bus in self.buses.values())
        # A node may run ahead of the others only if nothing that it does can affect them.
        self._lockstep = self._live or packs_share_dc_bus or nodes_exchange_frames

    @property
    def all_buses(self) -> list[Bus]:
        """Return the buses of the nodes, and then the second bus if there is one."""
        if self.second_bus:
            return [*self.buses.values(), self.second_bus]
        return list(self.buses.values())

    @property
    def due_us(self) -> int:
        """Return the earliest time at which a node or a script may have something to do."""
        return min(self._due_nodes[0][_TIME], self._due_scripts[0][_TIME])

    @property
    def idle_before_us(self) -> int:
        """Return the earliest time for which `advance` may have something to do. It runs no node at that very time."""
        return min(self._due_nodes[0][_TIME] + 1, self._due_scripts[0][_TIME])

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
        """Return how far the node's clock is behind the network's clock."""
        return self._station_of[node].phase_us

    def power_on(self) -> None:
        for node in self.nodes:
            self.act(node, node.power_on)
        if self.second_bus:
            for script in self.second_bus.inverter_scripts(self.now_us, self.inject):
                self.start(script)

    def start(self, script: Script) -> None:
        """Schedule a script for the present time. The script first runs in the next `advance`."""
        heappush(self._due_scripts, (self.now_us, next(self._script_order), script))

    def halt(self) -> None:
        """End the running `advance` early. A script calls this, or a bus client that has received a frame."""
        self._halted = True

    def advance(self, until_us: int) -> None:
        """Run the scripts that are due up to and at `until_us`, and the nodes up to just before that time."""
        self._halted = False
        try:
            while not self._halted:
                script_due_us = self._due_scripts[0][_TIME]
                node_due_us = self._due_nodes[0][_TIME]
                if script_due_us <= node_due_us and script_due_us <= until_us:
                    self._run_next_script()
                elif node_due_us < until_us:
                    self._run_next_node(min(script_due_us, until_us))
                else:
                    self.now_us = max(self.now_us, until_us)
                    break
        finally:
            self.publish()

    def advance_by_instants(self, until_us: int) -> None:
        """Advance as `advance` does, but publish after every instant, so that a bus client can `halt` at a frame."""
        self._halted = False
        while not self._halted:
            node_due_us = self._due_nodes[0][_TIME]
            next_instant_us = node_due_us + 1
            script_comes_first = self._due_scripts[0][_TIME] <= next_instant_us
            if len(self._stations) > 1 or node_due_us >= until_us or script_comes_first:
                self.advance(min(until_us, self.due_us + 1))
            else:
                # This is a fast path for the usual case, in which only a single node is due.
                self._run_next_node(next_instant_us)
                if next_instant_us > self.now_us:
                    self.now_us = next_instant_us
                self.publish()
            if self.now_us >= until_us:
                return

    def act(self, node: Node, action: Callable[..., Result], *arguments: object) -> Result:
        """Bring the node up to the present time, and return the result of an action that changes the node.

        The frames and events that the action causes go out with the next `publish`.
        """
        station = self._station_of[node]
        node.advance(self.now_us - station.phase_us)
        try:
            return action(*arguments)
        finally:
            self._collect(station)

    def deliver(self, bus: Bus, frame: can.Message, sender: BusClient | None = None) -> None:
        """Pass a frame from a bus client or a CAN interface to the other clients and to the nodes of the bus."""
        frame = self._stamp_as_received(frame, bus)
        self.publish()  # The frames that were sent earlier must arrive first.
        for client in bus.clients:
            if client is not sender:
                client.receive_frames([frame])
        self._pending_frames[bus] = [frame]
        bus.rx_cache.store(RxFrame(self.now_us, frame, None))
        if isinstance(bus, SecondBus):
            self.act(bus.battery, bus.forwarded.receive, frame)
        for node in bus.listeners.of(address_of(frame)):
            self.act(node, node.receive, frame)

    def inject(self, bus: Bus, frame: can.Message) -> None:
        """Put a frame on the bus as a third node would. The frame is not cached, so it never counts as the DUT's."""
        frame = self._stamp_as_received(frame, bus)
        self.publish()  # The frames that were sent earlier must arrive first.
        if bus.transmit_injected and not bus.transmit_injected(frame):
            return
        for client in bus.clients:
            client.receive_frames([frame])
        self._pending_frames[bus] = [frame]
        for node in bus.listeners.of(address_of(frame)):
            self.act(node, node.receive, frame)

    def send_to_node(self, node: Node, frame: can.Message) -> None:
        """Pass a frame to one node alone. The observers see the frame, but it does not appear on the bus."""
        bus = self.bus_of(node)
        frame = self._stamp_as_received(frame, bus)
        self._pending_frames.setdefault(bus, []).append(frame)
        bus.rx_cache.store(RxFrame(self.now_us, frame, None), watched=False)
        self.act(node, node.receive, frame)

    def publish(self) -> None:
        """Pass the pending frames to the buses and the observers, and the pending events to the observers."""
        if self._pending_frames:
            self._publish_frames()
        if self._pending_events:
            events = self._pending_events
            self._pending_events = []
            for node, event in sorted(events, key=_time_of_event):
                for observer in self._observers:
                    observer.on_event(node, event)

    def _publish_frames(self) -> None:
        """Pass the pending frames to the bus clients, to the CAN interfaces and then to the observers."""
        frames_by_bus = self._pending_frames
        self._pending_frames = {}
        nodes_ran_ahead = len(self.nodes) > 1 and not self._lockstep
        observed: list[can.Message] = []
        for bus, frames in frames_by_bus.items():
            if nodes_ran_ahead:
                frames.sort(key=_TIMESTAMP)
            for client in bus.clients:
                # Clients get only the nodes' frames here, because `deliver` has already passed on the others.
                client.receive_frames(list(filterfalse(_IS_RECEIVED, frames)))
            if bus.transmit:
                observed += bus.transmit(frames)
            else:
                observed += frames
        if len(frames_by_bus) > 1:
            observed.sort(key=_TIMESTAMP)
        for observer in self._observers:
            observer.on_frames(observed)

    def _stamp_as_received(self, frame: can.Message, bus: Bus) -> can.Message:
        """Return a copy of the frame with the present time and the bus's channel."""
        frame = received_copy(frame)
        frame.timestamp = self.now_us / SECOND_US
        frame.channel = bus.channel
        return frame

    def _run_next_script(self) -> None:
        """Run the script that is due first until it yields, and schedule it again unless it has ended."""
        due_us, order, script = heappop(self._due_scripts)
        self.now_us = max(self.now_us, due_us)
        next_due_us = next(script, None)
        if next_due_us is not None:
            heappush(self._due_scripts, (next_due_us, order, script))

    def _run_next_node(self, horizon_us: int) -> None:
        """Run the node that is due first, for one instant in lockstep, or else up to just before the horizon."""
        due_us, is_tick, index = heappop(self._due_nodes)
        station = self._stations[index]
        if due_us != station.scheduled_us:
            return  # The node has been rescheduled since this entry was made.
        station.scheduled_us = NEVER_US
        node = station.node
        phase_us = station.phase_us
        if is_tick and self._live:
            self.publish()  # A tick takes real time to compute, and the pending frames must not wait for it.

        if self._lockstep:
            if due_us > self.now_us:
                self.now_us = due_us
            horizon_us = due_us + 1
        elif self._observes_ticks and is_tick:
            horizon_us = due_us + 1
        elif self._observes_ticks:
            horizon_us = min(horizon_us, node.tick_due_us)
        node.advance(horizon_us - phase_us)
        self._collect(station)

        if is_tick and self._observes_ticks:
            for observer in self._observers:
                observer.on_tick(node, due_us - phase_us)

    def _collect(self, station: _Station) -> None:
        """Take the node's new frames and events, and schedule the node if it is due earlier than the heap says."""
        node = station.node
        frames = node.transmitter.outbox
        if frames:
            bus = station.bus
            node.transmitter.outbox = []
            if node.decoder:
                for frame in frames:
                    node.decoder.feed(frame, to_us(frame.timestamp))
            self._pending_frames.setdefault(bus, []).extend(frames)
            if station.phase_us:
                for frame in frames:
                    frame.timestamp = (to_us(frame.timestamp) + station.phase_us) / SECOND_US
            # A node's frames are cached only if a scenario could look for them on behalf of another node.
            rx_cache = bus.rx_cache
            if node in rx_cache.monitored_nodes or (rx_cache.watchers and len(bus.nodes) > 1):
                for frame in frames:
                    rx_cache.store(RxFrame(to_us(frame.timestamp), frame, node))
            if bus.has_node_to_node_traffic:
                self._queue_for_other_nodes(bus, node, frames)

        if node.events.pending:
            self._pending_events += [(node, event) for event in node.events.pending]
            node.events.pending.clear()

        due_us = node.due_us + station.phase_us
        if due_us < station.scheduled_us:
            station.scheduled_us = due_us
            is_tick = node.due_us == node.tick_due_us
            heappush(self._due_nodes, (due_us, is_tick, station.index))

    def _queue_for_other_nodes(self, bus: Bus, sender: Node, frames: list[can.Message]) -> None:
        """Put each frame that another node listens to into the node-to-node queue of the bus."""
        queue = bus.node_to_node_queue
        for frame in frames:
            listeners = bus.listeners.of(address_of(frame))
            another_node_listens = any(node is not sender for node in listeners)
            if another_node_listens and len(queue) < MAX_NODE_TO_NODE_FRAMES:
                if not queue:
                    self.start(self._drain_node_to_node_queue(bus))
                queue.append((sender, frame))

    def _drain_node_to_node_queue(self, bus: Bus) -> Script:
        """Pass the queued frames to the nodes that listen to them, one at a time, until the queue is empty."""
        queue = bus.node_to_node_queue
        while queue:
            yield self.now_us + NODE_TO_NODE_DELAY_US
            if queue is not bus.node_to_node_queue:
                return  # The nodes of the bus have been replaced.
            # The frame stays in the queue during its delivery, so that a reply does not start a second script.
            sender, frame = queue[0]
            for node in bus.listeners.of(address_of(frame)):
                if node is not sender:
                    self.act(node, node.receive, frame)
            queue.popleft()


def _time_of_event(node_and_event: tuple[Node, Event]) -> int:
    _, event = node_and_event
    return event.time_us

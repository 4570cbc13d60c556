"""One CAN bus of the network, with the nodes and the clients that are connected to it."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol

import can

from bmsnode.protocols.address import Listeners, address_of
from bmsnode.protocols.frame_rules import describe_illegal
from bmsnode.sim.config import NodeConfig
from bmsnode.sim.node import Node
from bmsnode.sim.rx_cache import RxCache


class BusClient(Protocol):
    """A participant on a bus that is not a node, such as a socketcand client or a python-can bus of the Python API."""

    def receive_frames(self, frames: Sequence[can.Message]) -> None:
        """Receive frames that a node or another client has sent."""


class Bus:
    """A record of who is connected to one CAN bus. The network reads this record to route each frame."""

    channel: str  # Frames carry this name in logs, and a program opens the bus by this name.
    config: NodeConfig  # This holds the bit rates.
    carries_fd: bool

    def __init__(self, iface: str) -> None:
        # The name of the CAN interface. The built-in bus has an empty name.
        self.iface = iface
        self.clients: list[BusClient] = []
        # This describes the first illegal frame that a client has tried to send. Such a frame fails the test.
        self.illegal_frame = ""
        # A CAN interface sets this function when it opens. The function sends frames on the real bus, and returns
        # the frames that were not lost.
        self.transmit: Callable[[list[can.Message]], list[can.Message]] | None = None
        # This does the same for one frame of the step `inject`, and returns whether the frame was not lost.
        self.transmit_injected: Callable[[can.Message], bool] | None = None

    def connect(self, nodes: list[Node]) -> None:
        """Put these nodes on the bus, in place of any earlier nodes. The clients stay connected."""
        self.nodes = nodes
        if nodes:
            self.channel = nodes[0].transmitter.channel
            self.config = nodes[0].config  # The nodes of a bus agree on its bit rates.
            self.carries_fd = any(node.spec.sends_fd for node in nodes)
        self.rx_cache = RxCache(nodes)
        # This index finds the nodes that listen to an address.
        self.listeners = Listeners(
            (address, mask, id_offset, node) for node in nodes for address, mask, id_offset, _ in node.listens.wanted
        )
        self.has_node_to_node_traffic = any(self._is_received_by_another_node(node) for node in nodes)
        # Each entry is a sender and its frame, which is on its way to the other nodes.
        self.node_to_node_queue: deque[tuple[Node, can.Message]] = deque()
        # The results of `_find_sender` are kept, because an interface that is down loses every frame.
        self._senders_by_address: dict[int, Node | None] = {}

    def on_illegal_frame(self, frame: can.Message) -> None:
        """Take note of an illegal frame, which the caller has dropped."""
        self.note_illegal_frame(describe_illegal(frame))

    def note_illegal_frame(self, description: str) -> None:
        """Keep the description of an illegal frame, if that frame is the first."""
        if not self.illegal_frame:
            self.illegal_frame = description

    def on_frame_lost(self, frame: can.Message) -> None:
        """Take a frame that the CAN interface has dropped out of its node's count of sent frames."""
        address = address_of(frame)
        if address not in self._senders_by_address:
            self._senders_by_address[address] = self._find_sender(address)
        sender = self._senders_by_address[address]
        if sender is not None:
            sender.transmitter.frames_sent -= 1

    def _find_sender(self, address: int) -> Node | None:
        """Return the first node that has sent a frame with this address."""
        for node in self.nodes:
            if address in map(address_of, node.transmitter.latest.values()):
                return node
        return None

    def _is_received_by_another_node(self, sender: Node) -> bool:
        """Return whether another node on the bus listens to any message that this node sends."""
        for address in sender.sends.values():
            if any(listener is not sender for listener in self.listeners.of(address)):
                return True
        return False


def iface_of(node: Node) -> str:
    """Return the name of the node's CAN interface, which is empty for the built-in bus."""
    return node.config.iface or ""


def ifaces_of(nodes: Sequence[Node]) -> list[str]:
    """Return the name of each CAN interface that the nodes use, in the order of first use."""
    return list(dict.fromkeys(iface_of(node) for node in nodes))

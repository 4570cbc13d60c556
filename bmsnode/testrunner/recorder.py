"""Records the events, currents and frames of an attempt for the reports, in a bounded amount of memory."""

from collections import deque

from bmsnode.events import Event
from bmsnode.output.envelope import Envelope
from bmsnode.scenario.evidence import explain_frame
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node
from bmsnode.sim.observer import Observer
from bmsnode.testrunner.result import NodeEvent, TestResult
from bmsnode.ticks import SECOND_US

MAX_EVENTS = 200
MAX_CHART_POINTS = 800
MAX_CHARTED_NODES = 6
MAX_FRAMES = 40


class Recorder(Observer):
    """Keeps the last events of all nodes, and the currents of the first few nodes."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._events: deque[NodeEvent] = deque(maxlen=MAX_EVENTS)
        self._dut_delivered_current = False
        self._currents = {node: Envelope(MAX_CHART_POINTS) for node in network.nodes[:MAX_CHARTED_NODES]}

    def on_event(self, node: Node, event: Event) -> None:
        self._events.append(NodeEvent(node.name, event))

    def on_tick(self, node: Node, time_us: int) -> None:
        asked_a = node.pack.would_flow_a(charge_fet=True, discharge_fet=True)
        if node.current_report.count and abs(asked_a) > node.config.device.tolerance_a:
            self._dut_delivered_current = True
        currents = self._currents.get(node)
        if currents is None:
            return
        # result.py names the positions in this sample.
        sample = [
            time_us / SECOND_US,
            asked_a,
            node.pack.string.current_a,
            node.readings.charge_limit_a,
            -node.readings.discharge_limit_a,
        ]
        currents.add(sample)

    def store_in(self, result: TestResult) -> None:
        """Put the recordings into the result, in place of the recordings of an earlier attempt."""
        result.battery_s = self._network.now_us / SECOND_US
        result.dut_delivered_current = self._dut_delivered_current
        result.events = list(self._events)
        result.currents = {node.name: currents for node, currents in self._currents.items() if currents.buckets}
        result.frames = self._describe_latest_frames()

    def _describe_latest_frames(self) -> list[str]:
        lines = []
        for node in self._currents:
            for (message_name, _), frame in node.transmitter.latest.items():
                lines.append(explain_frame(frame, node.database.get(message_name)))
        return sorted(lines)[:MAX_FRAMES]

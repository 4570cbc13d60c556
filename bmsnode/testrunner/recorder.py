"""Records the events, currents, voltages and frames of an attempt for the reports, in a bounded amount of memory."""

import math
from collections import deque

from bmsnode.events import Event
from bmsnode.output.envelope import Envelope
from bmsnode.protocols.decoder import ReadingsDecoder
from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node
from bmsnode.sim.observer import Observer
from bmsnode.testrunner.last_frames import describe_last_frames
from bmsnode.testrunner.result import MISSING, ChartSample, NodeEvent, TestResult
from bmsnode.ticks import SECOND_US

MAX_EVENTS = 200
MAX_CHART_POINTS = 800
MAX_CHARTED_NODES = 6
MAX_FRAMES = 40


class Recorder(Observer):
    """Keeps the last events of all nodes, and the samples for the charts of the first few nodes."""

    def __init__(self, network: Network, executor: ScenarioExecutor) -> None:
        self._network = network
        self._monitors = {node: executor.rule_monitor(node) for node in network.nodes}
        self._output_monitors = executor.output_monitors()
        self._events: deque[NodeEvent] = deque(maxlen=MAX_EVENTS)
        self._dut_delivered_current = False
        self._samples = {node: Envelope(MAX_CHART_POINTS) for node in network.nodes[:MAX_CHARTED_NODES]}
        # A decoder follows the frames from its first use on, which must come before power-on.
        self._decoders = {node: node.sent for node in self._samples}

    def on_event(self, node: Node, event: Event) -> None:
        self._events.append(NodeEvent(node.name, event))

    def on_tick(self, node: Node, time_us: int) -> None:
        asked_a = node.pack.would_flow_a(charge_fet=True, discharge_fet=True)
        if node.current_report.count and abs(asked_a) > node.config.device.tolerance_a:
            self._dut_delivered_current = True
        if node in self._samples:
            self._samples[node].add(list(self._sample(node, time_us, asked_a)))

    def store_in(self, result: TestResult) -> None:
        """Put the recordings into the result, in place of the recordings of an earlier attempt."""
        result.battery_s = self._network.now_us / SECOND_US
        result.dut_delivered_current = self._dut_delivered_current
        result.events = list(self._events)
        result.samples = {node.name: samples for node, samples in self._samples.items() if samples.buckets}
        result.frames = sorted(line for node in self._samples for line in describe_last_frames(node))[:MAX_FRAMES]
        result.measurements = []
        for monitor in filter(None, self._monitors.values()):
            result.measurements += monitor.measurements
        for output_monitor in self._output_monitors:
            result.measurements += output_monitor.measurements
        result.output_coverage = [output_monitor.findings() for output_monitor in self._output_monitors]
        result.has_rules = any(self._monitors.values())

    def _sample(self, node: Node, time_us: int, asked_a: float) -> ChartSample:
        flowing_a = node.pack.string.current_a
        if not node.current_report.count:
            asked_a = MISSING
        elif node.current_report.is_stale(time_us):
            # The simulated pack goes on at 0 A, but nobody knows what the DUT does.
            asked_a = MISSING
            flowing_a = MISSING

        lowest_allowed_a = -math.inf
        highest_allowed_a = math.inf
        monitor = self._monitors[node]
        if monitor:
            lowest_allowed_a, highest_allowed_a = monitor.allowed_range_a()

        setpoint_v = node.pack.ceiling_v
        if setpoint_v is None:
            setpoint_v = MISSING
        decoder = self._decoders[node]
        return ChartSample(
            time_s=time_us / SECOND_US,
            asked_a=asked_a,
            flowing_a=flowing_a,
            lowest_allowed_a=lowest_allowed_a,
            highest_allowed_a=highest_allowed_a,
            charge_limit_a=_sent(decoder, "charge_limit_a", time_us),
            discharge_limit_a=_sent(decoder, "discharge_limit_a", time_us, sign=-1),
            pack_v=sum(node.pack.string.voltages_v),
            charge_limit_v=_sent(decoder, "charge_limit_v", time_us),
            discharge_limit_v=_sent(decoder, "discharge_limit_v", time_us),
            setpoint_v=setpoint_v,
        )


def _sent(decoder: ReadingsDecoder, reading: str, time_us: int, sign: int = 1) -> float:
    """Return a reading as the battery's frames last gave it, or MISSING if no frame has given it."""
    sent = decoder.latest(reading, time_us)
    if sent is None:
        return MISSING
    return sign * float(sent.value)

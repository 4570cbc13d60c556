"""Works out, on each tick, what each output of the device under test (DUT) may show.

The decoder knows what the frames have carried. The node adds what the frames alone do not show: which fault the
battery means by a shared alarm, what it would answer if it were polled, and whether its frames are being disturbed.
"""

from collections.abc import Callable, Iterable
from functools import cache
from operator import attrgetter
from typing import NamedTuple

from bmsnode.firmware.readings import Readings
from bmsnode.protocols.address import address_of
from bmsnode.protocols.decoder import SentValue, Span
from bmsnode.rules.comparison import Expected
from bmsnode.scenario.context import StepContext
from bmsnode.scenario.inject import Inject
from bmsnode.sim.node import Node
from bmsnode.sim.output_names import ONLINE, is_alarm, is_free
from bmsnode.ticks import SECOND_US, TICK_US, to_us

# Each protocol and each program numbers the states and the faults in its own way.
_ENUMERATIONS = ("state", "fault_code")
_EVENT_TRIGGERS = ("fault", "once", "change")
# A DUT may time out when a frame has been missing for this many of its periods.
_OVERDUE_PERIODS = 1.5
# The battery sends a change within this many periods. The end of an alarm may show only as a missing message.
_TELLING_PERIODS = 6
_NOTHING_SENT = Expected(is_absent=True)
_EITHER = Expected(lowest=0, highest=1)


def why_untestable(node: Node, name: str) -> str:
    """Return why an output cannot be compared with the frames, or an empty string if it can."""
    if name in _ENUMERATIONS:
        return "each program numbers them in its own way"
    if name == ONLINE or name in node.sent.carriers:
        return ""
    if is_free(name):
        return "they are not readings"
    return f"protocol {node.spec.protocol.name} does not carry them"


def reading_in(readings: Readings, name: str) -> float:
    """Return the value of a reading that has a full name, such as `cell_v[3]` or `fault.isolation`."""
    return float(_getter_of(name)(readings))


@cache
def _getter_of(name: str) -> Callable[[Readings], float]:
    """Return the function that takes the reading with this full name from the readings."""
    field, _, number = name.removesuffix("]").partition("[")
    if number:
        return lambda readings: getattr(readings, field)[int(number)]
    return attrgetter(name)


class _Link(NamedTuple):
    """The state of the battery's frames as a whole."""

    silent_since_us: int | None = None  # The battery's next frame has been due since this time.
    is_silent: bool = False  # That was so long ago that a DUT may have timed out.
    is_impaired: bool = False  # An input loses, delays or damages frames.
    is_overdue: bool = False  # Because of that input, a DUT may have timed out on some message.
    is_disturbed: bool = False  # The frames are impaired, or another node uses the battery's IDs.


class FollowedReading:
    """Follows one carried reading of one node.

    Attributes:
        is_polled: The battery sends the reading only when the DUT asks for it.
        period_us: The period of the slowest message that carries the reading, or 0 if none has a period.
        span: The range and the resolution of a number, or None for a flag.
        sent: The reading as the frames last gave it.
        extra_hold_us: The time beyond `react_s` for which the DUT may keep the alarm after it has ended.
    """

    def __init__(self, node: Node, name: str) -> None:
        carriers = node.sent.carriers[name]
        event_messages = [message.name for message in node.spec.outgoing if message.trigger in _EVENT_TRIGGERS]
        periods_us = {carrier.period_us for carrier in carriers if carrier.period_us}
        self.name = name
        self.is_polled = not periods_us and not any(carrier.message in event_messages for carrier in carriers)
        self.period_us = max(periods_us, default=0)
        self.span: Span | None = node.sent.span(name)
        self.sent: SentValue | None = None
        # The decoder may take a change from one message, while the DUT waits for another.
        self.extra_delay_us = 0
        if len(carriers) > 1:
            self.extra_delay_us = self.period_us
        # If no frame says that an alarm has ended, the DUT can only find that out with its time-out.
        self.extra_hold_us = 0
        if is_alarm(name) and node.sent.ends_by_absence(name):
            dut = node.config.device
            self.extra_hold_us = to_us(max(0, dut.lost_s - dut.react_s))

        self._node = node
        self._is_alarm = is_alarm(name)
        self._source = node.sent.source_of(name)
        self._decoded_traffic: object = None  # Decoding is slow, and is needed only after a new frame.
        self._meant = 0.0  # The battery would send this value in its next frame.
        self._content: object = None  # The next frame's value depends on this.
        self._content_since_us = node.now_us

    def expected(self, link: _Link) -> Expected:
        """Return what the DUT may show for the reading at this tick."""
        self._refresh()
        if self.is_polled and not self._was_sent_since_change():
            expected = self._answer_to_a_poll()
        else:
            expected = self._as_sent()
        if expected.is_absent:
            return expected

        may_have_timed_out = link.is_overdue or (self.span is not None and self._is_overdue())
        if self.is_polled and link.is_impaired:
            may_have_timed_out = True
        if not (link.is_silent or link.is_disturbed or may_have_timed_out):
            return expected

        # A DUT may use a part of a message that the decoder has dropped, or limit a value that is impossible.
        values = [expected.lowest, expected.highest]
        if link.is_impaired:
            values.append(self._meant)
        if link.is_impaired and self.sent:
            values.append(float(self.sent.value))
        return expected._replace(
            lowest=min(values),
            highest=max(values),
            is_absent=link.is_silent or (may_have_timed_out and self.span is None),
            is_overdue=may_have_timed_out,
            is_disturbed=link.is_disturbed,
        )

    def is_on_its_way(self, waiting_since_us: int) -> bool:
        """Return whether the frames may yet show a change that was made before `waiting_since_us`."""
        longest_us = _TELLING_PERIODS * self.period_us + SECOND_US
        if self.is_polled:
            longest_us += to_us(self._node.config.device.react_s)
        if self._node.now_us >= waiting_since_us + longest_us:
            return False
        if self.sent and abs(self.sent.value - self._meant) <= self.sent.resolution:
            return False
        # An alarm can start a message of its own, which takes a tick longer than the other frames.
        carried_us = self._carried_us()
        return carried_us is None or carried_us <= self._content_since_us + TICK_US

    def _refresh(self) -> None:
        node = self._node
        readings = node.reported_readings
        traffic = (node.transmitter.frames_sent, node.sent.last_frame_us)
        if traffic != self._decoded_traffic:
            self._decoded_traffic = traffic
            self.sent = node.sent.latest(self.name, node.now_us)
        self._meant = reading_in(readings, self._source)
        content: object = self._meant
        if self._is_alarm:
            content = (readings.fault, readings.warning)
        if content != self._content:
            self._content = content
            self._content_since_us = node.now_us

    def _was_sent_since_change(self) -> bool:
        carried_us = self._carried_us()
        return carried_us is not None and carried_us >= self._content_since_us

    def _carried_us(self) -> int | None:
        """Return the time of the last frame that carried the reading, even if that frame gave no value."""
        if self.sent:
            return self.sent.time_us
        return self._node.sent.last_carried_us(self.name, self._node.now_us)

    def _is_overdue(self) -> bool:
        return self.sent is not None and _is_late(self._node, self.sent.time_us, self.period_us)

    def _as_sent(self) -> Expected:
        if self.sent is None:
            return _NOTHING_SENT
        value = float(self.sent.value)
        if self.span:
            return Expected(value, value, value, max(self.span.coarsest_step, self.sent.resolution))
        if self._is_alarm and value and not self._meant:
            return _EITHER  # The alarm may stand for another fault.
        return Expected(value, value, value)

    def _answer_to_a_poll(self) -> Expected:
        """Return what the battery would answer. Otherwise a DUT could pass every test by never asking."""
        if self.span is None:
            readings = self._node.reported_readings
            may_be_shared = self._is_alarm and not self._meant and (readings.faulted or readings.warned)
            # The DUT has no reason to raise a shared alarm before an answer has carried it.
            was_clear = self.sent is not None and not self.sent.value
            if may_be_shared and not was_clear:
                return _EITHER
            return Expected(self._meant, self._meant, self._meant)
        if self.sent and abs(self.sent.value - self._meant) <= self.sent.resolution / 2:
            return self._as_sent()
        step = self.span.coarsest_step
        value = min(max(self._meant, self.span.lowest), self.span.highest)
        # The answer will be rounded, and a signal with a wider range may go further.
        return Expected(value, min(value, self._meant) - step / 2, max(value, self._meant) + step / 2, step)


class ExpectedOutputs:
    """Follows the readings that the DUT's outputs are named after, and whether the battery is there."""

    def __init__(self, context: StepContext, names: Iterable[str]) -> None:
        """Each name is `online`, or a reading that the protocol carries."""
        node = context.node
        self.readings = {name: FollowedReading(node, name) for name in names if name != ONLINE}
        self.link = _Link()
        self._context = context
        self._node = node
        self._start_us = node.now_us
        self._muted_since_us: int | None = None

    @property
    def has_foreign_frames(self) -> bool:
        """Whether an `inject` step is repeating frames, and none of them has one of the battery's IDs."""
        is_injecting = any(isinstance(step, Inject) for step in self._context.background_steps)
        return is_injecting and not self._has_an_impostor()

    def read(self) -> dict[str, Expected]:
        """Return what each output may show at this tick. The result always includes `online`."""
        self.link = self._read_link()
        expected = {name: reading.expected(self.link) for name, reading in self.readings.items()}
        expected[ONLINE] = self._online()
        return expected

    def _online(self) -> Expected:
        link = self.link
        lost_us = to_us(self._node.config.device.lost_s)
        if link.silent_since_us is not None and self._node.now_us >= link.silent_since_us + lost_us:
            return Expected(value=0, lowest=0, highest=0, is_due=True)
        is_polled = self._node.sent.shortest_period_us is None
        has_spoken = is_polled or self._node.sent.last_frame_us is not None
        if link.is_silent or link.is_disturbed or not has_spoken:
            return _EITHER._replace(is_absent=True)
        return Expected(value=1, lowest=1, highest=1)

    def _read_link(self) -> _Link:
        node = self._node
        is_impaired = node.transmitter.silent or any(node.is_impaired(name) for name in self._affected_messages())
        is_disturbed = is_impaired or self._has_an_impostor()
        is_overdue = is_impaired and self._has_an_overdue_message()

        period_us = node.sent.shortest_period_us
        if period_us is None:
            silent_since_us = self._unanswered_since_us()
            return _Link(silent_since_us, silent_since_us is not None, is_impaired, is_overdue, is_disturbed)

        last_frame_us = node.sent.last_frame_us or self._start_us
        silent_since_us = None
        if node.now_us > last_frame_us + max(period_us, TICK_US):
            silent_since_us = last_frame_us + period_us
        return _Link(silent_since_us, _is_late(node, last_frame_us, period_us), is_impaired, is_overdue, is_disturbed)

    def _affected_messages(self) -> list[str]:
        """Return the messages that an input names."""
        transmitter = self._node.transmitter
        inputs = (transmitter.faults, transmitter.loss_percent, transmitter.delays_us, transmitter.periods_us)
        return [name for by_message in (*inputs, transmitter.overrides) for name in by_message]

    def _has_an_impostor(self) -> bool:
        """Return whether an `inject` step repeats a frame with one of the battery's IDs."""
        steps = [step for step in self._context.background_steps if isinstance(step, Inject)]
        injected = [step.frame for step in steps if step.is_on_the_bus_of(self._node)]
        return any(address_of(frame) in self._node.sends.values() for frame in injected)

    def _has_an_overdue_message(self) -> bool:
        """Return whether the DUT may be missing a message. A DUT may reject a frame that the decoder accepts."""
        node = self._node
        if node.transmitter.faults or any(node.transmitter.overrides.values()):
            return True
        for name, carriers in node.sent.carriers.items():
            period_us = max(carrier.period_us or 0 for carrier in carriers)
            if period_us and _is_late(node, node.sent.last_carried_us(name, node.now_us) or node.now_us, period_us):
                return True
        return False

    def _unanswered_since_us(self) -> int | None:
        """Return when the DUT must have missed its first answer, if the battery answers nothing."""
        node = self._node
        transmitter = node.transmitter
        lost = [name for name, percent in transmitter.loss_percent.items() if percent == 100]
        if not all(transmitter.faults.get(name) == "mute" or name in lost for name in node.sends):
            self._muted_since_us = None
            return None
        if self._muted_since_us is None:
            self._muted_since_us = node.now_us
        return self._muted_since_us + to_us(node.config.device.react_s)


def _is_late(node: Node, last_us: int, period_us: int) -> bool:
    return period_us > 0 and node.now_us - last_us > max(_OVERDUE_PERIODS * period_us, TICK_US)

"""This module decides when each message of a profile is sent.

Theory of operation
-------------------

A frame is sent for one of three reasons, and each reason has its own queue in order of time:

- The *periodic* queue is a heap with the next deadline of each periodic message. A message sends one page in each
  period, and its pages take turns. The next deadline is the last deadline plus the period, so a period never drifts.
- The *triggered* queue holds the frames that an event has caused: a fault that is raised or cleared (`trigger: fault`),
  a `while` condition that becomes true (`once`), or a change in the message's raw values (`change`).
- The *reply* queue holds the answers to received frames. A reply keeps a copy of the variables, so a later request
  cannot change the answer to an earlier request.

`due_us` is always the earliest deadline in the three queues. The node calls `run` at that time, and `run` sends at most
one frame. If deadlines are equal, the queues are served in the order above. A frame is encoded when it is sent and not
when it is queued, so it carries the latest readings. The last two queues are bounded, because a DUT can send requests
faster than the bus can carry the replies.

A periodic message is not sent while its `while` condition is false. The scheduler then polls the condition at least
once in each tick. A message that is *gated by a service* needs no polling, because its condition uses only variables of
that service. Such a message leaves the heap and is *suspended*, until the service calls `reevaluate`.

The encoded payload goes to a service's transport if there is one, to the J1939 transport if the message is long, and
otherwise straight to the transmitter.

The scheduler refers to a message by its index in the list of messages, and to a page by its index in the message.
`run`, `_send_page` and `_update_deadline` are called for every frame, so they avoid further calls and allocations.
"""

from collections import deque
from collections.abc import Callable, Mapping
from heapq import heapify, heappop, heappush, heapreplace
from typing import Any, NamedTuple

from cantools.database import Signal

from bmsnode.firmware.faults import Fault
from bmsnode.firmware.protection import FaultChange
from bmsnode.firmware.readings import Readings
from bmsnode.protocols.engine.fault_injection import encode_with_faults, signal_faults_of
from bmsnode.protocols.engine.incoming import Reply
from bmsnode.protocols.engine.long_messages import LongMessages
from bmsnode.protocols.engine.outgoing import Outgoing
from bmsnode.protocols.engine.page_comparison import differing_pages
from bmsnode.protocols.engine.variables import VariableStore
from bmsnode.protocols.service import Host, Service
from bmsnode.ticks import LEAD_US, NEVER_US, TICK_US, next_period_us

# The triggered queue and the reply queue each accept nothing new while they hold this many frames.
MAX_QUEUED_FRAMES = 256

# This entry always stays at the end of the periodic heap, so the heap is never empty.
_END_OF_HEAP = (NEVER_US, 0)


class _QueuedFrame(NamedTuple):
    """This tuple stands for a triggered frame or a reply that has not yet been encoded."""

    due_us: int
    message_index: int
    page_index: int | None  # None stands for the page whose turn it is
    variables: Mapping[str, Any] | None = None  # for a reply, the variables at the time of the request
    fault: Fault | None = None  # for `trigger: fault`, the fault that the `fault_*` readings describe


class TxScheduler(Service):
    """This service sends the messages of a profile for one node."""

    def __init__(
        self, host: Host, messages: list[Outgoing], variables: VariableStore, long_messages: LongMessages
    ) -> None:
        super().__init__(host)
        self.sends = {message.name: message.address for message in messages}
        # A service with its own transport sets this callback. It gets each message, its payload and its page index.
        self.transport: Callable[[Outgoing, bytes, int], None] | None = None

        self._messages = messages
        self._variables = variables
        self._long_messages = long_messages
        self._index_by_name = {message.name: index for index, message in enumerate(messages)}
        # The triggers of these messages are checked at every tick.
        self._watched = [index for index, message in enumerate(messages) if message.trigger in ("once", "change")]
        self.follows_ticks = bool(self._watched)

    def start(self) -> None:
        """Empty the queues, reset the counters, and schedule the first frame of every periodic message."""
        # For each message, this is the number of frames sent. It drives the rolling counters.
        self._frame_counts = [0] * len(self._messages)
        # For each message, this is the number of pages that were sent in turn. It selects the next page.
        self._page_turns = [0] * len(self._messages)
        # A watched message has an entry here while its condition holds. The entry is the content last triggered.
        self._last_contents: dict[int, object] = {}
        self._triggered: deque[_QueuedFrame] = deque()
        self._replies: deque[_QueuedFrame] = deque()
        # A new reply may not start before this time.
        self._next_reply_us = 0
        # For each message, this is the period in force.
        self._periods_us = self._wanted_periods_us()
        # These messages are gated by a service, and their condition is false.
        self._suspended: list[int] = []

        # The heap holds pairs of a deadline and a message index. Plain tuples are the fastest to build and compare.
        self._periodic = [_END_OF_HEAP]
        schedule_start_us = self.host.now_us + LEAD_US
        for index, message in enumerate(self._messages):
            if message.period_us:
                heappush(self._periodic, (schedule_start_us + message.offset_us, index))
        self._update_deadline()

    # Filling the queues

    def on_fault_changes(self, changes: list[FaultChange]) -> None:
        """Queue every message with `trigger: fault` once for each fault that was raised or cleared."""
        for change in changes:
            for index, message in enumerate(self._messages):
                if message.trigger != "fault" or len(self._triggered) >= MAX_QUEUED_FRAMES:
                    continue
                if self._may_send(message):
                    self._queue_triggered(index, page_index=None, fault=change.fault)
        self._update_deadline()

    def on_tick(self) -> None:
        """Queue all pages of each message whose trigger `once` or `change` fires on this tick."""
        readings = self.host.reported_readings
        overrides = self.host.reading_overrides
        variables = self._variables.values
        for index in self._watched:
            message = self._messages[index]
            if not self._may_send(message):
                # Without its entry, the message fires again when the condition next holds.
                self._last_contents.pop(index, None)
                continue

            # The content of a `once` message counts as constant, so the message fires only while it has no entry.
            content: object = ()
            if message.trigger == "change":
                content = [page.raw(readings, variables, overrides=overrides) for page in message.pages]
            if self._last_contents.get(index) == content or len(self._triggered) >= MAX_QUEUED_FRAMES:
                continue

            # The first content of a periodic message needs no trigger, because the first period is about to send it.
            period_will_send_it = message.period_us > 0 and index not in self._last_contents
            self._last_contents[index] = content
            if not period_will_send_it:
                for page_index in range(len(message.pages)):
                    self._queue_triggered(index, page_index, fault=None)
        self._update_deadline()

    def _queue_triggered(self, index: int, page_index: int | None, fault: Fault | None) -> None:
        """Queue a triggered frame in the present tick, at least one gap behind the last frame in the queue."""
        message = self._messages[index]
        due_us = self.host.now_us + LEAD_US
        if not message.period_us:
            due_us += message.offset_us
        if self._triggered:
            due_us = max(due_us, self._triggered[-1].due_us + self.host.gap_us)
        self._triggered.append(_QueuedFrame(due_us, index, page_index, fault=fault))

    def queue_reply(self, reply: Reply) -> bool:
        """Queue all pages of the reply's messages behind any earlier replies. Return False if the queue is full."""
        host = self.host
        if len(self._replies) >= MAX_QUEUED_FRAMES:
            host.events.record_rate_limited(
                "error", "requests come faster than they can be answered; some get no reply"
            )
            return False

        gap_us = reply.gap_us
        if gap_us is None:
            gap_us = host.gap_us
        variables = dict(self._variables.values)
        due_us = max(self._next_reply_us, host.now_us + reply.delay_us)
        for index, page_index in self._frames_of(reply):
            if self._may_send(self._messages[index]):
                self._replies.append(_QueuedFrame(due_us, index, page_index, variables))
                # The next reply waits for the node's gap even if this reply's own gap is 0. Otherwise two nodes that
                # answer each other would loop for ever while time stands still.
                self._next_reply_us = due_us + host.gap_us
                due_us += gap_us

        while self._replies and self._replies[0].due_us <= host.now_us:
            self._send_queued(self._replies.popleft())
        self._update_deadline()
        return True

    def _frames_of(self, reply: Reply) -> list[tuple[int, int]]:
        """Return the message index and the page index of each frame of a reply, in the order of sending."""
        frames = []
        for name in reply.send:
            index = self._index_by_name.get(name)
            if index is None:
                continue  # The message has no pages, because the pack lacks all of its cells.
            for page_index in range(len(self._messages[index].pages)):
                frames.append((index, page_index))
        if reply.interleave:
            # The sort is by page index. It is stable, so the messages keep their order within each page.
            frames.sort(key=lambda frame: frame[1])
        return frames

    def reevaluate(self) -> None:
        """Suspend or resume the messages that are gated by a service, after the service has changed its variables.

        A resumed message sends its first frame after its offset, counted from now.
        """
        still_periodic = [_END_OF_HEAP]
        for due_us, index in self._periodic:
            if due_us == NEVER_US:
                continue
            if self._is_gated_off(index):
                self._suspended.append(index)
            else:
                still_periodic.append((due_us, index))
        self._periodic = still_periodic
        heapify(self._periodic)

        resumed = [index for index in self._suspended if not self._is_gated_off(index)]
        for index in resumed:
            self._suspended.remove(index)
            heappush(self._periodic, (self.host.now_us + self._messages[index].offset_us, index))
        self._update_deadline()

    def on_frame_inputs_changed(self) -> None:
        """Move the deadline of each message whose period has changed. The new period counts from the last frame."""
        periods_us = self._wanted_periods_us()
        for position, (due_us, index) in enumerate(self._periodic):
            if due_us == NEVER_US or periods_us[index] == self._periods_us[index]:
                continue
            # Any other deadline is the message's offset or a poll of its condition.
            follows_a_frame = self._frame_counts[index] > 0 and self._may_send(self._messages[index])
            if follows_a_frame:
                last_us = due_us - self._periods_us[index]
                self._periodic[position] = (next_period_us(last_us, periods_us[index], self.host.now_us), index)
        heapify(self._periodic)
        self._periods_us = periods_us
        self._update_deadline()

    def _wanted_periods_us(self) -> list[int]:
        """Return each message's period, which the input `message.NAME.period_ms` can replace."""
        return [self.host.transmitter.periods_us.get(message.name, message.period_us) for message in self._messages]

    def _is_gated_off(self, index: int) -> bool:
        """Return whether the message is gated by a service and its condition is false."""
        message = self._messages[index]
        return message.gated_by_service and not self._may_send(message)

    def _may_send(self, message: Outgoing) -> bool:
        """Return whether the message has no `while` condition, or a condition that holds."""
        return message.condition is None or self._variables.holds(message.condition, self.host.reported_readings)

    def _update_deadline(self) -> None:
        """Set `due_us` to the earliest deadline in the three queues."""
        self.due_us, _ = self._periodic[0]
        if self._triggered:
            self.due_us = min(self.due_us, self._triggered[0].due_us)
        if self._replies:
            self.due_us = min(self.due_us, self._replies[0].due_us)

    # Sending

    def run(self) -> None:
        """Serve the one queue entry that is due."""
        periodic_due_us, index = self._periodic[0]
        if periodic_due_us == self.due_us:
            message = self._messages[index]
            if message.condition is None or self._variables.holds(message.condition, self.host.reported_readings):
                heapreplace(self._periodic, (periodic_due_us + self._periods_us[index], index))
                self._send_page(index, None, self._variables.values)
            elif message.gated_by_service:
                heappop(self._periodic)
                self._suspended.append(index)
            else:
                # Poll again within a tick, so that a long period does not delay the first frame.
                heapreplace(self._periodic, (periodic_due_us + min(self._periods_us[index], TICK_US), index))
        elif self._triggered and self._triggered[0].due_us == self.due_us:
            self._send_queued(self._triggered.popleft())
        else:
            self._send_queued(self._replies.popleft())
        self._update_deadline()

    def send_now(self, name: str) -> None:
        """Send all pages of a message at once, even if its `while` condition is false."""
        index = self._index_by_name[name]
        for page_index in range(len(self._messages[index].pages)):
            self._send_page(index, page_index, self._variables.values)

    def _send_queued(self, frame: _QueuedFrame) -> None:
        variables = frame.variables or self._variables.values
        self._send_page(frame.message_index, frame.page_index, variables, frame.fault)

    def _send_page(
        self, index: int, page_index: int | None, variables: Mapping[str, Any], fault: Fault | None = None
    ) -> None:
        """Encode and send one page of a message. If `page_index` is None, send the page whose turn it is."""
        message = self._messages[index]
        host = self.host
        transmitter = host.transmitter
        if page_index is None:
            page_index = self._page_turns[index] % len(message.pages)
            self._page_turns[index] += 1

        # The fast path knows nothing of fault injection.
        data = None
        if not (fault or transmitter.faults or transmitter.overrides or host.reading_overrides.values):
            data = message.pages[page_index].encode_fast(host.firmware.readings, variables)
        if data is None:
            data = self._encode(index, page_index, variables, fault)
        self._frame_counts[index] += 1

        if self.transport:
            self.transport(message, data, page_index)
        elif message.long:
            self._long_messages.send(message.name, message.address, data, page_index)
        else:
            transmitter.send(message.name, message.address, data, message.fd, page_index)

    def _encode(self, index: int, page_index: int, variables: Mapping[str, Any], fault: Fault | None = None) -> bytes:
        """Encode one page on the general path, with all overrides. The `fault_*` readings describe `fault`."""
        readings = self.host.reported_readings
        if fault:
            readings = self.host.reading_overrides.describing(readings, fault)
        message = self._messages[index]
        frame_count = self._frame_counts[index]
        on_failure = self._variables.log_failure
        return encode_with_faults(self.host, message, page_index, frame_count, readings, variables, on_failure)

    # Answering questions about the messages. These methods send nothing.

    def faults_of(self, message: str) -> tuple[str, ...]:
        """Return the faults that any message can have, and the faults that suit the signals of this message."""
        return super().faults_of(message) + signal_faults_of(self._message_named(message))

    def own_period_us(self, message: str) -> int:
        return self._message_named(message).period_us

    def signals_of(self, message: str) -> dict[str, Signal]:
        """Return the signals on all pages of the message, by name."""
        return {signal.name: signal for page in self._message_named(message).pages for signal in page.signals}

    def payload(self, address: int) -> bytes | None:
        """Encode the page whose turn it is, without moving on to the next page or advancing any counter."""
        for index, message in enumerate(self._messages):
            if message.address == address:
                page_index = self._page_turns[index] % len(message.pages)
                return self._encode(index, page_index, self._variables.values)
        return None

    def distinguishes(self, one: Readings, other: Readings) -> bool:
        """Return whether any page of any message differs between the two readings."""
        # The answer must not depend on how far a session has come, so the variables take their start values.
        rules = self._variables.rules
        variables = self._variables.values | rules.start_values
        return any(differing_pages(message, one, other, variables, rules) for message in self._messages)

    def next_tx_time_us(self, one: Readings, other: Readings) -> int:
        """Return the time by which every page that differs between the two readings will have been broadcast.

        Replies do not count, because they depend on a request. Return 0 if no such page is broadcast.
        """
        variables = self._variables.values
        rules = self._variables.rules
        latest_us = 0
        for message in self._messages:
            has_event_trigger = message.trigger not in (None, "reply")
            if has_event_trigger and differing_pages(message, one, other, variables, rules):
                # A triggered frame goes out before the next tick.
                delay_us = self.host.transmitter.delays_us.get(message.name, 0)
                latest_us = max(latest_us, self.host.now_us + TICK_US - 1 + delay_us)

        for due_us, index in self._periodic:
            if due_us == NEVER_US:
                continue
            message = self._messages[index]
            for page_index in differing_pages(message, one, other, variables, rules):
                periods_to_wait = (page_index - self._page_turns[index]) % len(message.pages)
                delay_us = self.host.transmitter.delays_us.get(message.name, 0)
                latest_us = max(latest_us, due_us + periods_to_wait * self._periods_us[index] + delay_us)
        return latest_us

    def _message_named(self, name: str) -> Outgoing:
        return self._messages[self._index_by_name[name]]

"""Loses and delays single frames, for the inputs `message.NAME.loss_percent` and `message.NAME.delay_ms`.

Theory of operation
-------------------

The link stands between the transmitter and its outbox. A node has no link until one of those inputs is first set, so
that other runs pay nothing for it.

Loss is drawn for each frame, from a random generator that nothing else uses. The same seed and the same inputs
therefore lose the same frames, and the pack's noise stays as it would be without the loss.

A delayed frame keeps the data with which it was built. It leaves when it has waited for the delay that is in force,
even if that delay was set after the frame was built. So the frames of one message never overtake each other, and
removing a delay releases the waiting frames at once.

A frame of the J1939 transport has two names: the long message that it carries, and its own name, such as TP_DT_F4_56.
The first name that has a loss or a delay decides, so that `message.*` does not apply twice.
"""

from collections.abc import Mapping
from heapq import heapify, heappop, heappush
from itertools import count
from random import Random
from typing import NamedTuple, TypeVar

import can

from bmsnode.protocols.service import Host, Service
from bmsnode.ticks import NEVER_US, SECOND_US

Setting = TypeVar("Setting", int, float)


class _WaitingFrame(NamedTuple):
    """A frame whose delay has not yet passed."""

    due_us: int
    order: int  # This keeps the order of frames that are due at the same time.
    built_us: int
    names: tuple[str, ...]
    frame: can.Message


class LossyLink(Service):
    """The way from one node's transmitter to its outbox. The deadline is the time of the next delayed frame."""

    def __init__(self, host: Host, seed: int) -> None:
        super().__init__(host)
        self._random = Random(f"frame loss {seed}")
        self._waiting: list[_WaitingFrame] = []  # This is a heap.
        self._order = count()

    def start(self) -> None:
        """Drop the waiting frames, as a reset empties a CAN controller's transmit queue."""
        self._waiting.clear()
        self.due_us = NEVER_US

    def carry(self, frame: can.Message, names: tuple[str, ...]) -> None:
        """Lose the frame, or pass it to the outbox after its delay. `names` are the messages that it belongs to."""
        transmitter = self.host.transmitter
        loss_percent = _setting_of(names, transmitter.loss_percent)
        if loss_percent and self._random.random() * 100 < loss_percent:
            return
        now_us = self.host.now_us
        due_us = now_us + _setting_of(names, transmitter.delays_us)
        heappush(self._waiting, _WaitingFrame(due_us, next(self._order), now_us, names, frame))
        self.run()

    def on_frame_inputs_changed(self) -> None:
        """Give each waiting frame the delay that is in force."""
        delays_us = self.host.transmitter.delays_us
        self._waiting = [
            waiting._replace(due_us=waiting.built_us + _setting_of(waiting.names, delays_us))
            for waiting in self._waiting
        ]
        heapify(self._waiting)
        self.run()

    def run(self) -> None:
        """Pass every frame that is due to the outbox."""
        now_us = self.host.now_us
        transmitter = self.host.transmitter
        while self._waiting and self._waiting[0].due_us <= now_us:
            frame = heappop(self._waiting).frame
            if not transmitter.silent:
                frame.timestamp = now_us / SECOND_US
                transmitter.frames_sent += 1
                transmitter.outbox.append(frame)
        self.due_us = NEVER_US
        if self._waiting:
            self.due_us = self._waiting[0].due_us


def _setting_of(names: tuple[str, ...], settings: Mapping[str, Setting]) -> Setting:
    """Return the setting of the first name that has one, or else 0."""
    for name in names:
        if name in settings:
            return settings[name]
    return 0

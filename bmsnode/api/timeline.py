"""The timeline advances a simulation's virtual time while the user's code waits.

Virtual time never passes by itself. It passes inside a call that waits, such as `Simulation.run` or a bus's `recv`.
Every such call ends in `Timeline.wait`, which works in one of two ways:

- With one thread, `wait` steps the network until the wait is over.
- Under `virtual_time`, `wait` hands over to the scheduler. The scheduler lets the other threads run first, and steps
  the network only when all of them wait.

The batteries are in this process for a `Simulation`, and in another process for `bmsnode test --virtual-time`. So the
timeline, the virtual bus and the scheduler import nothing of the simulator, and know only a `SteppedNetwork`.
"""

import threading
from collections.abc import Callable
from operator import attrgetter
from typing import Any, Protocol, TypeVar

import can

from bmsnode.ticks import SECOND_US

# A wait with no time-out is given up after this much virtual time, so that a test fails instead of hanging.
MAX_WAIT_S = 3600.0
# Under `virtual_time`, `time.time()` returns this value at power-on. It is the start of 2026.
POWER_ON_UNIX_TIME_S = 1_767_225_600

Result = TypeVar("Result")

_DUE_TIME = attrgetter("due_us")


class SteppedNetwork(Protocol):
    """A timeline needs these members of the simulator's `Network`, which documents them in full."""

    now_us: int

    def advance(self, until_us: int) -> None:
        """Let time pass until `until_us`."""

    def advance_by_instants(self, until_us: int) -> None:
        """Let time pass until `until_us`, or until a frame makes a bus client call `halt`."""

    def halt(self) -> None:
        """End the running advance early."""

    def deliver(self, bus: Any, frame: can.Message, sender: Any) -> None:
        """Pass a frame to the batteries on one of the network's buses, and to the bus's clients except `sender`."""

    def publish(self) -> None:
        """Pass the batteries' pending frames to the bus clients."""


class PeriodicTask(Protocol):
    """A periodic task sends the frames of one call to a bus's `send_periodic`."""

    due_us: int

    def send_next(self) -> None:
        """Send the frame that is due, and move `due_us` on by one period."""


class ThreadScheduler(Protocol):
    """The timeline and its users need these members of the scheduler of `virtual_time`.

    The scheduler itself is not imported here, so that a test without `virtual_time` does not have to load it.
    """

    crashes: list[str]  # a description of each thread that has died of an exception

    def manages_current_thread(self) -> bool:
        """Return whether the calling thread runs in virtual time."""

    def count_call(self) -> None:
        """Count a call that takes no virtual time, so that a polling loop cannot stop the clock."""

    def wait(self, until_us: int, done: Callable[[], object], for_frames: bool) -> None:
        """Let the other threads run and time pass, until `until_us` or until `done` returns a true value."""


def never() -> bool:
    """Return False. This is the `done` condition of a wait that only its time-out can end."""
    return False


class Timeline:
    """A timeline owns the virtual time of one simulation, and decides which threads may advance it."""

    def __init__(self, network: SteppedNetwork) -> None:
        self.network = network
        self.periodic_tasks: list[PeriodicTask] = []
        # The scheduler sets this attribute while `virtual_time` is in force.
        self.scheduler: ThreadScheduler | None = None
        # Without a scheduler, only the thread with this ID may use the simulation. None allows any thread.
        self.only_thread: int | None = None

    def check_thread(self) -> None:
        """Raise RuntimeError if the calling thread must not use the simulation, which is not thread-safe."""
        if self.scheduler:
            if self.scheduler.manages_current_thread():
                return
            reason = "was started before virtual_time began; start it afterwards"
        else:
            if self.only_thread is None or self.only_thread == threading.get_ident():
                return
            reason = (
                "is a second thread on a battery in virtual time; "
                "ask for the virtual_time fixture too, or use `with sim.virtual_time():`"
            )
        raise RuntimeError(f"{threading.current_thread().name!r} {reason}")

    def act(self, action: Callable[[], Result]) -> Result:
        """Call `action` at the current virtual time, and publish the frames and events that it causes."""
        self.check_thread()
        try:
            return action()
        finally:
            self.network.publish()

    def wait(self, until_us: int, done: Callable[[], object] = never, for_frames: bool = False) -> None:
        """Let time pass until `until_us`, or until `done` returns a true value.

        Set `for_frames` if a received frame can end the wait. Without it the network takes longer and faster steps,
        which only a scenario can cut short.
        """
        self.check_thread()
        if self.scheduler:
            self.scheduler.wait(until_us, done, for_frames)
            return
        allowed_before = self.only_thread
        self.only_thread = threading.get_ident()
        try:
            while not done():
                self.step(until_us, for_frames)
                if self.network.now_us >= until_us:
                    return
        finally:
            self.only_thread = allowed_before

    def step(self, until_us: int, for_frames: bool) -> None:
        """Advance the network toward `until_us`, by at most one second and at most to the next periodic task.

        With `for_frames`, the step also ends as soon as a virtual bus has received a frame.
        """
        network = self.network
        advance = network.advance
        if for_frames:
            advance = network.advance_by_instants

        end_us = network.now_us + SECOND_US
        if until_us < end_us:
            end_us = until_us

        task = None
        if self.periodic_tasks:
            task = min(self.periodic_tasks, key=_DUE_TIME)
        if task is None or task.due_us >= end_us:
            advance(end_us)
            return

        advance(task.due_us)
        if network.now_us >= task.due_us:  # A frame or a scenario may have halted the network earlier.
            task.send_next()

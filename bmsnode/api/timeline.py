"""Virtual time as the Python API meets it: it passes while somebody waits."""

import threading
from collections.abc import Callable
from typing import Protocol, TypeVar

from bmsnode.sim.network import Network
from bmsnode.ticks import SECOND_US

PATIENCE_S = 3600.0  # for a wait with no time-out
TIME_OF_DAY_S = 1_767_225_600  # `time.time()` at power-on, under virtual_time: the start of 2026

Result = TypeVar("Result")


class Task(Protocol):
    """A bus's `send_periodic`."""

    due_us: int

    def fire(self) -> None: ...


class Threads(Protocol):
    """The scheduler of `virtual_time`."""

    crashes: list[str]

    def has_caller(self) -> bool: ...
    def spend(self) -> None: ...
    def wait(self, until_us: int, done: Callable[[], object], for_frames: bool) -> None: ...


def never() -> bool:
    return False


class Timeline:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.tasks: list[Task] = []
        self.threads: Threads | None = None
        self.only_thread: int | None = None  # without `threads`, the one that may use it just now

    def check_thread(self) -> None:
        if self.threads and not self.threads.has_caller():
            reason = "was started before virtual_time began; start it afterwards"
        elif not self.threads and self.only_thread not in (None, threading.get_ident()):
            reason = (
                "is a second thread on a battery in virtual time; "
                "ask for the virtual_time fixture too, or use `with sim.virtual_time():`"
            )
        else:
            return
        raise RuntimeError(f"{threading.current_thread().name!r} {reason}")

    def now(self, action: Callable[[], Result]) -> Result:
        """Does something at this instant, and lets everyone hear what comes of it."""
        self.check_thread()
        try:
            return action()
        finally:
            self.network.publish()

    def wait(self, until_us: int, done: Callable[[], object] = never, for_frames: bool = False) -> None:
        """Lets time pass to `until_us`, or until `done`. Unless `for_frames`, only a script can make it done."""
        self.check_thread()
        if self.threads:
            self.threads.wait(until_us, done, for_frames)
            return
        earlier, self.only_thread = self.only_thread, threading.get_ident()
        try:
            while not done():
                self.step(until_us, for_frames)
                if self.network.now_us >= until_us:
                    return
        finally:
            self.only_thread = earlier

    def step(self, until_us: int, for_frames: bool) -> None:
        """Moves toward `until_us`; with `for_frames`, no further than the next frame that a bus takes in."""
        network = self.network
        advance = network.advance_by_instants if for_frames else network.advance
        limit_us = network.now_us + SECOND_US
        limit_us = until_us if until_us < limit_us else limit_us
        task = min(self.tasks, key=lambda task: task.due_us) if self.tasks else None
        if task is None or task.due_us >= limit_us:
            advance(limit_us)
            return
        advance(task.due_us)
        if network.now_us >= task.due_us:  # or it was halted earlier
            task.fire()

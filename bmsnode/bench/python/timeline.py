"""Virtual time as the Python API meets it: it passes while somebody waits."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from bmsnode.network import Network
from bmsnode.ticks import SECOND_US

Result = TypeVar("Result")


class Task(Protocol):
    """A bus's `send_periodic`."""

    due_us: int

    def fire(self) -> None: ...


def never() -> bool:
    return False


class Timeline:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.tasks: list[Task] = []

    def now(self, action: Callable[[], Result]) -> Result:
        """Does something at this instant, and lets everyone hear what comes of it."""
        try:
            return action()
        finally:
            self.network.publish()

    def wait(self, until_us: int, done: Callable[[], object] = never, for_frames: bool = False) -> None:
        """Lets time pass to `until_us`, or until `done`. Unless `for_frames`, only a script can make it done."""
        while not done():
            self.step(until_us, for_frames)
            if self.network.now_us >= until_us:
                return

    def step(self, until_us: int, for_frames: bool) -> None:
        """Moves toward `until_us`; with `for_frames`, no further than the next thing that happens."""
        network = self.network
        limit_us = min(until_us, network.due_us + 1 if for_frames else network.now_us + SECOND_US)
        task = min(self.tasks, key=lambda task: task.due_us) if self.tasks else None
        if task is None or task.due_us >= limit_us:
            network.advance(limit_us)
            return
        network.advance(task.due_us)
        if network.now_us >= task.due_us:  # or a script has halted it earlier
            task.fire()

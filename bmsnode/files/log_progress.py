"""This module reports how much of a CAN log has been read.

The command line installs one watcher for a whole command. Any code that calls `read_log` then shows its progress, and
needs no parameter for that.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Protocol, TypeVar

_FRAMES_PER_REPORT = 4096
# Every command imports this module, so the module does not import python-can for the type of a frame.
_Frame = TypeVar("_Frame")


class ReadWatcher(Protocol):
    """A watcher follows the reading of one log at a time."""

    def on_read(self, path: Path, share: float | None) -> None:
        """Take the share of the file that has been read, from 0 to 1. None means that the format does not show it."""

    def on_end(self) -> None:
        """Take note that the log is closed, whether or not it was read to its end."""


_WATCHER: ContextVar[ReadWatcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watching_reads(watcher: ReadWatcher | None) -> Iterator[None]:
    """Report each log that this thread reads within the block to the watcher. With None, nothing is reported."""
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)
        if watcher:
            watcher.on_end()  # An error may have left a log open.


def with_progress(path: Path, frames: Iterator[_Frame], share_read: Callable[[], float | None]) -> Iterator[_Frame]:
    """Return the frames of a log. If a watcher is installed, taking the frames reports the progress to it."""
    watcher = _WATCHER.get()
    if not watcher:
        return frames
    return _reporting(watcher, path, frames, share_read)


def _reporting(
    watcher: ReadWatcher, path: Path, frames: Iterator[_Frame], share_read: Callable[[], float | None]
) -> Iterator[_Frame]:
    try:
        for index, frame in enumerate(frames):
            if index % _FRAMES_PER_REPORT == 0:
                watcher.on_read(path, share_read())
            yield frame
    finally:
        watcher.on_end()

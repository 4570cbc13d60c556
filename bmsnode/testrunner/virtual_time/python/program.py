"""This module runs the user's program in a fresh process, and tells the battery how the program ends."""

import atexit
import logging
import random
import signal
import sys
import threading
import time
import traceback
from contextlib import ExitStack
from types import TracebackType
from typing import NoReturn

from can.interfaces.socketcan import SocketcanBus

from bmsnode.api.timeline import Timeline
from bmsnode.api.virtual_time import patches, references
from bmsnode.api.virtual_time.references import Replacement
from bmsnode.api.virtual_time.scheduler import Scheduler
from bmsnode.testrunner.virtual_time.link import Kind
from bmsnode.testrunner.virtual_time.python import calendar_patches, process_patches
from bmsnode.testrunner.virtual_time.python.main_module import MainModule
from bmsnode.testrunner.virtual_time.python.program_bus import Channels, ProgramBus, open_bus
from bmsnode.testrunner.virtual_time.python.remote_network import RemoteNetwork

_RANDOM_SEED = 0


def install_patches() -> None:
    """Install every patch for good. The patches pass each call on to the real function until a program runs."""
    never_undone = ExitStack()
    patches.install(never_undone, open_bus)
    process_patches.patch_methods(never_undone)
    calendar_patches.patch_datetime()
    references.replace(
        [
            Replacement(SocketcanBus, ProgramBus),
            *calendar_patches.function_patches(),
            *process_patches.function_patches(),
        ]
    )


class ProgramScheduler(Scheduler):
    """This scheduler runs a whole program, whose battery is at the other end of the link."""

    def __init__(self, link: int) -> None:
        self._battery = RemoteNetwork(link, on_test_over=self._terminate)
        super().__init__(Timeline(self._battery))

    def run_program(self, main_module: MainModule) -> NoReturn:
        """Run the program until the test is over. If it ends by itself, raise SystemExit with its exit code."""
        ProgramBus.channels = Channels(self.timeline, self._battery)
        random.seed(_RANDOM_SEED)
        exit_request = SystemExit()
        with self.activated():
            _restart_logging_clock()
            try:
                try:
                    main_module.run()
                except SystemExit as program_exit:
                    exit_request = program_exit
                self._shut_down()
            except SystemExit:  # A signal's handler has cut the shutdown short.
                pass
            except BaseException:
                self.note_crash(threading.current_thread())
            self._battery.finish()
        raise exit_request

    def note_crash(self, thread: threading.Thread) -> NoReturn:
        """Print the traceback and end the attempt. A program with a dead thread must not pass for having stopped."""
        error = sys.exception()
        assert error
        traceback.print_exception(type(error), error, _without_own_frames(error.__traceback__), file=sys.__stderr__)
        summary, _, _ = f"{type(error).__name__}: {error}".removesuffix(": ").partition("\n")
        place = ""
        if thread is not self.owner.thread:
            place = f" in its thread {thread.name!r}"
        self._battery.end_attempt(Kind.FAILURE, f"raised {summary}{place}, {self._battery.moment}")

    def _terminate(self) -> None:
        """Send SIGTERM, as at the end of a test in real time, so that the program can remove a lock file."""
        self.interrupt_owner(lambda: signal.raise_signal(signal.SIGTERM))

    def _shut_down(self) -> None:
        """Do in virtual time what Python does when the main thread has ended. Other threads may run on for ever."""
        for stop_thread_pools in reversed(vars(threading)["_threading_atexits"]):
            stop_thread_pools()
        while threads := self._non_daemon_threads():
            self.join(threads[0], timeout_s=None)
        atexit._run_exitfuncs()

    def _non_daemon_threads(self) -> list[threading.Thread]:
        others = [managed.thread for managed in self.threads.values() if managed is not self.owner]
        return [thread for thread in others if not thread.daemon]


def _restart_logging_clock() -> None:
    """Make `relativeCreated` count from the program's start. Python 3.13 and newer keep that time in nanoseconds."""
    names = vars(logging)
    if isinstance(names["_startTime"], int):
        names["_startTime"] = time.time_ns()
    else:
        names["_startTime"] = time.time()


def _without_own_frames(entry: TracebackType | None) -> TracebackType | None:
    """Return the part of a traceback that follows the calls with which bmsnode has started the program's code."""
    while entry and entry.tb_frame.f_globals.get("__name__", "").startswith("bmsnode."):
        entry = entry.tb_next
    return entry

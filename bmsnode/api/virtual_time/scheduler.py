"""One thread runs at a time, and time moves only when all of them wait.

The running thread holds the baton. When it waits, it looks for the thread that has waited longest and can go on,
moves the battery's time until there is one, and hands the baton over. Nothing depends on the system's scheduler,
so a run repeats exactly, unless it has contact with the outside (see `outside`).
"""

import math
import sys
import threading
import traceback
from _thread import allocate_lock, get_ident
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ClassVar

from bmsnode.api.timeline import PATIENCE_S, Timeline, never
from bmsnode.api.virtual_time.cpu_affinity import SharedCore
from bmsnode.api.virtual_time.outside import STEP_US, Outside
from bmsnode.ticks import LONGEST_S, MS_US, NEVER_US, SECOND_US, to_us

# A loop that polls would stop time for good. So after this many calls with no wait, each takes a little time.
FREE_CALLS = 1000
MAX_CALL_US = MS_US
_PATIENCE_US = to_us(PATIENCE_S)
OUTSIDE_PATIENCE_S = 60.0  # replaces PATIENCE_S while time runs no faster than real time
MAX_ENDINGS = 100  # a thread that catches this many is left asleep
_REAL_JOIN = threading.Thread.join
_PLUMBING = ("bmsnode", "threading", "queue", "selectors", "asyncio", "concurrent", "contextlib", "socket")


class Ended(SystemExit):
    """Raised in each thread that is still waiting when virtual time ends."""


class Runner:
    """A thread that is on the battery's clock."""

    def __init__(self, thread: threading.Thread) -> None:
        self.thread = thread
        self.baton = allocate_lock()
        self.baton.acquire()
        self.until_us = 0
        self.done: Callable[[], object] = never
        self.for_frames = False
        self.error: BaseException | None = None  # to raise when it next runs
        self.calls = self.endings = 0
        self.finished = False

    def frames(self) -> list[tuple[str, str]]:
        """Its stack, the innermost first: each module, and the line in it."""
        frame = sys._current_frames().get(self.thread.ident or 0)
        return [
            (inner.f_globals.get("__name__", ""), f"{inner.f_code.co_filename}:{line}, in {inner.f_code.co_name}")
            for inner, line in (traceback.walk_stack(frame) if frame else ())
        ]

    def __str__(self) -> str:
        places = (place for module, place in self.frames() if module.partition(".")[0] not in _PLUMBING)
        return f"thread {self.thread.name!r} at {next(places, 'its start')}"


class Scheduler:
    active: ClassVar["Scheduler | None"] = None

    def __init__(self, timeline: Timeline) -> None:
        self.timeline, self._network = timeline, timeline.network
        self.owner = self.running = Runner(threading.current_thread())
        self.runners = {get_ident(): self.owner}
        self.progress = 0  # for the watchdog
        self.outside = Outside()
        self.crashes: list[str] = []
        self._waiting: list[Runner] = []  # the longest first
        self._leaving: list[threading.Thread] = []
        self._inside = self._closing = False
        self._core = SharedCore()

    @contextmanager
    def in_force(self) -> Iterator[None]:
        Scheduler.active = self.timeline.threads = self
        try:
            yield
        finally:
            try:
                self._end_threads()
            finally:
                Scheduler.active = self.timeline.threads = None
                self.runners.clear()
                self._core.free()  # Ctrl-C may have come between the two calls

    def has_caller(self) -> bool:
        """Whether the calling thread is on the battery's clock."""
        return get_ident() in self.runners

    def can_wait(self) -> bool:
        """Whether it is the calling thread's turn. A signal handler can run in the main thread out of turn."""
        return self.runners.get(get_ident()) is self.running and not self._inside

    def pause(self, seconds: float | None, done: Callable[[], object] = never) -> None:
        """As `wait`, for a time-out as Python gives it."""
        if seconds is None or seconds > LONGEST_S:
            self.wait(NEVER_US, done)
        else:  # rounded up, so that no sleep is short; but 0.1 s is not a hair over 100 ms
            pause_us = math.ceil(seconds * SECOND_US - 1e-3)
            self.wait(self._network.now_us + (pause_us if pause_us > 0 else seconds > 0), done)

    def wait(self, until_us: int, done: Callable[[], object] = never, for_frames: bool = False) -> None:
        """Lets the other threads run and time pass, until `until_us` or `done`."""
        me, start_us = self.runners[get_ident()], self._network.now_us
        self._yield(me, until_us, done, for_frames)
        if self._network.now_us > start_us:
            me.calls = 0
        else:
            self.spend()

    def spend(self, may_switch: bool = True) -> None:
        """Counts a call that takes no time. This is no progress: a thread may block elsewhere between such calls."""
        if self.can_wait():
            me = self.running
            me.calls += 1
            if me.calls > FREE_CALLS and may_switch:
                self._yield(me, self._network.now_us + min(MAX_CALL_US, (me.calls - FREE_CALLS) // 10), never, False)

    def start(self, thread: threading.Thread, really_start: Callable[[threading.Thread], None]) -> None:
        """The thread begins when the running one next waits."""
        runner, run, own_run, daemon = Runner(thread), thread.run, vars(thread).get("run"), thread.daemon

        def run_in_turn() -> None:
            vars(thread).update(run=own_run) if own_run else vars(thread).pop("run")
            try:
                runner.baton.acquire()
                self._waiting.remove(runner)
                self._resume(runner)
                run()
            except Ended:
                pass
            except Exception:
                self.crashes.append(f"thread {thread.name!r} died:\n{traceback.format_exc().rstrip()}")
                raise
            finally:
                self._leaving.append(thread)
                self._leave(runner)

        # It starts as a daemon, so that one which is stuck for good cannot keep the process from ending.
        vars(thread).update(run=run_in_turn, _daemonic=True)
        try:
            self.start_outside(thread, really_start)
        finally:
            vars(thread).update(_daemonic=daemon)
        self.runners[thread.ident or 0] = runner
        self._waiting.append(runner)
        if self._closing:
            runner.error = Ended()

    def start_outside(self, thread: threading.Thread, really_start: Callable[[threading.Thread], None]) -> None:
        """Start a thread without putting it on the battery's clock. No virtual time passes while it starts."""
        self._inside = True
        try:
            really_start(thread)
        finally:
            self._inside = False

    def join(self, thread: threading.Thread, timeout_s: float | None) -> None:
        runner = self.runners.get(thread.ident or 0)
        if runner and runner.thread is thread and runner is not self.running:
            self.pause(timeout_s, lambda: runner.finished)
        else:
            _REAL_JOIN(thread, timeout_s)

    def abandon(self, error: Exception) -> None:
        """From the watchdog: the running thread is stuck, so the owner goes on without it, and raises the error."""
        stuck = self.running
        del self.runners[stuck.thread.ident or 0]
        self._inside, self.owner.error = False, error
        self._give_baton(self.owner)

    def _yield(self, me: Runner, until_us: int, done: Callable[[], object], for_frames: bool) -> None:
        if self._closing and me is not self.owner:
            me.endings += 1
            if me.endings < MAX_ENDINGS:
                raise Ended
            self._leave(me)
            me.baton.acquire()
        if with_others := bool(self._waiting):
            self._core.bind()
        me.until_us, me.done, me.for_frames = until_us, done, for_frames
        try:
            self._waiting.append(me)
            if (chosen := self._choose()) is not me:
                self._give_baton(chosen)
                me.baton.acquire()
        except BaseException:  # Ctrl-C, which may come before the baton has gone, or just as it is back
            if self.running is not me or not me.baton.locked():
                me.until_us = 0
                me.baton.acquire()
            raise
        finally:
            self._waiting.remove(me)
            if with_others:
                self._core.free()
        self._resume(me)

    def _leave(self, me: Runner) -> None:
        me.finished = True
        if self.runners.pop(get_ident(), None):  # or it was abandoned
            self._give_baton(self._choose())

    def _choose(self) -> Runner:
        """The next thread to run. Whatever goes wrong meanwhile is the owner's to raise."""
        self._inside = True
        try:
            chosen = self._first_ready()
        except BaseException as error:
            chosen, self.owner.error = self.owner, error
        self._inside = False
        return chosen

    def _first_ready(self) -> Runner:
        network = self._network
        give_up_us = network.now_us + _PATIENCE_US
        paced_us = 0
        while True:
            self.progress += 1
            until_us, for_frames = NEVER_US, False
            for runner in self._waiting:
                if runner.until_us <= network.now_us or runner.done():
                    return runner
                if runner.until_us < until_us:
                    until_us = runner.until_us
                for_frames = for_frames or runner.for_frames
            if until_us == NEVER_US and network.now_us >= give_up_us:
                raise self._deadlock(f"{PATIENCE_S:g} virtual seconds")
            if until_us == NEVER_US and paced_us >= OUTSIDE_PATIENCE_S * SECOND_US:
                raise self._deadlock(f"{OUTSIDE_PATIENCE_S:g} real seconds")
            if self.outside.may_answer:
                paced_us += self._step_in_real_time(until_us, for_frames)
            else:
                self.timeline.step(until_us, for_frames)

    def _step_in_real_time(self, until_us: int, for_frames: bool) -> int:
        """Take a short step toward `until_us`, no faster than real time, and return its length."""
        start_us = self._network.now_us
        self.timeline.step(min(until_us, start_us + STEP_US), for_frames)
        passed_us = self._network.now_us - start_us
        self.outside.catch_up(passed_us)
        return passed_us

    def _deadlock(self, duration: str) -> RuntimeError:
        places = "".join(f"\n  {runner}" for runner in self._waiting)
        return RuntimeError(f"every thread has waited for {duration} with no time-out:{places}")

    def _give_baton(self, runner: Runner) -> None:
        self.running = runner
        runner.baton.release()

    def _resume(self, me: Runner) -> None:
        while self._leaving:  # so that their last lines are over, and `is_alive` is false
            _REAL_JOIN(self._leaving.pop())
        if error := me.error:
            me.error = None
            raise error

    def _end_threads(self) -> None:
        self._closing = True
        for runner in self._waiting:
            runner.until_us, runner.error = 0, Ended()
        if self._waiting:
            self._yield(self.owner, NEVER_US, lambda: len(self.runners) == 1, False)

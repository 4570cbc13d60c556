"""The scheduler runs the user's threads one at a time, and advances virtual time when all of them wait.

Theory of operation
-------------------

The threads are real threads, but exactly one of them has the *turn*. Every other thread sleeps on its own
`turn_lock`. The scheduler has no thread of its own. Its code runs on whichever thread has the turn, so its state
needs no further lock.

A thread keeps the turn until it waits. The patches turn every wait (a sleep, a lock, a bus's `recv`, a socket) into a
call of `Scheduler.wait` with a deadline and a `done` condition. The waiting thread then does the following:

1. It joins the end of the wait queue.
2. It looks for the first thread in the queue that is ready: its deadline has come, or its condition is true.
3. If no thread is ready, it advances the simulation toward the earliest deadline, and goes back to step 2.
4. It passes the turn to the ready thread, and sleeps. If it is itself that thread, it simply continues.

So the user's code takes no virtual time, and the operating system has no say in the order of the threads. A run
repeats exactly. The thread that entered `virtual_time` is the *owner*. It is usually the test's own thread, so errors
that belong to no particular thread are raised there.

Five situations need more than these four steps:

- A loop that polls and never waits would stop the clock. After many such calls, each call takes a little time
  (`count_call`).
- A process or a thread in real time needs real time to answer. While an answer may come, step 3 runs no faster than
  real time, and the run does not repeat exactly (see `outside`).
- If all threads wait with no time-out for too long, the owner gets an error that lists them.
- A thread that blocks in a call with no patch keeps the turn for ever. The watchdog then gives the turn to the owner,
  with an error (`abandon_running_thread`).
- When virtual time ends, each remaining thread gets `VirtualTimeEnded` from its wait, so that it cleans up and exits.
"""

import math
import threading
import traceback
from _thread import get_ident
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ClassVar

from bmsnode.api.timeline import MAX_WAIT_S, Timeline, never
from bmsnode.api.virtual_time.cpu_affinity import CorePinning
from bmsnode.api.virtual_time.outside import POLL_INTERVAL_US, Outside
from bmsnode.api.virtual_time.virtual_thread import VirtualThread, VirtualTimeEnded
from bmsnode.ticks import LONGEST_S, MS_US, NEVER_US, SECOND_US, to_us

# A thread may make this many consecutive calls that take no time. The cost of each further call then grows by 1 µs in
# every CALLS_PER_COST_STEP calls, up to MAX_CALL_COST_US.
FREE_CALLS = 1000
CALLS_PER_COST_STEP = 10
MAX_CALL_COST_US = MS_US

# All threads count as deadlocked when they have waited with no time-out for this much virtual time.
DEADLOCK_US = to_us(MAX_WAIT_S)
# This shorter limit applies to the time that passes no faster than real time.
REAL_TIME_DEADLOCK_S = 60.0

# A thread that catches VirtualTimeEnded and waits again this many times is left asleep for ever.
MAX_WAITS_AFTER_END = 100

# A time-out is rounded up to whole microseconds, but not for an excess as small as the error of a float.
_FLOAT_ERROR_US = 1e-3
_REAL_JOIN = threading.Thread.join

_StartThread = Callable[[threading.Thread], None]


class Scheduler:
    """The scheduler decides which thread has the turn, and when virtual time passes."""

    # The patches find the scheduler here. It is None while `virtual_time` is not in force.
    active: ClassVar["Scheduler | None"] = None

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self.outside = Outside()
        self.pinning = CorePinning()
        # The owner is the thread that entered virtual time.
        self.owner = VirtualThread(threading.current_thread())
        # The running thread has the turn.
        self.running = self.owner
        # This dictionary holds every thread that runs in virtual time, by its thread ID.
        self.threads = {get_ident(): self.owner}
        # This counter grows while the scheduler works. The watchdog acts when it stands still.
        self.progress = 0
        # This list describes each thread that has died of an exception, so that a scenario can fail because of it.
        self.crashes: list[str] = []

        self._network = timeline.network
        # The thread that has waited longest is first in the queue.
        self._wait_queue: list[VirtualThread] = []
        # These threads have given up their last turn, but the real threads may not have ended yet.
        self._exiting: list[threading.Thread] = []
        # This flag is set while the scheduler's own code runs. The patches then use the real locks and waits.
        self._in_scheduler = False
        # This flag is set when virtual time has begun to end.
        self._ending = False

    @contextmanager
    def activated(self) -> Iterator[None]:
        """Make the patches and the timeline use this scheduler. On exit, end the threads that are still waiting."""
        Scheduler.active = self
        self.timeline.scheduler = self
        try:
            yield
        finally:
            try:
                self._end_all_threads()
            finally:
                Scheduler.active = None
                self.timeline.scheduler = None
                self.threads.clear()
                self.pinning.unpin()

    def manages_current_thread(self) -> bool:
        """Return whether the calling thread runs in virtual time."""
        return get_ident() in self.threads

    def can_wait(self) -> bool:
        """Return whether the calling thread has the turn, and is not inside the scheduler's own code.

        A managed thread can run without the turn: Python runs signal handlers on the main thread even while it waits.
        """
        return self.threads.get(get_ident()) is self.running and not self._in_scheduler

    def wait_seconds(self, timeout_s: float | None, done: Callable[[], object] = never) -> None:
        """Wait for `timeout_s` virtual seconds, or until `done` returns a true value. None means no time-out."""
        if timeout_s is None or timeout_s > LONGEST_S:
            self.wait(NEVER_US, done)
            return
        # The time-out is rounded up, because a sleep must never be shorter than the caller asked for.
        timeout_us = math.ceil(timeout_s * SECOND_US - _FLOAT_ERROR_US)
        if timeout_s <= 0:
            timeout_us = 0
        elif timeout_us < 1:
            timeout_us = 1
        self.wait(self._network.now_us + timeout_us, done)

    def wait(self, until_us: int, done: Callable[[], object] = never, for_frames: bool = False) -> None:
        """Let the other threads run and time pass, until `until_us` or until `done` returns a true value.

        Any thread may call `done`, so it must not block. Set `for_frames` if a received frame can make `done` true.
        """
        current = self.threads[get_ident()]
        start_us = self._network.now_us
        self._give_up_turn(current, until_us, done, for_frames)
        if self._network.now_us > start_us:
            current.instant_calls = 0
        else:
            self.count_call()

    def count_call(self) -> None:
        """Count a call that takes no virtual time, and let some time pass if the thread seems to be polling."""
        if self.count_and_detect_polling():
            self.slow_down()

    def count_and_detect_polling(self) -> bool:
        """Count a call that takes no virtual time, and return whether the calling thread has made too many of them.

        A counted call is not `progress`, because the thread may block in an unpatched call between two such calls,
        and the watchdog must notice that.
        """
        if not self.can_wait():
            return False
        self.running.instant_calls += 1
        return self.running.instant_calls > FREE_CALLS

    def slow_down(self) -> None:
        """Make the running thread, which is polling, wait for a short time."""
        current = self.running
        cost_us = min(MAX_CALL_COST_US, (current.instant_calls - FREE_CALLS) // CALLS_PER_COST_STEP)
        self._give_up_turn(current, self._network.now_us + cost_us, never, for_frames=False)

    def start(self, thread: threading.Thread, real_start: _StartThread) -> None:
        """Start a thread in virtual time. The new thread can get its first turn when the running thread waits."""
        new_thread = VirtualThread(thread)
        attributes = vars(thread)
        run = thread.run
        instance_run = attributes.get("run")  # A program may have set `run` on the instance instead of the class.
        is_daemon = thread.daemon

        def run_in_virtual_time() -> None:
            # The thread object gets its own `run` back, as soon as the real thread has called this wrapper.
            if instance_run:
                attributes["run"] = instance_run
            else:
                del attributes["run"]
            self._run_thread(new_thread, run)

        # The real thread starts as a daemon, so that a thread which is stuck cannot keep the process from exiting.
        attributes.update(run=run_in_virtual_time, _daemonic=True)
        try:
            self.start_in_real_time(thread, real_start)
        finally:
            attributes.update(_daemonic=is_daemon)

        self.threads[thread.ident or 0] = new_thread
        self._wait_queue.append(new_thread)
        if self._ending:
            new_thread.pending_error = VirtualTimeEnded()

    def start_in_real_time(self, thread: threading.Thread, real_start: _StartThread) -> None:
        """Start a real thread without managing it. No virtual time passes while `Thread.start` waits for it."""
        self.pinning.unpin()
        self._in_scheduler = True
        try:
            real_start(thread)
        finally:
            self._in_scheduler = False

    def join(self, thread: threading.Thread, timeout_s: float | None) -> None:
        """Wait until a thread has ended. The wait is in virtual time if that thread runs in virtual time."""
        joined = self.threads.get(thread.ident or 0)
        # The system reuses thread IDs, so the record may belong to another thread.
        if joined and joined.thread is thread and joined is not self.running:
            self.wait_seconds(timeout_s, lambda: joined.finished)
        else:
            _REAL_JOIN(thread, timeout_s)  # This also raises the usual error for a thread that joins itself.

    def abandon_running_thread(self, error: Exception) -> None:
        """Take the turn from the running thread, which is stuck, and make the owner raise `error`.

        The watchdog calls this method from its own thread. If the stuck thread ever continues, it runs in real time.
        """
        del self.threads[self.running.thread.ident or 0]
        self._in_scheduler = False
        self.owner.pending_error = error
        self._pass_turn_to(self.owner)

    def interrupt_owner(self, handler: Callable[[], object]) -> None:
        """Make the waiting owner call `handler` in its next turn, as it would call a signal's handler."""
        self.owner.interruption = handler
        self.owner.until_us = 0

    def note_crash(self, thread: threading.Thread) -> None:
        """Take note of the exception of which a thread is dying. That thread calls this method in its last turn."""
        self.crashes.append(f"thread {thread.name!r} died:\n{traceback.format_exc().rstrip()}")

    def _run_thread(self, current: VirtualThread, run: Callable[[], None]) -> None:
        """Wait on a new thread for its first turn, call `run`, and pass the turn on when `run` has ended."""
        try:
            current.turn_lock.acquire()
            self._wait_queue.remove(current)
            self._begin_turn(current)
            run()
        except VirtualTimeEnded:
            pass
        except Exception:
            self.note_crash(current.thread)
            raise
        finally:
            self._exiting.append(current.thread)
            self._retire(current)
            self.pinning.unpin()  # The system may give this thread's ID to a new thread.

    def _give_up_turn(
        self, current: VirtualThread, until_us: int, done: Callable[[], object], for_frames: bool
    ) -> None:
        """Queue the calling thread, let the ready threads run, and return when the calling thread has the turn again.

        This method holds steps 1 and 4 of the theory of operation.
        """
        if self._ending and current is not self.owner:
            self._refuse_wait(current)

        if self._wait_queue:
            self.pinning.pin()
        current.until_us = until_us
        current.done = done
        current.for_frames = for_frames
        try:
            self._wait_queue.append(current)
            next_thread = self._choose_next_thread()
            if next_thread is not current:
                self._pass_turn_to(next_thread)
                current.turn_lock.acquire()
        except BaseException:
            # Ctrl-C or a signal handler's exception can arrive at any point above. The thread must have the turn,
            # and its lock must be locked again, before the exception reaches the user's code.
            has_turn = self.running is current and current.turn_lock.locked()
            if not has_turn:
                current.until_us = 0
                current.turn_lock.acquire()
            raise
        finally:
            self._wait_queue.remove(current)
        self._begin_turn(current)

        if current.interruption:
            handler = current.interruption
            current.interruption = None
            handler()
            self._give_up_turn(current, until_us, done, for_frames)

    def _refuse_wait(self, current: VirtualThread) -> None:
        """Stop a thread that tries to wait although virtual time is ending."""
        current.waits_after_end += 1
        if current.waits_after_end < MAX_WAITS_AFTER_END:
            raise VirtualTimeEnded
        # The thread catches every exception. It sleeps here for ever, because nobody will release its lock.
        self._retire(current)
        current.turn_lock.acquire()

    def _retire(self, current: VirtualThread) -> None:
        """Stop managing the calling thread, and pass the turn on."""
        current.finished = True
        # A thread that the watchdog has abandoned is already removed, and has no turn to pass on.
        has_turn = self.threads.pop(get_ident(), None) is not None
        if has_turn:
            self._pass_turn_to(self._choose_next_thread())

    def _choose_next_thread(self) -> VirtualThread:
        """Return the thread that gets the turn next. If the search fails, return the owner, which raises the error."""
        self._in_scheduler = True
        try:
            next_thread = self._advance_until_a_thread_is_ready()
        except BaseException as error:
            self.owner.pending_error = error
            next_thread = self.owner
        self._in_scheduler = False
        return next_thread

    def _advance_until_a_thread_is_ready(self) -> VirtualThread:
        """Return the ready thread that has waited longest, and advance the time until there is such a thread.

        This method holds steps 2 and 3 of the theory of operation.
        """
        network = self._network
        deadlock_at_us = network.now_us + DEADLOCK_US
        real_time_us = 0  # the part of this wait that has passed no faster than real time
        while True:
            self.progress += 1
            earliest_deadline_us = NEVER_US
            for_frames = False
            for waiting in self._wait_queue:
                if waiting.until_us <= network.now_us or waiting.done():
                    return waiting
                if waiting.until_us < earliest_deadline_us:
                    earliest_deadline_us = waiting.until_us
                if waiting.for_frames:
                    for_frames = True

            if earliest_deadline_us == NEVER_US:
                if network.now_us >= deadlock_at_us:
                    raise self._deadlock_error(f"{DEADLOCK_US / SECOND_US:g} virtual seconds")
                if real_time_us >= REAL_TIME_DEADLOCK_S * SECOND_US:
                    raise self._deadlock_error(f"{REAL_TIME_DEADLOCK_S:g} real seconds")

            if self.outside.may_answer:
                real_time_us += self._step_in_real_time(earliest_deadline_us, for_frames)
            else:
                self.timeline.step(earliest_deadline_us, for_frames)

    def _step_in_real_time(self, until_us: int, for_frames: bool) -> int:
        """Take a short step toward `until_us`, no faster than real time, and return the length of the step."""
        start_us = self._network.now_us
        self.timeline.step(min(until_us, start_us + POLL_INTERVAL_US), for_frames)
        elapsed_us = self._network.now_us - start_us
        self.outside.let_catch_up(elapsed_us)
        return elapsed_us

    def _deadlock_error(self, duration: str) -> RuntimeError:
        thread_list = "".join(f"\n  {waiting}" for waiting in self._wait_queue)
        return RuntimeError(f"every thread has waited for {duration} with no time-out:{thread_list}")

    def _pass_turn_to(self, next_thread: VirtualThread) -> None:
        self.running = next_thread
        next_thread.turn_lock.release()

    def _begin_turn(self, current: VirtualThread) -> None:
        """Prepare the calling thread to run the user's code again, or raise the error that is pending for it."""
        # An exiting thread still runs a few lines of `threading`. Its `is_alive` must be false before the user looks.
        while self._exiting:
            _REAL_JOIN(self._exiting.pop())
        error = current.pending_error
        if error:
            current.pending_error = None
            raise error

    def _end_all_threads(self) -> None:
        """Raise VirtualTimeEnded in every waiting thread, and wait until only the owner is left."""
        self._ending = True
        for waiting in self._wait_queue:
            waiting.until_us = 0
            waiting.pending_error = VirtualTimeEnded()
        if self._wait_queue:
            self._give_up_turn(self.owner, NEVER_US, lambda: len(self.threads) == 1, for_frames=False)

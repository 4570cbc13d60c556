"""Runs test cases one after the other in this process, or several at once in worker processes.

Theory of operation:

Each worker is a fork of bmsnode, so it already has the prepared test cases. It opens the `TimeMode` for itself, which
gives it a bus and a control socket of its own. The parent sends an idle worker the name of a test case. The worker
answers with any lines for the log, and then with the result.

The parent stops a worker with SIGTERM. The worker then ends the DUT's program, and still sends its recordings. If the
parent is killed, the kernel closes a pipe that every worker watches, and each worker stops in the same way.
"""

import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import NamedTuple, Protocol

from bmsnode.errors import InputError
from bmsnode.testrunner.case import PreparedCase
from bmsnode.testrunner.early_stop import MAX_CONSECUTIVE_ABSENCES, SetupFindings, examine_setup
from bmsnode.testrunner.result import TestResult
from bmsnode.testrunner.time_mode import STOP_SIGNALS, CaseRunner, TimeMode, interrupt_on_signal

_EXIT_S = 10.0  # A worker that has not ended this long after SIGTERM is killed.


class JobListener(Protocol):
    """Follows the jobs of a run."""

    def on_progress(self, running: Sequence[str], done: int, total: int) -> None:
        """Take the names of the running test cases. Only the test cases that will run are counted."""

    def log_line(self, line: str) -> None:
        """Take a message for the user."""


class EndedCase(NamedTuple):
    """A test case that has stopped running."""

    result: TestResult
    findings: SetupFindings | None  # This is None if the test case was cut short.


def run_in_turn(
    cases: deque[PreparedCase], time_mode: TimeMode, listener: JobListener
) -> Generator[EndedCase, None, None]:
    """Take the test cases from the queue, run each in this process, and yield it. A signal raises KeyboardInterrupt."""
    total = len(cases)
    with time_mode.open(listener.log_line) as case_runner:
        while cases:
            listener.on_progress([cases[0].result.name], done=total - len(cases), total=total)
            yield _run_case(case_runner, cases.popleft())


def run_at_once(
    cases: Sequence[PreparedCase], time_mode: TimeMode, listener: JobListener, jobs: int
) -> Generator[EndedCase, None, None]:
    """Run the test cases in worker processes, and yield each when it ends. A signal cuts the running cases short."""
    with closing(_WorkerPool(cases, time_mode, listener)) as pool:
        pool.start(min(jobs, len(cases)))
        yield from pool.run()


def _run_case(case_runner: CaseRunner, case: PreparedCase) -> EndedCase:
    start_s = time.monotonic()
    case_runner.run(case)
    case.result.real_s = time.monotonic() - start_s
    return EndedCase(case.result, examine_setup(case))


def _in_starting_order(cases: Sequence[PreparedCase]) -> list[PreparedCase]:
    """Return the first cases, which show whether the DUT can be tested at all, and then the others, longest first."""
    first_cases = cases[:MAX_CONSECUTIVE_ABSENCES]
    other_cases = cases[MAX_CONSECUTIVE_ABSENCES:]
    return [*first_cases, *sorted(other_cases, key=lambda case: case.estimated_us, reverse=True)]


@dataclass
class _Worker:
    """The parent's view of one worker process."""

    process: BaseProcess
    connection: Connection
    result: TestResult | None = None  # This belongs to the test case that the worker is running.


class _WorkerPool:
    """The worker processes, and the test cases that wait for one of them."""

    def __init__(self, cases: Sequence[PreparedCase], time_mode: TimeMode, listener: JobListener) -> None:
        self._cases = {case.result.name: case for case in cases}
        self._waiting = deque(_in_starting_order(cases))
        self._time_mode = time_mode
        self._listener = listener
        self._workers: list[_Worker] = []
        self._done = 0
        self._is_stopping = False
        # Nothing is ever written to this pipe. Only the parent keeps the writing end open.
        self._lifeline, self._parent_lifeline = multiprocessing.Pipe(duplex=False)

    def start(self, count: int) -> None:
        """Fork the workers. This must happen before the listener starts a thread."""
        context = multiprocessing.get_context("fork")
        # A signal must wait until each process has its own handler.
        earlier_mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            for _ in range(count):
                parent_end, worker_end = multiprocessing.Pipe()
                process = context.Process(target=self._work, args=(worker_end, parent_end))
                with worker_end:
                    process.start()
                self._workers.append(_Worker(process, parent_end))
            # An exception from the handler could strike in the middle of a message.
            for signal_number in STOP_SIGNALS:
                signal.signal(signal_number, lambda *_: self._stop())
        except OSError as error:
            raise InputError(f"cannot start {count} jobs: {error.strerror}; use a lower --jobs") from None
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, earlier_mask)

    def run(self) -> Iterator[EndedCase]:
        """Keep the workers busy, and yield each test case when it ends. Raise a worker's InputError."""
        for worker in self._workers:
            self._assign(worker)
        while busy := {worker.connection: worker for worker in self._workers if worker.result}:
            running = [worker.result.name for worker in self._workers if worker.result]
            self._listener.on_progress(running, done=self._done, total=len(self._cases))
            ready = wait(busy)
            for connection, worker in busy.items():
                if connection in ready:
                    yield from self._receive(worker)

    def close(self) -> None:
        """Stop the workers, and wait until they have ended."""
        self._stop()
        for worker in self._workers:
            worker.connection.close()
        deadline_s = time.monotonic() + _EXIT_S
        for worker in self._workers:
            worker.process.join(max(0.0, deadline_s - time.monotonic()))
            worker.process.kill()
            worker.process.join()
        self._lifeline.close()
        self._parent_lifeline.close()

    def _stop(self) -> None:
        self._is_stopping = True
        for worker in self._workers:
            if worker.result:
                worker.process.terminate()

    def _assign(self, worker: _Worker) -> None:
        """Give the next test case to a worker, or let the worker end if there is none."""
        if self._is_stopping or not self._waiting:
            worker.connection.close()
            return
        worker.result = self._waiting.popleft().result
        worker.result.reason = "interrupted"
        with suppress(OSError):  # The worker has died, which `_receive` will find.
            worker.connection.send(worker.result.name)
        if self._is_stopping:  # The signal came while the worker still looked idle.
            worker.process.terminate()

    def _receive(self, worker: _Worker) -> Iterator[EndedCase]:
        """Handle one message of a busy worker. Yield the worker's test case if it has ended."""
        result = worker.result
        assert result
        try:
            message = worker.connection.recv()
        except (EOFError, OSError):
            worker.process.join(_EXIT_S)
            if not self._is_stopping:
                result.reason = f"its job ended unexpectedly, with the status {worker.process.exitcode}"
            message = EndedCase(result, findings=None)
        if isinstance(message, InputError):
            raise message
        if isinstance(message, str):
            self._listener.log_line(message)
            return
        vars(result).update(vars(message.result))
        worker.result = None
        self._done += 1
        yield EndedCase(result, message.findings)
        if message.findings:
            self._assign(worker)

    def _work(self, connection: Connection, parent_end: Connection) -> None:
        """Be a worker. This is the only method that runs in the forked process."""
        # A pipe reports the parent's end as closed only when no other process holds that end.
        self._parent_lifeline.close()
        parent_end.close()
        for worker in self._workers:
            worker.connection.close()
        # The thread inherits the blocked signals, so every signal reaches the main thread.
        threading.Thread(target=_stop_when_closed, args=(self._lifeline,), daemon=True).start()

        def send(message: str | EndedCase | InputError) -> None:
            with suppress(OSError):  # The parent has stopped listening.
                connection.send(message)

        with suppress(KeyboardInterrupt), interrupt_on_signal():
            signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
            try:
                with self._time_mode.open(log_line=send) as case_runner:
                    _serve(case_runner, (self._cases[name] for name in _received_names(connection)), send)
            except InputError as error:
                send(error)


def _serve(case_runner: CaseRunner, cases: Iterator[PreparedCase], send: Callable[[EndedCase], None]) -> None:
    """Run test cases and send their results, until there are no more or a signal arrives."""
    for case in cases:
        try:
            ended = _run_case(case_runner, case)
        except KeyboardInterrupt:
            send(EndedCase(case.result, findings=None))
            return
        send(ended)


def _received_names(connection: Connection) -> Iterator[str]:
    """Yield the names of the test cases that the parent sends, until the parent closes the connection."""
    with suppress(EOFError, OSError):
        while True:
            yield connection.recv()


def _stop_when_closed(lifeline: Connection) -> None:
    wait([lifeline])
    os.kill(os.getpid(), signal.SIGTERM)

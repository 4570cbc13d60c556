"""What a run writes as it goes: frames, SPI words and readings. Memory stays flat."""

import csv
import sqlite3
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, TextIO
from urllib.parse import quote

import can

from bmsnode.errors import InputError, OutputError
from bmsnode.files.log import log_ending
from bmsnode.files.text import abandon_standard_output, unwritable
from bmsnode.firmware.faults import Flags, raised
from bmsnode.firmware.readings import OneBasedTuple, Readings
from bmsnode.firmware.state import State
from bmsnode.sim.node import Node
from bmsnode.ticks import SECOND_US

STANDARD_OUTPUT = Path("-")
_TRUTH_COLUMN = Readings._fields.index("fault_threshold") + 1  # newer readings follow it, so that no column moves
_WITHOUT_FD = (".trc",)  # python-can's writer leaves such frames out
_NO_FD = "this format cannot hold CAN FD frames; end the name with .log, .asc or .blf"


def path_for(path: Path, node: Node, several: bool) -> Path:
    """With several nodes, each has its own file: run.csv becomes run-left.csv."""
    if not several or path == STANDARD_OUTPUT:
        return path
    return path.with_stem(f"{path.stem}-{quote(node.name, safe='')}")


class OutputFile:
    """A file that fails with one clear message. `write` takes a batch."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._open()
        except OSError as error:
            raise unwritable(path, error) from None

    def write(self, items: Any, flush: bool = False) -> None:
        with self._reported():
            self._write(items)
            if flush and self._file:
                self._file.flush()

    def close(self) -> None:
        with self._reported():
            self._close()

    def _open(self) -> None:
        self._file: TextIO | None = sys.stdout
        if self._path != STANDARD_OUTPUT:
            self._file = self._path.open("w", encoding="utf-8", newline="")

    def _write(self, items: Any) -> None:
        assert self._file
        self._file.writelines(items)

    def _close(self) -> None:
        if self._path == STANDARD_OUTPUT:
            sys.stdout.flush()
        elif self._file:
            self._file.close()

    @contextmanager
    def _reported(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            name = self._path
            if self._path == STANDARD_OUTPUT:
                name = Path("standard output")
                abandon_standard_output()
            remedy = "its reader has gone" if isinstance(error, BrokenPipeError) else "make room on the disk"
            raise OutputError(f"{name}: cannot write: {getattr(error, 'strerror', error)}; {remedy}") from None


class FrameLog(OutputFile):
    """Any python-can format, by the file's ending."""

    def __init__(self, path: Path, nodes: Sequence[Node]) -> None:
        self._ending = log_ending(path)
        if self._ending in _WITHOUT_FD and any(node.spec.sends_fd for node in nodes):
            raise InputError(f"{path}: {_NO_FD}")
        super().__init__(path)

    def _open(self) -> None:
        if self._path == STANDARD_OUTPUT:
            self._writer: can.Listener = can.CanutilsLogWriter(sys.stdout)
            self._file = sys.stdout
            return
        endings = sorted(can.io.MESSAGE_WRITERS)
        if self._ending not in endings:
            raise InputError(f"{self._path}: unknown log format; end the name with one of {' '.join(endings)}")
        try:
            if self._path.suffix.lower() == ".db":
                self._writer = _SqliteWriter(self._path)
            else:
                self._writer = can.Logger(self._path)
        except (ValueError, NotImplementedError) as error:
            raise InputError(f"{self._path}: {error}") from None
        self._file = getattr(self._writer, "__dict__", {}).get("file")

    def _write(self, items: Iterable[can.Message]) -> None:
        write = self._writer.on_message_received
        write_line = self._writer.file.write if isinstance(self._writer, can.CanutilsLogWriter) else None
        for frame in items:
            if write_line and not (frame.is_rx or frame.is_fd):  # the usual line, in a quarter of python-can's time
                head = _candump_head(frame.channel, frame.arbitration_id, frame.is_extended_id)
                write_line(f"({frame.timestamp:f}) {head}{frame.data.hex().upper()} T\n")
            elif frame.is_fd and self._ending in _WITHOUT_FD:
                raise OutputError(f"{self._path}: {_NO_FD}")
            else:
                write(frame)

    def _close(self) -> None:
        if self._path == STANDARD_OUTPUT:
            super()._close()
            return
        self._writer.stop()


class _SqliteWriter(can.SqliteWriter):
    """python-can's writer, made to replace the file, to write its whole backlog, and to report its thread's error."""

    def __init__(self, path: Path) -> None:
        path.write_bytes(b"")
        self._error: sqlite3.Error | None = None
        super().__init__(path)

    def on_message_received(self, msg: can.Message) -> None:
        self._raise_error()
        super().on_message_received(msg)

    def stop(self) -> None:
        while not self.buffer.empty() and self._writer_thread.is_alive():
            time.sleep(0.01)
        super().stop()
        self._raise_error()

    def _db_writer_thread(self) -> None:
        try:
            super()._db_writer_thread()
        except sqlite3.Error as error:
            self._error = error

    def _raise_error(self) -> None:
        if self._error:
            raise self._error


@lru_cache(maxsize=4096)
def _candump_head(channel: str, can_id: int, extended: bool) -> str:
    return f"{'can' if channel.isdigit() else ''}{channel} {can_id:0{8 if extended else 3}X}#"


class SpiLog(OutputFile):
    """A line a word, as `bmsnode spi` prints it, then a comment with the time and the chain."""

    def __init__(self, path: Path, node: Node) -> None:
        from bmsnode.ad7280a.explain import Explainer

        super().__init__(path)
        self._drivers = node.firmware.monitor.drivers
        self._explainers = [Explainer() for _ in self._drivers]
        for driver in self._drivers:
            driver.trace = []

    def take(self, time_us: int) -> list[tuple[int, int, Sequence[tuple[int, int]]]]:
        """The words since the last call, for `write`."""
        batch: list[tuple[int, int, Sequence[tuple[int, int]]]] = []
        for chain, driver in enumerate(self._drivers):
            if driver.trace:
                batch.append((time_us, chain, driver.trace))
                driver.trace = []
        return batch

    def sample(self, time_us: int) -> None:
        self.write(self.take(time_us))

    def _write(self, items: Iterable[tuple[int, int, Sequence[tuple[int, int]]]]) -> None:
        for time_us, chain, words in items:
            place = f"  # {time_us / SECOND_US:.1f} s, chain {chain}\n"
            super()._write(self._explainers[chain].line(*pair) + place for pair in words)


class ReadingsCsv(OutputFile):
    """A row a tick. Only numbers and bmsnode's own words go in, so no cell can be taken for a formula."""

    def __init__(self, path: Path, node: Node) -> None:
        super().__init__(path)
        assert self._file
        self._node = node
        self._csv = csv.writer(self._file, lineterminator="\n")
        header = ["time_s"]
        for name, value in self._columns():
            header += [f"{name}[{n + 1}]" for n in range(len(value))] if isinstance(value, OneBasedTuple) else [name]
        self._csv.writerow(header)

    def sample(self, time_us: int) -> None:
        self.write(time_us)

    def _columns(self) -> list[tuple[str, Any]]:
        columns: list[tuple[str, Any]] = list(zip(Readings._fields, self._node.readings, strict=True))
        columns.insert(_TRUTH_COLUMN, ("true_soc_percent", self._node.pack.soc * 100))
        return columns

    def _write(self, items: int) -> None:
        row: list[object] = [items / SECOND_US]
        for _, value in self._columns():
            row += map(_cell, value) if isinstance(value, OneBasedTuple) else [_cell(value)]
        self._csv.writerow(row)


def _cell(value: Any) -> object:
    if isinstance(value, float):
        return round(value, 4) + 0.0  # the sum turns -0.0 into 0.0
    if isinstance(value, Flags):
        return " ".join(raised(value))
    return value.name if isinstance(value, State) else int(value)

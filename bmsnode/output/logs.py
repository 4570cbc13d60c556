"""This module writes the files that grow during a run: the CAN log, the SPI log and the CSV file of readings.

Each file is written as the run goes on, so a long run needs no more memory than a short run.
"""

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
from bmsnode.files.text import abandon_standard_output, write_error
from bmsnode.firmware.faults import Flags, raised
from bmsnode.firmware.readings import OneBasedTuple, Readings
from bmsnode.firmware.state import State
from bmsnode.sim.node import Node
from bmsnode.ticks import SECOND_US

STANDARD_OUTPUT = Path("-")

# python-can's writers for these formats drop CAN FD frames without an error.
_FORMATS_WITHOUT_FD = (".trc",)
_NO_FD_MESSAGE = "this format cannot hold CAN FD frames; end the name with .log, .asc or .blf"
_SQLITE_POLL_S = 0.01

# The column `true_soc_percent` has this fixed position among the readings, so that a new reading moves no column.
_TRUE_SOC_POSITION = Readings._fields.index("fault_threshold") + 1
_CSV_DECIMALS = 4

# This tuple holds a time in µs, the number of a daisy chain, and the word sent and received in each SPI transfer.
SpiTransfers = tuple[int, int, Sequence[tuple[int, int]]]


def path_for(path: Path, node: Node, several: bool) -> Path:
    """Return the path of a node's own file. With several nodes, `run.csv` becomes `run-left.csv` for node `left`."""
    if not several or path == STANDARD_OUTPUT:
        return path
    safe_name = quote(node.name, safe="")
    return path.with_stem(f"{path.stem}-{safe_name}")


class OutputFile:
    """An output file takes lines of text, and turns each failure into one clear message. `-` is standard output.

    A subclass for another format overrides `_open`, `_write` and `_close`.
    """

    # This is the file that `write` flushes. It is None if a format has no such file.
    _file: TextIO | None

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._open()
        except OSError as error:
            raise write_error(path, error) from None

    def write(self, items: Any, flush: bool = False) -> None:
        """Write a batch of items, or raise OutputError. The subclass decides what an item is."""
        with self._failures_as_output_error():
            self._write(items)
            if flush and self._file:
                self._file.flush()

    def close(self) -> None:
        """Write what is still buffered and close the file, or raise OutputError."""
        with self._failures_as_output_error():
            self._close()

    def _open(self) -> None:
        if self._path == STANDARD_OUTPUT:
            self._file = sys.stdout
        else:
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
    def _failures_as_output_error(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            name = str(self._path)
            if self._path == STANDARD_OUTPUT:
                name = "standard output"
                abandon_standard_output()
            reason = getattr(error, "strerror", error)
            remedy = "free some disk space"
            if isinstance(error, BrokenPipeError):
                remedy = "its reader has gone"
            raise OutputError(f"{name}: cannot write: {reason}; {remedy}") from None


class FrameLog(OutputFile):
    """A frame log takes CAN frames. The file's ending selects any format that python-can writes."""

    _writer: can.Listener

    def __init__(self, path: Path, nodes: Sequence[Node]) -> None:
        self._ending = log_ending(path)
        if self._ending in _FORMATS_WITHOUT_FD and any(node.spec.sends_fd for node in nodes):
            raise InputError(f"{path}: {_NO_FD_MESSAGE}")
        super().__init__(path)

    def _open(self) -> None:
        if self._path == STANDARD_OUTPUT:
            self._writer = can.CanutilsLogWriter(sys.stdout)
            self._file = sys.stdout
            return
        known_endings = sorted(can.io.MESSAGE_WRITERS)
        if self._ending not in known_endings:
            raise InputError(f"{self._path}: unknown log format; end the name with one of {' '.join(known_endings)}")
        try:
            if self._path.suffix.lower() == ".db":
                self._writer = _SqliteWriter(self._path)
            else:
                self._writer = can.Logger(self._path)
        except (ValueError, NotImplementedError) as error:
            raise InputError(f"{self._path}: {error}") from None
        self._file = getattr(self._writer, "file", None)  # The SQLite writer has no file.

    def _write(self, items: Iterable[can.Message]) -> None:
        write_frame = self._writer.on_message_received
        write_candump_line = None
        if isinstance(self._writer, can.CanutilsLogWriter):
            write_candump_line = self._writer.file.write

        for frame in items:
            if write_candump_line and not (frame.is_rx or frame.is_fd):
                # Most lines are classic frames that a node sent. This code writes such a line four times as fast as
                # python-can does.
                prefix = _candump_prefix(frame.channel, frame.arbitration_id, frame.is_extended_id)
                write_candump_line(f"({frame.timestamp:f}) {prefix}{frame.data.hex().upper()} T\n")
            elif frame.is_fd and self._ending in _FORMATS_WITHOUT_FD:
                raise OutputError(f"{self._path}: {_NO_FD_MESSAGE}")
            else:
                write_frame(frame)

    def _close(self) -> None:
        if self._path == STANDARD_OUTPUT:
            super()._close()
        else:
            self._writer.stop()


@lru_cache(maxsize=4096)
def _candump_prefix(channel: str, can_id: int, is_extended_id: bool) -> str:
    """Return the part of a candump line between the time and the data, such as `can0 351#`, as python-can writes it."""
    if channel.isdigit():
        channel = f"can{channel}"
    if is_extended_id:
        return f"{channel} {can_id:08X}#"
    return f"{channel} {can_id:03X}#"


class _SqliteWriter(can.SqliteWriter):
    """This is python-can's SQLite writer with three changes.

    It replaces an existing file instead of appending to it. It writes all queued frames before it stops. It raises
    the error of its background thread to the caller.
    """

    def __init__(self, path: Path) -> None:
        path.write_bytes(b"")
        self._thread_error: sqlite3.Error | None = None
        super().__init__(path)

    def on_message_received(self, msg: can.Message) -> None:
        self._raise_thread_error()
        super().on_message_received(msg)

    def stop(self) -> None:
        while not self.buffer.empty() and self._writer_thread.is_alive():
            time.sleep(_SQLITE_POLL_S)
        super().stop()
        self._raise_thread_error()

    def _db_writer_thread(self) -> None:
        try:
            super()._db_writer_thread()
        except sqlite3.Error as error:
            self._thread_error = error

    def _raise_thread_error(self) -> None:
        if self._thread_error:
            raise self._thread_error


class SpiLog(OutputFile):
    """An SPI log has one line for each transfer between a node's firmware and its AD7280A chips.

    A line is formatted as `bmsnode spi` prints it, and ends with a comment that gives the time and the daisy chain.
    """

    def __init__(self, path: Path, node: Node) -> None:
        from bmsnode.ad7280a.explain import Explainer

        super().__init__(path)
        self._drivers = node.firmware.monitor.drivers  # one driver for each daisy chain
        self._explainers = [Explainer() for _ in self._drivers]
        for driver in self._drivers:
            driver.trace = []  # A driver records its transfers only while it has a list.

    def take(self, time_us: int) -> list[SpiTransfers]:
        """Remove the recorded transfers from the drivers, and return them as a batch for `write`.

        The daemon takes the batch on its real-time thread, and writes the batch on another thread.
        """
        batch: list[SpiTransfers] = []
        for chain, driver in enumerate(self._drivers):
            if driver.trace:
                batch.append((time_us, chain, driver.trace))
                driver.trace = []
        return batch

    def sample(self, time_us: int) -> None:
        """Write the transfers since the last sample."""
        self.write(self.take(time_us))

    def _write(self, items: Iterable[SpiTransfers]) -> None:
        for time_us, chain, transfers in items:
            explainer = self._explainers[chain]
            comment = f"  # {time_us / SECOND_US:.1f} s, chain {chain}\n"
            super()._write(explainer.line(sent, received) + comment for sent, received in transfers)


class ReadingsCsv(OutputFile):
    """This CSV file has one row of a node's readings for each tick.

    The file holds only numbers and bmsnode's own words, so a spreadsheet cannot take any cell for a formula.
    """

    def __init__(self, path: Path, node: Node) -> None:
        super().__init__(path)
        assert self._file
        self._node = node
        self._csv = csv.writer(self._file, lineterminator="\n")
        self._csv.writerow(self._header())

    def sample(self, time_us: int) -> None:
        """Write a row with the node's current readings."""
        self.write(time_us)

    def _named_values(self) -> list[tuple[str, Any]]:
        """Return the name and the value of each reading, and of the pack's true state of charge."""
        values: list[tuple[str, Any]] = list(zip(Readings._fields, self._node.readings, strict=True))
        values.insert(_TRUE_SOC_POSITION, ("true_soc_percent", self._node.pack.soc * 100))
        return values

    def _header(self) -> list[str]:
        """Return the headings. A reading with a value for each cell or sensor gets a column for each value."""
        header = ["time_s"]
        for name, value in self._named_values():
            if isinstance(value, OneBasedTuple):
                header += [f"{name}[{number}]" for number in range(1, len(value) + 1)]
            else:
                header.append(name)
        return header

    def _write(self, items: int) -> None:
        time_us = items
        row: list[object] = [time_us / SECOND_US]
        for _, value in self._named_values():
            if isinstance(value, OneBasedTuple):
                row += map(csv_value, value)
            else:
                row.append(csv_value(value))
        self._csv.writerow(row)


def csv_value(value: Any) -> object:
    """Convert one reading to what the CSV file shows: a number, the names of the raised flags, or a state's name."""
    if isinstance(value, float):
        return round(value, _CSV_DECIMALS) + 0.0  # The sum turns -0.0 into 0.0.
    if isinstance(value, Flags):
        return " ".join(raised(value))
    if isinstance(value, State):
        return value.name
    return int(value)

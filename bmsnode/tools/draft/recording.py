"""This module holds a log of the real battery, and answers questions about its messages and signals."""

import math
from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path
from statistics import median

from cantools.database import Message

from bmsnode.files.log import read_log
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import DbcDatabase, address
from bmsnode.protocols.dbc.messages import bits_of
from bmsnode.protocols.engine.keys import LONGEST_MS
from bmsnode.tools.draft.evidence import Evidence
from bmsnode.tools.draft.log_frames import FrameCollector, LoggedFrame

_ROUNDING_TOLERANCE = 0.005  # A period this close to a round number is that number.


class Recording:
    """A log of the real battery, with a sample of the frames of each of a DBC's messages."""

    def __init__(self, path: Path, database: DbcDatabase) -> None:
        self.path = path
        self.warnings: list[str] = []
        collector = FrameCollector(database.values())
        for frame in read_log(path, needs_times=False, warnings=self.warnings):
            collector.add(frame)
        self.unknown_addresses = collector.unknown_addresses
        self._messages = collector.messages()
        # The decoded values, by the name of the message and then of the signal. A message is decoded on first use.
        self._sampled_values: dict[str, dict[str, list[float]]] = {}
        self._first_values: dict[str, dict[str, list[float]]] = {}

    def has(self, message: Message) -> bool:
        return address(message) in self._messages

    def id_offset(self, message: Message) -> int:
        """Return what the log adds to a message's ID, as it does if the DBC leaves the source address open."""
        return self._messages[address(message)].address - address(message)

    def transport(self, message: Message) -> str:
        """Return the name of the way in which a message travels."""
        return self._messages[address(message)].transport

    def frames(self, message: Message) -> list[bytes]:
        """Return the data of a sample of a message's frames."""
        return [frame.data for frame in self._messages[address(message)].sample]

    def values(self, evidence: Evidence) -> list[float]:
        """Return a sample of a signal's finite values from the whole log, in order and in the signal's unit."""
        message = evidence.message
        if not self.has(message):
            return []
        if message.name not in self._sampled_values:
            self._sampled_values[message.name] = _decode(message, self._messages[address(message)].sample)
        return self._sampled_values[message.name].get(evidence.signal.name, [])

    def consecutive_values(self, evidence: Evidence) -> list[float]:
        """Return a signal's finite values in the first frames of its message."""
        message = evidence.message
        if message.name not in self._first_values:
            self._first_values[message.name] = _decode(message, self._messages[address(message)].first_frames)
        return self._first_values[message.name].get(evidence.signal.name, [])

    def unused_bits(self, message: Message) -> bytes | None:
        """Return the commonest state of the bits that no signal covers, with all other bits at 0.

        The result is None if the signals cover every bit, or if the log has no frame of the message's length.
        """
        unused_mask = (1 << 8 * message.length) - 1
        for signal in message.signals:
            unused_mask &= ~bits_of(signal, message.length)
        whole_frames = [data for data in self.frames(message) if len(data) == message.length]
        if not unused_mask or not whole_frames:
            return None
        states = Counter(int.from_bytes(data, "little") & unused_mask for data in whole_frames)
        commonest, _ = states.most_common(1)[0]
        return commonest.to_bytes(message.length, "little")

    def period_ms(self, message: Message) -> float | None:
        """Return a message's period, or None if the message came only once or the log's time stands still."""
        frames = self._messages[address(message)].first_frames
        gaps_ms = [1000 * (later.time_s - earlier.time_s) for earlier, later in pairwise(frames)]
        if sum(gaps_ms) <= 0:
            return None
        median_ms = median(gaps_ms)
        mean_ms = sum(gaps_ms) / len(gaps_ms)

        # Pages that come in bursts are spread evenly. Otherwise an unusual gap is a lost frame or a pause.
        comes_in_bursts = message.is_multiplexed() and median_ms < mean_ms / 3
        regular_gaps_ms = [gap_ms for gap_ms in gaps_ms if abs(gap_ms - median_ms) <= median_ms / 2]
        if regular_gaps_ms and not comes_in_bursts:
            mean_ms = sum(regular_gaps_ms) / len(regular_gaps_ms)
        return max(1, min(LONGEST_MS, _round_period(mean_ms)))


def _decode(message: Message, frames: list[LoggedFrame]) -> dict[str, list[float]]:
    """Return the finite values of each signal of a message."""
    values_by_signal = defaultdict(list)
    for frame in frames:
        for name, value in queries.decoded(message, frame.data).items():
            if math.isfinite(value):
                values_by_signal[name].append(value)
    return values_by_signal


def _round_period(period_ms: float) -> float:
    """Round a period to two significant digits if it is very close to them, and otherwise to whole milliseconds."""
    two_digits_ms = float(f"{period_ms:.2g}")
    if abs(two_digits_ms - period_ms) < _ROUNDING_TOLERANCE * period_ms:
        return two_digits_ms
    return round(period_ms)

"""This module reads a log once, puts its frames on one rising clock, and counts each ID on each channel."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import islice
from operator import sub
from pathlib import Path

import can

from bmsnode.errors import InputError
from bmsnode.files.log import read_log
from bmsnode.protocols.address import address_of
from bmsnode.ticks import SECOND_US
from bmsnode.tools.analyze.spool import BATCH_ITEMS, Spool

# A frame is its time in µs since the first frame, its address and its data. A plain tuple is several times faster.
Frame = tuple[int, int, bytes]

MAX_CHANNELS = 32
MAX_IDS = 4096  # on one channel
_SAMPLE_FRAMES = 24
# Loggers merge their channels and their own frames a little out of order. A longer step back is a jump of the clock.
_MAX_DISORDER_US = SECOND_US
_MAX_CLOCK_JUMPS = 1000  # With more jumps than this, the times are of no use.
_PERIOD_DIGITS = 3


@dataclass
class IdStatistics:
    """This class holds the statistics of the frames with one address on one channel."""

    count: int = 0
    lengths: set[int] = field(default_factory=set)
    longest_gap_us: int = 0
    first_frames: list[Frame] = field(default_factory=list)
    last_frames: list[Frame] = field(default_factory=list)
    # This counts the gaps by the median gap of their batch.
    _gaps_by_median: Counter[int] = field(default_factory=Counter)

    def add(self, frames: list[Frame]) -> None:
        times_us = [time_us for time_us, _, _ in self.last_frames[-1:] + frames]
        gaps_us = sorted(map(sub, times_us[1:], times_us))
        if gaps_us:
            self.longest_gap_us = max(self.longest_gap_us, gaps_us[-1])
            median_us = gaps_us[(len(gaps_us) - 1) // 2]
            self._gaps_by_median[round(median_us, _PERIOD_DIGITS - len(str(median_us)))] += len(gaps_us)
        self.count += len(frames)
        self.lengths |= {len(data) for _, _, data in frames}
        self.first_frames += frames[: _SAMPLE_FRAMES - len(self.first_frames)]
        self.last_frames = (self.last_frames + frames[-_SAMPLE_FRAMES:])[-_SAMPLE_FRAMES:]

    @property
    def first_us(self) -> int:
        """The time of the first frame."""
        time_us, _, _ = self.first_frames[0]
        return time_us

    @property
    def period_us(self) -> int:
        """The usual time between two frames. It is 0 for a single frame."""
        return max(self._gaps_by_median, key=self._gaps_by_median.__getitem__, default=0)

    @property
    def sample(self) -> list[Frame]:
        """The first and the last frames, each of them once."""
        later_count = min(_SAMPLE_FRAMES, self.count - len(self.first_frames))
        return self.first_frames + self.last_frames[len(self.last_frames) - later_count :]


class Trace:
    """A trace holds the frames of one channel."""

    def __init__(self, channel: str) -> None:
        self.channel = channel
        self.frames: Spool[Frame] = Spool()
        self.ids: dict[int, IdStatistics] = {}  # by address

    def add(self, frames: list[Frame]) -> None:
        self.frames.write(frames)
        frames_by_address = defaultdict(list)
        for frame in frames:
            _, address, _ = frame
            frames_by_address[address].append(frame)
        for address, frames_of_address in frames_by_address.items():
            if address not in self.ids and len(self.ids) < MAX_IDS:
                self.ids[address] = IdStatistics()
            if address in self.ids:
                self.ids[address].add(frames_of_address)


class RecordedLog:
    """A recording is a log that has been read. Its clock starts at 0 with the first frame, and never runs back."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.traces: dict[str, Trace] = {}  # by channel
        self.warnings: list[str] = []
        self.frame_count = 0
        self.first_timestamp_s = 0.0  # This is the time of the first frame as the log gives it.
        self.duration_us = 0
        # The log's clock jumped back at these times. The recording's clock goes on from where it was.
        self.clock_jumps_us: list[int] = []
        self._origin_s = 0.0

    @property
    def has_times(self) -> bool:
        return self.duration_us > 0 and len(self.clock_jumps_us) <= _MAX_CLOCK_JUMPS

    def read(self) -> None:
        """Read the whole log, or raise InputError."""
        messages = read_log(self.path, needs_times=False, warnings=self.warnings)
        while batch := list(islice(messages, BATCH_ITEMS)):
            self._add(batch)
        self.traces = dict(sorted(self.traces.items()))
        if any(len(trace.ids) == MAX_IDS for trace in self.traces.values()):
            self.warnings.append(f"{self.path}: only the first {MAX_IDS} IDs of a channel are recognised and listed")

    def close(self) -> None:
        for trace in self.traces.values():
            trace.frames.close()

    def _add(self, messages: list[can.Message]) -> None:
        if not self.frame_count:
            self.first_timestamp_s = messages[0].timestamp
            self._origin_s = self.first_timestamp_s
        self.frame_count += len(messages)

        frames_by_channel = defaultdict(list)
        now_us = self.duration_us
        for message in messages:
            time_us = round((message.timestamp - self._origin_s) * SECOND_US)
            if time_us >= now_us:
                now_us = time_us
            elif now_us - time_us > _MAX_DISORDER_US:
                now_us += 1  # The frames after the jump are later than every frame before it.
                self._note_clock_jump(message.timestamp, now_us)
            frames_by_channel[message.channel].append((now_us, address_of(message), bytes(message.data)))
        self.duration_us = now_us

        for channel, frames in frames_by_channel.items():
            self._trace_of(channel).add(frames)

    def _note_clock_jump(self, timestamp_s: float, now_us: int) -> None:
        self._origin_s = timestamp_s - now_us / SECOND_US
        if len(self.clock_jumps_us) <= _MAX_CLOCK_JUMPS:
            self.clock_jumps_us.append(now_us)

    def _trace_of(self, channel: object) -> Trace:
        name = ""
        if channel is not None:
            name = str(channel)
        if name not in self.traces:
            if len(self.traces) == MAX_CHANNELS:
                raise InputError(f"{self.path}: it has over {MAX_CHANNELS} channels; split it by channel")
            self.traces[name] = Trace(name)
        return self.traces[name]

"""What a log of the real battery tells: its messages and their periods, its size, and what the DBC leaves open."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from statistics import StatisticsError, correlation, median

from cantools.database import Message, Signal

from bmsnode.files.log import read_log
from bmsnode.pack.settings import MAX_CELLS
from bmsnode.protocols.address import address_of
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import address
from bmsnode.protocols.engine.keys import LONGEST_MS
from bmsnode.tools.draft import words
from bmsnode.tools.draft.checksums import Keys, checksums_of, counter_of
from bmsnode.tools.draft.evidence import Evidence, Guess, Key, number
from bmsnode.tools.draft.flags import is_checksum
from bmsnode.tools.draft.series import CELL_V
from bmsnode.tools.draft.sizing import Measured

MAX_FRAMES_EACH = 20_000  # of one ID; more would tell nothing new
_LIVE_CELL_V = (1.5, 4.6)


class Recording:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._frames: dict[int, list[tuple[float, bytes]]] = defaultdict(list)
        self._values: dict[str, dict[str, list[float]]] = {}
        channels: dict[int, object] = {}
        for frame in read_log(path):
            # A logger on both sides of a gateway hears each frame twice.
            is_first = channels.setdefault(address_of(frame), frame.channel) == frame.channel
            if (
                is_first
                and not frame.is_remote_frame
                and len(kept := self._frames[address_of(frame)]) < MAX_FRAMES_EACH
            ):
                kept.append((frame.timestamp, bytes(frame.data)))
        self.addresses = set(self._frames)

    def period_ms(self, message: Message) -> float | None:
        """None if it came only once."""
        gaps_ms = [1000 * (b[0] - a[0]) for a, b in pairwise(self._frames[address(message)])]
        if not gaps_ms or sum(gaps_ms) <= 0:
            return None
        usual_ms, mean_ms = median(gaps_ms), sum(gaps_ms) / len(gaps_ms)
        if usual_ms >= mean_ms / 3 or not message.is_multiplexed():  # or else its pages come in bursts
            regular = [gap_ms for gap_ms in gaps_ms if abs(gap_ms - usual_ms) <= usual_ms / 2] or gaps_ms
            mean_ms = sum(regular) / len(regular)
        rounded_ms = float(f"{mean_ms:.2g}")
        return max(1, min(LONGEST_MS, rounded_ms if abs(rounded_ms - mean_ms) < 0.005 * mean_ms else round(mean_ms)))

    def values(self, seen: Evidence) -> list[float]:
        if seen.message.name not in self._values:
            columns = self._values[seen.message.name] = defaultdict(list)
            for _, data in self._frames[address(seen.message)]:
                for name, value in queries.decoded(seen.message, data).items():
                    if math.isfinite(value):
                        columns[name].append(value)
        return self._values[seen.message.name][seen.signal.name]

    def measured(self, evidence: Sequence[Evidence], guesses: Mapping[Key, Guess]) -> Measured:
        usual: dict[str, list[float]] = defaultdict(list)  # by role, in bmsnode's units
        live = [0]
        for seen in evidence:
            guess = guesses.get(seen.key)
            if not (guess and guess.sure and (values := [value for value in self.values(seen) if value])):
                continue
            value = median(values) / (1000 if "* 1000" in guess.source else 1)
            is_of_a_cell = guess.role in (CELL_V, "cell_max_v", "cell_min_v", "voltage_v / cells")
            if not is_of_a_cell or _LIVE_CELL_V[0] < value < _LIVE_CELL_V[1]:
                usual["cell" if is_of_a_cell else guess.role].append(value)
                live += [guess.number] if guess.role == CELL_V and isinstance(guess.number, int) else []
        cell_v, pack_v, told = (median(usual[role]) if usual[role] else None for role in ("cell", "voltage_v", "cells"))
        by_ratio = pack_v / cell_v if pack_v and cell_v else 0
        # The signals count the cells exactly, but a short log may not have reached them all.
        counted = [
            count
            for count in (max(live), told)
            if count and (not by_ratio or abs(count - by_ratio) < 0.03 * count + 0.5)
        ]
        cells = round(counted[0] if counted else by_ratio)
        return Measured(cells if 1 <= cells <= MAX_CELLS else None, cell_v, pack_v)

    def positive_discharges(self, current: Evidence, voltage: Evidence) -> bool:
        """The voltage falls as a discharge grows. Both are in one message."""
        with suppress(StatisticsError):
            steps = [[b - a for a, b in pairwise(self.values(seen))] for seen in (current, voltage)]
            return len(steps[0]) >= 10 and current.span[0] < 0 and correlation(*steps) < -0.7
        return False

    def learn(self, seen: Evidence, guess: Guess | None) -> Guess | None:
        """A better guess for a signal that is not known to be a reading, or the same."""
        signal, values = seen.signal, self.values(seen)
        if not values or signal.is_multiplexer or (guess and guess.sure and guess.role not in ("counter", "healthy")):
            return guess
        raws = [round((value - signal.offset) / signal.scale) for value in values]
        varies = len(set(raws)) > 1 and not signal.is_float and not seen.unit
        counter = counter_of(signal, raws) if varies and not signal.multiplexer_ids else None
        frames = [data for _, data in self._frames[address(seen.message)]]
        # Where only a counter moves, a sum counts too; and any byte of an XOR is the XOR of the others.
        may_be_a_checksum = is_checksum(seen) or not (counter or any(map(_is_named_a_checksum, seen.message.signals)))
        if varies and may_be_a_checksum and (found := checksums_of(seen.message, signal, frames)):
            others = {1: "", 2: ", and so does 1 other"}.get(len(found), f", and so do {len(found) - 1} others")
            return Guess(_spelt(found[0]), "checksum", note=f"it fits every frame of the log{others}")
        if counter and not is_checksum(seen):
            return Guess(_spelt(counter), "counter", note="it fits every frame of the log")
        if guess and guess.role == "counter" and varies:
            guess.note = "but in the log it does not rise by one in every frame"
            return guess
        if is_checksum(seen) and varies:
            return Guess("{checksum: crc8}", "checksum", sure=False, note="none that was tried fits the log")
        usual, share = Counter(values).most_common(1)[0]
        raw = (usual - signal.offset) / signal.scale
        if round(raw) == queries.raw_default(signal) and not signal.is_float:
            return guess if guess and not guess.sure else None
        low, high = queries.raw_range(signal)
        note = f"{'always' if share == len(values) else 'mostly'} so in the log"
        source = str(usual) if isinstance(usual, int) else number(usual)
        return Guess(
            source,
            "usual",
            note=note + (f"; or {guess.source}" if guess and not guess.sure else ""),
            ignore_range=not low <= raw <= high,
        )


def _is_named_a_checksum(signal: Signal) -> bool:
    return "checksum" in words.read(signal.name).tags


def _spelt(keys: Keys) -> str:
    def value(key: str) -> str:
        return f"0x{keys[key]:02X}" if key in ("polynomial", "initial", "final_xor") else str(keys[key]).lower()

    return "{" + ", ".join(f"{key}: {value(key)}" for key in keys) + "}"

"""This module learns from a log of the real battery what the DBC leaves open.

A log shows which messages are sent and how often, the size of the pack, and the sign of the current. It also reveals
counters and checksums whatever their names, and the usual value of each signal that is not understood.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from statistics import StatisticsError, correlation, median
from typing import NamedTuple

from cantools.database import Message

from bmsnode.files.log import read_log
from bmsnode.pack.settings import MAX_CELLS
from bmsnode.protocols.address import address_of
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import address
from bmsnode.protocols.engine.keys import LONGEST_MS
from bmsnode.tools.draft import words
from bmsnode.tools.draft.checksums import ProfileKeys, find_checksums, find_counter
from bmsnode.tools.draft.evidence import Evidence
from bmsnode.tools.draft.guess import CELL_V, Guess, Guesses, format_number
from bmsnode.tools.draft.signals import is_checksum
from bmsnode.tools.draft.sizing import LoggedPack

_MAX_FRAMES_PER_ID = 20_000  # More frames would show nothing new.
_ROUNDING_TOLERANCE = 0.005  # A period this close to a round number is that number.

_CELL_VOLTAGE_ROLES = (CELL_V, "cell_max_v", "cell_min_v", "voltage_v / cells")
# A cell signal outside these voltages belongs to a cell that is not fitted.
_MIN_FITTED_CELL_V = 1.5
_MAX_FITTED_CELL_V = 4.6

_MIN_CURRENT_STEPS = 10
_MIN_CORRELATION = 0.7
_FITS_LOG = "it fits every frame of the log"


class _RecordedFrame(NamedTuple):
    """One frame of the log."""

    time_s: float
    data: bytes


class Recording:
    """A log of the real battery, with its frames sorted by address."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        self._frames = _read_frames(path, self.warnings)
        self.addresses = set(self._frames)
        # The decoded values, by the name of the message and then of the signal. A message is decoded on first use.
        self._values_by_message: dict[str, dict[str, list[float]]] = {}

    def period_ms(self, message: Message) -> float | None:
        """Return a message's period, or None if the message came only once or the log's time stands still."""
        frames = self._frames[address(message)]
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

    def measure_pack(self, signals: Sequence[Evidence], guesses: Guesses) -> LoggedPack:
        """Return the number of cells, the cell voltage and the pack voltage, as far as the log shows them."""
        cell_voltages_v = []
        last_fitted_cell = 0
        values_by_role: dict[str, list[float]] = defaultdict(list)
        for evidence in signals:
            guess = guesses.get(evidence.key)
            if not guess or not guess.sure:
                continue
            value = self._typical_value(evidence, guess)
            if value is None:
                continue
            if guess.role not in _CELL_VOLTAGE_ROLES:
                values_by_role[guess.role].append(value)
            elif _MIN_FITTED_CELL_V < value < _MAX_FITTED_CELL_V:
                cell_voltages_v.append(value)
                if guess.role == CELL_V and isinstance(guess.number, int):
                    last_fitted_cell = max(last_fitted_cell, guess.number)

        cell_v = _median_or_none(cell_voltages_v)
        pack_v = _median_or_none(values_by_role["voltage_v"])
        reported_cells = _median_or_none(values_by_role["cells"])
        cells = round(_count_cells([last_fitted_cell, reported_cells], cell_v, pack_v))
        if not 1 <= cells <= MAX_CELLS:
            return LoggedPack(None, cell_v, pack_v)
        return LoggedPack(cells, cell_v, pack_v)

    def improve_guesses(self, signals: Sequence[Evidence], guesses: Guesses) -> None:
        """Correct the sign of the current, and guess from the log each signal that is not known to be a reading."""
        voltage_by_message = {}
        for evidence in signals:
            guess = guesses.get(evidence.key)
            if guess and guess.role == "voltage_v":
                voltage_by_message[evidence.message.name] = evidence

        for evidence in signals:
            guess = guesses.pop(evidence.key, None)
            voltage = voltage_by_message.get(evidence.message.name)
            if guess and guess.source.startswith("current_a") and self._positive_discharges(evidence, voltage):
                guess.source = f"-{guess.source}"
                guess.note = "in the log, positive discharges"
            improved = self._improve_guess(evidence, guess)
            if improved:
                guesses[evidence.key] = improved

    def _values(self, evidence: Evidence) -> list[float]:
        """Return every finite value that a signal has in the log, in the signal's unit."""
        message = evidence.message
        if message.name not in self._values_by_message:
            values_by_signal = defaultdict(list)
            for frame in self._frames[address(message)]:
                for name, value in queries.decoded(message, frame.data).items():
                    if math.isfinite(value):
                        values_by_signal[name].append(value)
            self._values_by_message[message.name] = values_by_signal
        return self._values_by_message[message.name].get(evidence.signal.name, [])

    def _typical_value(self, evidence: Evidence, guess: Guess) -> float | None:
        """Return the median of a signal's values other than 0, with millivolts converted to volts."""
        typical = _median_or_none([value for value in self._values(evidence) if value])
        if typical is not None and "* 1000" in guess.source:
            return typical / 1000
        return typical

    def _positive_discharges(self, current: Evidence, voltage: Evidence | None) -> bool:
        """Return whether the voltage in the same message falls as the current rises, as it does in a discharge."""
        if voltage is None or current.valid_range.low >= 0:
            return False
        current_steps = _steps(self._values(current))
        voltage_steps = _steps(self._values(voltage))
        if len(current_steps) < _MIN_CURRENT_STEPS:
            return False
        try:
            return correlation(current_steps, voltage_steps) < -_MIN_CORRELATION
        except StatisticsError:
            # One signal is constant, or the two signals are not in the same frames.
            return False

    def _improve_guess(self, evidence: Evidence, guess: Guess | None) -> Guess | None:
        """Return the best guess for a signal in the light of the log, or None if its default value is right."""
        signal = evidence.signal
        values = self._values(evidence)
        is_reading = guess and guess.sure and guess.role not in ("counter", "healthy")
        if not values or signal.is_multiplexer or is_reading:
            return guess

        raw_values = [round((value - signal.offset) / signal.scale) for value in values]
        is_varying_integer = len(set(raw_values)) > 1 and not signal.is_float and not evidence.unit
        if is_varying_integer:
            generated = self._guess_counter_or_checksum(evidence, raw_values)
            if generated:
                return generated
            if guess and guess.role == "counter":
                guess.note = "but in the log it does not rise by one in every frame"
                return guess
            if is_checksum(evidence):
                return Guess("{checksum: crc8}", "checksum", sure=False, note="none that was tried fits the log")

        if guess and not guess.sure:
            return _guess_constant(evidence, values, alternative=guess.source) or guess
        return _guess_constant(evidence, values)

    def _guess_counter_or_checksum(self, evidence: Evidence, raw_values: Sequence[int]) -> Guess | None:
        """Return a guess if a counter or a checksum reproduces the signal in every logged frame."""
        message = evidence.message
        if not is_checksum(evidence):
            # The counter goes first, because a sum also counts up in a message where only a counter changes.
            counter = find_counter(evidence.signal, raw_values)
            if counter and not evidence.signal.multiplexer_ids:
                return Guess(_format_keys(counter), "counter", note=_FITS_LOG)
            # In a frame with an XOR, every byte is the XOR of the others. So a signal with the name has priority.
            if any("checksum" in words.parse(signal.name).tags for signal in message.signals):
                return None

        frames = [frame.data for frame in self._frames[address(message)]]
        checksums = find_checksums(message, evidence.signal, frames)
        if not checksums:
            return None
        note = _FITS_LOG
        if len(checksums) == 2:
            note += ", and so does 1 other"
        elif len(checksums) > 2:
            note += f", and so do {len(checksums) - 1} others"
        return Guess(_format_keys(checksums[0]), "checksum", note=note)


def _read_frames(path: Path, warnings: list[str]) -> dict[int, list[_RecordedFrame]]:
    """Read the data frames of a log, by address."""
    frames: dict[int, list[_RecordedFrame]] = defaultdict(list)
    first_channels: dict[int, object] = {}
    for frame in read_log(path, needs_times=False, warnings=warnings):
        frame_address = address_of(frame)
        # A logger on both sides of a gateway records each frame twice, so only an ID's first channel counts.
        first_channel = first_channels.setdefault(frame_address, frame.channel)
        if frame.channel != first_channel or frame.is_remote_frame:
            continue
        if len(frames[frame_address]) < _MAX_FRAMES_PER_ID:
            frames[frame_address].append(_RecordedFrame(frame.timestamp, bytes(frame.data)))
    return frames


def _round_period(period_ms: float) -> float:
    """Round a period to two significant digits if it is very close to them, and otherwise to whole milliseconds."""
    two_digits_ms = float(f"{period_ms:.2g}")
    if abs(two_digits_ms - period_ms) < _ROUNDING_TOLERANCE * period_ms:
        return two_digits_ms
    return round(period_ms)


def _count_cells(exact_counts: Sequence[float | None], cell_v: float | None, pack_v: float | None) -> float:
    """Return the first exact count that agrees with the ratio of the voltages, or else that ratio, or else 0.

    An exact count needs this check because a short log may not include every cell's signal.
    """
    ratio = 0.0
    if pack_v and cell_v:
        ratio = pack_v / cell_v
    for count in exact_counts:
        if not count:
            continue
        tolerance = 0.03 * count + 0.5
        if not ratio or abs(count - ratio) < tolerance:
            return count
    return ratio


def _guess_constant(evidence: Evidence, values: Sequence[float], alternative: str = "") -> Guess | None:
    """Return the signal's most common value as a constant, or None if the signal has that value by default."""
    signal = evidence.signal
    value, occurrences = Counter(values).most_common(1)[0]
    raw = (value - signal.offset) / signal.scale
    if round(raw) == queries.raw_default(signal) and not signal.is_float:
        return None

    note = "mostly so in the log"
    if occurrences == len(values):
        note = "always so in the log"
    if alternative:
        note += f"; or {alternative}"

    source = format_number(value)
    if isinstance(value, int):
        source = str(value)  # A wide integer keeps all its digits.
    low, high = queries.raw_range(signal)
    return Guess(source, "constant", note=note, ignore_range=not low <= raw <= high)


def _format_keys(keys: ProfileKeys) -> str:
    """Format the keys of a counter or a checksum as a YAML mapping on one line."""
    entries = []
    for key, value in keys.items():
        if key in ("polynomial", "initial", "final_xor"):
            entries.append(f"{key}: 0x{value:02X}")
        else:
            entries.append(f"{key}: {str(value).lower()}")
    return "{" + ", ".join(entries) + "}"


def _steps(values: Sequence[float]) -> list[float]:
    return [later - earlier for earlier, later in pairwise(values)]


def _median_or_none(values: Sequence[float]) -> float | None:
    if not values:
        return None
    return median(values)

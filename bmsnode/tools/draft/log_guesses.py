"""This module learns from a log of the real battery what the DBC leaves open about single signals.

A log shows the sign of the current. It also reveals counters and checksums whatever their names, and the usual value of
each signal that is not understood. An alarm that is set in the log is not copied, because it would stay set for ever.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise
from statistics import StatisticsError, correlation

from bmsnode.protocols.dbc import queries
from bmsnode.tools.draft import words
from bmsnode.tools.draft.checksums import ProfileKeys, find_checksums, find_counter
from bmsnode.tools.draft.evidence import Evidence
from bmsnode.tools.draft.guess import Guess, Guesses, SignalKey, format_number
from bmsnode.tools.draft.recording import Recording
from bmsnode.tools.draft.signals import is_checksum
from bmsnode.tools.draft.value_tables import ALARM_LEVELS, label_tags, means_good, means_yes

_MIN_CURRENT_STEPS = 10
_MIN_CORRELATION = 0.7
_FITS_LOG = "it fits the log"

_ALARM_TAGS = ALARM_LEVELS | {"weld"}
_ALARM_WORDS = frozenset(("crash", "emergency", "estop", "leak", "runaway"))


def improve_guesses(
    log: Recording, signals: Sequence[Evidence], guesses: Guesses, contradicted: Collection[SignalKey]
) -> list[str]:
    """Correct the sign of the current, and guess from the log each signal that is not known to be a reading.

    The `contradicted` signals stay doubtful. The result holds the names of the alarms that the log shows as set.
    """
    voltage_by_message = {}
    for evidence in signals:
        guess = guesses.get(evidence.key)
        if guess and guess.role == "voltage_v":
            voltage_by_message[evidence.message.name] = evidence

    set_alarms = []
    for evidence in signals:
        if evidence.key in contradicted:
            continue
        guess = guesses.pop(evidence.key, None)
        voltage = voltage_by_message.get(evidence.message.name)
        if guess and guess.source.startswith("current_a") and _positive_discharges(log, evidence, voltage):
            guess.source = f"-{guess.source}"
            guess.note = "in the log, positive discharges"

        improved = _improve_guess(log, evidence, guess)
        if improved and improved.role == "constant" and _is_set_alarm(evidence, improved, guess):
            set_alarms.append(evidence.signal.name)
            improved.doubt("this value may be an alarm")
            improved = guess or improved
        if improved:
            guesses[evidence.key] = improved
    return set_alarms


def _is_set_alarm(evidence: Evidence, constant: Guess, earlier_guess: Guess | None) -> bool:
    """Return whether a constant from the log is an alarm with another value than its healthy value."""
    if earlier_guess and earlier_guess.role == "healthy":
        named_values = queries.named_values(evidence.signal)
        healthy = named_values.get(earlier_guess.source)
        if healthy is None:
            return constant.source != earlier_guess.source
        return constant.source != format_number(healthy)
    if evidence.unit or constant.source == "0" or evidence.name.tags & {"count", "counter"}:
        return False
    label = label_tags(evidence).get(float(constant.source))
    if label and (means_good(label) or means_yes(label) is False):
        return False
    is_flag_among_alarms = evidence.signal.length == 1 and evidence.message_tags & ALARM_LEVELS
    has_alarm_word = _ALARM_WORDS.intersection(words.split(evidence.signal.name))
    return bool(evidence.name.tags & _ALARM_TAGS or has_alarm_word or is_flag_among_alarms)


def _positive_discharges(log: Recording, current: Evidence, voltage: Evidence | None) -> bool:
    """Return whether the voltage in the same message falls as the current rises, as it does in a discharge."""
    if voltage is None or current.valid_range.low >= 0:
        return False
    for read_values in (log.values, log.consecutive_values):
        current_steps = _steps(read_values(current))
        if len(current_steps) < _MIN_CURRENT_STEPS:
            return False
        try:
            coefficient = correlation(current_steps, _steps(read_values(voltage)))
        except StatisticsError:
            continue  # One signal is constant, or the two signals are not in the same frames.
        if abs(coefficient) > _MIN_CORRELATION:
            return coefficient < 0
    return False


def _improve_guess(log: Recording, evidence: Evidence, guess: Guess | None) -> Guess | None:
    """Return the best guess for a signal in the light of the log, or None if its default value is right."""
    signal = evidence.signal
    values = log.values(evidence)
    is_reading = guess and guess.sure and guess.role not in ("counter", "healthy")
    if not values or signal.is_multiplexer or is_reading:
        return guess

    is_varying_integer = len(set(values)) > 1 and not signal.is_float and not evidence.unit
    if is_varying_integer:
        generated = _guess_counter_or_checksum(log, evidence)
        if generated:
            return generated
        if guess and guess.role == "counter":
            guess.note = "but in the log it does not rise by one in every frame"
            return guess
        if is_checksum(evidence):
            return Guess("{checksum: crc8}", "checksum", doubts=("none that was tried fits the log",))

    if guess and guess.role == "voltage_v":
        return guess  # A constant would hide that the signal may have to follow the pack.
    if guess and not guess.sure:
        return _guess_constant(evidence, values, alternative=guess.source) or guess
    return _guess_constant(evidence, values)


def _guess_counter_or_checksum(log: Recording, evidence: Evidence) -> Guess | None:
    """Return a guess if a counter or a checksum reproduces the signal in every logged frame."""
    message = evidence.message
    signal = evidence.signal
    if not is_checksum(evidence):
        # The counter goes first, because a sum also counts up in a message where only a counter changes.
        raw_values = [round((value - signal.offset) / signal.scale) for value in log.consecutive_values(evidence)]
        counter = find_counter(signal, raw_values)
        if counter and not signal.multiplexer_ids:
            return Guess(_format_keys(counter), "counter", note=_FITS_LOG)
        # In a frame with an XOR, every byte is the XOR of the others. So a signal with the name has priority.
        if any("checksum" in words.parse(other.name).tags for other in message.signals):
            return None

    checksums = find_checksums(message, signal, log.frames(message))
    if not checksums:
        return None
    note = _FITS_LOG
    if len(checksums) == 2:
        note += ", and so does 1 other"
    elif len(checksums) > 2:
        note += f", and so do {len(checksums) - 1} others"
    return Guess(_format_keys(checksums[0]), "checksum", note=note)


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

"""This module compares signals that would all get the same reading, and doubts those that may be something else."""

import re
from collections import defaultdict
from collections.abc import Sequence

from bmsnode.tools.draft import words
from bmsnode.tools.draft.evidence import SUBJECTS, Evidence
from bmsnode.tools.draft.flags import guess_healthy_constant
from bmsnode.tools.draft.guess import BALANCING, CELL_V, SENSOR_C, TEMPERATURE_EXTREMES, Guess, Guesses, sure_role

# Each of several messages or contactors can rightly have one of these.
_REPEATABLE_ROLES = (CELL_V, SENSOR_C, BALANCING, "counter", "checksum", "healthy", "connected")
_SEVERITY = re.compile(r"(?i:le?ve?l|grade|stage)_?\d|(?<![A-Z])L\d")
_TRACTIVE_SYSTEM_WORDS = frozenset(("ts", "tractive"))
_MIN_PARTS = 3
_RATING_STEP_V = 0.1


def doubt_rivals(signals: Sequence[Evidence], guesses: Guesses) -> None:
    """Doubt the signals that lose a comparison with other signals that have the same role."""
    _doubt_thresholds(signals, guesses, role="cell_max_v", threshold_word="maximum")
    _doubt_thresholds(signals, guesses, role="cell_min_v", threshold_word="minimum")
    _doubt_readings_of_parts(signals, guesses)
    _doubt_weak_rivals(signals, guesses)


def _doubt_thresholds(signals: Sequence[Evidence], guesses: Guesses, *, role: str, threshold_word: str) -> None:
    """Doubt a "maximum cell voltage" if there is also a "highest cell", because the first is probably a threshold."""
    words_by_signal = {}
    for evidence in signals:
        guess = guesses.get(evidence.key)
        if guess and guess.role == role:
            words_by_signal[evidence.key] = set(words.split(evidence.signal.name))

    has_measured_extreme = any(name & {"high", "highest", "low", "lowest"} for name in words_by_signal.values())
    if not has_measured_extreme:
        return
    for key, name in words_by_signal.items():
        if threshold_word in name:
            guesses[key].sure = False


def _doubt_weak_rivals(signals: Sequence[Evidence], guesses: Guesses) -> None:
    """Doubt a guess that has a weakness, if a signal without one has the same reading, or if many weak ones do."""
    rivals_by_role: dict[str, list[Evidence]] = defaultdict(list)
    for evidence in signals:
        role = sure_role(evidence.key, guesses)
        # A battery often sends several estimates of its SOC, each under a name of its own.
        if role and role not in (*_REPEATABLE_ROLES, "soc_percent"):
            rivals_by_role[role].append(evidence)

    for rivals in rivals_by_role.values():
        weaknesses = {evidence.key: _weakness(evidence, guesses[evidence.key]) for evidence in rivals}
        kinds = set(weaknesses.values())
        if None not in kinds and len(kinds) < _MIN_PARTS:
            continue
        for key, weakness in weaknesses.items():
            if weakness:
                guesses[key].doubt(f"{weakness}, and another signal has this reading")


def _weakness(evidence: Evidence, guess: Guess) -> str | None:
    """Return what speaks against a guess that is sure only for want of a better signal."""
    if guess.wraps:
        return "it is unsigned"
    if evidence.unknown_words:
        return f"`{evidence.unknown_words[0]}` is not understood"
    is_coarse = evidence.unit and evidence.to_bmsnode_unit(evidence.resolution) >= _RATING_STEP_V
    if guess.role in ("cell_max_v", "cell_min_v") and is_coarse:
        return "it is so coarse that it may be a rating"
    if guess.role == "voltage_v" and _TRACTIVE_SYSTEM_WORDS.intersection(words.split(evidence.signal.name)):
        return "the tractive system may lie outside the contactors"
    if guess.role == "voltage_v" and not evidence.unit and not evidence.name.tags & SUBJECTS:
        return "it has no unit, and does not name the pack"
    # A plain number such as MaxTempCell may be an index.
    may_be_index = evidence.is_small_integer and evidence.name.tags & {"cell", "module", "sensor"}
    if guess.role in TEMPERATURE_EXTREMES and may_be_index and not evidence.unit:
        return "it has no unit"
    return None


def _doubt_readings_of_parts(signals: Sequence[Evidence], guesses: Guesses) -> None:
    """Doubt a reading of the whole pack that several signals would share, if their names differ only in a number."""
    families: dict[tuple[str, str], list[Evidence]] = defaultdict(list)
    for evidence in signals:
        guess = guesses.get(evidence.key)
        if guess and _describes_whole_pack(evidence, guess):
            # The part's number is in the name of the signal, of its message or of its sender.
            families[guess.role, words.without_digits(evidence.signal.name)].append(evidence)

    for family in families.values():
        message_names = {words.without_digits(evidence.message.name) for evidence in family}
        signal_names = {evidence.signal.name for evidence in family}
        senders = {sender for evidence in family for sender in evidence.message.senders}
        has_numbered_senders = len(senders) > 1 and len({words.without_digits(sender) for sender in senders}) == 1
        is_numbered = len(signal_names) > 1 or len(message_names) == 1 or has_numbered_senders
        if len(family) < _MIN_PARTS or not is_numbered:
            continue
        for evidence in family:
            guesses[evidence.key].doubt("it is one module's or cell's, and this is the pack's")
            guesses[evidence.key] = guess_healthy_constant(evidence) or guesses[evidence.key]


def _describes_whole_pack(evidence: Evidence, guess: Guess) -> bool:
    """Return whether a guess is a reading that the pack has only once."""
    # A numbered relay that names no pole may switch a heater or a charging inlet.
    if guess.role == "connected":
        return "pole" not in evidence.name.tags
    # Plain numbered voltages may be cells, which the step `series` decides.
    may_be_cell = guess.role == "voltage_v" and not evidence.name.tags & SUBJECTS
    is_numbered_by_severity = _SEVERITY.search(evidence.signal.name)
    # A battery may send its limits to each of several chargers, or for each of several durations.
    is_repeated_limit = "_limit_" in guess.role and not words.has_digit(evidence.signal.name)
    return not (guess.role in _REPEATABLE_ROLES or may_be_cell or is_numbered_by_severity or is_repeated_limit)

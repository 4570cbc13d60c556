"""This module compares signals that would all get the same reading, and doubts those that may be something else."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from bmsnode.tools.draft import words
from bmsnode.tools.draft.evidence import PARTS, SUBJECTS, Evidence, describe_unknown_word
from bmsnode.tools.draft.guess import ROLES_OF_ANY_ECU, SERIES_ROLES, Guess, Guesses, sure_role
from bmsnode.tools.draft.healthy import guess_healthy_constant
from bmsnode.tools.draft.sign_comments import StatedSign, stated_sign

# Each of several messages or contactors can rightly have one of these.
_REPEATABLE_ROLES = (*SERIES_ROLES, "counter", "checksum", "healthy", "connected")
_SEVERITY = re.compile(r"(?i:le?ve?l|grade|stage)_?\d|(?<![A-Z])L\d")
_LINK_WORDS = frozenset(("hv", "ts", "tractive", "system", "load"))
_NAMEPLATE_WORDS = frozenset(("manufacturer", "manufacture", "vendor", "production", "vin"))
_NAMES_OF_PACK = frozenset(("pack", "sum", "cell"))
_MIN_PARTS = 3
_SECOND_BATTERY = re.compile(r"(?i)(bms|pack|batt|battery)0?[2-9]_")  # An example is BMS2_Status.
_RATING_STEP_V = 0.1
_NUMBER = re.compile(r"(?<!\d)\d{1,2}(?!\d)")  # A longer number is an ID, such as an SPN of J1939.

# These are the weights of a weakness. A signal stays sure if it is at most one slight weakness behind its best rival.
_SLIGHT = 1
_SERIOUS = 3
_MANY_RIVALS = 3


def doubt_thresholds_and_parts(signals: Sequence[Evidence], guesses: Guesses) -> None:
    """Doubt the signals that, beside similar signals, seem to be thresholds or to describe a part of the pack."""
    _doubt_thresholds(signals, guesses, role="cell_max_v", threshold_word="maximum")
    _doubt_thresholds(signals, guesses, role="cell_min_v", threshold_word="minimum")
    _doubt_readings_of_parts(signals, guesses)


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
            guesses[key].doubt("another signal has the measured extreme, so this may be a threshold")


def doubt_weak_rivals(signals: Sequence[Evidence], guesses: Guesses) -> None:
    """Compare the battery's signals that have the same reading, and doubt those that have weaker evidence."""
    rivals_by_role: dict[str, list[Evidence]] = defaultdict(list)
    for evidence in signals:
        role = sure_role(evidence.key, guesses)
        if role and role not in (*_REPEATABLE_ROLES, "state"):
            rivals_by_role[role].append(evidence)

    for rivals in rivals_by_role.values():
        weaknesses = {evidence.key: _weaknesses(evidence, guesses[evidence.key]) for evidence in rivals}
        least_weight = min(sum(own.values()) for own in weaknesses.values())
        # Among many signals that are each weak in another way, none stands out.
        if len({tuple(own) for own in weaknesses.values()}) >= _MANY_RIVALS:
            least_weight = 0
        for key, own in weaknesses.items():
            if sum(own.values()) > least_weight + _SLIGHT:
                reason = max(own, key=own.__getitem__)
                guesses[key].doubt(f"{reason}, and another signal has this reading")

    currents = [evidence for evidence in signals if sure_role(evidence.key, guesses) == "current_a"]
    _doubt_unstated_signs(currents, guesses)


def _doubt_unstated_signs(currents: Sequence[Evidence], guesses: Guesses) -> None:
    """Doubt each current whose comment gives no sign, if another current is positive in a discharge."""
    if not any("-current_a" in guesses[evidence.key].source for evidence in currents):
        return
    for evidence in currents:
        guess = guesses[evidence.key]
        has_default_sign = "-current_a" not in guess.source and not guess.source.startswith("abs(")
        if has_default_sign and stated_sign(evidence.signal.comment or "") is StatedSign.NOTHING:
            guess.doubt("its sign is not stated, and another current is positive in a discharge")


def _weaknesses(evidence: Evidence, guess: Guess) -> dict[str, int]:
    """Return everything that speaks against a guess, each with its weight."""
    tags = evidence.name.tags
    role = guess.role
    weaknesses = {}
    if guess.wraps:
        weaknesses["it is unsigned"] = _SERIOUS
    # A battery often sends several estimates of its SOC or SOH, each under a name of its own.
    unknown_word = describe_unknown_word(evidence.strange_words)
    if unknown_word and not tags & {"soc", "soh"}:
        weaknesses[unknown_word] = _SERIOUS
    if tags and _has_own_number(evidence):
        weaknesses["its name has a number"] = _SERIOUS
    if _SECOND_BATTERY.search(evidence.message.name):
        weaknesses["its message may be a second battery's"] = _SERIOUS
    if role == "soc_percent" and "balance" in evidence.message_tags:
        weaknesses["its message is about balancing"] = _SERIOUS
    if role == "soc_percent" and "soc" not in tags and "pack" not in tags:
        weaknesses["it does not name the SOC"] = _SERIOUS
    is_coarse = evidence.unit and evidence.to_bmsnode_unit(evidence.resolution) >= _RATING_STEP_V
    if role in ("cell_max_v", "cell_min_v") and is_coarse:
        weaknesses["it is so coarse that it may be a rating"] = _SERIOUS
    if role == "voltage_v" and _may_name_link(evidence):
        weaknesses["it may be measured outside the contactors"] = _SERIOUS
    if role == "voltage_v" and _is_on_nameplate(evidence):
        weaknesses["its message identifies the battery, so it may be a rating"] = _SERIOUS
    if "module" in tags:
        weaknesses["it may be a module's own"] = _SERIOUS
    may_be_index = evidence.is_small_integer and not evidence.unit and tags & {"cell", "module", "sensor"}
    if role in ("temperature_max_c", "temperature_min_c") and may_be_index:
        weaknesses["it is a plain number, and may be an index"] = _SERIOUS

    if not evidence.has_known_scale:
        weaknesses["it has no unit"] = _SLIGHT
    if role in ROLES_OF_ANY_ECU and not (tags | evidence.message_tags) & _NAMES_OF_PACK:
        weaknesses["it does not name the pack"] = _SLIGHT
    return weaknesses


def _may_name_link(evidence: Evidence) -> bool:
    """Return whether a name speaks of the system or the load, as TS_Voltage does, and not of the battery itself."""
    name_words = set(words.split(evidence.signal.name))
    names_battery = any("pack" in words.parse(word).tags for word in name_words - _LINK_WORDS)
    return bool(name_words & _LINK_WORDS) and not names_battery


def _is_on_nameplate(evidence: Evidence) -> bool:
    """Return whether the signal's message also gives the battery's maker or its date of production."""
    return any(_NAMEPLATE_WORDS.intersection(words.split(signal.name)) for signal in evidence.message.signals)


def _has_own_number(evidence: Evidence) -> bool:
    """Return whether a name has a number, as SOC2 has, that is neither a severity nor from its message's name."""
    numbers = set(_NUMBER.findall(evidence.signal.name)) - set(_NUMBER.findall(evidence.message.name))
    return bool(numbers) and not _SEVERITY.search(evidence.signal.name)


def _doubt_readings_of_parts(signals: Sequence[Evidence], guesses: Guesses) -> None:
    """Doubt a reading of the whole pack in a signal that seems to describe only one module or cell."""
    families: dict[tuple[str, str], list[Evidence]] = defaultdict(list)
    for evidence in signals:
        guess = guesses.get(evidence.key)
        if guess and _describes_whole_pack(evidence, guess):
            # The role keeps Pack_V, Pack_I and Pack_T apart, whose letters are no numbers.
            first_reading, _, _ = guess.role.partition(" or ")
            families[first_reading, words.without_numbers(evidence.signal.name)].append(evidence)

    for family in families.values():
        parts = {evidence.key for evidence in _numbered_parts(family)}
        for evidence in family:
            is_in_message_of_part = any(tags & PARTS for tags in words.numbered_tags(evidence.message.name))
            if evidence.key in parts or is_in_message_of_part:
                guesses[evidence.key].doubt("it is one module's or cell's, and this is the pack's")
                guesses[evidence.key] = guess_healthy_constant(evidence) or guesses[evidence.key]


def _numbered_parts(family: Sequence[Evidence]) -> Sequence[Evidence]:
    """Return the signals of a family that describe only a part. A number in a name, message or sender shows that."""
    message_patterns = {evidence.key: words.without_numbers(evidence.message.name) for evidence in family}
    signal_names = {evidence.signal.name for evidence in family}
    senders = {sender for evidence in family for sender in evidence.message.senders}
    has_numbered_senders = len(senders) > 1 and len({words.without_digits(sender) for sender in senders}) == 1
    if len(family) >= _MIN_PARTS and (len(signal_names) > 1 or has_numbered_senders):
        return family

    counts = Counter(message_patterns.values())
    in_numbered_messages = [evidence for evidence in family if counts[message_patterns[evidence.key]] >= _MIN_PARTS]
    if in_numbered_messages:
        return in_numbered_messages
    # Of two messages that are alike, such as BMS1_Status and BMS2_Status, the second is another pack's.
    if len(counts) == 1 and len(signal_names) == 1 and len(senders) <= 1:
        return sorted(family, key=lambda evidence: evidence.message.name)[1:]
    return []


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

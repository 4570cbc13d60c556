"""This module guesses every signal: first each signal by itself, and then in the light of its neighbours."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence, Set

from bmsnode.tools.draft import words
from bmsnode.tools.draft.checksum_comments import guess_checksum
from bmsnode.tools.draft.evidence import HIGHEST_CELL_RANGE_V, SUBJECTS, Evidence
from bmsnode.tools.draft.flags import guess_flag_or_state
from bmsnode.tools.draft.guess import ROLES_OF_ANY_ECU, SERIES_ROLES, Guess, Guesses, is_main_reading, sure_role
from bmsnode.tools.draft.healthy import guess_healthy_constant
from bmsnode.tools.draft.measurements import guess_measurement
from bmsnode.tools.draft.rivals import doubt_thresholds_and_parts
from bmsnode.tools.draft.value_tables import ALARM_LEVELS

_COUNTER_TAGS = frozenset(("alive", "counter", "count", "index", "bms", "pack", "traction", "network"))
_TEMPERATURE_EXTREMES = ("temperature_max_c", "temperature_min_c")
_FLAGS_OF_ANY_ECU = re.compile(r"state$|faulted|warned|\.(cell_|pack_)?(over|under)_|\.communication")
_MAX_RATIO_OF_PACK_RANGES = 20
_MAX_CYCLIC_COUNTER_BITS = 4
_PAGE_WORDS = frozenset(("page", "packet", "chunk"))


def guess_signals(signals: Sequence[Evidence]) -> Guesses:
    """Return a guess for every signal that is recognised."""
    guesses = {}
    for evidence in signals:
        guess = _guess_signal(evidence, among_limits=False)
        if guess:
            guesses[evidence.key] = guess

    _doubt_narrow_voltage_limits(signals, guesses)
    roles_by_message = _certain_roles_by_message(signals, guesses)
    _find_limits_beside_limits(signals, guesses, roles_by_message)
    _doubt_readings_of_any_ecu(signals, guesses, roles_by_message)
    doubt_thresholds_and_parts(signals, guesses)
    return guesses


def is_checksum(evidence: Evidence) -> bool:
    """Return whether the signal has the name and the width of a checksum. A name such as CrcError is an alarm."""
    tags = evidence.name.tags
    return "checksum" in tags and not tags & ALARM_LEVELS and 4 <= evidence.signal.length <= 8


def _guess_signal(evidence: Evidence, *, among_limits: bool) -> Guess | None:
    """Return the best guess for one signal. A healthy constant is better than a doubtful guess."""
    if is_checksum(evidence):
        return guess_checksum(evidence)
    guess = (
        _guess_counter(evidence)
        or guess_flag_or_state(evidence)
        or guess_measurement(evidence, among_limits=among_limits)
    )
    if guess and is_main_reading(guess.role) and guess.role not in SERIES_ROLES and _is_first_of_many_pages(evidence):
        guess.doubt("its name repeats on other pages, so it may be one cell's")
    if guess and guess.sure:
        return guess
    return guess_healthy_constant(evidence) or guess


def _is_first_of_many_pages(evidence: Evidence) -> bool:
    """Return whether a name is on three or more pages. Its repeats are loaded as Voltage_2, Voltage_3 and so on."""
    name = evidence.signal.name
    is_on_page = bool(evidence.signal.multiplexer_ids)
    return is_on_page and any(other.name == f"{name}_3" for other in evidence.message.signals)


def _guess_counter(evidence: Evidence) -> Guess | None:
    """Return a guess if the signal is a rolling counter, which goes up by one in every frame."""
    signal = evidence.signal
    tags = evidence.name.tags
    if signal.length < 2 or evidence.unit or signal.is_multiplexer or signal.is_float:
        return None
    # A heartbeat with the range 0x55 to 0xAA alternates between two patterns.
    if evidence.valid_range.low > 1:
        return None
    # The name may repeat the message's name. But FaultCounter counts faults, even in a message of faults.
    allowed_tags = _COUNTER_TAGS | (evidence.message_tags - ALARM_LEVELS)
    # A CycCnt this narrow cannot count charge cycles.
    if signal.length <= _MAX_CYCLIC_COUNTER_BITS:
        allowed_tags |= {"cyclic"}
    if not tags <= allowed_tags:
        return None
    # Heartbeat_Flags only starts with the name of its message.
    if not words.parse(evidence.own_name).tags & {"alive", "counter"}:
        return None

    # PackCount counts packs, and BatteryLife is an age.
    name_words = words.split(signal.name)
    if name_words[-1] in ("count", "life") and "pack" in words.parse("".join(name_words[-2:-1])).tags:
        return None

    counts_message_topic = "count" in tags and evidence.message_tags & {"cell", "cycle", "fault"}
    names_other_things = evidence.strange_words or evidence.name.letter_quantities or _PAGE_WORDS & set(name_words)
    may_count_other_things = names_other_things or signal.length > 8 or signal.multiplexer_ids
    if "alive" in tags or ("counter" in tags and not may_count_other_things and not counts_message_topic):
        return Guess("{counter: true}", "counter", ignore_range=not evidence.trusts_range)
    return None


def _certain_roles_by_message(signals: Sequence[Evidence], guesses: Guesses) -> dict[str, set[str]]:
    """Return the roles in each message that are sure, and that certainly belong to the battery."""
    roles: dict[str, set[str]] = defaultdict(set)
    for evidence in signals:
        guess = guesses.get(evidence.key)
        if guess and guess.sure and guess.role != "counter" and not _could_be_any_ecu(evidence, guess):
            roles[evidence.message.name].add(guess.role)
    return roles


def _find_limits_beside_limits(
    signals: Sequence[Evidence], guesses: Guesses, roles_by_message: Mapping[str, Set[str]]
) -> None:
    """Take a name such as ChargeCurrent for a limit, if its message has another limit."""
    revised: Guesses = {}
    messages_with_measurements = set()
    for evidence in signals:
        message_roles = roles_by_message[evidence.message.name]
        if sure_role(evidence.key, guesses) or not any("_limit_" in role for role in message_roles):
            continue
        guess = _guess_signal(evidence, among_limits=True)
        if guess and guess.role not in message_roles:
            revised[evidence.key] = guess
        elif guess and guess.sure and "_limit_a" in guess.role:
            # ChargeCurrent beside the CCL is a measurement, and so DischargeCurrent is a measurement too.
            messages_with_measurements.add(evidence.message.name)

    for (message_name, signal_name), guess in revised.items():
        if message_name not in messages_with_measurements:
            guesses[message_name, signal_name] = guess


def _doubt_readings_of_any_ecu(
    signals: Sequence[Evidence], guesses: Guesses, roles_by_message: Mapping[str, Set[str]]
) -> None:
    """Doubt a reading that any ECU has, if nothing shows that its message is about the battery."""
    for evidence in signals:
        guess = guesses.get(evidence.key)
        is_unknown_message = evidence.in_unknown_message and not roles_by_message[evidence.message.name]
        if guess and is_unknown_message and _could_be_any_ecu(evidence, guess):
            guess.doubt("any ECU has such a signal, and nothing in its message names the battery")


def _could_be_any_ecu(evidence: Evidence, guess: Guess) -> bool:
    """Return whether the signal is a reading, an alarm or a state that any ECU has, and does not say whose it is."""
    tags = evidence.name.tags | evidence.message_tags | evidence.comment.tags | evidence.message_comment.tags
    names_battery = tags & {*SUBJECTS, "bms", "monitor"}
    if _FLAGS_OF_ANY_ECU.search(guess.role):
        return not names_battery and not evidence.is_from_bms
    is_extreme_of_unknown_part = guess.role in _TEMPERATURE_EXTREMES and bool(evidence.name.unknown)
    is_common_role = guess.role in ROLES_OF_ANY_ECU or is_extreme_of_unknown_part
    return is_common_role and not names_battery and evidence.maximum > HIGHEST_CELL_RANGE_V


def _doubt_narrow_voltage_limits(signals: Sequence[Evidence], guesses: Guesses) -> None:
    """Doubt a limit of the pack's voltage whose range is far below the range that was chosen for that voltage."""
    voltages = [evidence for evidence in signals if sure_role(evidence.key, guesses) == "voltage_v"]
    pack_v = min((evidence.maximum for evidence in voltages if evidence.is_bounded), default=0)
    for evidence in signals:
        is_limit = sure_role(evidence.key, guesses) in ("charge_limit_v", "discharge_limit_v")
        if is_limit and evidence.maximum * _MAX_RATIO_OF_PACK_RANGES < pack_v:
            guesses[evidence.key].doubt("its range is too low for the pack, so it may be a cell's")

"""This module guesses signals that say yes or no: alarms such as OverTemp, and status flags such as ChargeEnable.

The name gives the condition. The value table gives the values to send when the condition is true and when it is false.
"""

import re
from collections.abc import Set

from bmsnode.protocols.dbc import queries
from bmsnode.tools.draft import words
from bmsnode.tools.draft.evidence import Evidence
from bmsnode.tools.draft.guess import Guess
from bmsnode.tools.draft.states import ANY_ALARM, guess_state
from bmsnode.tools.draft.value_tables import (
    ALARM_CONDITIONS,
    ALARM_LEVELS,
    BAD,
    MAX_FLAG_BITS,
    OFF,
    ON,
    LabelTags,
    format_value,
    label_tags,
    means_good,
    means_yes,
    understood_label_tags,
)
from bmsnode.tools.draft.vocabulary import matching_rule

_MAX_STATE_BITS = 16
_MAX_FLAG_LABELS = 4

_FILLER_TAGS = ("state", "active", "doing", "true")  # These do not change what a flag means.
_DERATING_WORDS = frozenset(("reduced", "reduction", "derate", "derated", "derating", "limited", "limiting"))
_VOLTAGE_IN_NAME = re.compile(r"\d[vV](?![a-z])")
_LEVEL_WORDS = frozenset(("level", "lvl"))
_NUMBER_TAGS = frozenset(("code", "count", "counter", "index", "other"))
_CONTACTOR_FLAG_TAGS = frozenset(("pack", "pole", "index", "state", "feedback", "closed", "open", "traction"))


def guess_flag_or_state(evidence: Evidence) -> Guess | None:
    """Return a guess if the signal is an alarm, a status flag, a state or a fault code of the battery."""
    signal = evidence.signal
    tags = evidence.name.tags
    if signal.is_multiplexer or evidence.unit or signal.offset or signal.length > _MAX_STATE_BITS:
        return None
    if evidence.message_tags & {"aux", "foreign", "other"}:
        return None

    label_count = len(signal.choices or ())
    if label_count > 2 or (label_count == 2 and "code" in tags):
        state = guess_state(evidence)
        if state:
            return state

    is_named_as_flag = tags & {*BAD, *ON, *OFF, "active"} and not tags & _NUMBER_TAGS
    is_flag_in_a_byte = is_named_as_flag and evidence.is_small_integer and label_count <= _MAX_FLAG_LABELS
    if not (signal.length <= MAX_FLAG_BITS or label_count == 2 or is_flag_in_a_byte):
        return None

    # A name such as BalancingActive is a status flag, even in a message of faults.
    if "active" in tags and not tags & BAD:
        guess = _guess_status_flag(evidence) or _guess_alarm(evidence)
    else:
        guess = _guess_alarm(evidence) or _guess_status_flag(evidence)

    if guess is None:
        return None
    guess.doubt(evidence.unknown_word_doubt)
    if not _has_known_values(evidence):
        guess.doubt("it has more than two values, and the DBC does not say what they mean")
    return guess


def _has_known_values(evidence: Evidence) -> bool:
    """Return whether the DBC gives a flag's values, or leaves no values other than 0 and 1."""
    signal = evidence.signal
    if label_tags(evidence) or signal.length == 1 or signal.maximum == 1:
        return True
    is_graded = _LEVEL_WORDS.intersection(words.split(signal.name))
    comment_may_list_values = words.has_digit(signal.comment or "")
    if is_graded or comment_may_list_values:
        return False
    # Many protocols give a plain flag two bits. A wider signal must have a name such as ContactorClosed.
    last_tags = words.last_tags(signal.name)
    is_yes_or_no = bool(last_tags & {*ON, *OFF, "active"}) and "limit" not in last_tags
    return signal.length <= MAX_FLAG_BITS or is_yes_or_no


def _guess_alarm(evidence: Evidence) -> Guess | None:
    """Return a guess if the signal reports a fault or a warning that bmsnode simulates."""
    signal = evidence.signal
    tags = evidence.name.tags
    levels = _alarm_levels(evidence)
    is_alarm = levels or tags & ALARM_CONDITIONS or tags >= {"ok", "isolation"}
    if not is_alarm or _is_reason_for_derating(evidence):
        return None

    if "charger" in evidence.message_tags:
        tags -= {"charger"}
    # A name such as Over_60V has a threshold of its own.
    if _VOLTAGE_IN_NAME.search(signal.name):
        return None
    # A single letter may give the quantity, as in V_High_Fault.
    letter_quantities = evidence.name.letter_quantities
    if len(letter_quantities) == 1 and not tags & {"volt", "amp", "temp"}:
        tags |= letter_quantities

    rule = matching_rule("alarms", tags, also_allowed=(*_FILLER_TAGS, *ALARM_LEVELS, "ok", "not"))
    if not rule:
        return None
    is_bit_field_or_code = rule.gives == ANY_ALARM and signal.length > MAX_FLAG_BITS and not signal.choices
    if is_bit_field_or_code:
        return None

    if levels == {"warn"} or "warn" in tags:
        condition = rule.gives.replace(ANY_ALARM, "warned").replace("LEVEL", "warning")
    else:
        condition = rule.gives.replace("LEVEL", "fault")
    guess = _guess_two_values(evidence, condition, is_alarm=True, inverted=bool(tags & {"ok", "not"}))
    if tags >= ALARM_LEVELS:
        guess.doubt("its name speaks of a fault and of a warning")
    # If only a label speaks of a fault, the signal is an alarm only if all its labels are about health.
    if not (tags | evidence.message_tags) & {*BAD, "ok"}:
        labels = label_tags(evidence).values()
        if any(means_good(label) is None and means_yes(label) is None for label in labels):
            guess.doubt("it has other values than those of an alarm")
    # PrechargeStatus may be a plain status, even in a message of faults.
    only_message_says_alarm = not tags & {*BAD, "ok"} and not label_tags(evidence)
    if only_message_says_alarm and "state" in tags and _guess_status_flag(evidence):
        guess.doubt("only its message's name says that it is an alarm")
    return guess


def _is_reason_for_derating(evidence: Evidence) -> bool:
    """Return whether a flag such as ReducedHighTemp says why a limit is lowered, which happens long before a fault."""
    if evidence.name.tags & ALARM_LEVELS:
        return False
    names = {*words.split(evidence.signal.name), *words.split(evidence.message.name)}
    return bool(names & _DERATING_WORDS) or names >= {"limit", "reason"}


def _alarm_levels(evidence: Evidence) -> Set[str]:
    """Return the tags "fault" and "warn" from the signal's name, or else its message's name, or else its labels."""
    for tags in (evidence.name.tags, evidence.message_tags):
        if tags & ALARM_LEVELS:
            return tags & ALARM_LEVELS
    levels: set[str] = set()
    for tags in label_tags(evidence).values():
        levels |= tags & ALARM_LEVELS
    return levels


def _guess_status_flag(evidence: Evidence) -> Guess | None:
    """Return a guess if the signal reports a status, such as "charging is allowed" or "the contactor is closed"."""
    tags = set(evidence.name.tags)
    message_tags = evidence.message_tags

    # The message's name may complete the signal's name, as in Charger.Enable, Enables.Charge and Contactors.Positive.
    if "charger" in message_tags and tags - {"charger"} in ({"enable"}, {"disable"}):
        tags.discard("charger")
        tags.add("charge")
    if tags - {"doing"} in ({"charge"}, {"discharge"}):
        tags |= message_tags & {"enable", "disable"}
    if "contactor" in message_tags and tags <= _CONTACTOR_FLAG_TAGS:
        tags.add("contactor")

    rule = matching_rule("flags", tags, also_allowed=(*_FILLER_TAGS, "not", "feedback"))
    if not rule:
        return None
    # Two negations cancel, as in ContactorNotOpen.
    inverted = bool(tags & OFF) != ("not" in tags)
    guess = _guess_two_values(evidence, rule.gives, is_alarm=False, inverted=inverted)
    is_in_command = "request" in message_tags or words.split(evidence.message.name)[-1:] == ["control"]
    if is_in_command and not rule.gives.endswith("_enabled"):
        guess.doubt("it is in a command, so it may be a request")
    if message_tags & ALARM_LEVELS and tags & OFF and "state" not in message_tags:
        guess.doubt("it is in a message of alarms, so it may be an alarm")
    if rule.gives.endswith("_enabled") and "contactor" in tags and not _has_pair_of_relays(evidence):
        guess.doubt("a lone relay may switch a charging inlet, or discharge the DC link")
    if tags & ON and tags & OFF and len(label_tags(evidence)) < 2:
        guess.doubt("its name has both states, and no labels give their values")
    # In a translation from Chinese, a function that is "open" is on. Only a contact is certainly off when it is open.
    has_open_label = {"open"} in label_tags(evidence).values()
    if has_open_label and not tags & {"contactor", "precharge"} and rule.gives != "connected":
        guess.doubt('its label "open" may mean on or off')
    # Beside "Off" and "Passive", the label "Active" names a kind of balancing, and does not mean "yes".
    label_count = len(label_tags(evidence))
    if label_count > 2 and len(understood_label_tags(evidence)) < label_count:
        guess.doubt("it has more than two values, and one of their labels is not understood")
    return guess


def _has_pair_of_relays(evidence: Evidence) -> bool:
    """Return whether the message has signals for a charge relay and for a discharge relay."""
    neighbours = [words.parse(signal.name).tags for signal in evidence.message.signals]
    relays = [tags for tags in neighbours if "contactor" in tags | evidence.message_tags]
    return all(any(direction in tags for tags in relays) for direction in ("charge", "discharge"))


def _guess_two_values(evidence: Evidence, condition: str, *, is_alarm: bool, inverted: bool) -> Guess:
    """Return a guess that sends one value while a condition is true, and another value while it is false.

    `is_alarm` says that the condition is a bad thing. `inverted` says that the name states the opposite of the
    condition, as IsolationOk does for `fault.isolation`.
    """
    labels = label_tags(evidence)
    values = _values_by_truth(labels, is_alarm=is_alarm, inverted=inverted)
    doubts = []
    if len(values) == 2:
        true_value = values[True]
        false_value = values[False]
    else:
        true_value = int(not inverted)
        false_value = int(inverted)
        if labels:
            doubts.append("its labels do not say which value means yes and which means no")

    # In a graded alarm, a fault is worse than the level "Warning". The labels do not say which level a fault is.
    if is_alarm and condition.startswith("fault") and "warn" in labels.get(true_value, ()):
        worse_values = [value for value, tags in labels.items() if value > true_value and "invalid" not in tags]
        if worse_values:
            true_value = max(worse_values)
            doubts.append("its labels do not say which level is a fault")

    if true_value == 1 and false_value == 0:
        source = condition
    elif true_value == 0 and false_value == 1:
        source = _negate(condition)
    else:
        source = f"{format_value(evidence, true_value)} if {condition} else {format_value(evidence, false_value)}"
    low, high = queries.physical_range(evidence.signal, queries.raw_range(evidence.signal))
    ignore_range = not (low <= true_value <= high and low <= false_value <= high)
    return Guess(source, condition, doubts=tuple(doubts), ignore_range=ignore_range)


def _values_by_truth(labels: LabelTags, *, is_alarm: bool, inverted: bool) -> dict[bool, float]:
    """Return the value that means that a condition is true, and the value that means false, as far as labels tell."""

    def preference(value: float) -> tuple[bool, bool, bool, float]:
        """Put "Fault" before "Warning", "OK" before "Not tested", and all of them before "Invalid"."""
        tags = labels[value]
        says_healthy = is_alarm and means_good(tags)
        return "invalid" in tags, "warn" in tags, not says_healthy, value

    values: dict[bool, float] = {}
    for value in sorted(labels, key=preference):
        is_good = means_good(labels[value], on_is_good=not is_alarm)
        is_yes = means_yes(labels[value])
        if is_good is not None:
            values.setdefault(is_good != is_alarm, value)
        elif is_yes is not None:
            values.setdefault(is_yes != inverted, value)

    # If only one of the values 0 and 1 is understood, the other value means the opposite.
    if len(values) == 1 and len(labels) <= 2:
        truth, value = next(iter(values.items()))
        if value in (0, 1):
            values[not truth] = 1 - value
    return values


def _negate(condition: str) -> str:
    if " " in condition:
        return f"not ({condition})"
    return f"not {condition}"

"""This module finds the value that means "healthy" in an alarm or a validity flag that bmsnode does not simulate.

The draft sends that value as a constant, so that the DUT sees no false alarm.
"""

from bmsnode.protocols.dbc import queries
from bmsnode.tools.draft import words
from bmsnode.tools.draft.evidence import Evidence
from bmsnode.tools.draft.guess import Guess
from bmsnode.tools.draft.value_tables import (
    ALARM_LEVELS,
    BAD,
    GOOD,
    MAX_FLAG_BITS,
    ON,
    format_value,
    label_tags,
    means_good,
    means_yes,
    understood_label_tags,
)

_COMMAND_TAGS = frozenset(("request", "enable", "disable", "idle"))
_HEALTH_TAGS = frozenset((*GOOD, *BAD, *ON, "not", "state", "active", "pack"))
_ANSWER_TAGS = _HEALTH_TAGS | {"true", "false", "index"}  # "No" also stands for "number".


def guess_healthy_constant(evidence: Evidence) -> Guess | None:
    """Return a constant that means "healthy", for a signal whose default value would mean something else."""
    signal = evidence.signal
    # A flag such as ChargeOk is a permission, which must not stay set.
    is_permission = evidence.name.tags - {"bms", "pack"} in ({"charge", "ok"}, {"discharge", "ok"})
    if signal.is_multiplexer or evidence.unit or is_permission or evidence.name.tags & _COMMAND_TAGS:
        return None
    healthy_values = [value for value in _healthy_values(evidence) if evidence.bit_range.includes(value)]
    if not healthy_values:
        return None
    default = queries.raw_default(signal) * signal.scale + signal.offset
    if default in healthy_values:
        return None
    return Guess(format_value(evidence, healthy_values[0]), "healthy", note="healthy")


def _healthy_values(evidence: Evidence) -> list[float]:
    """Return the values of a signal that mean "healthy", from its labels or else from its name."""
    name_tags = evidence.name.tags

    # A label such as "OK" says so by itself.
    values = []
    on_is_good = "interlock" in name_tags
    has_bad_label = any(means_good(tags, on_is_good=on_is_good) is False for tags in label_tags(evidence).values())
    for value, tags in understood_label_tags(evidence).items():
        # A label may repeat the name, as "No leak" does. But "Normal charge" is a mode, unless another label is bad.
        is_only_about_health = tags <= _HEALTH_TAGS or (has_bad_label and tags <= name_tags | _HEALTH_TAGS)
        # Some authors write "Valid" for a flag that is set, whatever the flag means.
        is_unasked_validity = "valid" in tags and not name_tags & {"valid", "invalid"}
        if is_only_about_health and not is_unasked_validity and means_good(tags, on_is_good=on_is_good):
            values.append(value)
    if values:
        return values

    healthy_answer = _healthy_answer(evidence)
    if healthy_answer is None:
        return []
    if not label_tags(evidence) and evidence.signal.length <= MAX_FLAG_BITS:
        return [int(healthy_answer)]
    # The labels "Yes" and "No" answer the question that the name asks.
    return [
        value
        for value, tags in understood_label_tags(evidence).items()
        if tags <= _ANSWER_TAGS | name_tags and means_yes(tags) is healthy_answer
    ]


def _healthy_answer(evidence: Evidence) -> bool | None:
    """Return True for a name such as DataValid, False for FanFault or DataNotValid, and None for any other name."""
    tags = evidence.name.tags
    # In SafeStateApplied and NormalChargePort, the good word is only a part of another term.
    names_good_state = words.last_tags(evidence.signal.name) & GOOD or tags >= {"interlock", "closed"}
    if names_good_state and not tags & ALARM_LEVELS:
        return "not" not in tags
    if not names_good_state and tags & {*BAD, "invalid"}:
        return False
    return None

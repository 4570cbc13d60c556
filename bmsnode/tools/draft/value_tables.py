"""This module interprets the labels of a signal's value table, such as 0 = "Open" and 1 = "Closed"."""

import keyword
import re
from collections.abc import Set

from bmsnode.expression import BUILT_IN_NAMES
from bmsnode.protocols.dbc import queries
from bmsnode.tools.draft import words
from bmsnode.tools.draft.evidence import Evidence
from bmsnode.tools.draft.guess import format_number

ALARM_LEVELS = frozenset(("fault", "warn"))
ALARM_CONDITIONS = frozenset(("over", "under", "weld"))  # These mean an alarm even without a word such as "fault".
BAD = ALARM_LEVELS | ALARM_CONDITIONS
GOOD = frozenset(("ok", "valid"))
ON = frozenset(("enable", "closed"))
OFF = frozenset(("disable", "open"))
MAX_FLAG_BITS = 2  # A wider signal needs more evidence that it is a flag.

# This pattern finds each value and its label in a comment such as "0 = fault, 1 = OK".
_LABEL_IN_COMMENT = re.compile(r"(?<![\w.])(?:0x0?)?([0-3])h?\s*(?:[=:-]>?|means|if)\s*([^\W\d][^\d,;.()/]*)")
_DTC = re.compile(r"(?<=[A-Za-z])[_ ]DTC$|^DTC[_ ](?=[A-Za-z])", re.IGNORECASE)
# YAML may read these words as a boolean or as null, and n is also the variable of an index.
_RESERVED_WORDS = ("true", "false", "yes", "no", "on", "off", "null", "n", "y")

LabelTags = dict[float, frozenset[str]]  # The tags of each value's label.


def label_tags(evidence: Evidence) -> LabelTags:
    """Return the tags of every label in the value table, or else of the labels that the signal's comment lists."""
    signal = evidence.signal
    labels = {value: label for label, value in queries.named_values(signal).items()}
    if not labels and signal.length <= 2:
        listed = _LABEL_IN_COMMENT.findall(signal.comment or "")
        if len(listed) > 1:
            labels = {int(digit): label for digit, label in listed}
    # "DTC" means a fault, but not in a table such as PASSED_DTC and FAILED_DTC, where every label has that word.
    if all(_DTC.search(label) for label in labels.values()):
        labels = {value: _DTC.sub("", label) for value, label in labels.items()}
    tags_by_value = {value: words.parse(label).tags for value, label in labels.items()}

    # In Chinese, and in an alarm that was translated from it, "Invalid" and "Valid" mean "not set" and "set".
    is_chinese = not all(label.isascii() for label in labels.values())
    if tags_by_value == {0: {"invalid"}, 1: {"valid"}} and (is_chinese or evidence.name.tags & BAD):
        return {0: frozenset(("false",)), 1: frozenset(("true",))}
    return tags_by_value


def understood_label_tags(evidence: Evidence) -> LabelTags:
    """Return the tags of every label, except the labels of the value table that have an unknown word."""
    # A word that every label has is only a prefix, as in MODE_RUN and MODE_OFF.
    unknown_words = [set(words.parse(label).unknown) for label in queries.named_values(evidence.signal)]
    shared_words: set[str] = set()
    if len(unknown_words) > 2:
        shared_words = set.intersection(*unknown_words)

    understood = {}
    for value, tags in label_tags(evidence).items():
        if set(words.parse(_label_of(evidence, value)).unknown) <= shared_words:
            understood[value] = tags
    return understood


def format_value(evidence: Evidence, value: float) -> str:
    """Format a value for a source: as its label if an expression can contain that label, and else as a number."""
    label = _label_of(evidence, value)
    is_identifier = label.isidentifier() and label.isascii()
    is_reserved = keyword.iskeyword(label) or label in BUILT_IN_NAMES or label.lower() in _RESERVED_WORDS
    if is_identifier and not is_reserved:
        return label
    return format_number(value)


def means_good(tags: Set[str], *, on_is_good: bool = False) -> bool | None:
    """Return True for a label such as "OK" or "No error", False for "Fault", and None for a label that says neither.

    With `on_is_good`, "Closed" and "Enabled" are good too, and "Open" and "Disabled" are bad.
    """
    is_negated = "not" in tags
    if "invalid" in tags:
        return False
    if tags & BAD or (on_is_good and tags & OFF):
        return is_negated
    if tags & GOOD or (on_is_good and tags & ON):
        return not is_negated
    return None


def means_yes(tags: Set[str]) -> bool | None:
    """Return True for a label such as "Yes" or "Active", False for "No", and None for a label that says neither."""
    if tags & {"false", "not"}:
        return False
    if tags & {"true", "active"}:
        return True
    return None


def _label_of(evidence: Evidence, value: float) -> str:
    """Return a value's label from the value table, or an empty string if the value has no label."""
    for label, labelled_value in queries.named_values(evidence.signal).items():
        if labelled_value == value:
            return label
    return ""

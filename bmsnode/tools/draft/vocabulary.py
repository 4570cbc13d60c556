"""This module loads vocabulary.yaml, and looks up its units and rules."""

import re
from collections.abc import Iterable, Sequence, Set
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from bmsnode.files import yaml

_VOCABULARY: dict[str, Any] = yaml.load(Path(__file__).with_name("vocabulary.yaml")).data


def _tags_by_word() -> dict[str, set[str]]:
    """Invert the file's table, which lists the words of each tag."""
    tags: dict[str, set[str]] = {}
    for tag, words in _VOCABULARY["words"].items():
        for word in words.split():
            tags.setdefault(word, set()).add(tag)
    return tags


TAGS_BY_WORD = _tags_by_word()
QUANTITY_BY_LETTER: dict[str, str] = _VOCABULARY["letters"]

_UNIT_SUFFIX = re.compile(
    r"(?<=_)(?i:m[va]|m?ah|k?wh|kw)$|(?<=_)m[VA](?=\d$)|(?<=[_\d])d[VA]$|(?<!_10)(?<!_100)m[VA]$|mAh$|kWh?$"
)

# These tags say whose a signal is, and not what it is. Every rule allows them.
_OWNER_TAGS = frozenset(("bms", "traction"))


class Unit(NamedTuple):
    """A signal's unit. The value in this unit is `factor` times the value in bmsnode's unit, plus `offset`."""

    quantity: str  # A tag such as "volt". It is "foreign" for a unit that bmsnode has no use for, such as rpm.
    factor: float = 1
    offset: float = 0


UNKNOWN_UNIT = Unit("")


class WordRule(NamedTuple):
    """One row of a rule table, which turns a set of tags into a role."""

    gives: str  # The role.
    needs: list[set[str]]  # A name must have at least one tag from each set.
    allows: set[str]  # A name may have no other tags. This set includes the needed tags.
    plain: bool  # The tags leave so little doubt that the name may also have an unknown word.
    doubtful: str | None  # For this reason the role is only suggested, in a comment.


@cache
def parse_unit(text: str | None) -> Unit | None:
    """Return the unit that a DBC's text names.

    The result is None if the text means "no unit". It is UNKNOWN_UNIT if the text is not understood, as with "T/F".
    """
    # Some editors put the quantity before the unit, as in "voltage:V".
    text = re.sub(r"^[A-Za-z_ ]{4,}:(?=.)", "", text or "")
    normalised = re.sub(r"^unit_|[\s_.\[\]()]", "", text.lower())
    if re.fullmatch(_VOCABULARY["no_unit"], normalised):
        return None
    # With a unit such as "0.1 V", the DBC's scale may or may not include that factor.
    if normalised[0].isdecimal():
        return UNKNOWN_UNIT
    # Only the capital M tells a megohm from a milliohm, and the table ignores case.
    if re.fullmatch(r"M(?i:ohms?|Ω)", text.strip()):
        return Unit("resist", 0.001)
    for pattern, fields in _VOCABULARY["units"].items():
        if re.fullmatch(pattern, normalised):
            return Unit(*fields)
    return UNKNOWN_UNIT


def unit_in_name(name: str, scale: float) -> Unit | None:
    """Return the unit at the end of a name such as Current_mA. With a scale, it may be the raw value's unit instead."""
    suffix = _UNIT_SUFFIX.search(name)
    if not suffix or scale != 1:
        return None
    return parse_unit(suffix[0])


@cache
def rules(table: str) -> Sequence[WordRule]:
    """Return the rules of the table "measurements", "alarms", "flags" or "states", in the file's order."""
    parsed = []
    for row in _VOCABULARY[table]:
        needs = [set(alternatives.split("|")) for alternatives in row["needs"].split()]
        rule = WordRule(
            gives=row["gives"],
            needs=needs,
            allows=set(row.get("allows", "").split()).union(*needs),
            plain=row.get("plain", False),
            doubtful=row.get("doubtful"),
        )
        parsed.append(rule)
    return parsed


def matching_rule(table: str, tags: Set[str], *, also_allowed: Iterable[str] = ()) -> WordRule | None:
    """Return the first rule of a table that finds every tag that it needs, and no tag that it does not allow."""
    must_be_allowed = tags - {*_OWNER_TAGS, *also_allowed}
    for rule in rules(table):
        if must_be_allowed <= rule.allows and all(tags & alternatives for alternatives in rule.needs):
            return rule
    return None

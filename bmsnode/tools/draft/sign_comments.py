"""This module reads from a comment whether a positive current charges the pack or discharges it.

A comment such as "Positive = discharge, negative = charge" is split into clauses. In each clause, a word for a sign is
paired with the neighbouring word for a direction. All pairs must agree.
"""

import re
from enum import Enum, auto

_CLAUSE_END = re.compile(r"[.,;，。；]")  # noqa: RUF001
# These phrases state no sign: a tolerance, a number, a pole of the battery, and the dash of a list.
_NOT_A_SIGN = re.compile(
    r"\+ ?/ ?-|\w ?\+ ?\d|\+\d"
    r"|(?:positive|negative) (?:terminal|pole|contactor|relay|rail|side|bus|lead|cable)"
    r"|^- (?!.*\+)",
    re.IGNORECASE,
)
_TERM = re.compile(
    r"(?P<positive>\bpos\b|\bpositi[vf]|\+|正)"
    r"|(?P<negative>\bneg\b|\bn[eé]gati[vf]|-ve\b|(?<![\w)])-(?= ?(?:[=:)]|is\b|for\b))|^ ?- |负)"
    r"|(?P<discharging>\b(?:dis-?charg|drain|out of|output\b|entlad|descarg|d[eé]charg|scaric)|放)"
    r"|(?P<charging>\b(?:charg|regen|into\b|input\b|lad[eu]|carg|caric)|充)",
    re.IGNORECASE,
)
_BETWEEN_SYNONYMS = re.compile(r"\w*(?: ?[/(] ?| or | and | )(?:current )?", re.IGNORECASE)
_SIGNS = frozenset(("positive", "negative"))


class StatedSign(Enum):
    """What a comment says about a positive current."""

    NOTHING = auto()
    CHARGES = auto()
    DISCHARGES = auto()
    UNCLEAR = auto()  # The comment seems to explain the sign, but is not understood.


_MEANING_OF_PAIR = {
    frozenset(("positive", "charging")): StatedSign.CHARGES,
    frozenset(("negative", "discharging")): StatedSign.CHARGES,
    frozenset(("positive", "discharging")): StatedSign.DISCHARGES,
    frozenset(("negative", "charging")): StatedSign.DISCHARGES,
}


def stated_sign(comment: str) -> StatedSign:
    """Return what the comment says about a positive current."""
    clauses = [_terms(clause) for clause in _CLAUSE_END.split(_NOT_A_SIGN.sub(" ", comment))]
    all_terms = [term for terms in clauses for term in terms]
    # A comment that names both signs explains them, if only in words that are not known here.
    if not _has_sign_and_direction(all_terms) and not _SIGNS.issubset(all_terms):
        return StatedSign.NOTHING

    meanings = set()
    for terms in filter(_has_sign_and_direction, clauses):
        for start in range(0, len(terms), 2):
            pair = frozenset(terms[start : start + 2])
            meanings.add(_MEANING_OF_PAIR.get(pair, StatedSign.UNCLEAR))
    if len(meanings) == 1:
        return meanings.pop()
    return StatedSign.UNCLEAR


def mentions_negative(comment: str) -> bool:
    """Return whether the comment speaks of a negative value, even if it names no direction."""
    return "negative" in _terms(_NOT_A_SIGN.sub(" ", comment))


def _terms(clause: str) -> list[str]:
    """Return the kind of each word for a sign or a direction, in the order of the clause."""
    terms: list[str] = []
    end = 0
    for match in _TERM.finditer(clause):
        kind = str(match.lastgroup)
        # Two words for one direction, as in "regen/charge", are one term.
        is_synonym = terms[-1:] == [kind] and _BETWEEN_SYNONYMS.fullmatch(clause, end, match.start())
        if not is_synonym:
            terms.append(kind)
        end = match.end()
    return terms


def _has_sign_and_direction(terms: list[str]) -> bool:
    return bool(set(terms) & _SIGNS) and bool(set(terms) - _SIGNS)

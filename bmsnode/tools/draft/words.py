"""Turns a name or a comment into the tags of vocabulary.yaml, and finds the rule that they fit."""

import re
from collections.abc import Iterable, Sequence, Set
from difflib import get_close_matches
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from bmsnode.files import yaml

VOCABULARY: dict[str, Any] = yaml.load(Path(__file__).with_name("vocabulary.yaml")).data
_TAGS: dict[str, set[str]] = {}
for _tag, _words in VOCABULARY["words"].items():
    for _word in _words.split():
        _TAGS.setdefault(_word, set()).add(_tag)
_LONGEST = max(map(len, _TAGS))
# Other short words would be found inside any word.
_SHORT_PARTS = {"hv", "lv", "hi", "lo", "of", "id", "ch", "ov", "uv", "ot", "oc", *VOCABULARY["letters"]}
_SUPPLY = re.compile(r"(?<![\d.])(?:5|12|15|3\.3) ?[vV](?![a-z]|OL|AL)|3[vV]3")
_LONG_WORDS = [word for word in _TAGS if len(word) > 6]


class Words(NamedTuple):
    tags: frozenset[str]
    unknown: tuple[str, ...]
    letters: frozenset[str]  # the quantities that lone letters may stand for
    first: str


class Unit(NamedTuple):
    quantity: str  # "foreign" for one that bmsnode has no use for
    factor: float = 1
    offset: float = 0


class WordRule(NamedTuple):
    gives: str
    needs: list[set[str]]
    allows: set[str]
    plain: bool
    doubtful: bool


def spelt(text: str) -> list[str]:
    if "cel" not in text.lower():
        text = _SUPPLY.sub(" aux ", text)
    return list(map(_mended, _joined([word for chunk in re.findall(r"[^\W\d_]+", text) for word in _split(chunk)])))


def topic(name: str) -> frozenset[str]:
    """The tags of a node's or a message's name."""
    return frozenset(tag for word in spelt(name) if "vague" not in (tags := _TAGS.get(word, ())) for tag in tags)


@lru_cache(maxsize=65536)
def read(text: str) -> Words:
    words = spelt(text)
    return Words(
        tags=frozenset(tag for word in words for tag in _TAGS.get(word, ())) - {"neutral", "vague"},
        unknown=tuple(word for word in words if word not in _TAGS and len(word) > 1),
        letters=frozenset(VOCABULARY["letters"][word] for word in words if word in VOCABULARY["letters"]),
        first=words[0] if words else "",
    )


@cache
def unit_of(text: str | None) -> Unit | None:
    """None if it has no unit; and one of no quantity if its text is not understood, as with "T/F"."""
    bare = re.sub(r"^unit_|[\s_.\[\]()]", "", (text or "").lower())
    if re.fullmatch(VOCABULARY["no_unit"], bare):
        return None
    if re.fullmatch(r"M(?i:ohms?|Ω)", (text or "").strip()):
        return Unit("resist", 0.001)
    return next((Unit(*unit) for key, unit in VOCABULARY["units"].items() if re.fullmatch(key, bare)), Unit(""))


@cache
def rules(table: str) -> Sequence[WordRule]:
    found = []
    for row in VOCABULARY[table]:
        needs = [set(choice.split("|")) for choice in row["needs"].split()]
        allows = set(row.get("allows", "").split()).union(*needs)
        found.append(WordRule(row["gives"], needs, allows, row.get("plain", False), row.get("doubtful", False)))
    return found


def fitting(table: str, tags: Set[str], harmless: Iterable[str] = ()) -> WordRule | None:
    telling = tags - {"bms", "traction", *harmless}
    return next((r for r in rules(table) if telling <= r.allows and all(tags & choice for choice in r.needs)), None)


def _split(chunk: str) -> list[str]:
    """By its capitals; or, where that leaves a word unknown, as a run of known words."""
    if not chunk.isascii() and chunk.lower() == chunk.upper():  # a script that has no capitals, nor always spaces
        return _run(chunk, gaps=True) or [chunk]
    words = _joined([word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^A-Za-z]+", chunk)])
    if all(word in _TAGS or len(word) == 1 for word in words):
        return words
    return _run(chunk.lower()) or [
        part for word in words for part in ([word] if word in _TAGS else _run(word) or [word])
    ]


@lru_cache(maxsize=4096)
def _mended(word: str) -> str:
    """A long word may be misspelt, or cut short by an editor's limit on names."""
    if word in _TAGS or len(word) < 7:
        return word
    alike = [known for known in _LONG_WORDS if known[:2] == word[:2]]
    return next(iter(get_close_matches(word, alike, 1, 0.9)), word)


def _joined(words: list[str]) -> list[str]:
    """Such as "pre" and "charge"."""
    joined, start = [], 0
    while start < len(words):
        end = next((e for e in range(min(len(words), start + 3), start + 1, -1) if "".join(words[start:e]) in _TAGS), 0)
        joined.append("".join(words[start : end or start + 1]))
        start = end or start + 1
    return joined


def _run(text: str, gaps: bool = False) -> list[str]:
    """The fewest known words that make it up, if any do. With `gaps`, an unknown character is one unknown word."""
    best: dict[int, list[str]] = {0: []}
    for end in range(1, min(len(text), 80) + 1):
        parts = ((start, text[start:end]) for start in range(max(0, end - _LONGEST), end) if start in best)
        known = [
            [*best[start], part]
            for start, part in parts
            if part in _SHORT_PARTS or (part in _TAGS and (len(part) > 2 or not part.isascii()))
        ]
        if known or gaps:
            best[end] = min(known, key=len) if known else [*best[end - 1], f"{text[end - 1]}?"]
    words = best.get(len(text), [])
    return words if gaps or 2 * sum(len(word) < 3 for word in words) <= len(words) else []

"""This module splits a name or a comment into words, and tags the words from the vocabulary.

Names in a DBC follow no single convention, so the text is split in four steps:

1. Digits, underscores and punctuation divide the text into chunks of letters.
2. Each chunk is split at its capitals. If that leaves an unknown word, as in "battsoc", the chunk is segmented into
   the fewest known words instead.
3. Neighbours that together make a known word are joined, as in "Pre" and "Charge".
4. An unknown word is replaced by a known word that has the same consonants, as "trgt" is by "target". A long unknown
   word is replaced by a known word that is spelled almost the same.
"""

import re
from collections import defaultdict
from difflib import get_close_matches
from functools import lru_cache
from typing import NamedTuple

from bmsnode.tools.draft.vocabulary import QUANTITY_BY_LETTER, TAGS_BY_WORD

_LETTERS = re.compile(r"[^\W\d_]+")
_CAMEL_CASE_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^A-Za-z]+")
_NUMBER_OR_LETTER = re.compile(
    r"\d+|(?<![A-Z])[A-Z](?![A-Za-z])|(?<=[a-z])[A-H](?=[A-Z][a-z])|(?<![A-Za-z])[a-z](?![A-Za-z])"
)
_SUPPLY_RAIL = re.compile(r"(?<![\d.])(?:5|12|15|3\.3) ?[vV](?![a-z]|OL|AL)|3[vV]3")  # Such as 12V or 3V3.

_MAX_JOINED_WORDS = 3  # As in "State", "Of" and "Charge".
_MAX_SEGMENTED_LENGTH = 80
_MAX_WORD_LENGTH = max(len(word) for word in TAGS_BY_WORD)

# A short word would be found by chance inside almost any chunk, so segmentation uses only the short words listed here.
_SHORT_WORD_LENGTH = 2
_SHORT_SEGMENTS = {"hv", "lv", "hi", "lo", "of", "id", "ch", "ov", "uv", "ot", "oc", "ui", "v", "u", "i", "t"}

_MIN_CONSONANTS = 4  # Three letters are more often the name of an ECU, such as BCM.
_MIN_CORRECTED_LENGTH = 6
_MIN_SIMILARITY = 0.9
_LONG_WORDS = [word for word in TAGS_BY_WORD if len(word) > _MIN_CORRECTED_LENGTH]


def _words_by_consonants() -> dict[str, str]:
    """Return the known word for each abbreviation that leaves out the vowels, and that can have only one meaning."""
    words_by_abbreviation = defaultdict(list)
    for word in TAGS_BY_WORD:
        abbreviation = word[0] + re.sub("[aeiou]", "", word[1:])
        if len(abbreviation) >= _MIN_CONSONANTS:
            words_by_abbreviation[abbreviation].append(word)
    return {
        abbreviation: first
        for abbreviation, (first, *others) in words_by_abbreviation.items()
        if all(TAGS_BY_WORD[other] == TAGS_BY_WORD[first] for other in others)
    }


_WORD_BY_CONSONANTS = _words_by_consonants()


class Words(NamedTuple):
    """What the vocabulary finds in a name or a comment."""

    tags: frozenset[str]
    unknown: tuple[str, ...]  # The words of two or more letters that the vocabulary does not have.
    letter_quantities: frozenset[str]  # What single letters may stand for, such as "volt" for U.
    first: str  # The first word, which is often the name of a maker or a node.


def split(text: str) -> list[str]:
    """Return the words of a name or a comment, in lower case."""
    # "12V" names a supply rail, except in a name such as Cell12V.
    if "cel" not in text.lower():
        text = _SUPPLY_RAIL.sub(" aux ", text)
    words = []
    for chunk in _LETTERS.findall(text):
        words += _split_chunk(chunk)
    return [_correct_spelling(word) for word in _join_compounds(words)]


@lru_cache(maxsize=65536)
def parse(text: str) -> Words:
    """Return the tags and the unknown words of a name or a comment."""
    words = split(text)
    tags: set[str] = set()
    for word in words:
        tags.update(TAGS_BY_WORD.get(word, ()))
    return Words(
        tags=frozenset(tags - {"neutral", "vague"}),
        unknown=tuple(word for word in words if word not in TAGS_BY_WORD and len(word) > 1),
        letter_quantities=frozenset(QUANTITY_BY_LETTER[word] for word in words if word in QUANTITY_BY_LETTER),
        first=next(iter(words), ""),
    )


def topic(name: str) -> frozenset[str]:
    """Return the tags of a node's or a message's name. A vague word, such as "main", gives no tag here."""
    tags: set[str] = set()
    for word in split(name):
        word_tags = TAGS_BY_WORD.get(word, ())
        if "vague" not in word_tags:
            tags.update(word_tags)
    return frozenset(tags)


def owner_tags(name: str) -> frozenset[str]:
    """Return the topic of a name without the word "HV", which does not say whose it is. Other devices use it too."""
    return frozenset().union(*(topic(word) for word in split(name) if word != "hv"))


def last_tags(name: str) -> frozenset[str]:
    """Return the tags of a name's last word, apart from words such as "flag" and "status"."""
    for word in reversed(split(name)):
        parsed = parse(word)
        if parsed.unknown or parsed.tags - {"state"}:
            return parsed.tags
    return frozenset()


def numbered_tags(name: str) -> list[frozenset[str]]:
    """Return, for each number in a name, the tags of the word before it. In Module3_Status, that word is "module"."""
    words_before = ("".join(split(text)[-1:]) for text in re.split(r"\d+", name)[:-1])
    return [frozenset(TAGS_BY_WORD.get(word, ())) for word in words_before]


def has_digit(name: str) -> bool:
    return any(character.isdecimal() for character in name)


def without_digits(name: str) -> str:
    """Return a name without its digits, so that names that differ only in a number become equal."""
    return re.sub(r"\d+", "", name)


def without_numbers(name: str) -> str:
    """Replace each number in a name by #, and drop the underscores. A lone letter, as in SegA_1, is a number too."""
    return _NUMBER_OR_LETTER.sub("#", name).replace("_", "").lower()


def _split_chunk(chunk: str) -> list[str]:
    """Split a run of letters at its capitals, or into known words where the capitals leave a word unknown."""
    # A script such as Chinese has no capitals, and needs no spaces.
    is_caseless_script = not chunk.isascii() and chunk.lower() == chunk.upper()
    if is_caseless_script:
        return _segment(chunk, allow_unknown=True) or [chunk]

    words = _join_compounds([word.lower() for word in _CAMEL_CASE_WORD.findall(chunk)])
    if all(word in TAGS_BY_WORD or len(word) == 1 for word in words):
        return words

    # A word that lacks a letter can fall into known words by chance, as "dischage" does into "disch" and "age".
    lacks_a_letter = len(words) == 1 and len(_correct_spelling(words[0])) > len(words[0])
    if lacks_a_letter:
        return words

    segments = _segment(chunk.lower())
    if segments:
        return segments

    # The whole chunk does not consist of known words, but some of its parts may.
    parts = []
    for word in words:
        if word in TAGS_BY_WORD:
            parts.append(word)
        elif word.endswith("bms"):
            # A maker's name often comes first, as in ACMEBMS.
            parts += [word.removesuffix("bms"), "bms"]
        else:
            parts += _segment(word) or [word]
    return parts


def _segment(text: str, *, allow_unknown: bool = False) -> list[str]:
    """Return the fewest known words that make up the text, or an empty list if no words do.

    With `allow_unknown`, a character that belongs to no known word becomes an unknown word of its own.
    """
    best: dict[int, list[str]] = {0: []}  # best[n] holds the fewest words that make up text[:n].
    for end in range(1, min(len(text), _MAX_SEGMENTED_LENGTH) + 1):
        candidates = []
        for start in range(max(0, end - _MAX_WORD_LENGTH), end):
            if start in best and _is_segment(text[start:end]):
                candidates.append([*best[start], text[start:end]])
        if candidates:
            best[end] = min(candidates, key=len)
        elif allow_unknown:
            # The question mark makes the word long enough to count as unknown.
            best[end] = [*best[end - 1], f"{text[end - 1]}?"]

    words = best.get(len(text), [])
    short_words = sum(len(word) <= _SHORT_WORD_LENGTH for word in words)
    is_probably_chance = short_words > len(words) / 2
    if is_probably_chance and not allow_unknown:
        return []
    return words


def _is_segment(word: str) -> bool:
    """Return whether a word may be recognised in the middle of a run of letters."""
    if word in _SHORT_SEGMENTS:
        return True
    return word in TAGS_BY_WORD and (len(word) > _SHORT_WORD_LENGTH or not word.isascii())


def _join_compounds(words: list[str]) -> list[str]:
    """Join neighbouring words that together make a known word. The longest compound wins."""
    joined = []
    start = 0
    while start < len(words):
        end = min(len(words), start + _MAX_JOINED_WORDS)
        while end > start + 1 and "".join(words[start:end]) not in TAGS_BY_WORD:
            end -= 1
        joined.append("".join(words[start:end]))
        start = end
    return joined


@lru_cache(maxsize=4096)
def _correct_spelling(word: str) -> str:
    """Return the known word for a word that lacks its vowels, is misspelled, or was cut short by an editor."""
    if word in TAGS_BY_WORD:
        return word
    if word in _WORD_BY_CONSONANTS:
        return _WORD_BY_CONSONANTS[word]
    if len(word) < _MIN_CORRECTED_LENGTH:
        return word
    candidates = [known for known in _LONG_WORDS if known[:2] == word[:2]]
    for known in candidates:
        has_swapped_letters = sorted(known) == sorted(word) and sum(map(str.__ne__, known, word)) == 2
        if has_swapped_letters:
            return known
    matches = get_close_matches(word, candidates, n=1, cutoff=_MIN_SIMILARITY)
    if matches:
        return matches[0]
    return word

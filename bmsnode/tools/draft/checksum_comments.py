"""This module guesses a checksum from the formula in its comment, such as "XOR of bytes 0 to 6"."""

import re

from cantools.database.utils import start_bit

from bmsnode.tools.draft.evidence import Evidence
from bmsnode.tools.draft.guess import Guess

_BYTE_RANGE = re.compile(r"bytes? ?(?P<first>\d{1,2}) ?(?:to|through|-|\.\.+) ?(?:byte ?)?(?P<last>\d{1,2})")
_OTHER_BYTES = re.compile(r"other (data )?bytes")
_KEEPS_LOW_BYTE = re.compile(r"(mod(ulo)?|%) ?256|& ?0xff|\b8.bits?")
_POLYNOMIAL = re.compile(r"poly\w*\W+0x1?(?P<digits>[0-9a-f]{2})\b")
# The DBC of an Orion BMS has this formula. The pattern has no spaces.
_WRITTEN_SUM = re.compile(
    r"value=\((?P<id>0x[0-9a-f]{1,8})\+(?P<length>\d)\+byte0\+byte1\+\.\.\.\+byte(?P<last>\d)\)&0xff"
)
_ID_WORDS = frozenset(("id", "identifier"))
_LENGTH_WORDS = frozenset(("length", "dlc"))
# A formula with any other word, such as "inverted" or "seed", may need a further option.
_PLAIN_WORDS = re.compile("the|a|of|and|plus|over|all|is|low|lower|lowest|byte|data|can|message|frame|checksum|[+=]")


def guess_checksum(evidence: Evidence) -> Guess:
    """Return the checksum that the comment describes, or else a CRC. Only a whole formula makes the guess sure."""
    comment = (evidence.signal.comment or "").lower()
    written_sum = _WRITTEN_SUM.fullmatch(comment.replace(" ", ""))
    if written_sum and _other_bytes(evidence) == set(range(int(written_sum["last"]) + 1)):
        initial = int(written_sum["id"], 16) + int(written_sum["length"])
        return Guess(f"{{checksum: sum8, initial: 0x{initial & 0xFF:02X}}}", "checksum", note="as its comment says")

    named_algorithm = re.search(r"\b(xor|sum)\b", comment)
    mentions_crc = "crc" in evidence.signal.name.lower() or "crc" in comment
    formula = set(re.findall(r"\w+", comment))

    if named_algorithm and not mentions_crc:
        keys = [f"checksum: {named_algorithm[1]}8"]
        if formula & _ID_WORDS:
            keys.append("include_id: low_byte")
        if formula & _LENGTH_WORDS:
            keys.append("include_length: true")
        if _is_whole_formula(evidence, comment, named_algorithm[1]):
            return Guess(f"{{{', '.join(keys)}}}", "checksum", note="as its comment says")
    else:
        keys = ["checksum: crc8"]
        polynomial = _POLYNOMIAL.search(comment)
        if polynomial:
            keys.append(f"polynomial: 0x{polynomial['digits'].upper()}")
    return Guess(f"{{{', '.join(keys)}}}", "checksum", doubts=("--log finds which of crc8, sum8 and xor8",))


def _other_bytes(evidence: Evidence) -> set[int]:
    """Return the numbers of the message's other bytes, or no numbers if the checksum is not exactly one byte."""
    signal = evidence.signal
    if signal.length != 8 or start_bit(signal) % 8:
        return set()
    return set(range(evidence.message.length)) - {start_bit(signal) // 8}


def _is_whole_formula(evidence: Evidence, comment: str, algorithm: str) -> bool:
    """Return whether a comment covers exactly the message's other bytes, and has no word that is not understood."""
    other_bytes = _other_bytes(evidence)
    if not other_bytes:
        return False
    stated = _BYTE_RANGE.search(comment)
    if stated:
        covers_other_bytes = set(range(int(stated["first"]), int(stated["last"]) + 1)) == other_bytes
    else:
        covers_other_bytes = bool(_OTHER_BYTES.search(comment))

    rest = comment
    for understood in (_BYTE_RANGE, _OTHER_BYTES, _KEEPS_LOW_BYTE):
        rest = understood.sub(" ", rest, count=1)
    formula = set(re.findall(r"\w+|[^\w\s.,:()]", rest)) - {algorithm, *_ID_WORDS, *_LENGTH_WORDS}
    return covers_other_bytes and all(_PLAIN_WORDS.fullmatch(word) for word in formula)

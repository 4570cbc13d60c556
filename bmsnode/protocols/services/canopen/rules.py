"""Which values the communication objects accept."""

from bmsnode.protocols.services.canopen.dictionary import (
    EMCY_ID,
    INVALID,
    NO_RTR,
    SYNC_ID,
    AbortError,
    Code,
    Dictionary,
    Key,
)

_PDO_RECORDS = range(0x1400, 0x1C00)
_IS_MAPPING = 0x200  # a mapping record's index is its communication record's plus this
_RESERVED_TYPES = range(241, 254)
_RESTRICTED_IDS = [range(0x81), range(0x101, 0x181), range(0x581, 0x600), range(0x601, 0x680)]
_RESTRICTED_IDS += [range(0x6E0, 0x700), range(0x701, 1 << 30)]


def check_write(dictionary: Dictionary, key: Key, value: int) -> None:
    """Raises AbortError unless the value may be written now."""
    index, sub = key
    values = dictionary.values
    if index in _PDO_RECORDS and index & _IS_MAPPING:
        if not values[index - _IS_MAPPING, 1] & INVALID:
            raise AbortError(Code.VALUE)
    elif key == EMCY_ID or (index in _PDO_RECORDS and sub == 1):
        moved = (value ^ values[key]) & ~(INVALID | NO_RTR)
        if moved and not (value | values[key]) & INVALID:
            raise AbortError(Code.VALUE)
    check_value(dictionary, key, values | {key: value})


def check_value(dictionary: Dictionary, key: Key, values: dict[Key, int]) -> None:
    """Raises AbortError unless this entry of `values` makes sense beside the others."""
    (index, sub), value = key, values[key]
    if index in _PDO_RECORDS and index & _IS_MAPPING:
        if sub and value:
            dictionary.mappable(index, value)
        dictionary.mapped(index, values)
    elif key == EMCY_ID or (index in _PDO_RECORDS and sub == 1):
        if not value & INVALID and any(value & ~NO_RTR in ids for ids in _RESTRICTED_IDS):
            raise AbortError(Code.VALUE)
    elif index in _PDO_RECORDS and sub == 2 and value in _RESERVED_TYPES:
        raise AbortError(Code.VALUE)
    elif key == SYNC_ID and value & ~INVALID != dictionary.defaults[key]:
        raise AbortError(Code.VALUE)  # the kernel's receive filters are set once, at start

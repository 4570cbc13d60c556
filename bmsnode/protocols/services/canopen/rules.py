"""This module decides which values a master may write to the communication objects."""

from bmsnode.protocols.services.canopen.dictionary import (
    COB_ID_INVALID,
    COB_ID_NO_RTR,
    EMCY_COB_ID,
    PDO_COB_ID,
    PDO_TRANSMISSION_TYPE,
    SYNC_COB_ID,
    TPDO_COMMUNICATION,
    TPDO_MAPPING,
    AbortCode,
    AbortError,
    ObjectDictionary,
    ObjectKey,
)

_PDO_RECORDS = range(0x1400, 0x1C00)
_MAPPING_OFFSET = 0x200  # The index of a PDO's mapping record is the index of its communication record plus this bit.
_RESERVED_TRANSMISSION_TYPES = range(241, 254)

# CiA 301 restricts these CAN IDs. The last range also covers every 29-bit ID, which the device does not support.
_RESTRICTED_CAN_IDS = (
    range(0x000, 0x081),
    range(0x101, 0x181),
    range(0x581, 0x600),
    range(0x601, 0x680),
    range(0x6E0, 0x700),
    range(0x701, 1 << 30),
)


def check_write(dictionary: ObjectDictionary, key: ObjectKey, value: int) -> None:
    """Raise AbortError unless the value is valid, and may be written in the dictionary's present state."""
    index, _ = key
    values = dictionary.values
    if _is_mapping_record(index):
        # A mapping may change only while its PDO is disabled.
        is_pdo_disabled = values[index - _MAPPING_OFFSET, PDO_COB_ID] & COB_ID_INVALID
        if not is_pdo_disabled:
            raise AbortError(AbortCode.VALUE)
    elif _is_movable_cob_id(key):
        # A CAN ID may change only if the object is disabled before the write or after it.
        changes_can_id = (value ^ values[key]) & ~(COB_ID_INVALID | COB_ID_NO_RTR)
        stays_enabled = not (value | values[key]) & COB_ID_INVALID
        if changes_can_id and stays_enabled:
            raise AbortError(AbortCode.VALUE)
    check_value(dictionary, key, values | {key: value})


def check_value(dictionary: ObjectDictionary, key: ObjectKey, values: dict[ObjectKey, int]) -> None:
    """Raise AbortError unless one entry of `values` is valid together with the other entries."""
    index, sub_index = key
    value = values[key]
    if _is_mapping_record(index):
        # Both calls raise AbortError for a bad mapping. An entry is checked even before the count includes it.
        if sub_index and value:
            dictionary.resolve_mapping(index, value)
        dictionary.mapped_objects(index, values)
    elif _is_movable_cob_id(key):
        is_enabled = not value & COB_ID_INVALID
        can_id = value & ~COB_ID_NO_RTR
        if is_enabled and any(can_id in restricted for restricted in _RESTRICTED_CAN_IDS):
            raise AbortError(AbortCode.VALUE)
    elif index in _PDO_RECORDS and sub_index == PDO_TRANSMISSION_TYPE:
        if value in _RESERVED_TRANSMISSION_TYPES:
            raise AbortError(AbortCode.VALUE)
    elif key == SYNC_COB_ID and value & ~COB_ID_INVALID != dictionary.defaults[key]:
        # The SYNC ID cannot change, because the kernel's receive filters are set only once, at start-up.
        raise AbortError(AbortCode.VALUE)


def effective_value(key: ObjectKey, value: int) -> int:
    """Return the value that an entry holds after a write.

    A master may allow remote requests for a TPDO. The device answers none, so the COB-ID reads back with "no RTR" set.
    """
    index, sub_index = key
    if TPDO_COMMUNICATION <= index < TPDO_MAPPING and sub_index == PDO_COB_ID:
        return value | COB_ID_NO_RTR
    return value


def _is_mapping_record(index: int) -> bool:
    return index in _PDO_RECORDS and bool(index & _MAPPING_OFFSET)


def _is_movable_cob_id(key: ObjectKey) -> bool:
    """Return whether an entry is the COB-ID of the EMCY or of a PDO."""
    index, sub_index = key
    is_pdo_communication = index in _PDO_RECORDS and not _is_mapping_record(index)
    return key == EMCY_COB_ID or (is_pdo_communication and sub_index == PDO_COB_ID)

"""This module is the object dictionary: a table of objects, and the values that a master has written to them.

An object has a 16-bit index. It is either a single variable at sub-index 0, or a record of several entries.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Literal, NamedTuple

ObjectKey = tuple[int, int]  # An entry is addressed by its index and its sub-index.

ERROR_REGISTER = (0x1001, 0)
SYNC_COB_ID = (0x1005, 0)
DEVICE_NAME = (0x1008, 0)
STORE_PARAMETERS = (0x1010, 1)
RESTORE_DEFAULTS = (0x1011, 1)
EMCY_COB_ID = (0x1014, 0)
HEARTBEAT_TIME_MS = (0x1017, 0)

# Each PDO has a communication record and a mapping record. These are the indices for the first PDO of each direction.
RPDO_COMMUNICATION = 0x1400
RPDO_MAPPING = 0x1600
TPDO_COMMUNICATION = 0x1800
TPDO_MAPPING = 0x1A00

# These are the sub-indices of a PDO's communication record.
PDO_COB_ID = 1
PDO_TRANSMISSION_TYPE = 2
PDO_INHIBIT_TIME = 3
PDO_EVENT_TIMER = 5

# A COB-ID holds a CAN ID and these flags.
COB_ID_INVALID = 1 << 31  # The PDO or the EMCY is disabled.
COB_ID_NO_RTR = 1 << 30  # The TPDO does not answer a remote request.

MAX_MAPPED_OBJECTS = 8
_MAX_TPDOS = 4
_MAX_PDO_BYTES = 8


class AbortCode(IntEnum):
    """An SDO abort gives one of these reasons. The names also appear in messages about a bad saved state."""

    TOGGLE = 0x05030000  # The toggle bit did not alternate.
    TIMEOUT = 0x05040000
    COMMAND = 0x05040001  # The command specifier is unknown or unexpected.
    READ_ONLY = 0x06010002
    NO_OBJECT = 0x06020000
    NOT_MAPPABLE = 0x06040041
    MAPPING_TOO_LONG = 0x06040042
    TOO_LONG = 0x06070012
    TOO_SHORT = 0x06070013
    NO_SUB_INDEX = 0x06090011
    VALUE = 0x06090030  # The value is invalid for the parameter.
    CANNOT_STORE = 0x08000020


class AbortError(Exception):
    """An access to the dictionary was refused. The SDO server sends `code` to the client."""

    def __init__(self, code: AbortCode) -> None:
        super().__init__(code.name.lower().replace("_", " "))
        self.code = code


class ObjectEntry(NamedTuple):
    """An entry describes one variable, which is an unsigned number or a text."""

    name: str
    size: int  # This is the size of a number in bytes, or 0 for a text.
    access: Literal["const", "ro", "rw"]
    default: int | str = 0
    plus_node_id: bool = False  # The node ID is added to the default.
    read_live: Callable[[], int] | None = None  # This supplies a process value. Only such an entry can be in a PDO.


class DictionaryRecord(NamedTuple):
    """A record is an object with several entries, by sub-index."""

    name: str
    entries: dict[int, ObjectEntry]


ObjectTable = dict[int, ObjectEntry | DictionaryRecord]  # The key is the index.


class ObjectDictionary:
    """The dictionary holds the objects of one device, and their present values."""

    def __init__(self, table: ObjectTable, node_id: int) -> None:
        self.table = table
        self.entries = _flatten(table)
        self.defaults: dict[ObjectKey, int] = {}  # A text never changes, so only numbers are here and in `values`.
        for key, entry in self.entries.items():
            if isinstance(entry.default, int):
                self.defaults[key] = entry.default
                if entry.plus_node_id:
                    self.defaults[key] += node_id
        self.values = dict(self.defaults)

    def tpdo_numbers(self) -> list[int]:
        """Return the number of each TPDO that the device has, counted from 0."""
        return [number for number in range(_MAX_TPDOS) if TPDO_COMMUNICATION + number in self.table]

    def entry(self, key: ObjectKey) -> ObjectEntry:
        """Return the description of an entry, or raise AbortError if the entry does not exist."""
        if key in self.entries:
            return self.entries[key]
        index, _ = key
        if index in self.table:
            raise AbortError(AbortCode.NO_SUB_INDEX)
        raise AbortError(AbortCode.NO_OBJECT)

    def read(self, key: ObjectKey) -> bytes:
        """Return an entry's value as it travels on the bus, or raise AbortError if the entry does not exist."""
        entry = self.entry(key)
        if isinstance(entry.default, str):
            return entry.default.encode("ascii")
        if entry.read_live:
            return entry.read_live().to_bytes(entry.size, "little")
        return self.values[key].to_bytes(entry.size, "little")

    def mapped_objects(self, record_index: int, values: dict[ObjectKey, int]) -> list[ObjectKey]:
        """Return the objects that a mapping record lists in `values`, or raise AbortError if they make no valid PDO."""
        count = values[record_index, 0]
        if count > MAX_MAPPED_OBJECTS:
            raise AbortError(AbortCode.MAPPING_TOO_LONG)
        mappings = [values[record_index, sub_index] for sub_index in range(1, count + 1)]
        keys = [self.resolve_mapping(record_index, mapping) for mapping in mappings]
        if sum(self.entries[key].size for key in keys) > _MAX_PDO_BYTES:
            raise AbortError(AbortCode.MAPPING_TOO_LONG)
        return keys

    def resolve_mapping(self, record_index: int, mapping: int) -> ObjectKey:
        """Return the object that one entry of a mapping record names, or raise AbortError if it cannot be mapped."""
        if not mapping:
            raise AbortError(AbortCode.NOT_MAPPABLE)
        index = mapping >> 16
        sub_index = (mapping >> 8) & 0xFF
        length_bits = mapping & 0xFF

        key = (index, sub_index)
        if key not in self.entries:
            raise AbortError(AbortCode.NO_OBJECT)
        entry = self.entries[key]
        is_rpdo = record_index < TPDO_MAPPING  # No process value is writable, so an RPDO can map nothing.
        is_whole_entry = length_bits == entry.size * 8
        if is_rpdo or not entry.read_live or not is_whole_entry:
            raise AbortError(AbortCode.NOT_MAPPABLE)
        return key


def _flatten(table: ObjectTable) -> dict[ObjectKey, ObjectEntry]:
    """Return every entry of the table by its index and sub-index."""
    entries = {}
    for index, item in table.items():
        if isinstance(item, DictionaryRecord):
            for sub_index, entry in item.entries.items():
                entries[index, sub_index] = entry
        else:
            entries[index, 0] = item
    return entries

"""The object dictionary: a table of entries, and the values that a master has written."""

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Literal, NamedTuple

Key = tuple[int, int]  # index, sub-index
INVALID = 1 << 31  # in a COB-ID: the object is switched off
NO_RTR = 1 << 30  # in a TPDO's: a remote request is not answered
TPDO_COMMUNICATION, TPDO_MAPPING = 0x1800, 0x1A00
ERROR_REGISTER, SYNC_ID, EMCY_ID, HEARTBEAT_MS = (0x1001, 0), (0x1005, 0), (0x1014, 0), (0x1017, 0)
STORE, RESTORE = (0x1010, 1), (0x1011, 1)
MAX_MAPPED = 8


class Code(IntEnum):
    TOGGLE = 0x05030000
    TIMEOUT = 0x05040000
    COMMAND = 0x05040001
    READ_ONLY = 0x06010002
    NO_OBJECT = 0x06020000
    NOT_MAPPABLE = 0x06040041
    MAPPING_TOO_LONG = 0x06040042
    TOO_LONG = 0x06070012
    TOO_SHORT = 0x06070013
    NO_SUB_INDEX = 0x06090011
    VALUE = 0x06090030
    CANNOT_STORE = 0x08000020


class AbortError(Exception):
    def __init__(self, code: Code) -> None:
        super().__init__(code.name.lower().replace("_", " "))
        self.code = code


class ObjectEntry(NamedTuple):
    name: str
    size: int  # in bytes, of an unsigned number; 0 for text
    access: Literal["const", "ro", "rw"]
    default: int | str = 0
    plus_node_id: bool = False
    live: Callable[[], int] | None = None  # such an entry can be mapped into a PDO


class Record(NamedTuple):
    name: str
    entries: dict[int, ObjectEntry]


Table = dict[int, ObjectEntry | Record]


def record(name: str, entries: dict[int, ObjectEntry]) -> Record:
    return Record(name, {0: ObjectEntry("Highest sub-index supported", 1, "const", max(entries))} | entries)


def communication_objects(
    name: str, version: str, serial: int, error_register: Callable[[], int], tpdos: Iterable[list[int]]
) -> Table:
    """The communication profile. Each TPDO is given as the indices of its 32-bit objects."""
    table: Table = {
        0x1000: ObjectEntry("Device type", 4, "ro"),
        0x1001: ObjectEntry("Error register", 1, "ro", live=error_register),
        0x1005: ObjectEntry("COB-ID SYNC", 4, "rw", 0x80),
        0x1008: ObjectEntry("Manufacturer device name", 0, "const", name),
        0x1009: ObjectEntry("Manufacturer hardware version", 0, "const", "simulated"),
        0x100A: ObjectEntry("Manufacturer software version", 0, "const", version),
        0x1010: record("Store parameters", {1: ObjectEntry("Save all parameters", 4, "rw", 1)}),
        0x1011: record("Restore default parameters", {1: ObjectEntry("Restore all parameters", 4, "rw", 1)}),
        0x1014: ObjectEntry("COB-ID EMCY", 4, "rw", 0x80, True),
        0x1017: ObjectEntry("Producer heartbeat time", 2, "rw"),
        0x1018: record(
            "Identity object",
            {
                1: ObjectEntry("Vendor-ID", 4, "ro"),
                2: ObjectEntry("Product code", 4, "ro", 1),
                3: ObjectEntry("Revision number", 4, "ro", 0x10000),
                4: ObjectEntry("Serial number", 4, "ro", serial),
            },
        ),
        0x1200: record(
            "SDO server parameter",
            {
                1: ObjectEntry("COB-ID client to server", 4, "ro", 0x600, True),
                2: ObjectEntry("COB-ID server to client", 4, "ro", 0x580, True),
            },
        ),
        0x1400: record("RPDO1 communication parameter", _pdo_communication(0x200)),
        0x1600: _pdo_mapping("RPDO1", []),
    }
    timing = {3: ObjectEntry("Inhibit time", 2, "rw"), 5: ObjectEntry("Event timer", 2, "rw")}
    for number, indices in enumerate(tpdos):
        entries = _pdo_communication(NO_RTR | 0x180 + 0x100 * number) | timing
        table[TPDO_COMMUNICATION + number] = record(f"TPDO{number + 1} communication parameter", entries)
        table[TPDO_MAPPING + number] = _pdo_mapping(f"TPDO{number + 1}", indices)
    return table


def as_kept(key: Key, value: int) -> int:
    """A master may offer remote requests for a TPDO, but it then reads back the truth."""
    index, sub = key
    return value | NO_RTR if TPDO_COMMUNICATION <= index < TPDO_MAPPING and sub == 1 else value


def _pdo_communication(cob_id: int) -> dict[int, ObjectEntry]:
    return {1: ObjectEntry("COB-ID", 4, "rw", cob_id, True), 2: ObjectEntry("Transmission type", 1, "rw", 0xFF)}


def _pdo_mapping(pdo: str, indices: list[int]) -> Record:
    mapped = [index << 16 | 32 for index in indices] + [0] * (MAX_MAPPED - len(indices))
    entries = {sub: ObjectEntry(f"Mapped object {sub}", 4, "rw", value) for sub, value in enumerate(mapped, 1)}
    return Record(
        f"{pdo} mapping parameter", {0: ObjectEntry("Number of mapped objects", 1, "rw", len(indices))} | entries
    )


class Dictionary:
    def __init__(self, table: Table, node_id: int) -> None:
        self.table = table
        self.entries = {
            (index, sub): entry
            for index, item in table.items()
            for sub, entry in (item.entries if isinstance(item, Record) else {0: item}).items()
        }
        self.defaults = {
            key: entry.default + (node_id if entry.plus_node_id else 0)
            for key, entry in self.entries.items()
            if isinstance(entry.default, int)
        }
        self.values = dict(self.defaults)

    def entry(self, key: Key) -> ObjectEntry:
        if key not in self.entries:
            raise AbortError(Code.NO_SUB_INDEX if key[0] in self.table else Code.NO_OBJECT)
        return self.entries[key]

    def read(self, key: Key) -> bytes:
        entry = self.entry(key)
        if isinstance(entry.default, str):
            return entry.default.encode("ascii")
        return (entry.live() if entry.live else self.values[key]).to_bytes(entry.size, "little")

    def mapped(self, index: int, values: dict[Key, int]) -> list[Key]:
        """The objects in a mapping record, or AbortError if they do not make a PDO."""
        if values[index, 0] > MAX_MAPPED:
            raise AbortError(Code.MAPPING_TOO_LONG)
        keys = [self.mappable(index, values[index, sub + 1]) for sub in range(values[index, 0])]
        if sum(self.entries[key].size for key in keys) > 8:
            raise AbortError(Code.MAPPING_TOO_LONG)
        return keys

    def mappable(self, index: int, mapping: int) -> Key:
        key = (mapping >> 16, mapping >> 8 & 0xFF)
        if not mapping:
            raise AbortError(Code.NOT_MAPPABLE)
        if key not in self.entries:
            raise AbortError(Code.NO_OBJECT)
        entry = self.entries[key]
        if index < TPDO_MAPPING or not entry.live or mapping & 0xFF != entry.size * 8:
            raise AbortError(Code.NOT_MAPPABLE)
        return key

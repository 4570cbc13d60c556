"""This module builds the communication profile area of the object dictionary, the indices 0x1000 to 0x1FFF."""

from collections.abc import Callable, Iterable

from bmsnode.protocols.services.canopen.dictionary import (
    COB_ID_NO_RTR,
    MAX_MAPPED_OBJECTS,
    PDO_COB_ID,
    PDO_EVENT_TIMER,
    PDO_INHIBIT_TIME,
    PDO_TRANSMISSION_TYPE,
    RPDO_COMMUNICATION,
    RPDO_MAPPING,
    TPDO_COMMUNICATION,
    TPDO_MAPPING,
    DictionaryRecord,
    ObjectEntry,
    ObjectTable,
)

# The pre-defined connection set assigns these CAN IDs. The node ID is added to each base.
NMT_ID = 0x000
SYNC_ID = 0x080
EMCY_BASE = 0x080
SDO_RESPONSE_BASE = 0x580
SDO_REQUEST_BASE = 0x600
HEARTBEAT_BASE = 0x700
_TPDO1_BASE = 0x180
_RPDO1_BASE = 0x200
_PDO_BASE_STEP = 0x100

_EVENT_DRIVEN = 0xFF  # This is a transmission type.
_MAPPED_OBJECT_BITS = 32


def communication_objects(
    device_name: str,
    software_version: str,
    serial_number: int,
    read_error_register: Callable[[], int],
    tpdo_mappings: Iterable[list[int]],
) -> ObjectTable:
    """Return the standard objects of a device. `tpdo_mappings` gives the indices of each TPDO's 32-bit objects."""
    identity = {
        1: ObjectEntry("Vendor-ID", size=4, access="ro"),
        2: ObjectEntry("Product code", size=4, access="ro", default=1),
        3: ObjectEntry("Revision number", size=4, access="ro", default=0x10000),
        4: ObjectEntry("Serial number", size=4, access="ro", default=serial_number),
    }
    sdo_server = {
        1: ObjectEntry("COB-ID client to server", size=4, access="ro", default=SDO_REQUEST_BASE, plus_node_id=True),
        2: ObjectEntry("COB-ID server to client", size=4, access="ro", default=SDO_RESPONSE_BASE, plus_node_id=True),
    }
    # A value of 1 tells the master that the device saves and restores on command.
    store = {1: ObjectEntry("Save all parameters", size=4, access="rw", default=1)}
    restore = {1: ObjectEntry("Restore all parameters", size=4, access="rw", default=1)}

    table: ObjectTable = {
        0x1000: ObjectEntry("Device type", size=4, access="ro"),
        0x1001: ObjectEntry("Error register", size=1, access="ro", read_live=read_error_register),
        0x1005: ObjectEntry("COB-ID SYNC", size=4, access="rw", default=SYNC_ID),
        0x1008: ObjectEntry("Manufacturer device name", size=0, access="const", default=device_name),
        0x1009: ObjectEntry("Manufacturer hardware version", size=0, access="const", default="simulated"),
        0x100A: ObjectEntry("Manufacturer software version", size=0, access="const", default=software_version),
        0x1010: _record("Store parameters", store),
        0x1011: _record("Restore default parameters", restore),
        0x1014: ObjectEntry("COB-ID EMCY", size=4, access="rw", default=EMCY_BASE, plus_node_id=True),
        0x1017: ObjectEntry("Producer heartbeat time", size=2, access="rw"),
        0x1018: _record("Identity object", identity),
        0x1200: _record("SDO server parameter", sdo_server),
        RPDO_COMMUNICATION: _record("RPDO1 communication parameter", _pdo_communication_entries(_RPDO1_BASE)),
        RPDO_MAPPING: _pdo_mapping_record("RPDO1", indices=[]),
    }
    for number, indices in enumerate(tpdo_mappings):
        table[TPDO_COMMUNICATION + number] = _tpdo_communication_record(number)
        table[TPDO_MAPPING + number] = _pdo_mapping_record(f"TPDO{number + 1}", indices)
    return table


def tpdo_base(number: int) -> int:
    """Return the default CAN ID of a TPDO without the node ID. The TPDO's number is counted from 0."""
    return _TPDO1_BASE + number * _PDO_BASE_STEP


def _record(name: str, entries: dict[int, ObjectEntry]) -> DictionaryRecord:
    """Build a record whose sub-index 0 holds its highest sub-index."""
    highest_sub_index = ObjectEntry("Highest sub-index supported", size=1, access="const", default=max(entries))
    return DictionaryRecord(name, {0: highest_sub_index} | entries)


def _pdo_communication_entries(cob_id_base: int) -> dict[int, ObjectEntry]:
    """Build the communication parameters that RPDOs and TPDOs have in common."""
    return {
        PDO_COB_ID: ObjectEntry("COB-ID", size=4, access="rw", default=cob_id_base, plus_node_id=True),
        PDO_TRANSMISSION_TYPE: ObjectEntry("Transmission type", size=1, access="rw", default=_EVENT_DRIVEN),
    }


def _tpdo_communication_record(number: int) -> DictionaryRecord:
    """Build the communication record of a TPDO, whose number is counted from 0."""
    entries = _pdo_communication_entries(COB_ID_NO_RTR | tpdo_base(number))
    entries[PDO_INHIBIT_TIME] = ObjectEntry("Inhibit time", size=2, access="rw")
    entries[PDO_EVENT_TIMER] = ObjectEntry("Event timer", size=2, access="rw")
    return _record(f"TPDO{number + 1} communication parameter", entries)


def _pdo_mapping_record(pdo_name: str, indices: list[int]) -> DictionaryRecord:
    """Build a mapping record that maps these 32-bit objects, and whose other entries are empty."""
    mappings = [index << 16 | _MAPPED_OBJECT_BITS for index in indices]
    mappings += [0] * (MAX_MAPPED_OBJECTS - len(indices))
    entries = {0: ObjectEntry("Number of mapped objects", size=1, access="rw", default=len(indices))}
    for sub_index, mapping in enumerate(mappings, start=1):
        entries[sub_index] = ObjectEntry(f"Mapped object {sub_index}", size=4, access="rw", default=mapping)
    return DictionaryRecord(f"{pdo_name} mapping parameter", entries)

"""This module writes an electronic data sheet (EDS, CiA 306) from the object dictionary that the device runs on."""

from configparser import ConfigParser
from io import StringIO

from bmsnode.protocols.services.canopen.dictionary import DEVICE_NAME, DictionaryRecord, ObjectDictionary, ObjectEntry

_IniSection = dict[str, object]

_DATA_TYPES_BY_SIZE = {
    0: 0x0009,  # VISIBLE_STRING
    1: 0x0005,  # UNSIGNED8
    2: 0x0006,  # UNSIGNED16
    4: 0x0007,  # UNSIGNED32
}
_DUMMY_DATA_TYPES = range(1, 8)

_OBJECT_TYPE_VAR = "0x7"
_OBJECT_TYPE_ARRAY = "0x8"
_OBJECT_TYPE_RECORD = "0x9"

_IDENTITY_INDEX = 0x1018
_MANDATORY_INDICES = (0x1000, 0x1001, _IDENTITY_INDEX)
_ARRAY_INDICES = (0x1010, 0x1011)
_BIT_RATES_KBIT = (10, 20, 50, 125, 250, 500, 800, 1000)


class _CaseSensitiveIni(ConfigParser):
    """The parser keeps the case of keys, which ConfigParser would turn to lower case."""

    def optionxform(self, optionstr: str) -> str:
        return optionstr


def format_eds(dictionary: ObjectDictionary) -> str:
    """Return the text of the EDS file that describes the dictionary."""
    device_name = dictionary.read(DEVICE_NAME).decode()
    sections: dict[str, _IniSection] = {
        "FileInfo": _file_info(device_name),
        "DeviceInfo": _device_info(device_name, dictionary),
        "DummyUsage": {f"Dummy{data_type:04}": 0 for data_type in _DUMMY_DATA_TYPES},
    }

    object_lists = {
        "MandatoryObjects": list(_MANDATORY_INDICES),
        "OptionalObjects": sorted(dictionary.table.keys() - set(_MANDATORY_INDICES)),
        "ManufacturerObjects": [],
    }
    for list_name, indices in object_lists.items():
        sections[list_name] = _object_list(indices)
        for index in indices:
            sections |= _object_sections(index, dictionary.table[index])

    ini = _CaseSensitiveIni(interpolation=None)
    ini.read_dict(sections)
    text = StringIO()
    ini.write(text, space_around_delimiters=False)
    return text.getvalue()


def _file_info(device_name: str) -> _IniSection:
    return {
        "FileName": "bmsnode.eds",
        "FileVersion": 1,
        "FileRevision": 0,
        "EDSVersion": "4.0",
        "Description": device_name,
        # The format requires a time and a date. They are fixed, so that every export is the same.
        "CreationTime": "12:00AM",
        "CreationDate": "01-01-2026",
        "CreatedBy": "bmsnode",
    }


def _device_info(device_name: str, dictionary: ObjectDictionary) -> _IniSection:
    return {
        "VendorName": "bmsnode",
        "VendorNumber": dictionary.defaults[_IDENTITY_INDEX, 1],
        "ProductName": device_name,
        "ProductNumber": dictionary.defaults[_IDENTITY_INDEX, 2],
        "RevisionNumber": dictionary.defaults[_IDENTITY_INDEX, 3],
        "OrderCode": "none",
        **{f"BaudRate_{rate_kbit}": 1 for rate_kbit in _BIT_RATES_KBIT},
        "SimpleBootUpMaster": 0,
        "SimpleBootUpSlave": 1,
        "Granularity": 8,
        "DynamicChannelsSupported": 0,
        "GroupMessaging": 0,
        "NrOfRXPDO": 1,
        "NrOfTXPDO": len(dictionary.tpdo_numbers()),
        "LSS_Supported": 0,
    }


def _object_list(indices: list[int]) -> _IniSection:
    """Return the section that counts and lists a group of objects."""
    section: _IniSection = {"SupportedObjects": len(indices)}
    for number, index in enumerate(indices, start=1):
        section[str(number)] = f"0x{index:04X}"
    return section


def _object_sections(index: int, item: ObjectEntry | DictionaryRecord) -> dict[str, _IniSection]:
    """Return the sections that describe one object. A record has a further section for each sub-index."""
    section_name = f"{index:04X}"
    if isinstance(item, ObjectEntry):
        return {section_name: _variable_section(item)}

    object_type = _OBJECT_TYPE_RECORD
    if index in _ARRAY_INDICES:
        object_type = _OBJECT_TYPE_ARRAY
    header: _IniSection = {"ParameterName": item.name, "ObjectType": object_type, "SubNumber": len(item.entries)}
    sections = {section_name: header}
    for sub_index, entry in item.entries.items():
        sections[f"{section_name}sub{sub_index:X}"] = _variable_section(entry)
    return sections


def _variable_section(entry: ObjectEntry) -> _IniSection:
    return {
        "ParameterName": entry.name,
        "ObjectType": _OBJECT_TYPE_VAR,
        "DataType": f"0x{_DATA_TYPES_BY_SIZE[entry.size]:04X}",
        "AccessType": entry.access,
        "DefaultValue": _format_default(entry),
        "PDOMapping": int(entry.read_live is not None),
    }


def _format_default(entry: ObjectEntry) -> str:
    if isinstance(entry.default, str):
        return entry.default
    if entry.plus_node_id:
        return f"$NODEID+0x{entry.default:X}"
    return f"0x{entry.default:X}"

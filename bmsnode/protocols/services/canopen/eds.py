"""An electronic data sheet (CiA 306), made from the table that the device runs on."""

from configparser import ConfigParser
from io import StringIO

from bmsnode.protocols.services.canopen.dictionary import TPDO_COMMUNICATION, Dictionary, ObjectEntry

_DATA_TYPES = {0: 0x0009, 1: 0x0005, 2: 0x0006, 4: 0x0007}  # by size: text, then unsigned numbers
_MANDATORY = (0x1000, 0x1001, 0x1018)
_ARRAYS = (0x1010, 0x1011)
_BIT_RATES_KBIT = (10, 20, 50, 125, 250, 500, 800, 1000)


class _Ini(ConfigParser):
    def optionxform(self, optionstr: str) -> str:
        return optionstr


def eds(dictionary: Dictionary) -> str:
    table, identity = dictionary.table, dictionary.defaults
    name = dictionary.read((0x1008, 0)).decode()
    sections: dict[str, dict[str, object]] = {
        "FileInfo": {
            "FileName": "bmsnode.eds",
            "FileVersion": 1,
            "FileRevision": 0,
            "EDSVersion": "4.0",
            "Description": name,
            "CreationTime": "12:00AM",  # required, and fixed so that every export is the same
            "CreationDate": "01-01-2026",
            "CreatedBy": "bmsnode",
        },
        "DeviceInfo": {
            "VendorName": "bmsnode",
            "VendorNumber": identity[0x1018, 1],
            "ProductName": name,
            "ProductNumber": identity[0x1018, 2],
            "RevisionNumber": identity[0x1018, 3],
            "OrderCode": "none",
            **{f"BaudRate_{rate}": 1 for rate in _BIT_RATES_KBIT},
            "SimpleBootUpMaster": 0,
            "SimpleBootUpSlave": 1,
            "Granularity": 8,
            "DynamicChannelsSupported": 0,
            "GroupMessaging": 0,
            "NrOfRXPDO": 1,
            "NrOfTXPDO": sum(TPDO_COMMUNICATION + number in table for number in range(4)),
            "LSS_Supported": 0,
        },
        "DummyUsage": {f"Dummy{number:04}": 0 for number in range(1, 8)},
    }
    groups = {
        "MandatoryObjects": list(_MANDATORY),
        "OptionalObjects": sorted(table.keys() - set(_MANDATORY)),
        "ManufacturerObjects": [],
    }
    for group, indices in groups.items():
        sections[group] = {"SupportedObjects": len(indices)}
        sections[group] |= {str(number): f"0x{index:04X}" for number, index in enumerate(indices, 1)}
        for index in indices:
            item = table[index]
            if isinstance(item, ObjectEntry):
                sections[f"{index:04X}"] = _variable(item)
                continue
            kind = "0x8" if index in _ARRAYS else "0x9"
            sections[f"{index:04X}"] = {
                "ParameterName": item.name,
                "ObjectType": kind,
                "SubNumber": len(item.entries),
            }
            sections |= {f"{index:04X}sub{sub:X}": _variable(entry) for sub, entry in item.entries.items()}
    ini, text = _Ini(interpolation=None), StringIO()
    ini.read_dict(sections)
    ini.write(text, space_around_delimiters=False)
    return text.getvalue()


def _variable(entry: ObjectEntry) -> dict[str, object]:
    default = entry.default if isinstance(entry.default, str) else f"0x{entry.default:X}"
    return {
        "ParameterName": entry.name,
        "ObjectType": "0x7",
        "DataType": f"0x{_DATA_TYPES[entry.size]:04X}",
        "AccessType": entry.access,
        "DefaultValue": f"$NODEID+{default}" if entry.plus_node_id else default,
        "PDOMapping": int(entry.live is not None),
    }

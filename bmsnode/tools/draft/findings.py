"""This module words the warnings about a draft. They go at the top of the draft, and to standard error."""

from collections.abc import Sequence

from cantools.database import Message

from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import DbcDatabase
from bmsnode.tools.draft.log_frames import DRONECAN_TRANSFERS, FAST_PACKETS, J1939_TRANSPORT
from bmsnode.tools.draft.log_readings import LoggedPack, is_around
from bmsnode.tools.draft.recording import Recording
from bmsnode.tools.draft.sizing import PackSize
from bmsnode.tools.name_list import name_some

_TRANSPORT_REMEDIES = {
    J1939_TRANSPORT: 'give the DBC the attribute ProtocolType "J1939"',
    FAST_PACKETS: "start from `bmsnode export profile --protocol nmea2000`",
    DRONECAN_TRANSFERS: "start from `bmsnode export profile --protocol dronecan`",
}


def size_warnings(size: PackSize) -> list[str]:
    """Return a warning if the number of cells or the chemistry is only a guess."""
    pack = f"{size.cells} {size.chemistry} cells, about {size.resting_v:.0f} V"
    if not size.cells_are_sure:
        subject = "the pack's size is unsure"
        if not size.chemistry_is_sure:
            subject = "the pack's size and chemistry are unsure"
        return [f"{subject}: {pack} ({size.reason}); give --cells N and --cell lfp|nca|nmc"]
    if not size.chemistry_is_sure:
        return [f"the pack's chemistry is unsure: {pack}; give --cell lfp|nca|nmc"]
    return []


def sensor_warnings(size: PackSize, temperature_signals: int) -> list[str]:
    """Return a warning if the pack cannot have a sensor for each signal of a series of temperatures."""
    if not size.sensors or temperature_signals <= size.sensors:
        return []
    return [
        f"the DBC has {temperature_signals} temperatures, but {size.cells} cells can have only {size.sensors} sensors, "
        "so neighbouring signals share a sensor; if the pack is larger, give --cells N"
    ]


def other_batteries_warning(messages: Sequence[Message]) -> str:
    """Say that the draft plays only one of several batteries, which may be in series or in parallel."""
    names = name_some(message.name for message in messages)
    return f"the DBC seems to describe several batteries, and the draft plays only the first; it leaves out {names}"


def misfit_warning(log: Recording, database: DbcDatabase, logged: LoggedPack) -> str:
    """Say that a log is not used, and name the values that no battery has."""
    examples = name_some(f"{signal_name} is {value:.4g}" for (_, signal_name), value in logged.impossible.items())
    return f"{log.path} does not fit {database.path}, so the draft does not use it: {examples}"


def state_warnings(log: Recording, logged: LoggedPack, size: PackSize, faults: Sequence[str]) -> list[str]:
    """Return a warning for each sign that the logged battery was not at work."""
    warnings = []
    advice = "so the values from the log may not be those of a battery at work"
    lacks_voltage = logged.has_voltage_signal and not any(is_around(value, size) for value in logged.of("voltage_v"))
    if logged.says_contactor_is_open:
        warnings.append(f"in {log.path} the contactor was open, {advice}")
    elif lacks_voltage:
        warnings.append(f"{log.path} never shows this pack's voltage; the contactor was probably open, {advice}")
    if faults:
        warnings.append(f"in {log.path} a fault seems to be set, which the draft does not copy: {name_some(faults)}")
    return warnings


def transport_warnings(log: Recording, messages: Sequence[Message]) -> list[str]:
    """Return a warning for each transport that the log uses, and that the draft does not use."""
    warnings = []
    for transport, remedy in _TRANSPORT_REMEDIES.items():
        carried = [message for message in messages if log.transport(message) == transport]
        if transport == J1939_TRANSPORT:
            carried = [message for message in carried if not queries.is_long(message)]
        if carried:
            names = name_some(message.name for message in carried)
            warnings.append(f"the log uses {transport} for {names}, but the draft does not; {remedy}")
    return warnings

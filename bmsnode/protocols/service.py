"""How a protocol's parts meet the node."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeVar

from cantools.database import Message, Signal

from bmsnode.events import EventLog
from bmsnode.firmware.controller import Firmware
from bmsnode.firmware.nvm import Nvm
from bmsnode.firmware.protection import FaultChange
from bmsnode.firmware.readings import Readings
from bmsnode.firmware.settings import Settings
from bmsnode.protocols.transmitter import FRAME_FAULTS, Transmitter
from bmsnode.ticks import NEVER_US

WIRES = ("plug.inserted", "plug.d1", "plug.d2")  # of a charging plug


class Host(Protocol):
    """What a service may ask of the node."""

    identity: dict[str, str]
    now_us: int
    id_offset: int
    gap_us: int  # between frames of a burst
    firmware: Firmware
    configured: Settings
    transmitter: Transmitter
    events: EventLog
    nvm: Nvm
    database: Mapping[str, Message]  # the protocol's

    @property
    def inputs(self) -> Mapping[str, Any]: ...
    @property
    def services(self) -> Sequence["Service"]: ...
    def command(self, name: str) -> None: ...
    def set(self, inputs: Mapping[str, Any], quiet: bool = False) -> None: ...
    def counters(self) -> dict[str, int]: ...


class Service:
    """One part of a protocol. It has no timers: it names its next deadline, and the node calls `run`."""

    # Only a session has these.
    state = ""
    facts: Mapping[str, bool] = {}  # by the names that expressions use
    wires: tuple[str, ...] = ()  # those of WIRES that it reads

    def __init__(self, host: Host) -> None:
        self.host = host
        self.due_us = NEVER_US
        self.sends: dict[str, int] = {}  # by the name that `message.NAME.fault` uses
        self.listens: set[int] = set()
        self.masks: dict[int, int] = {}  # for those of `listens` of which only some ID bits must match
        self.follows_ticks = False
        self.claimed_name: int | None = None  # what sets it apart, if it contends for its address

    def start(self) -> None:
        """The firmware has started, at power-on or after a reset."""

    def on_fault_changes(self, changes: list[FaultChange]) -> None:
        """Faults have come or gone, in the tick that runs now."""

    def on_tick(self) -> None:
        """With `follows_ticks`: the firmware has published new readings."""

    def run(self) -> None:
        """`due_us` has come."""

    def receive(self, address: int, data: bytes) -> bool:
        """Returns whether the frame made sense."""
        return False

    def faults_of(self, message: str) -> tuple[str, ...]:
        """What `message.NAME.fault` can do to one of `sends`."""
        return FRAME_FAULTS

    def signals_of(self, message: str) -> dict[str, Signal]:
        """Those that `signal.MESSAGE.SIGNAL` can replace."""
        return {}

    def carries(self, one: Readings, other: Readings) -> bool:
        """Whether a device can tell these apart by what the service sends."""
        return False

    def next_tx_time_us(self, one: Readings, other: Readings) -> int:
        """When it will next have sent, unasked, everything in which they differ."""
        return 0

    def payload(self, address: int) -> bytes | None:
        """What its next broadcast with this address would carry now, if it has one."""
        return None

    def check_saved(self, saved: Mapping[str, dict[str, Any]]) -> None:
        """Raises InputError if this service cannot start from these saved values."""


Found = TypeVar("Found", bound=Service)


def service_of(host: Host, kind: type[Found]) -> Found:
    return next(service for service in host.services if isinstance(service, kind))

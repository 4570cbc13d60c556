"""This module defines the interface between a node and the parts of its protocol.

Each running part of a protocol is a `Service`. The TX scheduler, the receiver of one message and a UDS server are
examples. A service sees the node only as a `Host`.

A service has no thread and no timer. It stores its next deadline in `due_us`, and the node calls `run` at that time.
The node also calls the service when a frame arrives, when a fault changes, and, on request, at every tick.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeVar

from cantools.database import Message, Signal

from bmsnode.events import EventLog
from bmsnode.firmware.controller import Firmware
from bmsnode.firmware.nvm import Nvm
from bmsnode.firmware.protection import FaultChange
from bmsnode.firmware.readings import Readings
from bmsnode.firmware.settings import Settings
from bmsnode.protocols.overrides import ReadingOverrides
from bmsnode.protocols.transmitter import FRAME_FAULTS, Transmitter
from bmsnode.ticks import NEVER_US

# These inputs stand for the wires of a charging plug.
WIRES = ("plug.inserted", "plug.d1", "plug.d2")


class Host(Protocol):
    """The host is the part of a node that a service may use."""

    identity: dict[str, str]  # the node's name, serial number and maker
    now_us: int
    id_offset: int  # added to the ID of every frame that the node sends or receives
    gap_us: int  # the time to leave between the frames of a burst
    firmware: Firmware
    configured: Settings  # the firmware's settings as configured, before any change over the bus
    transmitter: Transmitter
    reading_overrides: ReadingOverrides
    events: EventLog
    nvm: Nvm
    database: Mapping[str, Message]  # the messages of the protocol's DBC, by name

    @property
    def reported_readings(self) -> Readings:
        """Return the readings from which frames are built. A decision uses the firmware's readings instead."""

    @property
    def inputs(self) -> Mapping[str, Any]:
        """Return the inputs that are set, by name."""

    @property
    def services(self) -> Sequence["Service"]:
        """Return all services of the node."""

    def command(self, name: str) -> None:
        """Run a firmware command, such as `contactor-close`."""

    def set_from_frame(self, inputs: Mapping[str, Any]) -> None:
        """Set the inputs that a received frame gives, or remove them because the frame's message has timed out."""

    def counters(self) -> dict[str, int]:
        """Return the node's counters, such as the number of frames sent."""


class Service:
    """A service is one running part of a protocol on one node. A subclass overrides only the methods that it needs.

    The addresses that a service deals with do not include the node's `id_offset`.
    """

    # Only a charging session sets the next three attributes.
    state = ""  # the name of the session's present state
    facts: Mapping[str, bool] = {}  # the session's flags, by the names that expressions use
    wires: tuple[str, ...] = ()  # the members of WIRES that the session reads

    def __init__(self, host: Host) -> None:
        self.host = host
        # The node calls `run` at this time.
        self.due_us = NEVER_US
        # These are the addresses that the service sends, by the name that the input `message.NAME.fault` uses.
        self.sends: dict[str, int] = {}
        # The node passes frames with these addresses to `receive`.
        self.listens: set[int] = set()
        # An address in `listens` may have a mask here. Only the ID bits of the mask must then match.
        self.masks: dict[int, int] = {}
        # The node calls `on_tick` only if this is true.
        self.follows_ticks = False
        # A service that takes part in address claiming stores here the number that makes its claim unique.
        self.claimed_name: int | None = None

    def start(self) -> None:
        """Go to the initial state. The node calls this method at power-on and after every reset."""

    def on_fault_changes(self, changes: list[FaultChange]) -> None:
        """React to the faults that were raised or cleared in the present tick."""

    def on_tick(self) -> None:
        """React to the new readings that the firmware has just published."""

    def on_frame_inputs_changed(self) -> None:
        """React to a change of an input that acts on the frames between two ticks, such as an override."""

    def run(self) -> None:
        """Do the work that was due at `due_us`, and set the next deadline."""

    def receive(self, address: int, data: bytes) -> bool:
        """Handle a received frame. Return False if the node should count the frame as rejected."""
        return False

    def faults_of(self, message: str) -> tuple[str, ...]:
        """Return the faults that the input `message.NAME.fault` can inject into a message of `sends`."""
        return FRAME_FAULTS

    def own_period_us(self, message: str) -> int:
        """Return the period of a message of `sends` without the input `message.NAME.period_ms`, or 0 if it has none."""
        return 0

    def signals_of(self, message: str) -> dict[str, Signal]:
        """Return the signals of a message that the input `signal.MESSAGE.SIGNAL` can override, by name."""
        return {}

    def distinguishes(self, one: Readings, other: Readings) -> bool:
        """Return whether a DUT can tell the two readings apart from the frames that this service sends."""
        return False

    def next_tx_time_us(self, one: Readings, other: Readings) -> int:
        """Return the time by which every signal that differs between the two readings will have been broadcast.

        Return 0 if the service broadcasts no such signal.
        """
        return 0

    def payload(self, address: int) -> bytes | None:
        """Return the data that the next frame with this address would carry now, or None if there is no such frame."""
        return None

    def check_saved(self, saved: Mapping[str, dict[str, Any]]) -> None:
        """Raise InputError if this service cannot start from the saved values."""


ServiceType = TypeVar("ServiceType", bound=Service)


def service_of(host: Host, kind: type[ServiceType]) -> ServiceType:
    """Return the node's first service of the given class. The node must have such a service."""
    return next(service for service in host.services if isinstance(service, kind))

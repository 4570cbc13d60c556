"""This module defines the contract between a profile and a service that works with the profile's messages.

DroneCAN, NMEA 2000 and the charging sessions are such services. The module of each declares its `REQUIREMENTS`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cantools.database import Message

from bmsnode.protocols.dbc import queries
from bmsnode.protocols.transmitter import CLASSIC_FRAME_BYTES
from bmsnode.protocols.transports import j1939


@dataclass(frozen=True)
class ServiceRequirements:
    """This class says what a service offers to a profile, and what the service needs from the profile.

    The defaults describe a profile without such a service.
    """

    # The service keeps these variables up to date, and the profile's expressions can use them.
    variables: tuple[str, ...] = ()
    # A DUT takes these variables for a reading. Each variable maps to the reading's name, which the decoder uses.
    aliases: Mapping[str, str] = field(default_factory=dict)
    # The profile can use these settings of the service as constants, for example in an `id_offset`.
    constants: tuple[str, ...] = ()
    # The service decodes these messages, so the DBC must have each message with the listed signals.
    reads: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # These messages must be under `send`.
    sends: tuple[str, ...] = ()
    # If any messages are listed here, no other message may be under `send`.
    only: tuple[str, ...] = ()
    # If true, every message goes through the service's transport, and the service sends those with `trigger: reply`.
    has_transport: bool = False
    # The service's transport splits the messages with these PGNs into several frames, however short they are.
    long_pgns: tuple[int, ...] = ()
    # No message may be longer than this.
    longest_bytes: int = j1939.MAX_BYTES
    # If any messages are listed here, the node is silent until it has received one of them.
    woken_by: tuple[str, ...] = ()

    def is_long(self, message: Message) -> bool:
        """Return whether the message takes several frames, on the service's transport or on the J1939 transport."""
        if queries.is_long(message):
            return True
        if not self.has_transport:
            return False
        pgn, _, _ = j1939.parse_id(message.frame_id)
        return message.length > CLASSIC_FRAME_BYTES or pgn in self.long_pgns

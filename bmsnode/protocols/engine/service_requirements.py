"""What a service that works with the profile's messages gives the profile, and needs of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cantools.database import Message

from bmsnode.protocols.dbc import queries
from bmsnode.protocols.transports import j1939


@dataclass(frozen=True)
class ServiceRequirements:
    variables: tuple[str, ...] = ()  # it keeps these, for the profile's expressions
    constants: tuple[str, ...] = ()  # those of its settings that they can use too, as in an `id_offset`
    reads: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # messages of the DBC, and their signals
    sends: tuple[str, ...] = ()  # messages that must be under `send`
    only: tuple[str, ...] = ()  # if given, no others may be
    carries: bool = False  # every message goes by its transport, and it sends those with `trigger: reply`
    long_pgns: tuple[int, ...] = ()  # these take several frames, however short they are
    longest_bytes: int = 1785  # of a message
    woken_by: tuple[str, ...] = ()  # it is silent until one of these comes

    def is_long(self, message: Message) -> bool:
        """Whether it takes several frames: by the service's transport, or else by J1939's."""
        is_split = message.length > 8 or j1939.split(message.frame_id)[0] in self.long_pgns
        return queries.is_long(message) or (self.carries and is_split)

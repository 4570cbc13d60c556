"""What a service that works with the profile's messages gives the profile, and needs of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Terms:
    variables: tuple[str, ...] = ()  # it keeps these, for the profile's expressions
    constants: tuple[str, ...] = ()  # those of its settings that they can use too, as in an `id_offset`
    reads: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # messages of the DBC, and their signals
    sends: tuple[str, ...] = ()  # messages that must be under `send`
    only: tuple[str, ...] = ()  # if given, no others may be
    carries: bool = False  # every message goes by its transport, and it sends those with `trigger: reply`
    longest_bytes: int = 1785  # of a message
    woken_by: tuple[str, ...] = ()  # it is silent until one of these comes

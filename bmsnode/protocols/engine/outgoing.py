"""This module compiles the `send` section of a profile against the DBC and the size of the pack.

Mistakes in the section are reported here, at load. The module `tx_scheduler` sends the compiled messages.

Each message gets a period and an offset. The offset is the time from the start of the schedule to the message's first
frame. Unless the profile gives an offset, the periodic messages take consecutive time slots in order of ID, so that
the node does not put all of its frames into the transmit queue at once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from bmsnode.expression import Expression
from bmsnode.files.document import Document, compose
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import DbcDatabase
from bmsnode.protocols.engine.bus_load import FAST_BITRATE, BusTiming
from bmsnode.protocols.engine.encoder import PageEncoder
from bmsnode.protocols.engine.keys import SendKeys
from bmsnode.protocols.engine.pages import PageBuilder
from bmsnode.protocols.engine.scope import Scope
from bmsnode.protocols.engine.send_entries import SendEntry, read_send_entries
from bmsnode.protocols.engine.service_requirements import ServiceRequirements
from bmsnode.protocols.transmitter import CLASSIC_FRAME_BYTES
from bmsnode.ticks import LEAD_US, MS_US, TICK_US

# On a fast bus, the time slots wrap around after this time, so that the default offsets stay inside the first tick.
_SLOT_WINDOW_US = TICK_US - LEAD_US
# Triggered messages follow the last slot, but start early enough for several frames to go out before the next tick.
_LATEST_TRIGGER_OFFSET_US = _SLOT_WINDOW_US - 15 * MS_US


@dataclass
class Outgoing:
    """This class holds one compiled message of the `send` section."""

    name: str
    address: int  # with the message's own `id_offset`, but without the node's `id_offset`
    length: int  # in bytes
    fd: bool
    long: bool  # whether the message takes several frames, on a service's transport or else on the J1939 transport
    pages: list[PageEncoder]
    trigger: str | None  # "fault", "reply", "once", "change", or None for a message that is only periodic
    condition: Expression | None  # the key `while`
    gated_by_service: bool  # whether the condition uses only a service's variables, so that it needs no polling
    period_us: int  # 0 for a message that only its trigger sends
    offset_us: int  # the delay of the first periodic frame or, without a period, of each triggered frame


def compile_outgoing(
    profile: Document,
    database: DbcDatabase,
    scope: Scope,
    timing: BusTiming,
    sample_variables: Mapping[str, Any],
    warn: Callable[[str], None],
    requirements: ServiceRequirements,
) -> list[Outgoing]:
    """Compile every message of the `send` section, and return the messages in order of ID.

    A message has no pages if the pack lacks all the cells that the message carries.
    """
    default_unused_bits = profile.at("unused_bits").data
    page_builder = PageBuilder(scope, sample_variables, warn, default_unused_bits)
    slots = _TimeSlots(timing)

    messages = []
    for entry in read_send_entries(profile.at("send"), database):
        keys = compose(SendKeys, entry.places, unquote=True)
        message = _compile_message(entry, keys, scope, page_builder, requirements)
        if message.period_us:
            # A message takes a slot even if it has its own offset, so that `offset_ms` moves no other message.
            message.offset_us = slots.take(message)
            if keys.offset_ms is not None:
                message.offset_us = round(keys.offset_ms * MS_US)
        messages.append(message)

    for message in messages:
        if not message.period_us:
            message.offset_us = min(slots.next_us, _LATEST_TRIGGER_OFFSET_US)

    if 0 < page_builder.highest_cell < scope.pack.cells:
        unsent_cells = f"{page_builder.highest_cell + 1} to {scope.pack.cells}"
        warn(profile.at("send").describe(f"no signal carries cells {unsent_cells}; is `pack.cells` right?"))
    return messages


class _TimeSlots:
    """This class hands out the default offsets of the periodic messages, one frame gap apart."""

    def __init__(self, timing: BusTiming) -> None:
        self.next_us = 0  # the start of the first free slot
        self._timing = timing

    def take(self, message: Outgoing) -> int:
        """Reserve the next slot for a periodic message, and return the slot's offset within the message's period."""
        window_us = message.period_us
        if self._timing.bitrate >= FAST_BITRATE:
            window_us = min(window_us, _SLOT_WINDOW_US)
        offset_us = self.next_us % window_us

        # A long message needs a slot only for its first frame. The transport spaces the other frames.
        frame_bytes = CLASSIC_FRAME_BYTES if message.long else message.length
        self.next_us += self._timing.gap_us(message.address, frame_bytes, message.fd)
        return offset_us


def _compile_message(
    entry: SendEntry, keys: SendKeys, scope: Scope, page_builder: PageBuilder, requirements: ServiceRequirements
) -> Outgoing:
    """Compile one message, except for its offset, which depends on the other messages."""
    message = entry.message
    if message.length > requirements.longest_bytes:
        raise entry.places[-1].error(
            f"has {message.length} bytes, and its transport carries {requirements.longest_bytes}"
        )
    is_long = requirements.is_long(message)
    needs_fd = message.is_fd or message.length > CLASSIC_FRAME_BYTES

    id_offset = scope.integer(entry.at("id_offset"), entry.pattern_numbers)
    address = queries.address_with_offset(message, id_offset, entry.at("id_offset"))
    period_us = _period_us(entry, keys)

    condition = None
    gated_by_service = False
    if entry.at("while").data is not None:
        condition = scope.expression(entry.at("while"), entry.pattern_numbers)
        service_variables = set(requirements.variables)
        gated_by_service = bool(service_variables) and service_variables.issuperset(condition.names)

    return Outgoing(
        name=message.name,
        address=address,
        length=message.length,
        fd=needs_fd and not is_long,
        long=is_long,
        pages=page_builder.build(entry, keys),
        trigger=keys.trigger,
        condition=condition,
        gated_by_service=gated_by_service,
        period_us=period_us,
        offset_us=0,
    )


def _period_us(entry: SendEntry, keys: SendKeys) -> int:
    """Return the period from the profile or else from the DBC. Return 0 if only a trigger sends the message."""
    message = entry.message
    place = entry.places[-1]
    # "change" is the only trigger that can be combined with a period.
    if keys.trigger == "change" and keys.period_ms:
        return round(keys.period_ms * MS_US)
    if keys.trigger:
        if keys.period_ms or keys.offset_ms is not None:
            raise place.error("`trigger` replaces `period_ms` and `offset_ms`; remove one or the other")
        return 0

    period_ms = keys.period_ms or message.cycle_time or 0
    period_us = round(period_ms * MS_US)
    if period_us <= 0:
        raise place.error(f"{message.name} has no cycle time in the DBC; give it a `period_ms`")
    return period_us

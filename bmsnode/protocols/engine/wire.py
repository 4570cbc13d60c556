"""This module describes a battery's messages as a listener on the bus sees them, for the decoder.

A profile's `send` section gives most of the description. A service that frames those messages in its own way, or that
sends messages of its own, changes the description with its function `describe_wire`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cantools.database import Signal

from bmsnode.expression import Expression
from bmsnode.protocols.engine.checksum import Checksum
from bmsnode.protocols.engine.compiled_profile import CompiledProfile
from bmsnode.protocols.engine.encoder import PageEncoder
from bmsnode.protocols.transports import j1939
from bmsnode.protocols.transports.reassembly import Reassembler


class WirePage(NamedTuple):
    """This tuple lists the signals of one page that matter to a listener."""

    selectors: Mapping[Signal, int]  # the raw value of each multiplexer on this page
    expressions: Mapping[Signal, Expression]
    checksums: Sequence[Checksum] = ()  # in the order in which the encoder computes them


@dataclass(frozen=True, eq=False)
class WireMessage:
    """This class describes one message that the battery sends. A message without pages carries no reading."""

    name: str
    address: int  # without the node's `id_offset`
    length: int = 0  # in bytes
    pages: Sequence[WirePage] = ()
    # These three fields mean the same as in `Outgoing`.
    period_us: int = 0
    trigger: str | None = None
    condition: Expression | None = None
    # Only these bits of the CAN ID identify the message. None stands for all bits.
    mask: int | None = None
    # Another node sends with the same CAN ID, so a frame is the battery's only if the frame matches a page.
    shares_its_id: bool = False
    # The J1939 transport carries the message.
    uses_j1939_transport: bool = False
    # If a service's transport carries the message, this function creates the reassembler of that transport.
    new_reassembler: Callable[[], Reassembler] | None = None
    # If a payload differs from the layout of the pages, this function converts the payload to that layout.
    rearrange: Callable[[bytes], bytes] | None = None
    # The message is an ISO Address Claim. All messages of the battery follow the source address that it claims.
    claims_address: bool = False


def describe_profile(profile: CompiledProfile) -> list[WireMessage]:
    """Describe every message of the profile's `send` section, except the replies that nothing asks for."""
    messages = []
    for message in profile.outgoing:
        if message.name in profile.unused_replies:
            continue
        dbc_message = message.pages[0].message
        mask = None
        if dbc_message.protocol == "j1939" and dbc_message.is_extended_frame:
            mask = j1939.MASK_WITHOUT_PRIORITY
        wire_message = WireMessage(
            name=message.name,
            address=message.address,
            length=message.length,
            pages=[_describe_page(page) for page in message.pages],
            period_us=message.period_us,
            trigger=message.trigger,
            condition=message.condition,
            mask=mask,
            uses_j1939_transport=message.long and not profile.requirements.has_transport,
        )
        messages.append(wire_message)
    return messages


def _describe_page(page: PageEncoder) -> WirePage:
    selectors = {page.message.get_signal_by_name(name): raw for name, raw in page.selectors.items()}
    expressions = {}
    for signal in page.signals:
        source = page.sources.get(signal.name)
        if isinstance(source, Expression):
            expressions[signal] = source
    return WirePage(selectors, expressions, page.checksums)

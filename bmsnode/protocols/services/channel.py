"""This module defines the pair of CAN IDs that a profile assigns to a request-and-reply service."""

from typing import Self

from pydantic import Field, model_validator

from bmsnode.protocols.address import EXTENDED, ID_BITS, LAST_STANDARD_ID
from bmsnode.schema import Section


class Channel(Section):
    """The service receives on the `request` ID and answers on the `reply` ID. An ID above 0x7FF has 29 bits."""

    request: int = Field(ge=0, le=ID_BITS)
    reply: int = Field(ge=0, le=ID_BITS)

    @model_validator(mode="after")
    def _check_ids_differ(self) -> Self:
        if self.request == self.reply:
            raise ValueError("give the request and the reply different IDs")
        return self

    @property
    def addresses(self) -> tuple[int, int]:
        """Return the addresses of the request and of the reply."""
        return _address_of_id(self.request), _address_of_id(self.reply)


def _address_of_id(can_id: int) -> int:
    """Add the extended-frame flag to a CAN ID that does not fit in 11 bits."""
    if can_id > LAST_STANDARD_ID:
        return can_id | EXTENDED
    return can_id

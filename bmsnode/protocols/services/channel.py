"""A pair of IDs that a profile gives to a service."""

from typing import Self

from pydantic import Field, model_validator

from bmsnode.protocols.address import EXTENDED, LAST_STANDARD_ID
from bmsnode.schema import Section


class Channel(Section):
    request: int = Field(ge=0, le=0x1FFFFFFF)
    reply: int = Field(ge=0, le=0x1FFFFFFF)

    @model_validator(mode="after")
    def _has_two_ids(self) -> Self:
        if self.request == self.reply:
            raise ValueError("give the request and the reply different IDs")
        return self

    @property
    def addresses(self) -> tuple[int, int]:
        request, reply = (n | EXTENDED if n > LAST_STANDARD_ID else n for n in (self.request, self.reply))
        return request, reply

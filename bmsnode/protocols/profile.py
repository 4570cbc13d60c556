"""The keys of a profile file. docs/profiles.md explains them."""

from typing import Any, Self

from pydantic import Field, model_validator

from bmsnode.protocols.engine.keys import Receive, Send
from bmsnode.schema import Format, Section


class Channel(Section):
    request: int = Field(ge=0, le=0x1FFFFFFF)
    reply: int = Field(ge=0, le=0x1FFFFFFF)

    @model_validator(mode="after")
    def _has_two_ids(self) -> Self:
        if self.request == self.reply:
            raise ValueError("give the request and the reply different IDs")
        return self


class Services(Section):
    settings: Channel | None = None
    uds: Channel | None = None
    tabos: bool = False


class Profile(Section):
    format: Format = 1
    dbc: str | None = None
    encoding: str | None = None
    defaults: dict[str, Any] | None = None
    max_cells: int = Field(default=240, ge=4)
    send: dict[str, Send | None] | None = None
    receive: dict[str, Receive | None] | None = None
    services: Services = Services()

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if (self.send or self.receive) and not self.dbc:
            raise ValueError("add `dbc: FILE.dbc`, the file that describes these messages")
        if not (self.send or self.receive or self.services != Services()):
            raise ValueError("the profile does nothing; add `send`, or draft one with `bmsnode profile new`")
        return self

"""The keys of a profile file. docs/profiles.md explains them."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from bmsnode.schema import Format, Section

Byte = Annotated[int, Field(ge=0, le=0xFF)]
Milliseconds = Annotated[float, Field(ge=1, le=86_400_000)]


class Generated(Section):
    """A signal that is filled in: a rolling counter or a checksum."""

    counter: bool = False
    checksum: Literal["crc8", "sum8", "xor8"] | None = None
    polynomial: Byte = 0x1D
    initial: Byte = 0
    final_xor: Byte = 0
    reflect: bool = False
    include_id: Literal[False, True, "low_byte"] = False
    include_length: bool = False

    @model_validator(mode="after")
    def _is_one_thing(self) -> Self:
        if self.counter == bool(self.checksum):
            raise ValueError("give either `counter: true` or `checksum: crc8`, `sum8` or `xor8`")
        return self


class Send(Section):
    period_ms: Milliseconds | None = None
    offset_ms: float | None = Field(default=None, ge=0, le=86_400_000)
    trigger: Literal["fault"] | None = None
    signals: dict[str, Any] | None = None


class Receive(Section):
    commands: dict[str, Any] = Field(default={})
    set: dict[str, Any] = Field(default={})
    timeout_ms: Milliseconds | None = None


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

"""The keys under a profile's `send` and `receive`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from bmsnode.schema import Section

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

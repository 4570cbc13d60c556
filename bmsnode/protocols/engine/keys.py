"""The keys under a profile's `variables`, `send` and `receive`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from bmsnode.schema import Section

LONGEST_MS = 86_400_000
Byte = Annotated[int, Field(ge=0, le=0xFF)]
Milliseconds = Annotated[float, Field(ge=1, le=LONGEST_MS)]
UnusedBits = Literal["zeros", "ones"]


class GeneratedKeys(Section):
    """A signal that is filled in: a rolling counter or a checksum."""

    counter: bool = False
    last: int | None = Field(default=None, ge=1)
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


class TextKeys(Section):
    text: str = Field(max_length=2000, pattern="^[ -~]*$")
    skip: Any = 0
    pad: str = Field(default="\0", pattern="^[\\x00-\\xff]$")


class VariableKeys(Section):
    start: Any = 0
    set: Any = None
    clear: Any = None
    timeout_ms: Milliseconds | None = None


class SendKeys(Section):
    period_ms: Milliseconds | None = None
    offset_ms: float | None = Field(default=None, ge=0, le=LONGEST_MS)
    trigger: Literal["fault", "reply", "once", "change"] | None = None
    signals: dict[str, Any] | None = None
    condition: Any = Field(default=None, alias="while")
    index: dict[str, Any] | None = None
    id_offset: Any = None
    unused_bits: UnusedBits | None = None
    keep_absent: bool = False
    ignore_range: list[str] = Field(default=[])


class ReplyKeys(Section):
    when: Any = True
    send: list[str] = Field(min_length=1)
    delay_ms: float = Field(default=0, ge=0, le=60_000)
    gap_ms: float | None = Field(default=None, ge=0, le=60_000)
    interleave: bool = False


class ReceiveKeys(Section):
    commands: dict[str, Any] = Field(default={})
    set: dict[str, Any] = Field(default={})
    timeout_ms: Milliseconds | None = None
    remember: dict[str, Any] = Field(default={})
    reply: list[ReplyKeys] = Field(default=[])
    mask: int | None = Field(default=None, ge=0, le=0x1FFFFFFF)
    id_offset: Any = None

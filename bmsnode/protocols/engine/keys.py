"""This module defines the keys under a profile's `variables`, `send` and `receive`. docs/profiles.md explains them.

A key of type `Any` holds an expression. The expression is checked later, when the names that it may use are known.
The docstrings of these classes appear in the exported JSON schema.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from bmsnode.protocols.address import ID_BITS
from bmsnode.schema import Section

LONGEST_MS = 86_400_000  # one day
_LONGEST_REPLY_WAIT_MS = 60_000

Byte = Annotated[int, Field(ge=0, le=0xFF)]
Milliseconds = Annotated[float, Field(ge=1, le=LONGEST_MS)]
UnusedBits = Literal["zeros", "ones"]


class GeneratedKeys(Section):
    """These keys make a signal a rolling counter or a checksum."""

    counter: bool = False
    last: int | None = Field(default=None, ge=1)  # the counter wraps around after this value

    checksum: Literal["crc8", "sum8", "xor8"] | None = None
    polynomial: Byte = 0x1D  # the polynomial of SAE J1850
    initial: Byte = 0
    final_xor: Byte = 0
    reflect: bool = False
    include_id: Literal[False, True, "low_byte"] = False
    include_length: bool = False

    @model_validator(mode="after")
    def _check_is_counter_or_checksum(self) -> Self:
        if self.counter == bool(self.checksum):
            raise ValueError("give either `counter: true` or `checksum: crc8`, `sum8` or `xor8`")
        return self


class TextKeys(Section):
    """These keys fill a signal with ASCII text."""

    text: str = Field(max_length=2000, pattern="^[ -~]*$")
    skip: Any = 0  # the number of characters to leave out at the start
    pad: str = Field(default="\0", pattern="^[\\x00-\\xff]$")  # the byte that fills the signal after the text


class VariableKeys(Section):
    """These keys define a variable. With `set`, the variable is a latch."""

    start: Any = 0
    set: Any = None
    clear: Any = None
    timeout_ms: Milliseconds | None = None


class SendKeys(Section):
    """These keys say when a message is sent, and where its signals come from."""

    period_ms: Milliseconds | None = None
    offset_ms: float | None = Field(default=None, ge=0, le=LONGEST_MS)
    trigger: Literal["fault", "reply", "once", "change"] | None = None
    signals: dict[str, Any] | None = None
    condition: Any = Field(default=None, alias="while")
    index: dict[str, Any] | None = None
    id_offset: Any = None
    unused_bits: UnusedBits | list[Byte] | None = None
    keep_absent: bool = False
    ignore_range: list[str] = Field(default=[])


class ReplyKeys(Section):
    """These keys say which messages answer a received frame, and how soon."""

    when: Any = True
    send: list[str] = Field(min_length=1)
    delay_ms: float = Field(default=0, ge=0, le=_LONGEST_REPLY_WAIT_MS)
    gap_ms: float | None = Field(default=None, ge=0, le=_LONGEST_REPLY_WAIT_MS)
    interleave: bool = False


class ReceiveKeys(Section):
    """These keys say what a received message does: it can run commands, set inputs and variables, and get replies."""

    commands: dict[str, Any] = Field(default={})
    set: dict[str, Any] = Field(default={})
    timeout_ms: Milliseconds | None = None
    remember: dict[str, Any] = Field(default={})
    reply: list[ReplyKeys] = Field(default=[])
    mask: int | None = Field(default=None, ge=0, le=ID_BITS)
    id_offset: Any = None

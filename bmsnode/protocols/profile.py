"""This module defines the top-level keys of a profile file. docs/profiles.md explains every key."""

from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, model_validator

from bmsnode.pack.settings import MAX_CELLS
from bmsnode.protocols.engine.keys import ReceiveKeys, SendKeys, UnusedBits
from bmsnode.protocols.forward_keys import InverterFrameKeys
from bmsnode.protocols.services.registry import SERVICES
from bmsnode.schema import Format, Section, extended

# The `services` section has one key for each registered service. A type checker cannot follow a generated class.
if TYPE_CHECKING:
    Services = Section
else:
    Services = extended("Services", Section, {name: kind.option for name, kind in SERVICES.items()})


class About(Section):
    """These keys describe the protocol in the table that `bmsnode protocols` prints."""

    talks_to: str
    speaks_first: str
    evidence: str


class Profile(Section):
    """A profile says which messages of a DBC the battery sends and receives, and where each signal comes from."""

    format: Format = 1
    dbc: str | None = None
    encoding: str | None = None
    defaults: dict[str, Any] | None = None
    max_cells: int = Field(default=MAX_CELLS, ge=1)
    send: dict[str, SendKeys | None] | None = None
    receive: dict[str, ReceiveKeys | None] | None = None
    services: Services = Services()
    about: About | None = None
    parameters: dict[str, Any] | None = None
    variables: dict[str, Any] | None = None
    commands: dict[str, Any] | None = None
    unused_bits: UnusedBits = "zeros"
    # These frames are sent only on the second bus of a gateway that speaks this protocol.
    inverter_sends: list[InverterFrameKeys] = Field(default=[])

    @model_validator(mode="after")
    def _check_is_usable(self) -> Self:
        """Refuse a profile that has messages without a DBC, or that has neither messages nor services."""
        has_messages = bool(self.send or self.receive)
        if has_messages and not self.dbc:
            raise ValueError("add `dbc: FILE.dbc`, the file that describes these messages")
        if not has_messages and self.services == Services():
            raise ValueError("the profile does nothing; add `send`, or draft one with `bmsnode profile new`")
        return self

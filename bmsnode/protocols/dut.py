"""This module describes the device under test (DUT), which is the `device` key of the configuration.

The description does not depend on the protocol, so a user can add the DUT's messages to any bundled protocol.
"""

from dataclasses import dataclass, field
from typing import Any

from pydantic import Field

from bmsnode.protocols.dbc.database import DbcDatabase
from bmsnode.protocols.engine.incoming import Incoming
from bmsnode.protocols.engine.keys import ReceiveKeys
from bmsnode.protocols.forward_keys import ForwardKeys
from bmsnode.protocols.output_keys import MqttKeys, OutputKeys
from bmsnode.schema import Section


class DutSettings(Section):
    """These keys say which messages the device under test (DUT) sends, and how fast the DUT must react."""

    dbc: str | None = Field(default=None, description="A DBC of the DUT's messages, if the protocol lacks them")
    encoding: str | None = Field(default=None, description="The encoding of that DBC, if the guess is wrong")
    receive: dict[str, ReceiveKeys | None] = Field(
        default={}, description="Rules for the DUT's messages, as under `receive` in a profile"
    )
    react_s: float = Field(
        default=3, ge=0, le=3600, description="The time that the DUT has to stop, or to follow a lower limit"
    )
    lost_s: float = Field(
        default=10, ge=0, le=3600, description="The time that the DUT has to stop once the battery is silent"
    )
    start_s: float = Field(
        default=20,
        gt=0,
        le=3600,
        description="The time that the DUT has to join the bus, and then to start its current",
    )
    tolerance_a: float = Field(
        default=0.5, ge=0, le=1000, description="The DUT's current may exceed a limit, or 0, by this much"
    )
    tolerance_percent: float = Field(
        default=0, ge=0, le=100, description="This share of a current limit is added to tolerance_a"
    )
    tolerance_v: float = Field(
        default=0.1, ge=0, le=100, description="The pack's voltage may pass a voltage limit by this much"
    )
    resume_s: float | None = Field(
        default=None, ge=0, le=3600, description="The time that the DUT has to start again; by default react_s"
    )
    pause_s: float = Field(
        default=0, ge=0, le=3600, description="Pauses in the DUT's current up to this long are normal"
    )
    skip: dict[str, str] = Field(default={}, description="Test cases to skip, as a name or pattern with the reason")
    outputs: dict[str, OutputKeys | None] = Field(
        default={}, description="Where the DUT shows what it has understood, by the name of the reading"
    )
    set: dict[str, Any] = Field(default={}, description="Inputs that follow the outputs, as in current_a: output.amps")
    mqtt: MqttKeys = Field(default=MqttKeys(), description="The broker for outputs with `mqtt`")
    forwards: ForwardKeys | None = Field(default=None, description="The second bus of a gateway, and its protocol")


@dataclass(frozen=True)
class DutSpec:
    """This class holds the DUT's DBC and its `receive` rules, after both have been loaded and checked."""

    database: DbcDatabase = field(default_factory=DbcDatabase)
    incoming: list[Incoming] = field(default_factory=list)

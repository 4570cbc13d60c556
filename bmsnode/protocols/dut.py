"""The user's device, as the configuration's `device` key describes it. It goes with any protocol."""

from dataclasses import dataclass, field

from pydantic import Field

from bmsnode.protocols.dbc.database import DbcDatabase
from bmsnode.protocols.engine.incoming import Incoming
from bmsnode.protocols.engine.keys import ReceiveKeys
from bmsnode.schema import Section


class DutSettings(Section):
    dbc: str | None = Field(default=None, description="Its own frames, where the protocol's DBC lacks them")
    encoding: str | None = Field(default=None, description="Of that file, if the guess is wrong")
    receive: dict[str, ReceiveKeys | None] = Field(default={}, description="As in a profile")
    react_s: float = Field(default=3, ge=0, le=3600, description="To follow a limit, a refusal or a permission")
    lost_s: float = Field(default=10, ge=0, le=3600, description="To stop once the battery is silent")
    start_s: float = Field(default=20, gt=0, le=3600, description="To join the bus, and again to start its current")
    tolerance_a: float = Field(default=0.5, ge=0, le=1000, description="This much over a limit, or over 0, is no fault")


@dataclass(frozen=True)
class DutSpec:
    database: DbcDatabase = field(default_factory=DbcDatabase)
    incoming: list[Incoming] = field(default_factory=list)

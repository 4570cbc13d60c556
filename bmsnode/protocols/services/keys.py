"""The services' keys of the configuration. They stand here, so that a service is imported only where it runs."""

from pydantic import Field

from bmsnode.schema import Section


class TabosSettings(Section):
    switch: int = Field(default=0, ge=0, le=15, description="The rotary switch; the node ID is 0x10 + this")
    autostart: bool = Field(default=True, description="Enter Operational without an NMT start")

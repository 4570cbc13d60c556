"""This module defines each service's section of the configuration.

The sections are kept apart from the services, so that loading a configuration imports no service.
"""

from pydantic import Field

from bmsnode.schema import Section


class TabosSettings(Section):
    """These settings apply to the TABOS battery and its CANopen device."""

    switch: int = Field(default=0, ge=0, le=15, description="The rotary switch; the node ID is 0x10 + this")
    autostart: bool = Field(default=True, description="Enter Operational without an NMT start")


class DronecanSettings(Section):
    """These settings identify the battery on a DroneCAN bus."""

    node_id: int = Field(default=42, ge=1, le=127)
    battery_id: int = Field(default=0, ge=0, le=255, description="Tells an autopilot's batteries apart")
    node_name: str = Field(
        default="org.bmsnode", max_length=80, pattern="^[a-z0-9._-]+$", description="In a-z, 0-9 and . _ -"
    )


class Nmea2000Settings(Section):
    """These settings identify the battery on an NMEA 2000 network."""

    address: int = Field(default=35, ge=0, le=251, description="The first that it claims")
    instance: int = Field(default=0, ge=0, le=252, description="Tells a boat's batteries apart")
    short_detail: bool = Field(default=False, description="End PGN 127506 after 9 bytes, as older devices do")


class SessionSettings(Section):
    """These settings apply to a DC charging session."""

    target_soc_percent: float = Field(default=100, ge=0, le=100, description="It ends the charge here")


class ChademoSettings(SessionSettings):
    """These settings apply to a CHAdeMO charging session."""

    d2_after_s: float = Field(default=5, ge=0, le=60, description="From the charger's lock, unless plug.d2 is set")

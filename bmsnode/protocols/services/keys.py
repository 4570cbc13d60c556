"""This module defines each service's section of the configuration.

The sections are kept apart from the services, so that loading a configuration imports no service.
"""

from pydantic import Field

from bmsnode.schema import Section


class TabosSettings(Section):
    """These settings apply to the TABOS battery and its CANopen device."""

    switch: int = Field(
        default=0, ge=0, le=15, description="The position of the rotary switch; the CANopen node ID is 0x10 plus this"
    )
    autostart: bool = Field(
        default=True, description="Enter the CANopen state Operational without waiting for an NMT start"
    )


class DronecanSettings(Section):
    """These settings identify the battery on a DroneCAN bus."""

    node_id: int = Field(default=42, ge=1, le=127, description="The battery's DroneCAN node ID, from 1 to 127")
    battery_id: int = Field(
        default=0, ge=0, le=255, description="An autopilot tells its batteries apart by this number"
    )
    node_name: str = Field(
        default="org.bmsnode",
        max_length=80,
        pattern="^[a-z0-9._-]+$",
        description="The DroneCAN node name, made of a-z, 0-9 and . _ -",
    )


class Nmea2000Settings(Section):
    """These settings identify the battery on an NMEA 2000 network."""

    address: int = Field(
        default=35, ge=0, le=251, description="The source address that the battery tries to claim first"
    )
    instance: int = Field(
        default=0, ge=0, le=252, description="A boat's displays tell its batteries apart by this number"
    )
    short_detail: bool = Field(
        default=False, description="End PGN 127506 (DC Detailed Status) after 9 bytes, as older devices do"
    )


class SessionSettings(Section):
    """These settings apply to a DC charging session."""

    target_soc_percent: float = Field(
        default=100, ge=0, le=100, description="The vehicle ends the charging session at this state of charge"
    )


class ChademoSettings(SessionSettings):
    """These settings apply to a CHAdeMO charging session."""

    d2_after_s: float = Field(
        default=5,
        ge=0,
        le=60,
        description="Assume signal d2 this long after the connector locks, unless plug.d2 is set",
    )

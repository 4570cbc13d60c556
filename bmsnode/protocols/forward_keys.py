"""This module defines the keys of `device.forwards`, which describe the second bus of a gateway."""

from typing import Any

from pydantic import Field, field_validator

from bmsnode.errors import InputError
from bmsnode.schema import Section
from bmsnode.ticks import LONGEST_S


class InverterFrameKeys(Section):
    """These keys describe a keep-alive or a poll, which an inverter repeats on the second bus of a gateway."""

    inject: str = Field(description="The frame, as cansend writes it")
    every_ms: float = Field(default=1000, ge=1, le=LONGEST_S, description="The frame's period")

    @field_validator("inject")
    @classmethod
    def _check_frame(cls, text: str) -> str:
        from bmsnode.protocols.frame_text import parse_frame

        try:
            parse_frame(text)
        except InputError as error:
            raise ValueError(str(error)) from None
        return text


class ForwardKeys(Section):
    """These keys say where, and in which protocol, the device under test (DUT) forwards the battery's values."""

    protocol: str = Field(description="A bundled protocol, or the path of a profile")
    channel: str = Field(
        default="can1", pattern=r"^[^\s<>]*[^\s<>:]$", description="The name of the second bus, or BACKEND:CHANNEL"
    )
    parameters: dict[str, Any] = Field(default={}, description="Values for that protocol's parameters")
    bitrate: int | None = Field(default=None, gt=0, description="For an adapter; null is that protocol's bit rate")
    inverter_sends: list[InverterFrameKeys] | None = Field(
        default=None, description="Frames to repeat on the second bus; null takes those of the profile"
    )
    ignore: list[str] = Field(default=[], description="Readings that are not tested, as names or patterns")

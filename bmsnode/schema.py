"""The base of every typed section of a user's file."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

FORMAT = 1
Format = Annotated[Literal[1], Field(description="Version of the file format")]


class Section(BaseModel):
    # Strict, so that `cells: true` or `cells: "24"` is an error rather than a guess.
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

"""Provides the pydantic base class for every section of a user's file.

The docstring of a subclass appears in the JSON schema that `bmsnode export` writes, so users read that docstring too.
"""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, create_model

# This is the newest version of the file format that bmsnode reads.
FORMAT = 1
Format = Annotated[Literal[1], Field(description="Version of the file format")]


class Section(BaseModel):
    """A group of keys in a user's file. An unknown key or a value of the wrong type is an error."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        strict=True,  # `cells: true` must be an error, and must not become 1.
        allow_inf_nan=False,
        defer_build=True,  # Start-up is faster if a validator is built only when a file needs it.
    )


Base = TypeVar("Base", bound=Section)


def extended(name: str, base: type[Base], fields: dict[str, Any]) -> type[Base]:
    """Return a subclass of a section with further keys. `fields` maps each key to its type and its default."""
    return create_model(name, __base__=base, **fields)

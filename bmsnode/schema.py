"""The base of every typed section of a user's file."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, create_model

FORMAT = 1
Format = Annotated[Literal[1], Field(description="Version of the file format")]


class Section(BaseModel):
    # Strict, so that `cells: true` is an error rather than a guess.
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)


Base = TypeVar("Base", bound=Section)


def extended(name: str, base: type[Base], fields: dict[str, Any]) -> type[Base]:
    """A section whose further keys come from a table. Each field is its type and its default."""
    return create_model(name, __base__=base, **fields)

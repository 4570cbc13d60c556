"""Errors that say whose fault they are. Anything else that is raised is a bug in bmsnode."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A file, argument or value is wrong. The message names the place and the remedy."""


class ExpectationError(AssertionError):
    """The battery did not do what a scenario or a test expected of it."""


class OutputError(Exception):
    """A result could not be written, after the run had begun."""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """A message for a name that does not exist, with the nearest one that does."""
    text = str(name)[:80]
    names = {candidate.lower(): candidate for candidate in known}
    few = len(names) <= 12
    extended = sorted((other for other in names if text and other.startswith(text.lower())), key=len)
    nearest = extended or get_close_matches(text.lower(), names, 1, 0.6 if few else 0.0)
    if nearest:
        return f"unknown {kind} {text!r}; did you mean {names[nearest[0]]!r}?"
    if names:
        return f"unknown {kind} {text!r}; use one of: {', '.join(names.values())}"
    return f"unknown {kind} {text!r}; there are none here"


def needs_extra(extra: str, error: ImportError) -> InputError:
    return InputError(f"{error.name} is not installed; in a clone of bmsnode, run: pip install '.[{extra}]'")

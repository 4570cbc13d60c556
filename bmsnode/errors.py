"""Errors that say whose fault they are. Anything else that is raised is a bug in bmsnode."""

from collections.abc import Iterable
from difflib import get_close_matches

from bmsnode.terminal import printable

MAX_LISTED = 30


class _PrintableError(Exception):
    """The message may quote a user's file, and pytest or a traceback may print it."""

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(_PrintableError, ValueError):
    """A file, argument or value is wrong. The message names the place and the remedy."""


class NotApplicableError(InputError):
    """The scenario is sound, but this battery cannot make its check. `bmsnode test` skips it."""


class ExpectationError(_PrintableError, AssertionError):
    """The battery did not do what a scenario or a test expected of it."""


class OutputError(_PrintableError):
    """A result could not be written, after the run had begun."""


def describe_unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """A message for a name that does not exist, with the nearest one that does."""
    text = str(name)[:80]
    names = {candidate.lower(): candidate for candidate in known}
    extended = sorted((other for other in names if text and other.startswith(text.lower())), key=len)
    if nearest := extended or get_close_matches(text.lower(), names, 1):
        return f"unknown {kind} {text!r}; did you mean {names[nearest[0]]!r}?"
    if len(names) > MAX_LISTED:
        return f"unknown {kind} {text!r}; the nearest is {names[get_close_matches(text.lower(), names, 1, 0)[0]]!r}"
    return f"unknown {kind} {text!r}; " + (f"use one of: {', '.join(names.values())}" if names else "there are none")


def needs_extra(extra: str, error: ImportError) -> InputError:
    return InputError(f"{error.name} is not installed; in a clone of bmsnode, run: pip install '.[{extra}]'")

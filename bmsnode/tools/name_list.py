"""This module shortens a long list of names for a message."""

from collections.abc import Iterable

_MAX_NAMES = 5


def name_some(names: Iterable[str], *, max_names: int = _MAX_NAMES, separator: str = ", ") -> str:
    """List the first few different names, and say how many more there are."""
    unique = list(dict.fromkeys(names))
    text = separator.join(unique[:max_names])
    if len(unique) > max_names:
        text += f" and {len(unique) - max_names} more"
    return text

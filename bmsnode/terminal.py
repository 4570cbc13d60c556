"""Makes text from users' files safe to print."""

import re

# These are the C0 and C1 controls except tab and newline, and the characters that reverse the direction of writing.
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Return the text with each control character written out, as in `\\x1b`, so that no terminal obeys it."""
    return _CONTROL_CHARACTER.sub(lambda match: match[0].encode("unicode_escape").decode(), text)

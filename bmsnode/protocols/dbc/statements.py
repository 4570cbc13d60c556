"""Cuts a DBC's text into statements, without reading them."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_KEYWORD = (
    r"(?:VERSION|NS_|BS_|BU_|BO_|BO_TX_BU_|CM_|VAL_|VAL_TABLE_|EV_|EV_DATA_|ENVVAR_DATA_|SG_MUL_VAL_|SGTYPE_\w*"
    r"|BA_\w*_|BA_|SIG_VALTYPE_|SIG_GROUP_|SIG_TYPE_REF_|SIGTYPE_VALTYPE_|CAT_|CAT_DEF_|FILTER)(?!\w)"
)
# A repeated group is atomic rather than possessive, which Python gets wrong before 3.11.5.
_START = re.compile(rf"(?>(?:[\s;]++|//[^\n]*+)*)({_KEYWORD})?")
_NEXT_LINE = re.compile(rf"^[ \t]*+(?={_KEYWORD})|\Z", re.MULTILINE)
_TO_THE_NEXT_KEYWORD = re.compile(rf'(?>(?:[^\w"/]++|(?!{_KEYWORD})\w++|"[^"\n]*+"|//[^\n]*+|["/])*)')
_TO_ITS_SEMICOLON = re.compile(rf'(?>(?:[^";\n]++|\n(?![ \t]*+{_KEYWORD})|"(?>(?:[^"\\]++|\\"|\\)*)")*);')
_BODIES = {  # any other ends with a semicolon
    "NS_": re.compile(r"\s*+:?(?>(?:\s*+[A-Z_]++(?![ \t]*+[:\d\"]))*)"),
    **dict.fromkeys(("VERSION", "BS_", "BU_", "BO_"), _TO_THE_NEXT_KEYWORD),
}


class Statement(NamedTuple):
    keyword: str  # empty for text that is no statement
    start: int  # of what follows the keyword
    end: int


def statements(text: str) -> Iterator[Statement]:
    """A message includes its signals. One with a stray quote or no semicolon ends where a line begins the next."""
    position = 0
    while (head := _START.match(text, position)) and (head[1] or head.end() < len(text)):
        keyword, start = head[1] or "", head.end()
        body = _BODIES.get(keyword, _TO_ITS_SEMICOLON).match(text, start) if keyword else None
        # A comment with an odd number of quotes can seem to end in a later statement.
        if body and keyword == "CM_" and _swallows_a_statement(body[0]):
            body = None
        position = (body or _NEXT_LINE.search(text, start + 1) or head).end()
        position = max(position, min(start + (not keyword), len(text)))
        yield Statement(keyword, start, position)


def _swallows_a_statement(comment: str) -> bool:
    return comment.count('"') - comment.count('\\"') > 2 and bool(re.search(rf"\n\s*{_KEYWORD}", comment))

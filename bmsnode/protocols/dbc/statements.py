"""This module cuts the text of a DBC into statements, without interpreting them.

A statement starts with a keyword. Most statements end with a semicolon, but a few, such as a message (BO_) with its
signals, run until the next keyword. A malformed statement, with a stray quote or without its semicolon, ends at the
next line that starts with a keyword. So one flaw never hides the rest of the file.

The regular expressions never backtrack, so a large or damaged file cannot make them slow. They use possessive
quantifiers, such as `++`, for single characters. They use atomic groups, `(?>...)`, for repeated groups, because Python
before 3.11.5 gets a possessive group wrong.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

# SG_ is not listed, because a signal is a part of its message's statement.
_KEYWORD = (
    r"(?:VERSION|NS_|BS_|BU_|BO_|BO_TX_BU_|CM_|VAL_|VAL_TABLE_|EV_|EV_DATA_|ENVVAR_DATA_|SG_MUL_VAL_|SGTYPE_\w*"
    r"|BA_\w*_|BA_|SIG_VALTYPE_|SIG_GROUP_|SIG_TYPE_REF_|SIGTYPE_VALTYPE_|CAT_|CAT_DEF_|FILTER)(?!\w)"
)

_STATEMENT_START = re.compile(
    rf"""
    (?>(?: [\s;]++ | //[^\n]*+ )*)  # white space, stray semicolons and line comments
    (?P<keyword>{_KEYWORD})?
    """,
    re.VERBOSE,
)
_NEXT_LINE_WITH_KEYWORD = re.compile(rf"^[ \t]*+(?={_KEYWORD})|\Z", re.MULTILINE)

_BODY_UP_TO_NEXT_KEYWORD = re.compile(
    rf"""
    (?>(?:
        [^\w"/]++             # punctuation and white space
      | (?!{_KEYWORD})\w++    # a word that is not a keyword
      | "[^"\n]*+"            # a string on one line
      | //[^\n]*+             # a line comment
      | ["/]                  # a stray quote or slash
    )*)
    """,
    re.VERBOSE,
)
_BODY_UP_TO_SEMICOLON = re.compile(
    rf"""
    (?>(?:
        [^";\n]++                           # plain text
      | \n(?![ \t]*+{_KEYWORD})             # a line break, unless a keyword starts the next line
      | "(?>(?: [^"\\]++ | \\" | \\ )*)"    # a string, which may span lines and hold escaped quotes
    )*);
    """,
    re.VERBOSE,
)
# The body of NS_ is a list of keywords. A keyword followed by a colon, a digit or a quote starts the next statement.
_BODY_OF_NS = re.compile(r"\s*+:?(?>(?:\s*+[A-Z_]++(?![ \t]*+[:\d\"]))*)")

# Every statement that is not listed here ends with a semicolon.
_BODY_BY_KEYWORD = {
    "NS_": _BODY_OF_NS,
    "VERSION": _BODY_UP_TO_NEXT_KEYWORD,
    "BS_": _BODY_UP_TO_NEXT_KEYWORD,
    "BU_": _BODY_UP_TO_NEXT_KEYWORD,
    "BO_": _BODY_UP_TO_NEXT_KEYWORD,
}


class Statement(NamedTuple):
    """A statement is a keyword and the position of its body in the text."""

    keyword: str  # empty for stray text that is not a statement
    start: int  # the position just after the keyword
    end: int


def split_statements(text: str) -> Iterator[Statement]:
    """Yield the statements of a DBC in order, and any stray text between them."""
    position = 0
    while True:
        opening = _STATEMENT_START.match(text, position)
        assert opening  # The pattern also matches empty text.
        keyword = opening["keyword"] or ""
        start = opening.end()
        if not keyword and start == len(text):
            return
        position = _find_end(text, keyword, start)
        yield Statement(keyword, start, position)


def _find_end(text: str, keyword: str, start: int) -> int:
    """Return the position at which the statement or the stray text ends."""
    if keyword:
        body = _BODY_BY_KEYWORD.get(keyword, _BODY_UP_TO_SEMICOLON).match(text, start)
        if body and not (keyword == "CM_" and _runs_into_next_statement(body[0])):
            return body.end()
    # The search starts one character later, so that stray text is never empty.
    next_line = _NEXT_LINE_WITH_KEYWORD.search(text, start + 1)
    assert next_line  # The pattern also matches the end of the text.
    return next_line.end()


def _runs_into_next_statement(comment: str) -> bool:
    """Return whether a comment with an odd number of quotes has been taken to end inside a later statement."""
    unescaped_quotes = comment.count('"') - comment.count('\\"')
    return unescaped_quotes > 2 and re.search(rf"\n\s*{_KEYWORD}", comment) is not None

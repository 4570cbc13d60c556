"""Picks the value of one output out of a line, a message or a response."""

import re
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

from bmsnode.protocols.output_keys import POLLED_SOURCES, OutputKeys
from bmsnode.sim.output_names import is_alarm, is_flag
from bmsnode.sim.output_values import equals
from bmsnode.testrunner.outputs import json_path
from bmsnode.testrunner.outputs.json_path import ABSENT

# Even a harmless pattern may take a time that grows with the square of the line's length.
MAX_SEARCHED_LINE_LENGTH = 4096
MAX_SEARCH_CPU_S = 1.0
# This stands for a flag that the DUT shows to be false by leaving it out. `equals` does not apply to it.
LOWERED = object()


class SlowPatternError(Exception):
    """A regular expression has used up its time on one text."""


class NoValue(NamedTuple):
    """The output has lost its value, although the DUT has not said so."""

    problem: str


class DutText:
    """One line, message or response. It is parsed at most once, however many outputs read it."""

    def __init__(self, text: str) -> None:
        self.text = text

    @cached_property
    def json(self) -> Any:
        return json_path.parse(self.text)


class Extractor:
    """Finds one output's value, just as the DUT has shown it."""

    def __init__(self, name: str, keys: OutputKeys) -> None:
        self.name = name
        self._keys = keys
        self._path = keys.stdout_json or keys.json_path
        self._is_polled = keys.source in POLLED_SOURCES
        self._is_alarm = is_alarm(name)
        self._is_flag = is_flag(name)
        self.pattern: re.Pattern[str] | None = None
        pattern_text = keys.stdout or keys.match
        if pattern_text:
            self.pattern = re.compile(pattern_text, re.MULTILINE)

    def extract(self, shown: DutText) -> object:
        """Return the value or NoValue. Return ABSENT if the text is about something else."""
        if self._keys.stdout and len(shown.text) > MAX_SEARCHED_LINE_LENGTH:
            return ABSENT
        value: object = shown.text
        if self._path:
            if shown.json is ABSENT:
                return self._if_polled(NoValue("the answer is not JSON"))
            if not self._is_selected(shown.json):
                return self._if_polled(NoValue("the answer does not fit `where`"))
            value = json_path.find(shown.json, self._path)
            if value is ABSENT:
                return self._for_missing_path()
        if self.pattern and value is not None and not isinstance(value, dict | list):
            return self._search(self.pattern, str(value))
        return value

    def _is_selected(self, document: object) -> bool:
        return all(equals(json_path.find(document, path), expected) for path, expected in self._keys.where.items())

    def _for_missing_path(self) -> object:
        # Any other JSON may be a message of another kind, which says nothing about this output.
        is_whole_state = self._is_polled or bool(self._keys.where)
        if self._is_alarm and (is_whole_state or self._keys.mqtt):
            return LOWERED
        if is_whole_state:
            return NoValue(f"the JSON has nothing at {self._path!r}")
        return ABSENT

    def _search(self, pattern: re.Pattern[str], text: str) -> object:
        """Return the first group that has taken part in the match, or the whole match of a pattern without groups."""
        found = pattern.search(text)
        if not found and self._is_alarm and (self._is_polled or self._path):
            return LOWERED
        if not found:
            return self._if_polled(NoValue("`match` finds nothing in the answer"))
        if not pattern.groups:
            return found[0]
        without_group = LOWERED if self._is_flag else None
        return next((group for group in found.groups() if group is not None), without_group)

    def _if_polled(self, no_value: NoValue) -> object:
        if self._is_polled:
            return no_value
        return ABSENT


@contextmanager
def limited_search_time() -> Iterator[None]:
    """Raise SlowPatternError in a `with` block that uses too much CPU time. Only a signal can interrupt `re`."""
    if signal.getsignal(signal.SIGVTALRM) is not _interrupt_search:
        signal.signal(signal.SIGVTALRM, _interrupt_search)
    signal.setitimer(signal.ITIMER_VIRTUAL, MAX_SEARCH_CPU_S)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def _interrupt_search(*_: object) -> None:
    raise SlowPatternError

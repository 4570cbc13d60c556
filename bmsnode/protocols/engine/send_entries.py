"""This module finds out which keys of a profile's `send` section apply to which message and signal.

A key is a plain name, or a pattern such as `Cells_{n}`, where `{n}` matches digits. Several keys can match the same
message or signal. A plain name then overrides a pattern, and a later pattern overrides an earlier pattern.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from bmsnode.errors import InputError, describe_unknown
from bmsnode.files.document import Document
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import DbcDatabase
from bmsnode.protocols.dbc.messages import ValidMessage


class SignalMapping(NamedTuple):
    """A mapping is the key under `signals` that gives a signal its source."""

    place: Document
    pattern_numbers: dict[str, int]  # the number for each `{name}` in the patterns of the message and of the signal


@dataclass
class SendEntry:
    """An entry collects all that the `send` section says about one message."""

    message: ValidMessage
    # These are the keys under `send` that match the message. A later place overrides an earlier place.
    places: list[Document] = field(default_factory=list)
    # This is the number for each `{name}` in those keys.
    pattern_numbers: dict[str, int] = field(default_factory=dict)
    # These are the mapped signals, by name.
    signals: dict[str, SignalMapping] = field(default_factory=dict)

    def at(self, key: str) -> Document:
        """Return the key from the last place that has the key. If no place has the key, the result holds no data."""
        for place in reversed(self.places):
            if place.has(key):
                return place.at(key)
        return self.places[-1].at(key)


def read_send_entries(send: Document, database: DbcDatabase) -> list[SendEntry]:
    """Return one entry for each message that the `send` section names, in order of ID."""
    entries: dict[str, SendEntry] = {}
    for pattern in _patterns_before_names(send):
        place = send.at(pattern)
        with place.error_context():
            matches = queries.find_messages(database, pattern)

        matched_entries = []
        for message, numbers in matches:
            entry = entries.setdefault(message.name, SendEntry(message))
            entry.places.append(place)
            entry.pattern_numbers |= numbers
            matched_entries.append((entry, numbers))

        for signal_pattern in _patterns_before_names(place.at("signals")):
            signal_place = place.at("signals", signal_pattern)
            with signal_place.error_context():
                _map_signals(str(signal_pattern), signal_place, matched_entries)
    return sorted(entries.values(), key=lambda entry: entry.message.frame_id)


def _patterns_before_names(section: Document) -> list[str]:
    """Return the keys of a section with the plain names last, so that a plain name overrides a pattern."""
    return sorted(section.data or {}, key=lambda key: "{" not in key)


def _map_signals(pattern: str, place: Document, matched_entries: list[tuple[SendEntry, dict[str, int]]]) -> None:
    """Map every signal that matches the pattern to `place`. Raise InputError if no message has such a signal.

    Each entry comes with the numbers that its message's pattern matched.
    """
    any_signal_matches = False
    all_signal_names = []
    for entry, message_numbers in matched_entries:
        signal_names = [signal.name for signal in entry.message.signals]
        all_signal_names += signal_names
        for name, signal_numbers in queries.matches(pattern, signal_names).items():
            entry.signals[name] = SignalMapping(place, message_numbers | signal_numbers)
            any_signal_matches = True
    if any_signal_matches:
        return

    for entry, _ in matched_entries:
        if pattern in entry.message.left_out:
            raise InputError(f"{entry.message.left_out[pattern]}; fix it in the DBC, or leave it unmapped")
    raise InputError(describe_unknown("signal", pattern, all_signal_names))

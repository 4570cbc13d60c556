"""This module runs the steps of a draft in order, and collects their results as one battery."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cantools.database import Message

from bmsnode.ad7280a.layout import max_sensors
from bmsnode.errors import InputError
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import DbcDatabase, address
from bmsnode.protocols.dbc.messages import ValidMessage, layouts
from bmsnode.protocols.engine.keys import LONGEST_MS
from bmsnode.tools.draft.evidence import Evidence, gather_evidence
from bmsnode.tools.draft.guess import CELL_V, SENSOR_C, Guesses
from bmsnode.tools.draft.plausibility import doubt_overlapping_signals, fit_guesses_to_pack
from bmsnode.tools.draft.recording import Recording
from bmsnode.tools.draft.senders import BatteryFinder, select_nodes
from bmsnode.tools.draft.series import Series, find_series
from bmsnode.tools.draft.signals import guess_signals
from bmsnode.tools.draft.sizing import LoggedPack, PackSize, choose_pack_size
from bmsnode.tools.draft.sweeps import map_sweep

_DEFAULT_PERIOD_MS = 100
_MIN_DEFAULT_PERIOD_MS = 10
_USUAL_SWEEP_MS = 1000  # A battery usually sends all pages of a message within this time.
_PERIOD_IN_COMMENT = re.compile(r"(?<![\w.>-])(?P<amount>\d{1,5}) ?(?P<unit>ms|s|hz)\b(?!<)", re.IGNORECASE)


class GuessedPeriod(NamedTuple):
    """A message's period, and the reason that the draft gives for it."""

    period_ms: float
    reason: str


@dataclass
class DraftBattery:
    """Everything that has been guessed about the battery."""

    nodes: list[str]  # The DBC's nodes that make up the battery.
    other_candidates: Sequence[str]  # The nodes that were not chosen, but also look like a battery.
    messages: list[ValidMessage]  # The messages that the battery sends.
    all_signals: list[Evidence]  # This includes the signals of other nodes, for the `receive` rules.
    guesses: Guesses
    size: PackSize
    pages: dict[str, int]  # The number of pages of each message that needs an `index`.
    periods: dict[str, GuessedPeriod]  # Only for the messages that cannot use the DBC's cycle time.
    left_out: list[str]  # One sentence for each message that cannot be sent.


def draft_battery(database: DbcDatabase, nodes: Sequence[str], log: Recording | None) -> DraftBattery:
    """Find the battery in a DBC, and guess its signals. The package's docstring explains the steps."""
    left_out: list[str] = []
    candidates = _candidate_messages(database, log, left_out)
    all_signals = gather_evidence(candidates)

    # The first guesses serve only to select the messages. The series are needed so that cells count as cells.
    first_guesses = guess_signals(all_signals)
    find_series(all_signals, first_guesses)
    if nodes:
        selection = select_nodes(candidates, nodes)
    else:
        selection = BatteryFinder(candidates, all_signals, first_guesses).select()
    selected = [database[message.name] for message in selection.messages]
    messages = _messages_to_send(selected, first_guesses, left_out, keep_events=bool(log or nodes))
    if not messages:
        raise InputError("; ".join([f"{database.path} has no message that can be sent", *left_out[:1]]))

    message_names = {message.name for message in messages}
    signals = [evidence for evidence in all_signals if evidence.message.name in message_names]
    guesses = guess_signals(signals)
    series = find_series(signals, guesses)

    logged = LoggedPack()
    if log:
        logged = log.measure_pack(signals, guesses)
    size = choose_pack_size(all_signals, guesses, series, _all_comments(database, signals), logged)
    pages: dict[str, int] = {}
    size = _map_sweeps(series, size, guesses, pages)
    fit_guesses_to_pack(signals, guesses, size, series)
    if log:
        log.improve_guesses(signals, guesses)

    periods = {}
    for message in messages:
        doubt_overlapping_signals(message, guesses)
        page_count = pages.get(message.name) or len(layouts(message))
        period = _guess_period(message, page_count, log)
        if period:
            periods[message.name] = period

    return DraftBattery(
        nodes=selection.nodes,
        other_candidates=selection.other_candidates,
        messages=messages,
        all_signals=all_signals,
        guesses=guesses,
        size=size,
        pages=pages,
        periods=periods,
        left_out=left_out,
    )


def _candidate_messages(database: DbcDatabase, log: Recording | None, left_out: list[str]) -> list[ValidMessage]:
    """Return the messages that can be sent and that occur in the log, if any. Add the problems to `left_out`."""
    sendable = []
    for message in database.values():
        problem = queries.cannot_be_sent(message)
        if problem:
            left_out.append(problem)
        else:
            sendable.append(message)
    if not log:
        return sendable

    logged = [message for message in sendable if address(message) in log.addresses]
    if not logged:
        raise InputError(f"{log.path} has no frame of any message of {database.path}; are they of the same bus?")
    return logged


def _messages_to_send(
    messages: list[ValidMessage], guesses: Guesses, left_out: list[str], *, keep_events: bool
) -> list[ValidMessage]:
    """Keep one message for each ID, and drop event messages that carry no reading. Add ID conflicts to `left_out`.

    A message is taken for an event if it has no cycle time, although most of the other messages have one.
    """
    cyclic_count = sum(bool(message.cycle_time) for message in messages)
    drop_events = not keep_events and cyclic_count > len(messages) / 2

    # Of the messages with one ID, the message with the most readings wins.
    kept_by_address: dict[int, ValidMessage] = {}
    for message in sorted(messages, key=lambda message: _count_readings(message, guesses), reverse=True):
        winner = kept_by_address.get(address(message))
        is_empty_event = not message.cycle_time and not _count_readings(message, guesses)
        if winner is not None:
            left_out.append(f"message {message.name} has the ID of {winner.name}")
        elif not (drop_events and is_empty_event):
            kept_by_address[address(message)] = message
    return [message for message in messages if kept_by_address.get(address(message)) is message]


def _count_readings(message: Message, guesses: Guesses) -> int:
    """Count the signals of a message that have a sure guess other than a healthy constant."""
    count = 0
    for signal in message.signals:
        guess = guesses.get((message.name, signal.name))
        if guess and guess.sure and guess.role != "healthy":
            count += 1
    return count


def _all_comments(database: DbcDatabase, signals: Sequence[Evidence]) -> str:
    """Join the comments of the file, of the signals and of their messages into one text."""
    comments: list[str | None] = [database.comment]
    for evidence in signals:
        comments += [evidence.signal.comment, evidence.message.comment]
    return " ".join(comment for comment in comments if comment)


def _map_sweeps(series: Series, size: PackSize, guesses: Guesses, pages: dict[str, int]) -> PackSize:
    """Map every sweep onto the pack, and fill in `pages`. Return the size with the sensors that the sweeps need."""
    # The cells go first, so that they decide the number of pages of a message that also carries temperatures.
    for sweep in series.sweeps_of(CELL_V):
        map_sweep(sweep, size.cells, guesses, pages)

    swept_sensors = 0
    for sweep in series.sweeps_of(SENSOR_C):
        covered = map_sweep(sweep, size.sensors or size.cells, guesses, pages)
        swept_sensors = max(swept_sensors, covered)
    if swept_sensors and not size.sensors:
        return size._replace(sensors=min(swept_sensors, max_sensors(size.cells)))
    return size


def _guess_period(message: Message, pages: int, log: Recording | None) -> GuessedPeriod | None:
    """Return the period for a message, or None if the DBC's cycle time can be used as it is."""
    if log:
        logged_ms = log.period_ms(message)
        if logged_ms:
            return GuessedPeriod(logged_ms, "as in the log")

    cycle_ms = message.cycle_time or 0
    if 0 < cycle_ms <= LONGEST_MS:
        covers_all_pages = 1 < pages <= cycle_ms and cycle_ms >= _USUAL_SWEEP_MS
        if covers_all_pages:
            return GuessedPeriod(cycle_ms // pages, f"{cycle_ms} ms is for all {pages} pages")
        return None

    commented_ms = _period_in_comment_ms(message.comment or "")
    if commented_ms:
        return GuessedPeriod(commented_ms, "as its comment says")

    default_ms = min(_DEFAULT_PERIOD_MS, _USUAL_SWEEP_MS // pages)
    return GuessedPeriod(max(_MIN_DEFAULT_PERIOD_MS, default_ms), "the DBC gives no cycle time")


def _period_in_comment_ms(comment: str) -> int | None:
    """Return the period that a comment states, as in "sent every 50 ms" or "10 Hz"."""
    match = _PERIOD_IN_COMMENT.search(comment)
    if not match or int(match["amount"]) == 0:
        return None
    amount = int(match["amount"])
    unit = match["unit"].lower()
    if unit == "hz":
        return max(1, 1000 // amount)
    if unit == "ms":
        return amount
    return 1000 * amount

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
from bmsnode.tools.draft import findings
from bmsnode.tools.draft.evidence import Evidence, gather_evidence
from bmsnode.tools.draft.guess import CELL_V, SENSOR_C, Guesses
from bmsnode.tools.draft.log_guesses import improve_guesses
from bmsnode.tools.draft.log_readings import LoggedPack, active_faults, doubt_contradicted_guesses, measure_pack
from bmsnode.tools.draft.log_sizing import revise_pack_size
from bmsnode.tools.draft.other_batteries import find_other_batteries
from bmsnode.tools.draft.plausibility import doubt_overlapping_signals, fit_guesses_to_pack
from bmsnode.tools.draft.recording import Recording
from bmsnode.tools.draft.rivals import doubt_weak_rivals
from bmsnode.tools.draft.senders import BatteryFinder, MessageSelection, select_nodes
from bmsnode.tools.draft.series import Series, doubt_spare_sensors, find_series
from bmsnode.tools.draft.signals import guess_signals
from bmsnode.tools.draft.sizing import PackOptions, PackSize, choose_pack_size, reduced_capacity_ah
from bmsnode.tools.draft.start_state import StartState, find_rated_capacity, find_start_state
from bmsnode.tools.draft.support import doubt_unsupported_guesses
from bmsnode.tools.draft.sweeps import map_sweep
from bmsnode.tools.draft.twin_flags import doubt_twin_flags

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
    capacity_ah: int | None  # This is set if the signals cannot describe a pack of the default capacity.
    start: StartState
    pages: dict[str, int]  # The number of pages of each message that needs an `index`.
    periods: dict[str, GuessedPeriod]  # Only for the messages that cannot use the DBC's cycle time.
    left_out: list[str]  # One sentence for each message that cannot be sent.
    log: Recording | None  # This is None without a log, and also if the log does not fit the DBC.
    warnings: list[str]


class _Choice(NamedTuple):
    """The part of a DBC that is taken for the battery."""

    selection: MessageSelection
    messages: list[ValidMessage]
    left_out: list[str]
    has_readings: bool
    of_other_batteries: list[Message]


def draft_battery(
    database: DbcDatabase, nodes: Sequence[str], log: Recording | None, options: PackOptions
) -> DraftBattery:
    """Find the battery in a DBC, and guess its signals. The package's docstring explains the steps."""
    problems = {name: queries.cannot_be_sent(message) for name, message in database.items()}
    unsendable = [problem for problem in problems.values() if problem]
    candidates = [message for name, message in database.items() if not problems[name]]
    all_signals = gather_evidence(candidates)
    choice = _choose_messages(database, candidates, all_signals, nodes, keep_events=bool(nodes))
    warnings = []

    # A short log may lack some of the battery's messages, which still say how large the pack is.
    described = choice.messages
    if log:
        logged_choice = _choose_logged_messages(database, candidates, all_signals, nodes, log)
        is_another_battery = logged_choice.has_readings and not set(logged_choice.messages) & set(described)
        if is_another_battery:
            described = []
        if choice.has_readings and not logged_choice.has_readings:
            warnings.append(f"{log.path} has none of the battery's readings; is it a log of the battery's bus?")
        described = [*described, *logged_choice.messages]
        choice = logged_choice
    if choice.of_other_batteries:
        warnings.append(findings.other_batteries_warning(choice.of_other_batteries))
    left_out = [*unsendable, *choice.left_out]
    if not choice.messages:
        raise InputError("; ".join([f"{database.path} has no message that can be sent", *left_out[:1]]))

    signals = _signals_of(described, all_signals)
    guesses = guess_signals(signals)
    doubt_spare_sensors(all_signals, guesses)
    series = find_series(signals, guesses)
    doubt_unsupported_guesses(signals, guesses, is_whole_file=len(signals) == len(all_signals))
    doubt_weak_rivals(signals, guesses)
    doubt_twin_flags(signals, guesses)
    size = choose_pack_size(all_signals, guesses, series, _all_comments(database, signals), options)

    logged = LoggedPack()
    if log:
        find_rated_capacity(log, signals, guesses)
        logged = measure_pack(log, signals, guesses)
        if not logged.fits_dbc:
            without_log = draft_battery(database, nodes, None, options)
            without_log.warnings.insert(0, findings.misfit_warning(log, database, logged))
            return without_log
        size = revise_pack_size(size, logged, options)
    size = size._replace(sensors=min(series.size(SENSOR_C), max_sensors(size.cells)) or None)
    pages: dict[str, int] = {}
    size = _map_sweeps(series, size, guesses, pages)
    warnings += findings.sensor_warnings(size, series.lengths.get(SENSOR_C, 0))
    capacity_ah = reduced_capacity_ah(signals, guesses)
    fit_guesses_to_pack(signals, guesses, size, series)

    sent_signals = _signals_of(choice.messages, all_signals)
    guesses = {evidence.key: guesses[evidence.key] for evidence in sent_signals if evidence.key in guesses}
    start = StartState()
    if log:
        contradicted = doubt_contradicted_guesses(logged, guesses, size)
        start = find_start_state(logged, capacity_ah)
        faults = active_faults(log, sent_signals, guesses)
        faults += improve_guesses(log, sent_signals, guesses, contradicted)
        warnings += findings.state_warnings(log, logged, size, faults)
        warnings += findings.transport_warnings(log, choice.messages)

    periods = {}
    for message in choice.messages:
        doubt_overlapping_signals(message, guesses)
        page_count = pages.get(message.name) or len(layouts(message))
        period = _guess_period(message, page_count, log)
        if period:
            periods[message.name] = period
    if not any(_count_readings(message, guesses) for message in choice.messages):
        warnings.append("no signal has a sure guess; review the lines marked `doubtful`, or give --node NAME")

    return DraftBattery(
        nodes=choice.selection.nodes,
        other_candidates=choice.selection.other_candidates,
        messages=choice.messages,
        all_signals=all_signals,
        guesses=guesses,
        size=size,
        capacity_ah=capacity_ah,
        start=start,
        pages=pages,
        periods=periods,
        left_out=left_out,
        log=log,
        warnings=[*findings.size_warnings(size), *warnings],
    )


def _signals_of(messages: Sequence[Message], all_signals: Sequence[Evidence]) -> list[Evidence]:
    names = {message.name for message in messages}
    return [evidence for evidence in all_signals if evidence.message.name in names]


def _choose_messages(
    database: DbcDatabase,
    candidates: list[ValidMessage],
    signals: Sequence[Evidence],
    nodes: Sequence[str],
    *,
    keep_events: bool,
) -> _Choice:
    """Choose the battery's messages among the candidates, whose evidence is `signals`."""
    # These guesses serve only to select the messages. The series are needed so that cells count as cells.
    guesses = guess_signals(signals)
    find_series(signals, guesses)
    doubt_unsupported_guesses(signals, guesses, is_whole_file=True)
    of_other_batteries = []
    if nodes:
        selection = select_nodes(candidates, nodes)
    else:
        selection = BatteryFinder(candidates, signals, guesses).select()
        of_other_batteries = find_other_batteries(selection, guesses)
        selection = selection.without(of_other_batteries)
    selected = [database[message.name] for message in selection.messages]
    left_out: list[str] = []
    messages = _messages_to_send(selected, guesses, left_out, keep_events=keep_events)
    has_readings = any(_count_readings(message, guesses) for message in messages)
    return _Choice(selection, messages, left_out, has_readings, of_other_batteries)


def _choose_logged_messages(
    database: DbcDatabase,
    candidates: list[ValidMessage],
    all_signals: Sequence[Evidence],
    nodes: Sequence[str],
    log: Recording,
) -> _Choice:
    """Choose the battery's messages among those that occur in the log."""
    logged = [message for message in candidates if log.has(message)]
    if not logged:
        raise InputError(f"{log.path} has no frame of any message of {database.path}; are they of the same bus?")
    return _choose_messages(database, logged, _signals_of(logged, all_signals), nodes, keep_events=True)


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
    return "\n".join(comment for comment in comments if comment)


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

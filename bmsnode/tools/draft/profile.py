"""This module writes the guesses as a profile that runs without changes.

The profile is built line by line rather than by a YAML library, because nearly every line has a comment for the user.
"""

import json
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence, Set
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cantools.database import Message

from bmsnode.files.scalar import scalar
from bmsnode.protocols.address import format_id
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import DbcDatabase
from bmsnode.protocols.dbc.messages import bits_of
from bmsnode.tools.draft.battery import DraftBattery, draft_battery
from bmsnode.tools.draft.guess import Guess, add_offset, format_number
from bmsnode.tools.draft.receive_rules import suggest_receive_rules
from bmsnode.tools.draft.recording import Recording
from bmsnode.tools.draft.sizing import PackOptions
from bmsnode.tools.draft.trial import check_draft

_COMMON_NON_DEFAULT_BITRATES = (125_000, 250_000, 1_000_000)
_OPENING_COMMENT = (
    "# Drafted by `bmsnode profile new`. Review every line marked `guess`, then run `bmsnode check`.",
    "# Positive current charges the pack. A line marked `doubtful` is left out until you take its # away.",
)
_FROM_LOG = "guess: as in the log"
_COMMENT_WIDTH = 110
_MAX_SIMILAR_NAMES_LISTED = 3  # A comment lists more similar names than this as one pattern.


class DraftProfile(NamedTuple):
    """The result of `bmsnode profile new`."""

    text: str
    summary: str  # One line for the terminal.
    warnings: list[str]  # These are also at the top of the text.


class _SignalPattern(NamedTuple):
    """One entry of a profile that stands for several numbered signals, such as `"Cell{k}": cell_v[k + 8]`."""

    key: str  # In the example, this is "Cell{k}".
    number: str  # In the example, this is "k + 8".
    names: list[str]  # The signals that the key matches.


def draft(
    database: DbcDatabase,
    reference: str,
    nodes: Sequence[str] = (),
    encoding: str | None = None,
    log: Recording | None = None,
    options: PackOptions | None = None,
) -> DraftProfile:
    """Draft a profile for a DBC, and check the draft by running it.

    `reference` is the path by which the profile refers to the DBC. The other arguments come from the command's options.
    An InputError is raised if a node is unknown, or if there is no message to send.
    """
    battery = draft_battery(database, nodes, log, options or PackOptions())
    # These messages come from the battery's nodes, but the draft chose not to send them.
    skipped = []
    if not nodes and not battery.log:
        senders = set(battery.nodes)
        skipped = [name for name in _unsent(database, battery) if senders & set(database[name].senders)]

    absolute_reference = str(Path(database.path or reference).resolve())
    trial_lines = _header_lines(database, absolute_reference, encoding) + _body_lines(database, battery)
    warnings = battery.warnings + check_draft("\n".join(trial_lines), battery)

    lines = list(_OPENING_COMMENT)
    for warning in warnings:
        lines += _warning_comment(warning)
    lines += _header_lines(database, reference, encoding)
    lines += _body_lines(database, battery)
    lines += _closing_comments(database, battery, skipped)
    return DraftProfile(text="\n".join(lines) + "\n", summary=_summary(battery, len(skipped)), warnings=warnings)


def _warning_comment(warning: str) -> list[str]:
    """Return a warning as a wrapped comment. A file's name may hold characters that YAML does not allow."""
    text = "".join(character if character.isprintable() else " " for character in warning)
    lines = textwrap.wrap(f"WARNING: {text}", _COMMENT_WIDTH, break_long_words=False, break_on_hyphens=False)
    return [f"# {line}" for line in lines]


def _unsent(database: DbcDatabase, battery: DraftBattery) -> list[str]:
    sent = {message.name for message in battery.messages}
    return [name for name in database if name not in sent]


def _body_lines(database: DbcDatabase, battery: DraftBattery) -> list[str]:
    """Return the keys that describe the battery and its messages."""
    lines = []
    if _pads_with_ones(battery):
        lines.append("unused_bits: ones")
    lines += _defaults_lines(database, battery)
    lines.append("send:")
    for message in battery.messages:
        lines += _message_lines(message, battery)
    return lines + _receive_lines(battery)


def _pads_with_ones(battery: DraftBattery) -> bool:
    return any(message.protocol == "j1939" for message in battery.messages)


def _closing_comments(database: DbcDatabase, battery: DraftBattery, skipped: Sequence[str]) -> list[str]:
    """Return the comments that list what the draft does not send."""
    lines = []
    if battery.other_candidates:
        title = "These nodes also send a battery's signals; choose with --node, which can be repeated"
        lines += _list_comment(title, battery.other_candidates)
    if skipped:
        title = f"Its own, but taken for debugging, events or another's; --node {battery.nodes[0]} drafts them"
        lines += _list_comment(title, skipped)
    lines += _list_comment("Not sent", [name for name in _unsent(database, battery) if name not in skipped])
    if battery.log:
        unknown_addresses = sorted(battery.log.unknown_addresses)
        lines += _list_comment("In the log, but not in the DBC", [format_id(address) for address in unknown_addresses])
    for reason in battery.left_out:
        lines += _list_comment("Left out", [reason])
    return lines


def _summary(battery: DraftBattery, skipped_messages: int) -> str:
    """Return one line that says what was found, and how much is left for the user to do."""
    nodes = "no BMS node found (see --node)"
    if battery.nodes:
        nodes = f"node {' and '.join(battery.nodes)}"
    messages = f"{len(battery.messages)} messages"
    if len(battery.messages) == 1:
        messages = "1 message"

    sure = sum(guess.sure for guess in battery.guesses.values())
    doubtful = len(battery.guesses) - sure
    signals = sum(not signal.is_multiplexer for message in battery.messages for signal in message.signals)
    summary = (
        f"{nodes}: {messages}, {battery.size.cells} {battery.size.chemistry} cells; "
        f"{sure} signals guessed, {signals - sure} left unmapped ({doubtful} doubtful)"
    )
    if skipped_messages:
        summary += f"; {skipped_messages} more of its messages left out"
    if battery.other_candidates:
        summary += f"; other candidates for --node: {', '.join(battery.other_candidates)}"
    return summary


def _header_lines(database: DbcDatabase, reference: str, encoding: str | None) -> list[str]:
    """Return the keys that say how to read the DBC."""
    lines = ["format: 1", f"dbc: {json.dumps(reference, ensure_ascii=False)}"]
    if encoding:
        lines.append(f"encoding: {json.dumps(encoding)}")
    elif database.guessed_encoding:
        line = f"encoding: {database.guessed_encoding}  # guess"
        # A profile's encoding must decode every byte of the DBC. An encoding that does not is only suggested.
        if "\N{REPLACEMENT CHARACTER}" in database.as_dbc():
            line = f"# {line}"
        lines.append(line)
    return lines


def _defaults_lines(database: DbcDatabase, battery: DraftBattery) -> list[str]:
    """Return the section `defaults`, with the bit rate, the pack and its limits."""
    size = battery.size
    start = battery.start
    lines = ["defaults:"]
    if database.bitrate in _COMMON_NON_DEFAULT_BITRATES:
        lines.append(f"  bitrate: {database.bitrate}")
    lines.append("  pack:")
    lines.append(f"    cells: {size.cells}  # guess: {size.reason}")
    lines.append(f"    cell: {size.chemistry}  # guess")
    if size.sensors:
        lines.append(f"    sensors: {size.sensors}  # guess")
    if battery.capacity_ah and "capacity_ah" not in start.pack:
        lines.append(f"    capacity_ah: {battery.capacity_ah}  # guess: more would not fit its signals")
    lines += [f"    {key}: {format_number(value)}  # {_FROM_LOG}" for key, value in start.pack.items()]
    if start.limits:
        lines.append("  limits:")
    lines += [f"    {key}: {format_number(value)}  # {_FROM_LOG}" for key, value in start.limits.items()]
    if start.over_current_a:
        threshold = f"{{over_current: {{limit_a: {format_number(start.over_current_a)}}}}}"
        lines.append(f"  protection: {threshold}  # guess: above the current limits")
    return lines


def _logged_frame_lines(message: Message, log: Recording, *, pads_with_ones: bool) -> list[str]:
    """Return the keys that give a message the ID and the unused bits that it has in the log."""
    lines = []
    if log.id_offset(message):
        lines.append(f"    id_offset: {log.id_offset(message)}  # {_FROM_LOG}")
    unused_bits = log.unused_bits(message)
    if unused_bits is None:
        return lines

    if pads_with_ones:
        all_bits = int.from_bytes(unused_bits, "little")
        for signal in message.signals:
            all_bits |= bits_of(signal, message.length)
        is_default = all_bits.bit_count() == 8 * message.length
    else:
        is_default = not any(unused_bits)
    if not is_default:
        listed = ", ".join(f"0x{byte:02X}" for byte in unused_bits)
        lines.append(f"    unused_bits: [{listed}]  # {_FROM_LOG}")
    return lines


def _message_lines(message: Message, battery: DraftBattery) -> list[str]:
    """Return one message's entry in the section `send`."""
    lines = [f"  {_yaml_key(message.name)}:"]
    period = battery.periods.get(message.name)
    if period:
        lines.append(f"    period_ms: {format_number(period.period_ms)}  # guess: {period.reason}")
    if battery.log:
        lines += _logged_frame_lines(message, battery.log, pads_with_ones=_pads_with_ones(battery))
    pages = battery.pages.get(message.name)
    if pages:
        lines.append(f"    index: {{n: {pages}}}  # guess")

    guesses = {}
    unmapped = []
    for signal in message.signals:
        guess = battery.guesses.get((message.name, signal.name))
        if guess:
            guesses[signal.name] = guess
        elif not signal.is_multiplexer:
            unmapped.append(signal.name)

    entries = _signal_entries(message, guesses)
    would_clip = [_yaml_key(key) for key, guess in entries.items() if guess.sure and guess.ignore_range]
    if would_clip:
        lines.append(f"    ignore_range: [{', '.join(would_clip)}]  # guess: the DBC's would clip")
    if entries:
        lines.append("    signals:")
    for key, guess in entries.items():
        lines.append(_signal_line(key, guess))
    return lines + _list_comment("unmapped", unmapped, indent="    ")


def _signal_line(key: str, guess: Guess) -> str:
    """Return the line for one signal or pattern. A doubtful guess is commented out."""
    entry = f"{_yaml_key(key)}: {guess.source}"
    line = f"      {entry}  # guess"
    if not guess.sure:
        line = f"      # {entry}  # doubtful"
    if remarks := "; ".join(filter(None, (*guess.doubts, guess.note))):
        line += f": {remarks}"
    return line


def _receive_lines(battery: DraftBattery) -> list[str]:
    """Return the section `receive`, commented out."""
    rules = suggest_receive_rules(battery)
    if not rules:
        return []
    lines = ["# receive:  # doubtful"]
    for message_name, rule_lines in rules.items():
        lines.append(f"#   {_yaml_key(message_name)}:")
        lines += [f"#     {line}" for line in rule_lines]
    return lines


def _signal_entries(message: Message, guesses: dict[str, Guess]) -> dict[str, Guess]:
    """Return the entries of a message's `signals`, with {n} filled in. Numbered signals share an entry if they can."""
    signal_names = [signal.name for signal in message.signals]
    entries = {}
    written: set[str] = set()
    for name in sorted(guesses, key=lambda name: _series_number(guesses[name])):
        if name in written:
            continue
        guess = guesses[name]
        pattern = _find_pattern(name, signal_names, guesses, written)
        if pattern:
            entries[pattern.key] = _with_number(guess, pattern.number)
            written.update(pattern.names)
        else:
            entries[name] = _with_number(guess, str(guess.number))
        written.add(name)
    return entries


def _find_pattern(
    name: str, signal_names: Sequence[str], guesses: dict[str, Guess], written: Set[str]
) -> _SignalPattern | None:
    """Try each number in a signal's name as the variable {k}, and return the first pattern that is right.

    A pattern is right if it matches several signals, and gives every one of them the guess that it already has.
    """
    guess = guesses[name]
    is_in_sweep = isinstance(guess.number, str)
    if is_in_sweep:
        return None
    for digits in re.finditer(r"[0-9]{1,9}", name):
        key = name[: digits.start()] + "{k}" + name[digits.end() :]
        matches = queries.matches(key, signal_names)
        if len(matches) < 2 or written & matches.keys():
            continue
        offset = _series_number(guess) - int(digits[0])
        if all(guesses.get(other) == _renumbered(guess, numbers["k"] + offset) for other, numbers in matches.items()):
            return _SignalPattern(key, add_offset("k", offset), list(matches))
    return None


def _series_number(guess: Guess) -> int:
    """Return the number of a guess in its numbered series, or 0 if it is in no such series."""
    if isinstance(guess.number, int):
        return guess.number
    return 0


def _renumbered(guess: Guess, number: int) -> Guess:
    """Return the same guess for another member of its series. A guess that is in no series stays as it is."""
    if guess.number is None:
        return guess
    return replace(guess, number=number)


def _with_number(guess: Guess, number: str) -> Guess:
    """Return a copy of a guess, with {n} replaced in its source and its note."""
    return replace(guess, source=guess.source.replace("{n}", number), note=guess.note.replace("{n}", number))


def _yaml_key(name: str) -> str:
    """Return a name as a YAML key, in quotes if YAML would otherwise read it as something else."""
    if name.isidentifier() and scalar(name) == name:
        return name
    return json.dumps(name, ensure_ascii=False)


def _list_comment(title: str, items: Iterable[str], indent: str = "") -> list[str]:
    """Return a wrapped comment that lists items, or no lines if there are none. Many similar names become a pattern."""
    patterns = {item: _name_pattern(item) for item in items}
    if not patterns:
        return []
    counts = Counter(patterns.values())
    listed = []
    for item, pattern in patterns.items():
        if counts[pattern] > _MAX_SIMILAR_NAMES_LISTED:
            listed.append(pattern)
        else:
            listed.append(item)
    text = f"{title}: {', '.join(dict.fromkeys(listed))}"
    return textwrap.wrap(text, _COMMENT_WIDTH, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}#   ")


def _name_pattern(item: str) -> str:
    """Replace the numbers in a name by {n}. An ID or a sentence stays as it is."""
    is_name = item[:2].isalpha() and " " not in item
    if is_name:
        return re.sub(r"(?<=\D)\d+", "{n}", item)
    return item

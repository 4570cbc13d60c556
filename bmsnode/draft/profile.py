"""`bmsnode profile new`: writes the guesses out as a profile that runs as it stands."""

import json
import re
import textwrap
from collections import Counter
from collections.abc import Iterable

from cantools.database import Database, Message

from bmsnode.ad7280a.layout import Layout
from bmsnode.draft.guess import Guess, Member, about_a_battery, guess
from bmsnode.errors import InputError, unknown
from bmsnode.protocols.engine import dbc

_BMS_NODE = re.compile(r"bms|becm|bmu|batt(?!.*charger)", re.IGNORECASE)
_DEFAULT_PERIOD_MS = 100
_MAX_CELLS = 240


def draft(database: Database, reference: str, node: str | None, encoding: str | None) -> tuple[str, str]:
    """The profile, and a line that sums it up."""
    senders = Counter(sender for message in database.messages for sender in message.senders)
    if node and node not in senders:
        raise InputError(f"--node: {unknown('sending node', node, senders)}")
    node = node or next((name for name, _ in senders.most_common() if _BMS_NODE.search(name)), None)
    candidates = [message for message in database.messages if not node or node in message.senders]
    if not node:  # a whole vehicle's DBC is full of voltages and temperatures that are not the battery's
        candidates = list(filter(about_a_battery, candidates)) or candidates
    sound, notes = _sound(database, candidates)
    guesses = guess(sound)
    chosen = [m for m in sound if node or any((m.name, s.name) in guesses for s in m.signals)] or sound
    if not chosen:
        raise InputError("; ".join([f"{reference} has no message that can be sent", *notes[:1]]))

    found = max((g.size for g in guesses.values() if isinstance(g, Member) and g.reading == "cell_v"), default=0)
    cells = max(4, min(_MAX_CELLS, found - (found == 7))) if found else 24
    lines = ["# Drafted by `bmsnode profile new`. Review every line marked `guess`, then run `bmsnode check`."]
    lines += ["# Positive current charges the pack. It has one thermistor for each chip of 4 to 6 cells."]
    lines += ["format: 1", f"dbc: {json.dumps(reference, ensure_ascii=False)}"]
    lines += [f"encoding: {json.dumps(encoding)}"] if encoding else []
    lines += ["unused_bits: ones"] if any(message.protocol == "j1939" for message in chosen) else []
    basis = f"{found} cell signals" if found else "no cell signals, so set this to suit the pack's voltage"
    lines += [f"defaults: {{pack: {{cells: {cells}}}}}  # guess: the DBC has {basis}", "send:"]
    for message in chosen:
        lines += _message(message, guesses, Layout(cells).chips)
    sent = {message.name for message in chosen}
    lines += _comment("", "Not sent", (message.name for message in database.messages if message.name not in sent))
    lines += [line for note in notes for line in _comment("", "Left out", [note])]
    unmapped = sum(not s.is_multiplexer and (m.name, s.name) not in guesses for m in chosen for s in m.signals)
    who = f"node {node}" if node else "no BMS node found (see --node)"
    summary = f"{who}: {len(chosen)} messages, {cells} cells; {len(guesses)} signals guessed, {unmapped} left unmapped"
    return "\n".join(lines) + "\n", summary


def _sound(database: Database, messages: list[Message]) -> tuple[list[Message], list[str]]:
    names = Counter(message.name for message in database.messages)
    sound: dict[int, Message] = {}
    notes = []
    for message in messages:
        try:
            if names[message.name] > 1 or dbc.address(message) in sound:
                raise InputError(f"message {message.name} repeats another's name or ID")
            dbc.check(message)
            dbc.layouts(message)
        except InputError as error:
            notes.append(str(error))
        else:
            sound[dbc.address(message)] = message
    return list(sound.values()), notes


def _message(message: Message, guesses: dict[tuple[str, str], Guess], sensors: int) -> list[str]:
    lines = [f"  {message.name}:"]
    pages, cycle_ms = len(dbc.layouts(message)), message.cycle_time or 0
    if cycle_ms <= 0:
        lines.append(f"    period_ms: {_DEFAULT_PERIOD_MS}  # guess: the DBC gives no cycle time")
    elif pages > 1 and cycle_ms > 1000 and cycle_ms % pages == 0:
        lines.append(f"    period_ms: {cycle_ms // pages}  # guess: {cycle_ms} ms is for all {pages} pages")
    mapped = {s.name: guesses[message.name, s.name] for s in message.signals if (message.name, s.name) in guesses}
    in_order = sorted(mapped.items(), key=lambda item: item[1].position if isinstance(item[1], Member) else -1)
    sources = _patterns(message, dict(in_order), sensors)
    lines += ["    signals:"] * bool(sources)
    lines += [f"      {json.dumps(name) if '{' in name else name}: {text}  # guess" for name, text in sources.items()]
    unmapped = (s.name for s in message.signals if s.name not in mapped and not s.is_multiplexer)
    return lines + _comment("    ", "unmapped", unmapped)


def _patterns(message: Message, mapped: dict[str, Guess], sensors: int) -> dict[str, str]:
    """One line for a series where the number in each name gives its place; else a line a signal."""
    sources: dict[str, str] = {}
    covered: set[str] = set()
    for name, found in mapped.items():
        if isinstance(found, str):
            sources[name] = found
        elif name not in covered:
            pattern = re.sub(r"\d+", "{n}", name, count=1)
            hits = dbc.matches(pattern, (signal.name for signal in message.signals))
            shift = found.position - hits.get(name, {"n": 0})["n"]
            alike = all(mapped.get(other) == found._replace(position=n["n"] + shift) for other, n in hits.items())
            if alike and len(hits) > 1:
                covered.update(hits)
                sources[pattern] = _member(found, _plus("n", shift), _plus("n", shift + 1), sensors)
            else:
                sources[name] = _member(found, str(found.position), str(found.position + 1), sensors)
    return sources


def _member(member: Member, from_0: str, from_1: str, sensors: int) -> str:
    number = from_1
    if member.reading == "temperature_c" and member.size > sensors:  # neighbours share a thermistor
        number = f"{f'({from_0})' if ' ' in from_0 else from_0} * {sensors} // {member.size} + 1"
        number = number if "n" in from_0 else str(member.position * sensors // member.size + 1)
        number = "1" if sensors == 1 else number
    return f"{member.reading}[{number}]{member.conversion}"


def _plus(variable: str, number: int) -> str:
    return f"{variable} {'+' if number > 0 else '-'} {abs(number)}" if number else variable


def _comment(indent: str, title: str, names: Iterable[str]) -> list[str]:
    shapes = {name: re.sub(r"\d+", "{n}", name) for name in names}
    counts = Counter(shapes.values())
    shown = (shape if counts[shape] > 3 else name for name, shape in shapes.items())
    text = ", ".join(dict.fromkeys(shown))
    lead = f"{indent}# "
    return textwrap.wrap(f"{title}: {text}", 110, initial_indent=lead, subsequent_indent=lead + "  ") if text else []

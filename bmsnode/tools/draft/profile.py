"""`bmsnode profile new`: writes the guesses out as a profile that runs as it stands."""

import json
import re
import textwrap
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from cantools.database import Message

from bmsnode.files.scalar import scalar
from bmsnode.protocols.address import format_id
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import DbcDatabase
from bmsnode.tools.draft.battery import DraftBattery, battery_of
from bmsnode.tools.draft.evidence import Guess, plus
from bmsnode.tools.draft.receive_rules import receive_rules
from bmsnode.tools.draft.recording import Recording

_USUAL_BITRATES = (125_000, 250_000, 1_000_000)


def draft(
    database: DbcDatabase, reference: str, node: str | None, encoding: str | None, log: Recording | None
) -> tuple[str, str]:
    """The profile, and a line that sums it up."""
    battery = battery_of(database, node, log)
    lines = ["# Drafted by `bmsnode profile new`. Review every line marked `guess`, then run `bmsnode check`."]
    lines += ["# Positive current charges the pack. A line marked `doubtful` is left out until you take its # away."]
    lines += ["format: 1", f"dbc: {json.dumps(reference, ensure_ascii=False)}"]
    if encoding:
        lines.append(f"encoding: {json.dumps(encoding)}")
    elif database.guessed_encoding:  # a stated encoding must fit every byte
        fits = "\ufffd" not in database.as_dbc()
        lines.append(f"{'' if fits else '# '}encoding: {database.guessed_encoding}  # guess")
    lines += ["unused_bits: ones"] if any(message.protocol == "j1939" for message in battery.messages) else []
    lines += [*_defaults(battery, database), "send:"]
    for message in battery.messages:
        lines += _message(message, battery)
    if rules := receive_rules(battery):
        lines.append("# receive:  # doubtful")
        for name, keys in rules.items():
            lines += [f"#   {_key(name)}:", *(f"#     {key}" for key in keys)]
    sent = {message.name for message in battery.messages}
    unsent = [name for name in database if name not in sent]
    idle = [] if node or log else [name for name in unsent if {*database[name].senders} & {*battery.nodes}]
    if idle:
        lines += _comment(
            "", f"Its own, but taken for debugging, events or another's; --node {battery.nodes[0]} drafts them", idle
        )
    lines += _comment("", "Not sent", (name for name in unsent if name not in idle))
    lines += _comment(
        "",
        "In the log, but not in the DBC",
        map(format_id, sorted(log.addresses - {*database.addresses.values()})) if log else (),
    )
    lines += [line for note in battery.left_out for line in _comment("", "Left out", [note])]
    return "\n".join(lines) + "\n", _summary(battery) + (f"; {len(idle)} more of its messages left out" if idle else "")


def _summary(battery: DraftBattery) -> str:
    sure = sum(guess.sure for guess in battery.guesses.values())
    signals = sum(not signal.is_multiplexer for message in battery.messages for signal in message.signals)
    messages = "1 message" if len(battery.messages) == 1 else f"{len(battery.messages)} messages"
    who = f"node {' and '.join(battery.nodes)}" if battery.nodes else "no BMS node found (see --node)"
    return (
        f"{who}: {messages}, {battery.size.cells} {battery.size.cell} cells; "
        f"{sure} signals guessed, {signals - sure} left unmapped ({len(battery.guesses) - sure} doubtful)"
    )


def _defaults(battery: DraftBattery, database: DbcDatabase) -> list[str]:
    size = battery.size
    lines = ["defaults:"]
    lines += [f"  bitrate: {database.bitrate}"] if database.bitrate in _USUAL_BITRATES else []
    lines += ["  pack:", f"    cells: {size.cells}  # guess: {size.reason}", f"    cell: {size.cell}  # guess"]
    lines += [f"    sensors: {size.sensors}  # guess"] if size.sensors else []
    if size.capacity_ah:
        lines.append(f"    capacity_ah: {size.capacity_ah}  # guess: more would not fit its signals")
    return lines


def _message(message: Message, battery: DraftBattery) -> list[str]:
    lines = [f"  {_key(message.name)}:"]
    if period := battery.periods.get(message.name):
        lines.append(f"    period_ms: {period[0]:.10g}  # guess: {period[1]}")
    if pages := battery.pages.get(message.name):
        lines.append(f"    index: {{n: {pages}}}  # guess")
    guesses = {
        s.name: battery.guesses[key] for s in message.signals if (key := (message.name, s.name)) in battery.guesses
    }
    entries = _patterns(message, dict(sorted(guesses.items(), key=lambda item: _place(item[1]))))
    if unbounded := [_key(name) for name, guess in entries.items() if guess.sure and guess.ignore_range]:
        lines.append(f"    ignore_range: [{', '.join(unbounded)}]  # guess: the DBC's would clip")
    lines += ["    signals:"] if entries else []
    for name, guess in entries.items():
        note = f": {guess.note}" if guess.note else ""
        line = f"{_key(name)}: {guess.source}  # {'guess' if guess.sure else 'doubtful'}{note}"
        lines.append(f"      {'' if guess.sure else '# '}{line}")
    unmapped = (s.name for s in message.signals if s.name not in guesses and not s.is_multiplexer)
    return lines + _comment("    ", "unmapped", unmapped)


def _place(guess: Guess) -> int:
    return guess.number if isinstance(guess.number, int) else 0


def _patterns(message: Message, guesses: dict[str, Guess]) -> dict[str, Guess]:
    """One entry for signals that differ only by a number, where that also gives their place; else one each."""
    entries: dict[str, Guess] = {}
    covered: set[str] = set()
    names = [signal.name for signal in message.signals]
    for name, guess in guesses.items():
        if name in covered:
            continue
        key, number = name, guess.number
        for digits in re.finditer(r"[0-9]{1,9}", name) if not isinstance(number, str) else ():
            pattern = f"{name[: digits.start()]}{{k}}{name[digits.end() :]}"
            hits, shift = queries.matches(pattern, names), _place(guess) - int(digits[0])
            alike = (
                other not in covered and guesses.get(other) == replace(guess, number=guess.number and hit["k"] + shift)
                for other, hit in hits.items()
            )
            if len(hits) > 1 and all(alike):
                key, number = pattern, plus("k", shift)
                covered.update(hits)
                break
        covered.add(name)
        entries[key] = replace(
            guess, source=guess.source.replace("{n}", str(number)), note=guess.note.replace("{n}", str(number))
        )
    return entries


def _key(name: str) -> str:
    is_plain = name.isidentifier() and scalar(name) == name
    return name if is_plain else json.dumps(name, ensure_ascii=False)


def _comment(indent: str, title: str, names: Iterable[str]) -> list[str]:
    shapes = {
        name: re.sub(r"(?<=\D)\d+", "{n}", name) if name[:2].isalpha() and " " not in name else name for name in names
    }
    counts = Counter(shapes.values())
    shown = (shape if counts[shape] > 3 else name for name, shape in shapes.items())
    text = ", ".join(dict.fromkeys(shown))
    lead = f"{indent}# "
    return textwrap.wrap(f"{title}: {text}", 110, initial_indent=lead, subsequent_indent=lead + "  ") if text else []

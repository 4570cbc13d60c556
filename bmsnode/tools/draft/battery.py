"""Puts the guesses about a DBC together as one battery."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from cantools.database import Message

from bmsnode.ad7280a.layout import most_sensors
from bmsnode.errors import InputError
from bmsnode.expression import Expression
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.dbc.database import DbcDatabase, address
from bmsnode.protocols.dbc.messages import ValidMessage, layouts
from bmsnode.protocols.engine.dry_run import sample_readings
from bmsnode.protocols.engine.keys import LONGEST_MS
from bmsnode.tools.draft import flags, words
from bmsnode.tools.draft.evidence import SUBJECTS, Evidence, Guess, Key, gather
from bmsnode.tools.draft.measurements import CELL_TOP_V, measurement
from bmsnode.tools.draft.recording import Recording
from bmsnode.tools.draft.senders import Senders
from bmsnode.tools.draft.series import BALANCING, CELL_V, SENSOR_C, find_series, sweep_over
from bmsnode.tools.draft.sizing import Measured, Size, size_of

DEFAULT_PERIOD_MS = 100
_AT_REST = (  # the roles whose usual value is known
    *(CELL_V, "cell_max_v", "cell_min_v", "voltage_v / cells", "cell_max_v - cell_min_v", "voltage_v", "link_v"),
    *(SENSOR_C, "temperature_max_c", "temperature_min_c", "temperature_avg_c", "soc_percent"),
)
_PERIOD = re.compile(r"(?<![\w.>-])(\d{1,5}) ?(ms|s|hz)\b(?!<)", re.IGNORECASE)


@dataclass
class DraftBattery:
    nodes: list[str]
    messages: list[ValidMessage]
    evidence: list[Evidence]  # of every message of the file
    guesses: dict[Key, Guess]
    size: Size
    pages: dict[str, int] = field(default_factory=dict)  # of each message that has an `index`
    periods: dict[str, tuple[float, str]] = field(default_factory=dict)  # where the DBC's will not do, with the reason
    left_out: list[str] = field(default_factory=list)


def battery_of(database: DbcDatabase, node: str | None, log: Recording | None) -> DraftBattery:
    problems = {name: queries.cannot_be_sent(message) for name, message in database.items()}
    left_out = [problem for problem in problems.values() if problem]
    sound = [database[name] for name, problem in problems.items() if not problem]
    if log and not (sound := [message for message in sound if address(message) in log.addresses]):
        raise InputError(f"{log.path} has no frame of any message of {database.path}; are they of the same bus?")
    evidence = gather(sound)
    guesses = _guesses(evidence)
    find_series(evidence, guesses)  # so that cells count as such in the choice
    chosen, nodes = Senders(sound, evidence, guesses).choose(node)
    messages = _sendable([database[message.name] for message in chosen], guesses, left_out, bool(log or node))
    if not messages:
        raise InputError("; ".join([f"{database.path} has no message that can be sent", *left_out[:1]]))

    names = {message.name for message in messages}
    own = [seen for seen in evidence if seen.message.name in names]
    guesses = _guesses(own)
    series = find_series(own, guesses)
    comments = " ".join(
        filter(None, [database.comment, *(t for s in own for t in (s.signal.comment, s.message.comment))])
    )
    size = size_of(evidence, guesses, series, comments, log.measured(own, guesses) if log else Measured())
    battery = DraftBattery(nodes, messages, evidence, guesses, size, left_out=left_out)
    for sweep in sorted(series.sweeps, key=lambda sweep: sweep.role != CELL_V):  # where both share an index, cells lead
        count = sweep_over(sweep, (sweep.role != CELL_V and size.sensors) or size.cells, guesses, battery.pages)
        if sweep.role == SENSOR_C and not size.sensors:
            battery.size = size._replace(sensors=min(most_sensors(size.cells), max(count, battery.size.sensors or 0)))
    _fit_to_the_pack(own, battery, series.sizes)
    if log:
        _learn(own, guesses, log)
    for message in messages:
        _keep_apart(message, guesses)
        if period := _period(message, battery.pages.get(message.name) or len(layouts(message)), log):
            battery.periods[message.name] = period
    return battery


def _guesses(evidence: Sequence[Evidence]) -> dict[Key, Guess]:
    """Each signal by itself, and then in the light of the others."""
    guesses = {seen.key: guess for seen in evidence if (guess := _guess(seen, among_limits=False))}
    roles: dict[str, set[str]] = defaultdict(set)  # of each message's signals that name their subject
    for seen in evidence:
        if (guess := guesses.get(seen.key)) and guess.sure and not _is_bare(seen, guess):
            roles[seen.message.name].add(guess.role)
    for seen in evidence:
        others, guess = roles[seen.message.name], guesses.get(seen.key)
        if not (guess and guess.sure) and any("_limit_" in role for role in others):
            if (limit := _guess(seen, among_limits=True)) and limit.role not in others:
                guesses[seen.key] = limit
        elif guess and _is_bare(seen, guess) and seen.in_a_strange_message and not others:
            guess.sure = False
    # Beside a "highest cell", a "maximum cell voltage" is more likely the highest that is allowed.
    for role, setting in (("cell_max_v", "maximum"), ("cell_min_v", "minimum")):
        alike = {
            seen.key: words.spelt(seen.signal.name)
            for seen in evidence
            if getattr(guesses.get(seen.key), "role", "") == role
        }
        if any({"high", "highest", "low", "lowest"} & set(spelt) for spelt in alike.values()):
            for key in (key for key, spelt in alike.items() if setting in spelt):
                guesses[key].sure = False
    return guesses


def _guess(seen: Evidence, among_limits: bool) -> Guess | None:
    if flags.is_checksum(seen):
        told = re.search(r"\b(xor|sum)\b", seen.signal.comment or "", re.IGNORECASE)
        kind = told[1].lower() if told and "crc" not in f"{seen.signal.name} {told.string}".lower() else "crc"
        return Guess(f"{{checksum: {kind}8}}", "checksum", sure=False, note="--log finds which of crc8, sum8 and xor8")
    guess = flags.counter(seen) or flags.flag_or_state(seen) or measurement(seen, among_limits)
    return guess if guess and guess.sure else flags.healthy(seen) or guess


def _is_bare(seen: Evidence, guess: Guess) -> bool:
    """A voltage, current or temperature that does not say whose it is."""
    is_common = guess.role in ("voltage_v", "current_a", "power_w", "temperature_avg_c", SENSOR_C)
    return (
        is_common
        and not (seen.name.tags | seen.context | seen.comment.tags) & {*SUBJECTS, "bms", "monitor"}
        and seen.top > CELL_TOP_V
    )


def _sendable(
    messages: list[ValidMessage], guesses: dict[Key, Guess], left_out: list[str], all_wanted: bool
) -> list[ValidMessage]:
    """One for each ID; and, where most have a cycle time, none that is only an empty event."""

    def readings(message: Message) -> int:
        found = (guesses.get((message.name, signal.name)) for signal in message.signals)
        return sum(guess.sure and guess.role != "healthy" for guess in found if guess)

    are_timed = not all_wanted and 2 * sum(bool(message.cycle_time) for message in messages) > len(messages)
    kept: dict[int, ValidMessage] = {}
    for message in sorted(messages, key=readings, reverse=True):
        if (other := kept.get(address(message))) is not None:
            left_out.append(f"message {message.name} has the ID of {other.name}")
        elif message.cycle_time or readings(message) or not are_timed:
            kept[address(message)] = message
    return [message for message in messages if kept.get(address(message)) is message]


def _fit_to_the_pack(evidence: Sequence[Evidence], battery: DraftBattery, sizes: dict[str, int]) -> None:
    size = battery.size
    resting = sample_readings(size.cells, 1, 1.0)._replace(voltage_v=size.resting_v, link_v=size.resting_v)
    for seen in evidence:
        if not (guess := battery.guesses.get(seen.key)):
            continue
        if guess.role in _AT_REST:
            source = Expression(guess.source.replace("{n}", "1"))
            value, (low, high) = source.evaluate(resting), seen.span
            if not seen.bits_span[0] <= value <= seen.bits_span[1]:
                guess.sure, guess.note = False, f"its bits cannot hold {value:.4g}"
            elif not low <= value <= high:  # a pack's voltage may be another rail's; any other range is just wrong
                guess.sure &= guess.role not in ("voltage_v", "link_v") or value < 2 * high
                guess.ignore_range = True
        if guess.role in ("nominal_v", "charge_limit_v", "discharge_limit_v"):
            guess.sure &= seen.top >= size.resting_v / 2
        elif guess.role.endswith("_n") or guess.role in ("cells", "sensors"):
            count = size.cells if guess.role.startswith("cell") else size.sensors or size.cells / 6
            if guess.role.endswith("_n") and seen.top == count - 1:
                guess.source += " - 1"
            else:
                guess.sure &= seen.top >= count
        elif guess.role == SENSOR_C and isinstance(guess.number, int) and size.sensors:
            guess.number = (guess.number - 1) * size.sensors // max(size.sensors, sizes.get(SENSOR_C, 0)) + 1
        elif guess.role == BALANCING:
            guess.sure &= sizes.get(BALANCING, 0) >= size.cells  # or they are of modules


def _learn(evidence: Sequence[Evidence], guesses: dict[Key, Guess], log: Recording) -> None:
    voltages = {s.message.name: s for s in evidence if s.key in guesses and guesses[s.key].role == "voltage_v"}
    for seen in evidence:
        guess = guesses.pop(seen.key, None)
        voltage = voltages.get(seen.message.name)
        if guess and guess.source.startswith("current_a") and voltage and log.positive_discharges(seen, voltage):
            guess.source, guess.note = f"-{guess.source}", "in the log, positive discharges"
        if learnt := log.learn(seen, guess):
            guesses[seen.key] = learnt


def _keep_apart(message: ValidMessage, guesses: dict[Key, Guess]) -> None:
    """Of signals that overlap, only one can be mapped."""
    mapped = [s.name for s in message.signals if (guess := guesses.get((message.name, s.name))) and guess.sure]
    readings = [name for name in mapped if guesses[message.name, name].role not in ("usual", "healthy")]
    for first in (readings, mapped):
        for name, other in message.clashes([name for name in first if guesses[message.name, name].sure]).items():
            if name in mapped and (first is mapped or other in readings):
                guesses[message.name, name].sure, guesses[message.name, name].note = False, f"it overlaps {other}"


def _period(message: Message, pages: int, log: Recording | None) -> tuple[float, str] | None:
    if log and (period_ms := log.period_ms(message)):
        return period_ms, "as in the log"
    if 0 < (cycle_ms := message.cycle_time or 0) <= LONGEST_MS:
        is_a_sweep = pages > 1 and cycle_ms > 1000 and cycle_ms % pages == 0
        return (cycle_ms // pages, f"{cycle_ms} ms is for all {pages} pages") if is_a_sweep else None
    if (told := _PERIOD.search(message.comment or "")) and int(told[1]):
        period_ms = {"ms": int(told[1]), "s": 1000 * int(told[1]), "hz": 1000 // int(told[1])}[told[2].lower()]
        return max(1, period_ms), "as its comment says"
    return max(10, min(DEFAULT_PERIOD_MS, 1000 // pages)), "the DBC gives no cycle time"

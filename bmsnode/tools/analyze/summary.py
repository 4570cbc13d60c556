"""This module puts the results of an analysis into words, for the console and for the HTML report."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from enum import Enum
from typing import Any, NamedTuple

from bmsnode.protocols.address import EXTENDED, REMOTE, format_id
from bmsnode.scenario.verdict import Verdict
from bmsnode.ticks import MS_US, time_text
from bmsnode.tools.analyze.analysis import Analysis
from bmsnode.tools.analyze.outcome import BatteryResult, RuleResult
from bmsnode.tools.analyze.readings import ReadingRange, is_alarm
from bmsnode.tools.analyze.recognition import format_ids
from bmsnode.tools.analyze.recording import IdStatistics, RecordedLog
from bmsnode.tools.analyze.tolerances import TOLERANCE_KEYS, transient_s

_MAX_CONSOLE_ENTRIES = 20
_MAX_CONSOLE_FINDINGS = 5
# A timestamp in this range is a date between 2001 and 2096.
_EPOCH_RANGE_S = (1e9, 4e9)
_VERDICT_WORDS = {
    Verdict.PASSED: "held",
    Verdict.FAILED: "BROKEN",
    Verdict.WARNING: "WARNING",
    Verdict.UNDECIDED: "UNDECIDED",
    Verdict.SKIPPED: "not checked",
}


class Listing(NamedTuple):
    title: str
    lines: list[str]


class MessageRow(NamedTuple):
    address: int
    name: str
    statistics: IdStatistics


def as_text(analysis: Analysis) -> str:
    """Return the whole summary for the console. The rules of each battery come last, and then the verdict."""
    lines = describe_recording(analysis)
    for battery in analysis.batteries:
        lines += ["", *describe_protocol(battery, analysis)]
        for title, entries in listings(battery):
            lines += ["", f"{title}:", *(f"  {entry}" for entry in entries)]
        lines += ["", "Rules:", *(f"  {line}" for line in describe_rules(battery, _MAX_CONSOLE_FINDINGS))]
    return "\n".join([*lines, "", headline(analysis)])


def headline(analysis: Analysis) -> str:
    rules = [rule for battery in analysis.batteries for rule in battery.rules]
    counts = {verdict: sum(rule.verdict == verdict for rule in rules) for verdict in Verdict}
    if counts[Verdict.SKIPPED] == len(rules):
        return "undecided: no rule could be checked"
    words = {**_VERDICT_WORDS, Verdict.WARNING: "with a warning"}
    parts = [f"{count} {words[verdict].lower()}" for verdict, count in counts.items() if count]
    line = f"{analysis.verdict.value}: of {len(rules)} rules, {', '.join(parts)}"
    if excess_count := sum(len(battery.excesses) for battery in analysis.batteries):
        line += f"; excesses within the tolerances: {excess_count}"
    return line


def describe_recording(analysis: Analysis) -> list[str]:
    recording = analysis.recording
    line = f"{recording.path}: {recording.frame_count} frames"
    if recording.has_times:
        line += f" in {time_text(recording.duration_us)}. Times count from the first frame"
        if _EPOCH_RANGE_S[0] < recording.first_timestamp_s < _EPOCH_RANGE_S[1]:
            line += f", at {datetime.fromtimestamp(recording.first_timestamp_s, UTC):%Y-%m-%d %H:%M:%S} UTC"
    lines = [f"{line}."]
    if recording.clock_jumps_us:
        times = ", ".join(map(time_text, recording.clock_jumps_us[:_MAX_CONSOLE_FINDINGS]))
        if len(recording.clock_jumps_us) > _MAX_CONSOLE_FINDINGS:
            times += " and later"
        lines.append(f"The log's clock jumps back at {times}. The times here run on across each jump.")
    for channel, addresses in unknown_addresses(analysis).items():
        place = ""
        if len(recording.traces) > 1:
            place = f" on channel {channel}"
        lines.append(f"Unknown IDs{place}: {format_ids(addresses)}")
    return lines


def unknown_addresses(analysis: Analysis) -> dict[str, list[int]]:
    """Return the addresses that belong to no recognised protocol, by channel."""
    unknown = {}
    for channel, trace in analysis.recording.traces.items():
        batteries = [battery for battery in analysis.batteries if battery.decoding.match.fit.trace is trace]
        known = {row.address for battery in batteries for row in message_rows(battery)}
        if addresses := sorted(set(trace.ids) - known):
            unknown[channel] = addresses
    return unknown


def address_settings(battery: BatteryResult) -> dict[str, int]:
    match = battery.decoding.match
    settings = dict(match.fit.candidate.address)
    if match.fit.candidate.id_offset:
        settings["id_offset"] = match.fit.candidate.id_offset
    if match.instance is not None:
        settings["instance"] = match.instance
    return settings


def battery_name(battery: BatteryResult, analysis: Analysis) -> str:
    fit = battery.decoding.match.fit
    parts = [fit.candidate.protocol]
    for key, value in address_settings(battery).items():
        if key.endswith(("id_offset", "charger", "source_address")):
            parts.append(f"{key} {value:#x}")
        else:
            parts.append(f"{key} {value}")
    if len(analysis.recording.traces) > 1:
        parts.append(f"on channel {fit.trace.channel}")
    return ", ".join(parts)


def describe_protocol(battery: BatteryResult, analysis: Analysis) -> list[str]:
    match = battery.decoding.match
    lines = [f"Protocol: {battery_name(battery, analysis)}", f"Evidence: {match.evidence}."]
    if match.rivals:
        names = ", ".join(rival.candidate.protocol for rival in match.rivals)
        lines.append(f"These protocols fit too, with the same voltages, currents, limits and violations: {names}.")
    return lines


def listings(battery: BatteryResult) -> list[Listing]:
    """Return the parts of the summary that have any content, except for the rules."""
    recording = battery.decoding.recording
    excesses = [excess.describe(battery.dut) for excess in battery.excesses]
    parts = [
        Listing("Messages", _columns([_message_cells(row, recording) for row in message_rows(battery)])),
        Listing("Ranges", _columns([[name, _range_text(each)] for name, each in reading_ranges(battery).items()])),
        Listing("Alarms", _shortened(list(_alarm_lines(battery)), battery.decoding.readings.alarm_count)),
        Listing("Gaps", _shortened(list(_gap_lines(battery)), battery.decoding.gap_count)),
        Listing("Charging sessions", _session_lines(battery)),
        Listing("Excesses within the tolerances", _shortened(excesses, len(excesses))),
        Listing("Notes", list(notes(battery))),
    ]
    return [part for part in parts if part.lines]


def message_rows(battery: BatteryResult) -> list[MessageRow]:
    fit = battery.decoding.match.fit
    rows = []
    for address, statistics in sorted(fit.trace.ids.items()):
        name = fit.candidate.message_name(address) or _transport_name(address, fit.battery_addresses)
        if name:
            rows.append(MessageRow(address, name, statistics))
    return rows


def _transport_name(address: int, battery_addresses: set[int]) -> str:
    """Return a name for a frame of the battery that has no message of its own, or for the peer's answer to it."""
    if address & REMOTE:
        return ""
    swapped = address & ~0xFFFF | (address & 0xFF) << 8 | (address >> 8) & 0xFF
    if address in battery_addresses or (address & EXTENDED and swapped in battery_addresses):
        return "(transport)"
    return ""


def _message_cells(row: MessageRow, recording: RecordedLog) -> list[str]:
    period = ""
    longest_gap = ""
    if recording.has_times and row.statistics.count > 1:
        period = f"every {row.statistics.period_us / MS_US:g} ms"
        longest_gap = f"longest gap {time_text(row.statistics.longest_gap_us)}"
    return [format_id(row.address), row.name, f"{row.statistics.count} x", period, longest_gap]


def reading_ranges(battery: BatteryResult) -> dict[str, ReadingRange]:
    """Return the range of each reading as it was sent. All cells share one range, and so do all sensors."""
    decoding = battery.decoding
    ranges: dict[str, ReadingRange] = {}
    for name in decoding.decoder.carriers:
        own = decoding.readings.ranges.get(name)
        if own is None or is_alarm(name) or name == "state" or name.endswith(("_n", "_available_a")):
            continue
        series, bracket, _ = name.partition("[")
        if bracket:
            series += "[n]"
        known = ranges.get(series, own)
        ranges[series] = ReadingRange(min(known.lowest, own.lowest), max(known.highest, own.highest))
    if decoding.dut_readings.current_range:
        ranges["asked_a"] = decoding.dut_readings.current_range
    return ranges


def _range_text(values: ReadingRange) -> str:
    if values.lowest == values.highest:
        return _value_text(values.lowest)
    return f"{_value_text(values.lowest)} to {_value_text(values.highest)}"


def _value_text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Enum):
        return value.name
    return f"{value:g}"


def _alarm_lines(battery: BatteryResult) -> Iterator[str]:
    for alarm in battery.decoding.readings.alarms:
        if not battery.decoding.recording.has_times:
            yield alarm.name
        elif alarm.cleared_us is None:
            yield f"{alarm.name} from {time_text(alarm.set_us)} to the end"
        else:
            yield f"{alarm.name} from {time_text(alarm.set_us)} to {time_text(alarm.cleared_us)}"


def _gap_lines(battery: BatteryResult) -> Iterator[str]:
    for gap in battery.decoding.gaps:
        cause = "the log has no frames; the logger paused, or the whole bus was silent"
        if gap.others_went_on:
            cause = "the battery was silent, while other frames went on"
        yield f"From {time_text(gap.start_us)}, for {time_text(gap.end_us - gap.start_us)}, {cause}."


def _session_lines(battery: BatteryResult) -> list[str]:
    follower = battery.decoding.follower
    if follower is None:
        return []
    entries = []
    for session in follower.sessions:
        phases = [phase.name for phase in session.phases]
        if battery.decoding.recording.has_times:
            phases = [f"{phase.name} at {time_text(phase.start_us)}" for phase in session.phases]
        entries.append(f"{', '.join(phases).capitalize()}. The end: {session.end_reason}.")
    return _shortened(entries, follower.session_count)


def notes(battery: BatteryResult) -> Iterator[str]:
    """Yield what the user must know to read the results correctly."""
    decoding = battery.decoding
    checking = battery.checking
    if decoding.dut_messages:
        yield f"The DUT reports its own current in {', '.join(decoding.dut_messages)}. That current is asked_a."
    has_disputed_sign = "current_sign" in (decoding.match.fit.candidate.spec.protocol.profile.parameters or {})
    rests_on_assumed_sign = battery.findings and not battery.sign.sign and not decoding.dut_messages
    if battery.sign.sign < 0:
        yield (
            f"The battery's current has the opposite sign to the protocol's, because {battery.sign.evidence}. "
            "The rules and the chart reverse the sign. The ranges and the CSV file do not."
        )
    elif battery.sign.suspicion:
        yield f"The sign of the current may be the opposite of the protocol's, because {battery.sign.suspicion}."
    elif rests_on_assumed_sign and has_disputed_sign:
        yield "Makers disagree on the sign of this current, and the log does not show it. See parameters.current_sign."
    elif rests_on_assumed_sign:
        yield "The log does not show the sign of the current. As the protocol says, a positive current_a is a charge."
    if decoding.has_own_soc_scale:
        yield "The state of charge is left out, because the vehicle does not give it in percent (see SocReference)."
    unavailable = sorted(name for name in decoding.readings.unavailable if "[" not in name)
    if unavailable:
        yield f'Values that mean "not available" are left out of: {", ".join(unavailable)}.'
    impossible = sorted(name for name in decoding.readings.impossible if "[" not in name)
    if impossible:
        yield f"Values that no battery can have are left out of: {', '.join(impossible)}."
    for name in sorted(decoding.readings.disputed):
        messages = " and ".join(carrier.message for carrier in decoding.decoder.carriers[name])
        yield f"The battery's signals in {messages} disagree about {name}. The flag counts as set while they do."
    current = decoding.dut_readings.current_range or decoding.readings.ranges.get("current_a")
    if current and max(current.highest, -current.lowest) <= battery.dut.tolerance_a:
        yield f"The current never exceeds {battery.dut.tolerance_a:g} A, so the log says little about the DUT."
    if checking.unreported_us:
        yield f"The current is unknown for {time_text(checking.unreported_us)}, in which no rule is checked."
    if checking.transient_count:
        yield f"Overshoots of less than {transient_s(battery.dut):g} s are no violation: {checking.transient_count}."


def describe_rules(battery: BatteryResult, max_findings: int | None = None) -> list[str]:
    lines = []
    for rule in sorted(battery.rules, key=lambda rule: (bool(rule.findings), rule.verdict != Verdict.SKIPPED)):
        line = f"{_VERDICT_WORDS[rule.verdict]:<11}  {rule.name}"
        if rule.reason:
            line += f": {rule.reason}"
        lines.append(line)
        lines += [f"    {text}" for text in describe_findings(battery, rule, max_findings)]
    settings = ", ".join(f"{key}: {getattr(battery.dut, key):g}" for key in TOLERANCE_KEYS)
    return [f"The tolerances are `device: {{{settings}}}`. --config can change them.", *lines]


def describe_findings(battery: BatteryResult, rule: RuleResult, max_findings: int | None = None) -> list[str]:
    lines = [finding.describe(battery.dut) for finding in rule.findings[:max_findings]]
    if len(lines) < len(rule.findings):
        lines.append(f"There are {len(rule.findings) - len(lines)} more, which --json and --report list.")
    if rule.findings and (unlisted_count := battery.checking.unlisted_counts[rule.findings[0].kind]):
        lines.append(f"Another {unlisted_count} are only counted.")
    if any(finding.is_tolerated for finding in rule.findings):
        lines.append(
            f"The DUT has {battery.dut.react_s:g} s to react (device.react_s). A shorter excess is only a warning, "
            "although the DUT did not come within the limit."
        )
    return lines


def _shortened(entries: list[str], total: int) -> list[str]:
    shown = entries[:_MAX_CONSOLE_ENTRIES]
    if total > len(shown):
        shown.append(f"There are {total - len(shown)} more.")
    return shown


def _columns(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]

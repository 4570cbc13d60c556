"""This module formats the results of an analysis as JSON. docs/analyze.md lists the keys."""

import json
from typing import Any

from bmsnode.protocols.address import format_id
from bmsnode.ticks import MS_US, SECOND_US
from bmsnode.tools.analyze import summary
from bmsnode.tools.analyze.analysis import Analysis
from bmsnode.tools.analyze.checking import Finding
from bmsnode.tools.analyze.outcome import BatteryResult
from bmsnode.tools.analyze.tolerances import TOLERANCE_KEYS


def as_json(analysis: Analysis) -> str:
    recording = analysis.recording
    violations = []
    warnings = []
    excesses = []
    for index, battery in enumerate(analysis.batteries):
        for finding in battery.findings:
            entry = {"battery": index, **_finding(finding, battery)}
            if finding.is_advisory:
                warnings.append(entry)
            else:
                violations.append(entry)
        excesses += [{"battery": index, **_finding(excess, battery)} for excess in battery.excesses]
    unknown_ids = summary.unknown_addresses(analysis)
    report = {
        "protocol": analysis.batteries[0].decoding.match.fit.candidate.protocol,
        "verdict": analysis.verdict.value,
        "violations": violations,
        "warnings": warnings,
        "excesses": excesses,
        "frames": recording.frame_count,
        "first_timestamp_s": recording.first_timestamp_s,
        "duration_s": recording.duration_us / SECOND_US,
        "clock_jumps_s": [time_us / SECOND_US for time_us in recording.clock_jumps_us],
        "unknown_ids": {channel: list(map(format_id, addresses)) for channel, addresses in unknown_ids.items()},
        "batteries": [_battery(battery) for battery in analysis.batteries],
    }
    return json.dumps(report, indent=2)


def _finding(finding: Finding, battery: BatteryResult) -> dict[str, Any]:
    violation = finding.violation
    return {
        "rule": finding.rule,
        "direction": violation.direction.value,
        "start_s": finding.start_us / SECOND_US,
        "duration_s": finding.duration_us / SECOND_US,
        "peak_a": violation.peak_a,
        "limit_a": violation.restriction.cap_a,
        "allowed_a": round(violation.allowed_a, 3),
        "peak_v": finding.furthest_v,
        "limit_v": finding.limit_v,
        "text": finding.describe(battery.dut),
    }


def _battery(battery: BatteryResult) -> dict[str, Any]:
    decoding = battery.decoding
    match = decoding.match
    has_times = decoding.recording.has_times

    def seconds(time_us: int | None) -> float | None:
        if time_us is None or not has_times:
            return None
        return time_us / SECOND_US

    sessions = []
    if decoding.follower:
        for session in decoding.follower.sessions:
            phases = [{"name": phase.name, "start_s": seconds(phase.start_us)} for phase in session.phases]
            sessions.append({"phases": phases, "end_s": seconds(session.last_frame_us), "end": session.end_reason})
    return {
        "protocol": match.fit.candidate.protocol,
        "address": summary.address_settings(battery),
        "channel": match.fit.trace.channel,
        "evidence": match.evidence,
        "also_fits": [rival.candidate.protocol for rival in match.rivals],
        "tolerances": {key: getattr(battery.dut, key) for key in TOLERANCE_KEYS},
        "rules": [{"name": rule.name, "verdict": rule.verdict.value, "reason": rule.reason} for rule in battery.rules],
        "ranges": {name: [each.lowest, each.highest] for name, each in summary.reading_ranges(battery).items()},
        "alarms": [
            {"name": alarm.name, "set_s": seconds(alarm.set_us), "cleared_s": seconds(alarm.cleared_us)}
            for alarm in decoding.readings.alarms
        ],
        "messages": [
            {
                "id": format_id(row.address),
                "name": row.name,
                "frames": row.statistics.count,
                "period_ms": row.statistics.period_us / MS_US or None,
                "longest_gap_s": seconds(row.statistics.longest_gap_us),
            }
            for row in summary.message_rows(battery)
        ],
        "gaps": [
            {"start_s": seconds(gap.start_us), "end_s": seconds(gap.end_us), "battery_only": gap.others_went_on}
            for gap in decoding.gaps
        ],
        "sessions": sessions,
        "notes": list(summary.notes(battery)),
    }

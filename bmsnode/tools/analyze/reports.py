"""This module formats an analysis as the HTML page and the JUnit file that `bmsnode test` also writes."""

from collections.abc import Iterator
from html import escape

from bmsnode.events import Event
from bmsnode.scenario.verdict import Verdict
from bmsnode.testrunner.chart import EventMark, current_chart, voltage_chart
from bmsnode.testrunner.html_report import listing, page_around
from bmsnode.testrunner.junit import junit_of_results
from bmsnode.testrunner.result import TestResult
from bmsnode.ticks import SECOND_US
from bmsnode.tools.analyze import summary
from bmsnode.tools.analyze.analysis import Analysis
from bmsnode.tools.analyze.outcome import BatteryResult

_MAX_EVENTS = 99  # A circle in a chart holds two digits.


def as_junit(analysis: Analysis) -> str:
    """Return a report with a test case for each rule of each battery."""
    results = []
    for battery in analysis.batteries:
        name = summary.battery_name(battery, analysis)
        for rule in battery.rules:
            reason = rule.reason or "\n".join(summary.describe_findings(battery, rule))
            results.append(TestResult(f"{name}/{rule.name}", verdict=rule.verdict, reason=reason))
    # A CI system takes a report with only skipped test cases for a pass.
    if all(result.verdict == Verdict.SKIPPED for result in results):
        results.append(TestResult("any rule", verdict=Verdict.UNDECIDED, reason="no rule could be checked"))
    return junit_of_results(results, strict=False, suite_name="bmsnode analyze")


def as_html(analysis: Analysis, invocation: str) -> str:
    body = list(listing("The log", [*summary.describe_recording(analysis), *analysis.recording.warnings]))
    for battery in analysis.batteries:
        body += listing("The battery", summary.describe_protocol(battery, analysis))
        rules = escape("\n".join(summary.describe_rules(battery)))
        body.append(f'<h2>Rules</h2><pre class="reason {battery.verdict.value}">{rules}</pre>')
        if battery.checking.chart.buckets and analysis.recording.has_times:
            body += _charts(battery)
        for title, lines in summary.listings(battery):
            body += listing(title, lines)
    return page_around(body, "analyze", summary.headline(analysis), analysis.verdict, invocation)


def _charts(battery: BatteryResult) -> Iterator[str]:
    decoding = battery.decoding
    events = [
        Event(finding.start_us, "fault", f"the DUT breaks the rule: {finding.rule}") for finding in battery.findings
    ]
    events += [Event(alarm.set_us, "fault", alarm.name) for alarm in decoding.readings.alarms]
    if decoding.follower:
        phases = [phase for session in decoding.follower.sessions for phase in session.phases]
        events += [Event(phase.start_us, "state", phase.name) for phase in phases]
    events = sorted(events[:_MAX_EVENTS])
    marks = [EventMark(event.time_us / SECOND_US, number) for number, event in enumerate(events, start=1)]

    yield "<h2>Current <small>(positive charges; the circles are events)</small></h2>"
    yield current_chart(battery.checking.chart, marks, has_rules=True, shows_flowing=False)
    if battery.checking.working_v:
        yield "<h2>Voltage</h2>"
        yield voltage_chart(battery.checking.chart, marks)
    yield from listing("Events", [f"{number:>3}{event}" for number, event in enumerate(events, start=1)])

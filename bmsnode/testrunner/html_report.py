"""Formats the results of `bmsnode test` as one HTML page, which has no script and loads no other file."""

from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

from bmsnode import __version__
from bmsnode.events import Event
from bmsnode.scenario.verdict import Verdict
from bmsnode.testrunner import measured_times
from bmsnode.testrunner.chart import EventMark, current_chart, voltage_chart
from bmsnode.testrunner.early_stop import EarlyStop
from bmsnode.testrunner.result import Coverage, TestResult, all_passed, tally, untested_outputs
from bmsnode.ticks import SECOND_US

_MARKED_EVENT_KINDS = ("input", "command", "fault", "cleared")  # The charts mark the events of these kinds.


class _NumberedEvent(NamedTuple):
    """An event, with the number that links its line in the list to its mark in a chart."""

    node: str
    event: Event
    number: int | None  # An event that the charts do not mark has no number.


def page(results: Sequence[TestResult], invocation: str, early_stop: EarlyStop | None, *, strict: bool) -> str:
    """Return the whole page. `invocation` is the command line of the run."""
    lines = []
    if early_stop:
        lines.append(f'<pre class="reason failed">{escape(str(early_stop))}</pre>')
    for result in sorted(results, key=_urgency):
        lines += _section(result)
    lines += _table_of_times(results)
    lines += listing("Not tested", untested_outputs(results))
    return page_around(lines, "test", tally(results), _overall_verdict(results, strict=strict), invocation)


def page_around(body: Sequence[str], command: str, headline: str, verdict: Verdict, invocation: str) -> str:
    """Return the page of a command's report. `body` is HTML, and the headline gets the colour of the verdict."""
    style = Path(__file__).with_name("report.css").read_text(encoding="utf-8")
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">",
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>bmsnode {command}: {escape(headline)}</title><style>{style}</style></head><body>",
        f'<header><h1 class="{verdict.value}">{escape(headline)}</h1>',
        f"<p><code>{_command_line(invocation)}</code> · bmsnode {__version__}</p></header>",
        *body,
        "</body></html>\n",
    ]
    return "\n".join(lines)


def _command_line(invocation: str) -> str:
    """Return the HTML of a command line. Each word is an element, so that no line ends at a hyphen inside a flag."""
    return " ".join(f"<span>{escape(word)}</span>" for word in invocation.split(" "))


def _overall_verdict(results: Sequence[TestResult], *, strict: bool) -> Verdict:
    """Return the verdict whose colour the headline gets."""
    if all_passed(results, strict=True):
        return Verdict.PASSED
    if all_passed(results, strict=strict):
        return Verdict.WARNING
    return Verdict.FAILED


def _urgency(result: TestResult) -> int:
    """Return the sort key that puts failed and undecided test cases first, and test cases with a warning second."""
    if not result.needs_attention:
        return 2
    if result.verdict == Verdict.WARNING:
        return 1
    return 0


def _section(result: TestResult) -> Iterator[str]:
    """Yield the HTML of one test case. The section is folded unless the result needs attention."""
    verdict = result.verdict.value
    opening_tag = "<details open>" if result.needs_attention else "<details>"
    subtitle = result.description
    if result.verdict == Verdict.SKIPPED:
        subtitle = result.explanation
    yield f'{opening_tag}<summary><b class="{verdict}">{verdict.capitalize()}</b>'
    note = ""
    if result.coverage != Coverage.DUT:
        note = f"<em>Note: {result.coverage.value}.</em>"
    yield f"<b>{escape(result.name)}</b><span>{escape(subtitle)}{note}</span></summary>"

    # The page lists the events below, so they are cut from the reason.
    reason, _, _ = result.explanation.partition("\n  last events:")
    yield f'<pre class="reason {verdict}">{escape(reason)}</pre>'

    events = _number_events(result)
    name_the_nodes = len({entry.node for entry in events}) > 1
    if result.output_coverage:
        # The battery's values are overridden, and the DUT controls no current, so a chart would show nothing.
        yield from _table_of_values(result)
        events = [entry._replace(number=None) for entry in events]
    else:
        yield from _charts(result, events, name_the_nodes=name_the_nodes)
    yield from listing("Events", [_event_line(entry, name_the_node=name_the_nodes) for entry in events])
    yield from listing("What the battery last sent", result.frames)
    yield from listing("The program's output", result.output_lines)
    yield "</details>"


def _number_events(result: TestResult) -> list[_NumberedEvent]:
    events = []
    next_number = 1
    for node, event in result.events:
        if event.kind in _MARKED_EVENT_KINDS:
            events.append(_NumberedEvent(node, event, next_number))
            next_number += 1
        else:
            events.append(_NumberedEvent(node, event, number=None))
    return events


def _charts(result: TestResult, events: Sequence[_NumberedEvent], *, name_the_nodes: bool) -> Iterator[str]:
    """Yield a chart of the currents and a chart of the voltages for each recorded node."""
    for node, samples in result.samples.items():
        subtitle = ""
        if name_the_nodes:
            subtitle += f" of {escape(node)}"
        if result.speed != 1:
            subtitle += f", at {result.speed:g} times real time"
        marks = []
        for entry in events:
            if entry.node == node and entry.number is not None:
                marks.append(EventMark(entry.event.time_us / SECOND_US, entry.number))
        yield f"<h2>Current{subtitle} <small>(positive charges; the circles are events)</small></h2>"
        yield current_chart(samples, marks, has_rules=result.has_rules)
        yield f"<h2>Voltage{subtitle}</h2>"
        yield voltage_chart(samples, marks)


def _table_of_values(result: TestResult) -> Iterator[str]:
    """Yield the table of sent against shown values, in which the wrong values come first."""
    rows = [row for findings in result.output_coverage for row in findings.values]
    if not rows:
        return
    yield '<h2>Sent and shown values</h2><div class="values"><table>'
    yield "<tr><th>Output</th><th>time</th><th>sent</th><th>shown</th><th></th></tr>"
    for row in sorted(rows, key=lambda row: row.agrees):
        cells = (row.name, f"{row.time_s:.1f} s", row.sent, row.shown)
        cells_html = "".join(f"<td>{escape(cell)}</td>" for cell in cells)
        if row.agrees:
            yield f'<tr>{cells_html}<td class="passed">agrees</td></tr>'
        else:
            yield f'<tr class="failed">{cells_html}<td>wrong</td></tr>'
    yield "</table></div>"


def _table_of_times(results: Sequence[TestResult]) -> Iterator[str]:
    """Yield the table of the DUT's measured times, unless nothing was measured."""
    rows = measured_times.rows(results)
    if not rows:
        return
    yield f"<table><caption>{measured_times.caveat(results)}</caption><tr>"
    yield from (f"<th>{escape(heading)}</th>" for heading in measured_times.HEADINGS)
    for row in rows:
        yield "</tr><tr>"
        yield from (f"<td>{escape(cell)}</td>" for cell in row)
    yield "</tr></table>"


def _event_line(entry: _NumberedEvent, *, name_the_node: bool) -> str:
    event = entry.event
    if name_the_node:
        event = event._replace(text=f"{entry.node}: {event.text}")
    return f"{entry.number or '':>3}{event}"


def listing(title: str, lines: Sequence[str]) -> Iterator[str]:
    """Yield a heading with preformatted text, unless there is no text."""
    # Each line is an element, so that the style sheet can indent the rest of a line that wraps.
    text = "".join(f"<span>{escape(line)}\n</span>" for line in lines)
    if text:
        yield f"<h2>{title}</h2><pre>{text}</pre>"

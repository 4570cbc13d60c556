"""The HTML report of `bmsnode test`: one file, with no script, that loads nothing."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path

from bmsnode import __version__
from bmsnode.testrunner.chart import chart
from bmsnode.testrunner.result import TestResult, Verdict, all_passed, tally
from bmsnode.ticks import SECOND_US

_MARKED = ("input", "command", "fault", "cleared")
_LEGEND = (
    '<p class="legend"><i class="allowed"></i>allowed by the battery<i class="asked"></i>asked by the device'
    '<i class="flowing"></i>flowing. Positive charges; the numbers are those of the events.</p>'
)


def page(results: Sequence[TestResult], invocation: str) -> str:
    style = Path(__file__).with_name("report.css").read_text(encoding="utf-8")
    worst_first = sorted(results, key=lambda result: result.status not in (Verdict.FAILED, Verdict.UNDECIDED))
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">",
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>bmsnode test: {tally(results)}</title><style>{style}</style></head><body>",
        f'<header><h1 class="{"passed" if all_passed(results) else "failed"}">{tally(results)}</h1>',
        f"<p><code>{escape(invocation)}</code> · bmsnode {__version__}</p></header>",
        *(part for result in worst_first for part in _section(result)),
        "</body></html>\n",
    ]
    return "\n".join(lines)


def _section(result: TestResult) -> Iterator[str]:
    status, wrong = result.status.value, result.status in (Verdict.FAILED, Verdict.UNDECIDED)
    about = result.explanation if result.status == Verdict.SKIPPED else result.description
    yield f'<details{" open" if wrong else ""}><summary><b class="{status}">{status.capitalize()}</b>'
    yield f"<b>{escape(result.name)}</b><span>{escape(about)}</span></summary>"
    # The events have a place of their own below.
    reason = result.explanation.partition("\n  last events:")[0]
    yield f'<pre class="reason {status}">{escape(reason)}</pre>'
    marked = [event for _, event in result.events if event.kind in _MARKED]
    numbers = {id(event): number for number, event in enumerate(marked, 1)}
    several = len({name for name, _ in result.events}) > 1
    for node, currents in result.currents.items():
        own = [event for name, event in result.events if name == node and event.kind in _MARKED]
        speed = f", at {result.speed:g} times real time" if result.speed != 1 else ""
        yield f"<h2>Current{f' of {escape(node)}' if several else ''}{speed}</h2>"
        yield chart(currents, ((e.time_us / SECOND_US, numbers[id(e)]) for e in own), result.status == Verdict.FAILED)
        yield _LEGEND
    yield from _listing(
        "Events",
        (
            f"{numbers.get(id(e), ''):>3}{e._replace(text=f'{name}: {e.text}') if several else e}"
            for name, e in result.events
        ),
    )
    yield from _listing("What the battery last sent", result.frames)
    yield from _listing("The program's output", result.output_lines)
    yield "</details>"


def _listing(title: str, lines: Iterable[str]) -> Iterator[str]:
    if text := "\n".join(lines):
        yield f"<h2>{title}</h2><pre>{escape(text)}</pre>"

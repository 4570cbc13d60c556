"""`analyze` prints a summary, and writes the readings and the reports."""

import csv
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.tools.analyze.logs import during, pylontech, write_log


def test_the_summary_names_the_protocol_the_tolerances_and_the_violation(cli):
    result = cli("analyze", write_log([*pylontech(ccl=during(30, 90, 5, 50)), (120, "7AB#00")]))
    assert result.exit_code == 1
    for text in (
        "721 frames in 120.0 s. Times count from the first frame, at 2023-11-14 22:13:20 UTC.",
        "Unknown IDs: 7AB",
        "Protocol: pylontech",
        "351  Limits        120 x  every 1000 ms  longest gap 1.0 s",
        "charge_limit_a     5 to 50",
        "react_s: 15, lost_s: 65, tolerance_a: 2, tolerance_percent: 5, tolerance_v: 0.8",
        "From 30.0 s, for 59.0 s, the DUT delivered up to 20 A.",
        "failed: of 9 rules, 7 held, 1 broken, 1 not checked",
    ):
        assert text in result.stdout


def test_the_csv_file_has_the_readings_and_leaves_missing_values_empty(cli):
    cli("analyze", write_log(pylontech(3, current=during(1, 2, 3276.7, -12.5))), "--csv", "out.csv")
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert [(row["time_s"], row["current_a"], row["charge_enabled"]) for row in rows] == [
        ("0.005", "-12.5", "1"),
        ("1.005", "", "1"),
        ("2.005", "-12.5", "1"),
    ]


@pytest.mark.parametrize(
    ("frames", "totals"),
    [
        (pylontech(ccl=5), {"failures": "1", "errors": "0", "skipped": "1"}),
        ([(0, text) for _, text in pylontech(2)], {"failures": "0", "errors": "1", "skipped": "9"}),
    ],
)
def test_the_junit_file_agrees_with_the_exit_code(cli, frames, totals):
    assert cli("analyze", write_log(frames), "--junit", "out.xml", "--report", "out.html").exit_code == 1
    assert totals.items() <= ElementTree.parse("out.xml").find("testsuite").attrib.items()


def test_the_report_has_both_charts_and_keeps_a_name_as_text(cli):
    frames = pylontech(3000, ccl=during(30, 90, 5, 50)) + pylontech(60, start_s=4000)
    cli("analyze", write_log(frames, name="<b>.log"), "--report", "out.html")
    page = Path("out.html").read_text()
    assert page.count('<svg class="chart"') == 2 and '<rect class="gap"' in page
    assert "</i>the DUT's current" in page and "</i>flowing" not in page
    assert "&lt;b&gt;.log" in page and "<b>.log" not in page
    assert len(page) < 50_000


def test_an_output_may_not_overwrite_the_log(cli):
    log = write_log(pylontech(2))
    result = cli("analyze", log, "--csv", log)
    assert result.exit_code == 2 and "already reads or writes" in result.stderr
    assert Path(log).read_text().startswith("(1700000000")


def test_an_unreadable_log_leaves_no_earlier_report(cli, write):
    cli("analyze", write_log(pylontech(2)), "--junit", "out.xml")
    assert cli("analyze", write("bad.log", "hello\n"), "--junit", "out.xml").exit_code == 2
    assert not Path("out.xml").exists()

"""Formats results as JUnit XML, which CI systems read."""

import re
from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from pathlib import PurePath
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from bmsnode.scenario.results import ExpectationResult, Outcome
from bmsnode.scenario.verdict import Verdict
from bmsnode.testrunner.result import Coverage, TestResult

# A test case that has not passed contains an element with this tag.
_TAG_OF_VERDICT = {Verdict.FAILED: "failure", Verdict.UNDECIDED: "error", Verdict.SKIPPED: "skipped"}
# Each of these attributes of a test suite counts the elements at a path.
_PATH_OF_TOTAL = {"tests": "testcase", "errors": "*/error", "failures": "*/failure", "skipped": "*/skipped"}
_ILLEGAL_IN_XML = re.compile("[^\t\n\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_REPLACEMENT_CHARACTER = "\ufffd"


def junit_of_expectations(name: str, results: Sequence[ExpectationResult], real_s: float) -> str:
    """Return the report of `simulate`, which has a test suite for each node and a test case for each expectation."""
    elapsed = f"{real_s:.3f}"  # The nodes run at the same time, so each suite takes the whole time.
    report = Element("testsuites", time=elapsed)
    for node, node_results in groupby(results, attrgetter("node")):
        suite = SubElement(report, "testsuite", name=name, time=elapsed)
        for result in node_results:
            file_and_line = PurePath(result.where).name  # A test's name must be the same on every machine.
            case = SubElement(suite, "testcase", classname=f"{name}.{node}", name=f"{file_and_line}: {result.text}")
            if result.outcome == Outcome.NOT_REACHED:
                SubElement(case, "skipped", message="the run ended before this was decided")
            elif result.outcome == Outcome.FAILED:
                _add_reason(case, "failure", result.failure)
            elif result.outcome == Outcome.WARNED:
                SubElement(case, "system-out").text = f"warning: {result.failure}"
    if not results:
        SubElement(report, "testsuite", name=name, time=elapsed)
    return _to_xml(report)


def junit_of_results(results: Sequence[TestResult], *, strict: bool, suite_name: str = "bmsnode test") -> str:
    """Return the report of `test`, which has one test suite with a test case for each scenario.

    JUnit has no warnings. So a test case with a warning passes, unless the run is `strict`.
    """
    elapsed = f"{sum(result.real_s for result in results):.3f}"
    report = Element("testsuites", time=elapsed)
    suite = SubElement(report, "testsuite", name=suite_name, time=elapsed)
    for result in results:
        folder, _, _ = result.name.rpartition("/")
        case = SubElement(
            suite, "testcase", classname=folder or "bmsnode", name=result.name, time=f"{result.real_s:.3f}"
        )
        output_lines = []
        if result.coverage != Coverage.DUT:
            output_lines.append(result.coverage.value)
        if result.verdict in _TAG_OF_VERDICT:
            _add_reason(case, _TAG_OF_VERDICT[result.verdict], result.explanation)
        elif result.verdict == Verdict.WARNING and strict:
            _add_reason(case, "failure", result.explanation)
        elif result.verdict == Verdict.WARNING:
            output_lines.append(f"warning: {result.explanation}")
        output_lines += result.output_lines
        if output_lines:
            SubElement(case, "system-out").text = "\n".join(output_lines)
    return _to_xml(report)


def _add_reason(case: Element, tag: str, reason: str) -> None:
    """Add the element that says why a test case has not passed. The reason's first line is the element's message."""
    first_line, _, _ = reason.partition("\n")
    element = SubElement(case, tag, message=first_line)
    element.text = reason


def _to_xml(report: Element) -> str:
    """Add the totals to each test suite, and return the text of the report."""
    for suite in report:
        for attribute, path in _PATH_OF_TOTAL.items():
            suite.set(attribute, str(len(suite.findall(path))))
    indent(report)
    # ElementTree lets control characters through, and a single one would make the whole report unreadable.
    body = _ILLEGAL_IN_XML.sub(_REPLACEMENT_CHARACTER, tostring(report, "unicode"))
    return f'<?xml version="1.0" encoding="utf-8"?>\n{body}\n'

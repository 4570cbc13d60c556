"""JUnit reports."""

import re
from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from pathlib import PurePath
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from bmsnode.scenario.results import ExpectationResult, Outcome
from bmsnode.testrunner.result import TestResult, Verdict

_TAGS = {Verdict.FAILED: "failure", Verdict.UNDECIDED: "error", Verdict.SKIPPED: "skipped"}
_NOT_XML = re.compile("[^\t\n\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def junit(name: str, verdicts: Sequence[ExpectationResult], real_s: float) -> str:
    """A test case for each expectation of each node."""
    elapsed = f"{real_s:.3f}"  # the nodes run side by side, so each takes the whole time
    report = Element("testsuites", time=elapsed)
    for node, of_node in groupby(verdicts, attrgetter("node")):
        suite = SubElement(report, "testsuite", name=name, time=elapsed)
        for verdict in of_node:
            file_and_line = PurePath(verdict.where).name  # a test's name must be the same on every machine
            case = SubElement(suite, "testcase", classname=f"{name}.{node}", name=f"{file_and_line}: {verdict.text}")
            if verdict.outcome == Outcome.NOT_REACHED:
                SubElement(case, "skipped", message="the run ended before this was decided")
            elif verdict.outcome == Outcome.FAILED:
                SubElement(case, "failure", message=verdict.failure.partition("\n")[0]).text = verdict.failure
    if not verdicts:
        SubElement(report, "testsuite", name=name, time=elapsed)
    return _text(report)


def junit_of_results(results: Sequence[TestResult]) -> str:
    """A test case for each scenario."""
    elapsed = f"{sum(result.real_s for result in results):.3f}"
    report = Element("testsuites", time=elapsed)
    suite = SubElement(report, "testsuite", name="bmsnode test", time=elapsed)
    for result in results:
        folder = result.name.rpartition("/")[0] or "bmsnode"
        case = SubElement(suite, "testcase", classname=folder, name=result.name, time=f"{result.real_s:.3f}")
        if tag := _TAGS.get(result.status):
            SubElement(case, tag, message=result.explanation.partition("\n")[0]).text = result.explanation
        if result.output:
            SubElement(case, "system-out").text = "\n".join(result.output_lines)
    return _text(report)


def _text(report: Element) -> str:
    for suite in report:
        for total, path in {
            "tests": "testcase",
            "errors": "*/error",
            "failures": "*/failure",
            "skipped": "*/skipped",
        }.items():
            suite.set(total, str(len(suite.findall(path))))
    indent(report)
    return '<?xml version="1.0" encoding="utf-8"?>\n' + _NOT_XML.sub("\ufffd", tostring(report, "unicode")) + "\n"

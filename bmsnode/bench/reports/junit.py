"""JUnit reports."""

import re
from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from bmsnode.bench.scenario.verdicts import Outcome, Verdict

_NOT_XML = re.compile("[^\t\n\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def junit(name: str, verdicts: Sequence[Verdict]) -> str:
    """A test case for each expectation of each node."""
    report = Element("testsuites")
    for node, of_node in groupby(verdicts, attrgetter("node")):
        suite = SubElement(report, "testsuite", name=name)
        for verdict in of_node:
            case = SubElement(suite, "testcase", classname=f"{name}.{node}", name=f"{verdict.where}: {verdict.text}")
            if verdict.outcome == Outcome.NOT_REACHED:
                SubElement(case, "skipped", message="the run ended before this was decided")
            elif verdict.outcome == Outcome.FAILED:
                SubElement(case, "failure", message=verdict.failure.partition("\n")[0]).text = verdict.failure
    if not verdicts:
        SubElement(report, "testsuite", name=name)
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

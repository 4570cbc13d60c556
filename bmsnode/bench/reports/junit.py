"""A JUnit report: a test case for each expectation of each node."""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from bmsnode.bench.scenario.rig import Rig
from bmsnode.bench.scenario.steps import Expect

_NOT_XML = re.compile("[^\t\n\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def junit(name: str, rigs: Sequence[Rig], expectations: Sequence[Expect]) -> str:
    report = Element("testsuites")
    for rig in rigs:
        suite = SubElement(report, "testsuite", name=name, tests=str(len(expectations)), errors="0")
        for step in expectations:
            title = f"{step.place.where}: {step.expression.text}"
            case = SubElement(suite, "testcase", classname=f"{name}.{rig.node.name}", name=title)
            if step not in rig.verdicts:
                SubElement(case, "skipped", message="the run ended before this was decided")
            elif failure := rig.verdicts[step]:
                SubElement(case, "failure", message=failure.partition("\n")[0]).text = failure
        suite.set("failures", str(len(suite.findall("*/failure"))))
        suite.set("skipped", str(len(suite.findall("*/skipped"))))
    indent(report)
    return '<?xml version="1.0" encoding="utf-8"?>\n' + _NOT_XML.sub("\ufffd", tostring(report, "unicode")) + "\n"

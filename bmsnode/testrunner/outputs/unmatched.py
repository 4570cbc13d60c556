"""Finds the outputs that never match. They are a mistake in the configuration, and no failure of the DUT."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from bmsnode.scenario.verdict import Decision, Observations, Verdict
from bmsnode.sim import output_names
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node
from bmsnode.testrunner.outputs.reader import HEADER, PRINTED, OutputReader, source_of
from bmsnode.ticks import to_us


class _Wording(NamedTuple):
    heading: str
    if_nothing: str
    texts_shown: int = 8


_WORDING = {
    PRINTED: _Wording("The DUT last printed:", "The DUT has printed no whole line."),
    HEADER: _Wording(
        "The DUT gave these names to bmsnode_output:",
        "An output without a source needs the C header's bmsnode_output, and --virtual-time. No call of it has come.",
        texts_shown=40,
    ),
    "mqtt": _Wording(
        "The DUT last published:",
        "Nothing was published. Give the DUT the broker's port as {mqtt_port}, or set device.mqtt.port to its port.",
        texts_shown=40,
    ),
    "http": _Wording("The last responses were:", "No request has succeeded."),
    "command": _Wording("The commands last printed:", "No command has succeeded."),
}


class UnmatchedOutput(NamedTuple):
    """An entry of `device.outputs` that has given no value."""

    explanation: str
    seen: tuple[str, ...]  # These lines show what has come from the entry's kind of source.


@dataclass(frozen=True)
class OutputFindings:
    """What one attempt has shown of the entries of `device.outputs`, by their names."""

    matched: set[str] = field(default_factory=set)
    unmatched: dict[str, UnmatchedOutput] = field(default_factory=dict)


def examine_outputs(
    network: Network, reader: OutputReader, observations: Observations, decision: Decision
) -> OutputFindings:
    """Return the entries that have matched, and the entries that should have matched but have not."""
    findings = OutputFindings()
    # A program that has crashed has a better reason for its silence, and that failure must stand.
    dut_broke_down = observations.dut_exit or observations.dut_failure or observations.dut_illegal_frame
    can_be_judged = observations.dut_joined and not dut_broke_down and not decision.host_overloaded
    for node in network.nodes:
        for name, output in node.outputs.by_name.items():
            if output.has_matched:
                findings.matched.add(output.entry)
            elif can_be_judged and _is_expected(node, name) and _had_its_chance(node, name, decision):
                findings.unmatched.setdefault(output.entry, _describe(node, name, reader))
    return findings


def advice(unmatched: dict[str, UnmatchedOutput]) -> Iterator[str]:
    """Yield the lines that help the user to correct the entries."""
    for output in unmatched.values():
        yield output.explanation
    for seen in dict.fromkeys(output.seen for output in unmatched.values()):
        yield from seen
    yield "Correct these entries of device.outputs, or remove them. If the DUT is only slow, raise device.start_s."


def _is_expected(node: Node, name: str) -> bool:
    """Return whether a DUT that works would have shown the output."""
    output = node.outputs.by_name[name]
    if output.entry not in node.config.device.outputs and not node.input_rules:
        return False
    if output_names.is_alarm(name):
        return bool(output.problem)
    if output_names.is_free(name) or name == output_names.ONLINE:
        return True
    # A DUT may leave out a reading that the battery sends as "not available".
    return name in node.sent.carriers and node.sent.latest(name, node.now_us) is not None


def _had_its_chance(node: Node, name: str, decision: Decision) -> bool:
    """Return whether the test case was long enough for the output to appear, or has not passed for want of it."""
    if node.now_us >= to_us(node.config.device.start_s):
        return True
    if decision.verdict in (Verdict.PASSED, Verdict.SKIPPED):
        return False
    sets_an_input = any(name in rule.output_names for rule in node.input_rules)
    headline, _, _ = decision.reason.partition("\n")
    return sets_an_input or re.search(rf"\b{re.escape(name)}(?!\w)", headline) is not None


def _describe(node: Node, name: str, reader: OutputReader) -> UnmatchedOutput:
    output = node.outputs.by_name[name]
    keys = output.keys
    problem = output.problem
    if not problem and keys.source:
        problem = f"nothing has matched `{keys.source}: {getattr(keys, keys.source)}`"
        if keys.json_path or keys.match or keys.where:
            problem += " and its other keys"

    kind = source_of(node, name).kind
    wording = _WORDING[kind]
    texts = reader.seen(kind)[-wording.texts_shown :]
    seen = [wording.if_nothing]
    if texts:
        seen = [wording.heading, *(f"  {text}" for text in texts)]
    return UnmatchedOutput(f"{output.entry}: {problem or 'it has no source'}", tuple(seen))

"""This module runs the steps of an analysis for each battery in a log."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bmsnode.errors import InputError
from bmsnode.files.document import Document
from bmsnode.scenario.verdict import Verdict
from bmsnode.sim.loader import check_shape, document
from bmsnode.tools.analyze.decoding import Decoding
from bmsnode.tools.analyze.outcome import BatteryResult, check_battery, worst_of
from bmsnode.tools.analyze.recognition import Match, list_ids, recognise
from bmsnode.tools.analyze.recording import RecordedLog

# Two protocols agree only if they decode these readings alike.
_MAIN_READINGS = ("voltage_v", "current_a", "charge_limit_a", "discharge_limit_a", "charge_limit_v")


@dataclass
class Analysis:
    recording: RecordedLog
    batteries: list[BatteryResult] = field(default_factory=list)

    @property
    def verdict(self) -> Verdict:
        """The verdict of the whole log. It is UNDECIDED if no rule could be checked."""
        verdict = worst_of([battery.verdict for battery in self.batteries])
        if verdict == Verdict.SKIPPED:
            return Verdict.UNDECIDED
        return verdict


def analyze(
    log: Path, config_path: Path | None, flags: Mapping[str, Any], csv_path: Path | None, *, draws_charts: bool
) -> Analysis:
    """Analyze a log. Raise InputError if the log cannot be read, or if its protocol is not known for certain."""
    config = document(config_path)
    check_shape(config)
    with closing(RecordedLog(log)) as recording:
        recording.read()
        analysis = Analysis(recording)
        matches = recognise(recording, config, flags)
        for number, match in enumerate(matches, start=1):
            own_csv_path = csv_path
            if csv_path and len(matches) > 1:
                own_csv_path = csv_path.with_stem(f"{csv_path.stem}-{number}")
            rivals = [replace(match, fit=fit) for fit in match.rivals]
            rival_results = [_analyze_battery(rival, recording, config, None, draws_chart=False) for rival in rivals]
            result = _analyze_battery(match, recording, config, own_csv_path, draws_chart=draws_charts)
            _check_agreement(result, rival_results, recording)
            analysis.batteries.append(result)
    return analysis


def _analyze_battery(
    match: Match, recording: RecordedLog, config: Document, csv_path: Path | None, *, draws_chart: bool
) -> BatteryResult:
    decoding = Decoding(match, recording, csv_path)
    with closing(decoding.moments):
        decoding.run()
        return check_battery(decoding, config, draws_chart=draws_chart)


def _check_agreement(result: BatteryResult, rivals: list[BatteryResult], recording: RecordedLog) -> None:
    """Raise InputError if another protocol fits as well, and would give another result."""
    if all(_essence(rival) == _essence(result) for rival in rivals):
        return
    names = [each.decoding.match.fit.candidate.protocol for each in (result, *rivals)]
    raise InputError(
        f"{recording.path}: several protocols fit this log, and their results differ: {', '.join(names)}. "
        f"Choose one with --protocol.\n{list_ids(recording)}"
    )


def _essence(result: BatteryResult) -> object:
    ranges = [result.decoding.readings.ranges.get(name) for name in _MAIN_READINGS]
    violations = [(each.rule, each.start_us, each.duration_us) for each in result.findings if not each.is_advisory]
    return ranges, violations, result.verdict in (Verdict.PASSED, Verdict.WARNING)

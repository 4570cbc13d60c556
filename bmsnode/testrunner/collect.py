"""Finds the scenarios that `bmsnode test` is given, in files, folders and bundled suites, and selects among them.

The name of a test case is the scenario's path without its suffix, such as `charger/stop-refused`.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from bmsnode.errors import InputError, describe_unknown
from bmsnode.files import bundled, yaml
from bmsnode.scenario.parser import Scenario, read_scenario
from bmsnode.scenario.setup import RunSetup
from bmsnode.sim.loader import build_nodes, check_shape, document, kind_of
from bmsnode.suites import SUITES, cases_of, load_scenario
from bmsnode.suites.patterns import configured_skips, name_matches, skip_reason


class SelectedCase(NamedTuple):
    """A test case that belongs to the run."""

    name: str
    setup: RunSetup
    skip_reason: str  # This is empty unless the user skips the test case.


class Selection(NamedTuple):
    """The test cases of a run, with the warnings about the patterns under `device.skip`."""

    cases: list[SelectedCase]
    warnings: list[str]


def collect(targets: Sequence[str], only: Sequence[str], skip: Sequence[str], common_setup: RunSetup) -> Selection:
    """Return the test cases of the targets, each with its own copy of `common_setup`.

    If `only` has patterns, a scenario that matches none of them is left out altogether. A scenario that `skip` or
    `device.skip` matches stays in the selection, with the reason for skipping it.
    """
    build_node = cache(common_setup.first_node)
    load = partial(load_scenario, build_node=build_node, dut_uses_c_header=common_setup.dut_uses_c_header)
    scenarios = _load_all(targets, load)
    names = list(scenarios)
    selected_names = set(names)
    if only:
        selected_names = _matching_names("--only", only, names)
    skipped_names = _matching_names("--skip", skip, names)

    cases = []
    all_skips: dict[str, str] = {}
    for name, scenario in scenarios.items():
        if name not in selected_names:
            continue
        if name in skipped_names:
            reason = "by --skip"
        else:
            # The user's configuration may be valid only together with the scenario's, which can choose the protocol.
            nodes = build_nodes([document(common_setup.config), scenario.config], common_setup.flags)
            skips = configured_skips(nodes)
            all_skips |= skips
            reason = skip_reason(name, skips)
        cases.append(SelectedCase(name, replace(common_setup, scenario=scenario), reason))
    return Selection(cases, list(_warn_of_unknown_patterns(all_skips, names)))


def _warn_of_unknown_patterns(patterns: Iterable[str], names_in_run: list[str]) -> Iterator[str]:
    """Yield a warning for each pattern of `device.skip` that looks misspelt.

    One configuration serves several suites, so a pattern may also name a bundled test case outside this run.
    """
    for pattern in patterns:
        names = [*names_in_run, *_bundled_names()]
        if not any(name_matches(name, pattern) for name in names):
            yield f"device.skip: {_describe_unknown_pattern(pattern, names)}"


def _bundled_names() -> list[str]:
    """Return the name of every bundled test case and scenario."""
    names = bundled.names("scenario")
    for suite in SUITES:
        names += [f"{suite}/{case_name}" for case_name in cases_of(suite)]
    return names


def _load_all(targets: Sequence[str], load: Callable[[str], Scenario]) -> dict[str, Scenario]:
    """Return every scenario of the targets by its name. A file that is given twice is listed once."""
    scenarios: dict[str, Scenario] = {}
    for target in targets:
        for display_path, scenario in _load_target(target, load):
            name = display_path.with_suffix("").as_posix()
            another_file_has_the_name = name in scenarios and scenarios[name].file.path != scenario.file.path
            if another_file_has_the_name:
                name = str(scenario.file.path)
            scenarios[name] = scenario
    return scenarios


def _load_target(target: str, load: Callable[[str], Scenario]) -> Iterator[tuple[Path, Scenario]]:
    """Yield each scenario of one target, with the path that gives the scenario its name.

    A bundled name takes precedence over a folder of the same name.
    """
    if target in SUITES:
        for case_name in cases_of(target):
            name = f"{target}/{case_name}"
            yield Path(name), load(name)
    elif target not in bundled.names("scenario") and Path(target).is_dir():
        yield from _load_folder(Path(target))
    else:
        try:
            bundled.find("scenario", target)
        except InputError:
            known = [*SUITES, *bundled.names("scenario")]
            raise InputError(describe_unknown("scenario or suite", target, known)) from None
        yield Path(target), load(target)


def _load_folder(folder: Path) -> Iterator[tuple[Path, Scenario]]:
    """Yield the scenarios in a folder and its subfolders. Configurations, profiles and cells may lie among them."""
    found_a_scenario = False
    for path in sorted(folder.rglob("*"), key=lambda path: (path.parent, path.stem)):
        relative_path = path.relative_to(folder)
        is_hidden = any(part.startswith(".") for part in relative_path.parts)
        if is_hidden or path.suffix.lower() not in (".yaml", ".yml"):
            continue
        file = yaml.load(path)
        kind = kind_of(file)
        if kind == "scenario":
            found_a_scenario = True
            yield path, read_scenario(file)
        elif kind == "configuration":
            # A scenario with a misspelt `steps` key looks like a configuration. It must not be silently left out.
            check_shape(file)
    if not found_a_scenario:
        raise InputError(f"{folder}: no scenario in this folder; each is a .yaml file with `steps`")


def _matching_names(flag: str, patterns: Sequence[str], names: list[str]) -> set[str]:
    """Return the names that match any of the patterns. Raise InputError for a pattern that matches no name."""
    matching = set()
    for pattern in patterns:
        matches = {name for name in names if name_matches(name, pattern)}
        if not matches:
            raise InputError(f"{flag}: {_describe_unknown_pattern(pattern, names)}")
        matching |= matches
    return matching


def _describe_unknown_pattern(pattern: str, names: list[str]) -> str:
    short_names = [name.rpartition("/")[2] for name in names]
    return describe_unknown("scenario", pattern, short_names)

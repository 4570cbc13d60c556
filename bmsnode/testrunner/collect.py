"""Finds the scenarios that `bmsnode test` is given, in files, folders and bundled suites, and selects among them.

The name of a test case is the scenario's path without its suffix, such as `charger/stop-refused`.
"""

from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

from bmsnode.errors import InputError, describe_unknown
from bmsnode.files import bundled, yaml
from bmsnode.scenario.parser import Scenario, read_scenario
from bmsnode.sim.loader import check_shape, kind_of
from bmsnode.sim.node import Node
from bmsnode.suites import SUITES, cases_of, load_scenario


def collect(
    targets: Sequence[str], only: Sequence[str], skip: Sequence[str], build_node: Callable[[], Node]
) -> dict[str, Scenario | None]:
    """Return each selected scenario by its name, with None in place of a scenario that `skip` matches.

    If `only` has patterns, a scenario that matches none of them is left out altogether. `build_node` returns a
    node with the user's configuration, for which the bundled test cases are written.
    """
    scenarios = _load_all(targets, cache(build_node))
    names = list(scenarios)
    selected_names = set(names)
    if only:
        selected_names = _matching_names("--only", only, names)
    skipped_names = _matching_names("--skip", skip, names)

    selected: dict[str, Scenario | None] = {}
    for name, scenario in scenarios.items():
        if name not in selected_names:
            continue
        if name in skipped_names:
            selected[name] = None
        else:
            selected[name] = scenario
    return selected


def _load_all(targets: Sequence[str], build_node: Callable[[], Node]) -> dict[str, Scenario]:
    """Return every scenario of the targets by its name. A file that is given twice is listed once."""
    scenarios: dict[str, Scenario] = {}
    for target in targets:
        for display_path, scenario in _load_target(target, build_node):
            name = display_path.with_suffix("").as_posix()
            another_file_has_the_name = name in scenarios and scenarios[name].file.path != scenario.file.path
            if another_file_has_the_name:
                name = str(scenario.file.path)
            scenarios[name] = scenario
    return scenarios


def _load_target(target: str, build_node: Callable[[], Node]) -> Iterator[tuple[Path, Scenario]]:
    """Yield each scenario of one target, with the path that gives the scenario its name.

    A bundled name takes precedence over a folder of the same name.
    """
    if target in SUITES:
        for case_name in cases_of(target):
            name = f"{target}/{case_name}"
            yield Path(name), load_scenario(name, build_node)
    elif target in bundled.suites():
        yield from _load_folder(bundled.folder_of("suite") / target, display_folder=Path(target))
    elif target not in bundled.names("scenario") and Path(target).is_dir():
        yield from _load_folder(Path(target), display_folder=Path(target))
    else:
        try:
            bundled.find("scenario", target)
        except InputError:
            known = [*SUITES, *bundled.suites(), *bundled.names("scenario")]
            raise InputError(describe_unknown("scenario or suite", target, known)) from None
        yield Path(target), load_scenario(target, build_node)


def _load_folder(folder: Path, display_folder: Path) -> Iterator[tuple[Path, Scenario]]:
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
            yield display_folder / relative_path, read_scenario(file)
        elif kind == "configuration":
            # A scenario with a misspelt `steps` key looks like a configuration. It must not be silently left out.
            check_shape(file)
    if not found_a_scenario:
        raise InputError(f"{folder}: no scenario in this folder; each is a .yaml file with `steps`")


def _matching_names(flag: str, patterns: Sequence[str], names: list[str]) -> set[str]:
    """Return the names that match any of the patterns. Raise InputError for a pattern that matches no name."""
    matching = set()
    for pattern in patterns:
        matches = {name for name in names if _name_matches(name, pattern)}
        if not matches:
            short_names = [name.rpartition("/")[2] for name in names]
            raise InputError(f"{flag}: {describe_unknown('scenario', pattern, short_names)}")
        matching |= matches
    return matching


def _name_matches(name: str, pattern: str) -> bool:
    """Return whether the pattern matches the name, with or without any of the name's leading folders."""
    parts = name.split("/")
    for start in range(len(parts)):
        tail = "/".join(parts[start:])
        # The plain comparison finds a name that contains wildcard characters.
        if tail == pattern or fnmatchcase(tail, pattern):
            return True
    return False

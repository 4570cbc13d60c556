"""The scenarios that `bmsnode test` is given: files, folders and bundled suites, picked by name."""

from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from bmsnode.errors import InputError, describe_unknown
from bmsnode.files import bundled, yaml
from bmsnode.scenario.parser import Scenario, read_scenario
from bmsnode.sim.loader import check_shape, kind_of


def collect(targets: Sequence[str], only: Sequence[str], skip: Sequence[str]) -> dict[str, Scenario | None]:
    """By name. None is one to skip."""
    found: dict[str, Scenario] = {}
    for target in targets:
        for path, scenario in _scenarios(target):
            name = path.with_suffix("").as_posix()
            taken = name in found and found[name].file.path != scenario.file.path
            found[str(scenario.file.path) if taken else name] = scenario
    picked = _matching("--only", only, list(found)) if only else set(found)
    skipped = _matching("--skip", skip, list(found))
    return {name: None if name in skipped else scenario for name, scenario in found.items() if name in picked}


def _scenarios(target: str) -> Iterator[tuple[Path, Scenario]]:
    """Each with the path that names it."""
    if target in bundled.suites():
        yield from _in_folder(bundled.folder_of("suite") / target, Path(target))
    elif target not in bundled.names("scenario") and Path(target).is_dir():
        yield from _in_folder(Path(target), Path(target))
    else:
        try:
            path = bundled.find("scenario", target)
        except InputError:
            raise InputError(
                describe_unknown("scenario or suite", target, bundled.suites() + bundled.names("scenario"))
            ) from None
        yield Path(target), read_scenario(yaml.load(path))


def _in_folder(folder: Path, shown: Path) -> Iterator[tuple[Path, Scenario]]:
    """Configurations, profiles and cells may lie among them. Any other YAML file may be a misspelt scenario."""
    count = 0
    for path in sorted(folder.rglob("*"), key=lambda path: (path.parent, path.stem)):
        inside = path.relative_to(folder)
        if path.suffix.lower() in (".yaml", ".yml") and not any(part.startswith(".") for part in inside.parts):
            file = yaml.load(path)
            if kind_of(file) == "scenario":
                count += 1
                yield shown / inside, read_scenario(file)
            elif kind_of(file) == "configuration":
                check_shape(file)
    if not count:
        raise InputError(f"{folder}: no scenario in this folder; each is a .yaml file with `steps`")


def _matching(flag: str, patterns: Sequence[str], names: list[str]) -> set[str]:
    matching = set()
    for pattern in patterns:
        hits = {name for name in names if any(pattern == part or fnmatchcase(part, pattern) for part in _tails(name))}
        if not hits:
            raise InputError(f"{flag}: {describe_unknown('scenario', pattern, (_tails(name)[-1] for name in names))}")
        matching |= hits
    return matching


def _tails(name: str) -> list[str]:
    parts = name.split("/")
    return ["/".join(parts[start:]) for start in range(len(parts))]

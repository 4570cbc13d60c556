"""What each release wrote, and what was written against it, still works. docs/architecture.md lists the files."""

import json
import shutil
from pathlib import Path

import pytest
import yaml

from bmsnode.sim.loader import build_nodes, document
from tests.released.surface import surface
from tests.support import message, next_frame

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
CORRECTIONS = yaml.safe_load(Path(__file__).with_name("corrections.yaml").read_text())


def each(pattern):
    paths = [path for release in RELEASES for path in sorted(release.glob(pattern))]
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: str(path.relative_to(Path(__file__).parent)))


def holds(whole, part):
    """Whether every key of `part`, at any depth, has the same value in `whole`."""
    if isinstance(part, dict):
        return all(key in whole and holds(whole[key], value) for key, value in part.items())
    return whole == part


@each("surface.json")
def test_nothing_is_renamed_removed_or_reordered(path):
    then, now = json.loads(path.read_text()), surface()
    for kind, names in then["names"].items():
        assert set(names) - set(now["names"][kind]) == set(), kind
    for kind, names in then["orders"].items():
        assert now["orders"][kind][: len(names)] == names, kind


@each("*.yaml")
def test_each_file_opens(path, cli):
    result = cli("check", path)
    assert result.exit_code == 0 and not result.stderr, result.stderr


@each("config.yaml")
def test_the_configuration_opens_whole(path):
    written = yaml.safe_load(path.read_text())
    assert written.pop("nodes") == []
    assert holds(build_nodes([document(path)])[0].config.model_dump(), written)


def frame_id(line):
    return line.split()[2].partition("#")[0]


def apply_correction(correction, recorded, sent):
    """Edit both lists of lines, so that they are equal if this correction is their only difference."""
    assert correction["why"]
    for wrong, right in correction.get("replace", {}).items():
        assert any(wrong in line for line in recorded), f"the release never sent {wrong}"
        recorded[:] = [line.replace(wrong, right) for line in recorded]
    for line in correction.get("remove", []):
        recorded.remove(line)
    for line in correction.get("add", []):
        sent.remove(line)


def test_each_correction_names_a_recorded_log():
    for name in CORRECTIONS:
        assert (Path(__file__).parent / name).is_file()


@each("frames/*.log")
def test_the_frames_are_the_same(path, cli):
    release = path.parent.parent
    if path.stem == "scenario":
        result = cli("simulate", release / "scenario.yaml", "--config", release / "config.yaml", "--log", "-")
    else:
        result = cli("simulate", release / "forced.yaml", "--protocol", path.stem, "--log", "-")
    assert result.exit_code == 0, result.stderr
    recorded = path.read_text().splitlines()
    recorded_ids = {frame_id(line) for line in recorded}
    sent = result.stdout.splitlines()
    for correction in CORRECTIONS.get(f"{release.name}/frames/{path.name}", []):
        apply_correction(correction, recorded, sent)
    assert [line for line in sent if frame_id(line) in recorded_ids] == recorded


@each("state/*.json")
def test_saved_state_opens_whole(path, run, write):
    saved, copy = json.loads(path.read_text()), write("state/bms.json", path.read_text())
    del saved["format"]  # it may be saved again in a newer one
    daemon = run("--state-dir", "state", "--protocol", path.stem)
    readings, bus = daemon.call("node")["readings"], daemon.bus()
    assert (readings["soc_percent"], readings["cycles"]) == (saved["soc_percent"], saved["cycles"])
    for request, reply in (line.split() for line in path.with_suffix(".answers").read_text().splitlines()):
        bus.send(message(request))
        assert next_frame(bus, message(reply).arbitration_id).data == message(reply).data
    assert daemon.stop() == 0 and holds(json.loads(copy.read_text()), saved)


@each("program.py")
def test_a_program_on_the_python_api_passes(path, pytester):
    shutil.copytree(path.parent, pytester.path, dirs_exist_ok=True)
    assert pytester.runpytest_subprocess("program.py", "--strict-markers").ret == 0

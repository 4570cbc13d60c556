"""A number in quotes means that number, in every kind of YAML file."""

import pytest
import yaml

from bmsnode.files import bundled
from bmsnode.files.yaml import load


def quoted(value):
    if isinstance(value, dict):
        return {key: quoted(item) for key, item in value.items()}
    if isinstance(value, list):
        return [quoted(item) for item in value]
    return str(value).lower() if isinstance(value, int | float) else value


def with_quotes(write, path):
    return write(path.name, yaml.safe_dump(quoted(load(path).data), sort_keys=False))


def frames(cli, *arguments):
    result = cli("simulate", *arguments, "--log", "-")
    assert result.exit_code == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("name", bundled.names("protocol"))
def test_a_profile_sends_the_same_frames(cli, write, name):
    scenario = bundled.ROOT / "tests/released/1.1.0/forced.yaml"
    profile = with_quotes(write, bundled.find("protocol", name))
    assert frames(cli, scenario, "--protocol", profile) == frames(cli, scenario, "--protocol", name)


@pytest.mark.parametrize("name", ["over-current", "communication", "precharge", "contactor-welded"])
def test_a_scenario_gives_the_same_frames(cli, write, name):
    assert frames(cli, with_quotes(write, bundled.find("scenario", name))) == frames(cli, name)


def test_loops_and_signals_take_quoted_numbers(cli, write):
    steps = 'steps: [{repeat: "2", steps: [{set: {signal.Limits.ChargeCurrentLimit: "1.5"}}, {wait_s: "0.6"}]}]'
    assert frames(cli, write("s.yaml", steps), "--protocol", "pylontech").count("0F00") >= 2


def test_a_cell_gives_the_same_frames(cli, write):
    with_quotes(write, bundled.find("cell", "nca"))
    own = write("own.yaml", "pack: {cell: nca.yaml}")
    assert frames(cli, "--config", own) == frames(cli, "--config", write("c.yaml", "pack: {cell: nca}"))

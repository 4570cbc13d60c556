"""The help of every command is written in whole sentences, and its examples and lists are right."""

import os
import re
import shlex
import sys
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from bmsnode.cli import main
from bmsnode.firmware.controller import COMMANDS
from bmsnode.suites import SUITES

# A test cannot parse English, so the help of each option begins with a known verb. Add a verb when you need it.
VERBS = {
    *("Assume", "Calculate", "Check", "Choose", "Connect", "Create", "Draw", "Fit", "Give", "Keep", "Learn"),
    *("Make", "Open", "Pass", "Play", "Print", "Put", "Read", "Record", "Report", "Require", "Run"),
    *("Say", "Serve", "Set", "Show", "Skip", "Start", "Stop", "Take", "Talk", "Use", "Write"),
}


def walk(command, words=()):
    """Yield the words that call each command, and the command."""
    yield words, command
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from walk(subcommand, (*words, name))


ALL_COMMANDS = [pytest.param(words, command, id=" ".join(("bmsnode", *words))) for words, command in walk(main)]
GROUPS = [case for case in ALL_COMMANDS if isinstance(case.values[1], click.Group)]


def help_of(*words, width=78):
    result = CliRunner().invoke(main, [*words, "--help"], terminal_width=width)
    assert result.exit_code == 0
    return result.stdout


def example_of(command):
    """Return the arguments of the example that a command's help shows."""
    example = help_of(command).partition("Example:")[2].replace("\\\n", "")
    (line,) = re.findall(rf"^ +bmsnode ({command} .*)$", example, re.MULTILINE)
    return shlex.split(line)


@pytest.mark.parametrize(("words", "command"), ALL_COMMANDS)
def test_every_option_has_a_whole_sentence(words, command):
    for option in command.params:
        if isinstance(option, click.Option):
            assert option.help, option.opts
            assert option.help.split()[0] in VERBS, option.opts
            assert len(option.help.split()) >= 4, option.opts
            assert option.help.endswith("."), option.opts


@pytest.mark.parametrize(("words", "command"), ALL_COMMANDS)
def test_every_help_fits_a_terminal_of_80_columns(words, command):
    assert [line for line in help_of(*words).splitlines() if len(line) > 80] == []


@pytest.mark.parametrize("width", [50, 78, 110])
@pytest.mark.parametrize(("words", "group"), GROUPS)
def test_no_summary_is_cut_off(words, group, width):
    listing = " ".join(help_of(*words, width=width).partition("Commands:")[2].split())
    for name, command in group.commands.items():
        first_paragraph = " ".join(command.help.partition("\n\n")[0].split())
        assert first_paragraph.endswith(".")
        assert f"{name} {first_paragraph}" in listing


def test_the_help_of_test_lists_the_bundled_suites():
    listed = re.search(r"The bundled suites are (.*?)\.", " ".join(help_of("test").split()))[1]
    assert re.split(", | and ", listed) == list(SUITES)


def test_the_help_of_command_lists_the_commands():
    listed = re.search(r"these commands:(.*)Options:", help_of("command"), re.DOTALL)[1]
    assert sorted(listed.split()) == sorted(COMMANDS)


def test_the_example_of_run_prints_frames(finished):
    result = finished(*example_of("run"), "--listen", 0)  # A free port lets tests run side by side.
    assert result.returncode == 0, result.stderr
    assert " 351#" in result.stdout


def test_the_example_of_simulate_writes_its_files(finished):
    result = finished(*example_of("simulate"))
    assert result.returncode == 0, result.stderr
    assert " 100#" in Path("frames.log").read_text()
    assert Path("readings.csv").read_text().startswith("time_s,")


def test_the_example_of_test_passes(cli, finished, monkeypatch):
    cli("init", "charger")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    result = finished(*example_of("test"))
    assert result.returncode == 0, result.stdout + result.stderr
    assert "1 passed" in result.stdout

"""The interpreter and the program are found in the forms of COMMAND that people use."""

import sys
from pathlib import Path

import pytest

from bmsnode import InputError
from bmsnode.testrunner.virtual_time.python.command import parse_python_command
from bmsnode.testrunner.virtual_time.python.launcher import python_launcher_for

PYTHON = sys.executable
ENVIRONMENT = {"PATH": f"{Path(PYTHON).parent}:/usr/bin:/bin", "OLD": "1"}


def parse(*command):
    return parse_python_command(command, ENVIRONMENT)


@pytest.mark.parametrize(
    ("arguments", "options", "program"),
    [
        ([__file__, "-u", "-m"], [], [__file__, "-u", "-m"]),
        (["-u", "-m", "package", "-c"], ["-u"], ["-m", "package", "-c"]),
        (["-uBmpackage"], ["-u", "-B"], ["-m", "package"]),
        (["-W", "error", "-Xutf8", "-c", "pass", "x"], ["-W", "error", "-X", "utf8"], ["-c", "pass", "x"]),
        (["-OO", "--", __file__], ["-O", "-O"], [__file__]),
    ],
)
def test_the_options_of_python_are_told_from_those_of_the_program(arguments, options, program):
    command = parse(PYTHON, *arguments)
    assert command.interpreter == [PYTHON, *options]
    assert command.program == program


def test_env_changes_the_environment():
    command = parse("env", "-u", "OLD", "NEW=a=b", "python3", "-c", "x=1")
    assert command.environment == {"PATH": ENVIRONMENT["PATH"], "NEW": "a=b"}
    assert command.program == ["-c", "x=1"]


@pytest.mark.parametrize(
    ("head", "interpreter"),
    [
        (f"#!{PYTHON}", [PYTHON]),
        ("#!/usr/bin/env python3", ["python3"]),
        ("#! /usr/bin/env -S python3 -u", ["python3", "-u"]),
        (f"#!/bin/sh\n'''exec' \"{PYTHON}\" \"$0\" \"$@\"\n' '''", [PYTHON]),
    ],
)
def test_a_script_names_its_interpreter(tmp_path, head, interpreter):
    script = tmp_path / "charger"
    script.write_text(f"{head}\nimport can\n")
    script.chmod(0o755)
    command = parse(str(script), "can0")
    assert command.interpreter == interpreter
    assert command.program == [str(script), "can0"]


@pytest.mark.parametrize("command", [["sh", "-c", "python charger.py"], ["env", "A=1", "sleep", "1"], ["env"]])
def test_another_program_is_not_taken_for_python(command):
    assert parse(*command) is None


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ([PYTHON], "names no program"),
        ([PYTHON, "-"], "names no program"),
        ([PYTHON, "-m"], "needs a value"),
        ([PYTHON, "missing.py"], "missing.py: cannot start"),
        ([PYTHON, "-sI", __file__], "-I: with this option a run in virtual time cannot repeat"),
        ([PYTHON, "-i", __file__], "does not support this option"),
        (["env", "--chdir=/", PYTHON, __file__], "env takes only"),
        (["env", "./missing/python", __file__], "there is no such program"),
        ([PYTHON, __file__, "{host}"], "has no value with --virtual-time"),
    ],
)
def test_a_command_that_cannot_work_is_refused(command, reason):
    with pytest.raises(InputError, match=reason):
        python_launcher_for(command)

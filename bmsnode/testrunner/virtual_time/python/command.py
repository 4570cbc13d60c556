"""This module finds the Python interpreter, its options and the program in the user's COMMAND.

COMMAND may name the interpreter, or `env`, or an executable script whose first line names one of those two.
"""

import os
import re
import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bmsnode.errors import InputError

_INTERPRETER_NAME = re.compile(r"python[0-9.]*[dt]?")
# pip starts a console script like this if the interpreter's path is too long for a first line, or contains a space.
_PIP_LAUNCHER = re.compile(r"""#!/bin/sh\n'''exec' (?P<interpreter>.+) "\$0" "\$@"\n""")
_HEAD_BYTES = 4096
# A script that names itself as its interpreter must not make the search endless.
_MAX_WRAPPERS = 5

# These are the single-letter options of Python.
_PLAIN_OPTIONS = "bBdOPqsSuv"
_OPTIONS_WITH_VALUE = "WX"
_PROGRAM_OPTIONS = "cm"
_OPTIONS_THAT_DEFEAT_HASH_SEED = "EIR"


class PythonCommand(NamedTuple):
    """A command that runs a Python program, taken apart."""

    interpreter: list[str]  # This is the interpreter as the user named it, followed by its options.
    program: list[str]  # This is `SCRIPT`, `-m MODULE` or `-c CODE`, followed by the program's arguments.
    environment: dict[str, str]


def parse_python_command(command: Sequence[str], environment: dict[str, str]) -> PythonCommand | None:
    """Return the parts of a command, or None if it runs no Python program. Raise InputError if it cannot work."""
    words = list(command)
    environment = dict(environment)
    for _ in range(_MAX_WRAPPERS):
        if not words:
            return None
        name = Path(words[0]).name
        path = shutil.which(words[0], path=environment.get("PATH", os.defpath))
        if _INTERPRETER_NAME.fullmatch(name):
            if not path:
                raise InputError(f"{words[0]}: cannot start: there is no such program; check the command after --")
            return _split_at_program(words, environment)
        if not path:
            return None
        if name == "env":
            words = _apply_env(words[1:], environment)
            continue
        interpreter = _interpreter_of_script(Path(path))
        if not interpreter:
            return None
        words = [*interpreter, path, *words[1:]]
    return None


def _apply_env(words: list[str], environment: dict[str, str]) -> list[str]:
    """Change the environment as `env` does with these arguments, and return the command that `env` then runs."""
    while words and (words[0].startswith("-") or "=" in words[0]):
        word = words.pop(0)
        if word in ("-", "-i"):
            environment.clear()
        elif word == "-u" and words:
            environment.pop(words.pop(0), None)
        elif not word.startswith("-"):
            name, _, value = word.partition("=")
            environment[name] = value
        elif word not in ("--", "-S"):  # The words after -S come from a script's first line, and are already split.
            raise InputError(f"env {word}: with --virtual-time, env takes only NAME=VALUE, -u NAME and -i")
    return words


def _interpreter_of_script(path: Path) -> list[str]:
    """Return the words of the command that a script's first line names. For any other file, the list is empty."""
    try:
        with path.open("rb") as file:
            head = os.fsdecode(file.read(_HEAD_BYTES))
        pip_launcher = _PIP_LAUNCHER.match(head)
        if pip_launcher:
            return shlex.split(pip_launcher["interpreter"])
    except (OSError, ValueError):
        return []
    first_line, _, _ = head.partition("\n")
    if not first_line.startswith("#!"):
        return []
    return first_line.removeprefix("#!").split()


def _split_at_program(words: list[str], environment: dict[str, str]) -> PythonCommand:
    """Separate the interpreter's options from the program and its arguments."""
    python, *rest = words
    interpreter = [python]
    while rest and rest[0].startswith("-") and rest[0] != "-":
        word = rest.pop(0)
        if word == "--":
            break
        # One word may hold several options and a value, as in `-uBmpackage`.
        letters = word[1:].lstrip(_PLAIN_OPTIONS)
        interpreter += [f"-{letter}" for letter in word[1:].removesuffix(letters)]
        if not letters:
            continue
        letter = letters[0]
        if letter in _OPTIONS_THAT_DEFEAT_HASH_SEED:
            raise InputError(f"{python} -{letter}: with this option a run in virtual time cannot repeat; leave it out")
        if letter not in _OPTIONS_WITH_VALUE + _PROGRAM_OPTIONS:
            raise InputError(f"{python} {word}: --virtual-time does not support this option of Python; leave it out")
        value = letters[1:]
        if not value and not rest:
            raise InputError(f"{python} -{letter}: the option needs a value")
        if not value:
            value = rest.pop(0)
        if letter in _PROGRAM_OPTIONS:
            return PythonCommand(interpreter, [f"-{letter}", value, *rest], environment)
        interpreter += [f"-{letter}", value]

    if not rest or rest[0] == "-":
        raise InputError(f"{python}: the command names no program; add a script, -m MODULE or -c CODE")
    if not os.access(rest[0], os.R_OK):
        raise InputError(f"{rest[0]}: cannot start: the script is missing or unreadable; check the command after --")
    return PythonCommand(interpreter, rest, environment)

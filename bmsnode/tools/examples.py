"""This module is `bmsnode init`. It copies an example into the user's folder, and builds the command that tests it."""

import os
import re
import shlex
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bmsnode.errors import InputError
from bmsnode.files import bundled
from bmsnode.files.text import write_error
from bmsnode.tools.export import c_header

# `bmsnode test` replaces words such as {channel} in the DUT's command line, also inside the name of a folder.
_PLACEHOLDER = re.compile(r"\{\w*(channel|host|port)\}")


class Example(NamedTuple):
    """An example of a device under test (DUT)."""

    suite: str
    files: tuple[str, ...]  # These paths are relative to `examples/`. The wheel's list is in pyproject.toml.
    config: str
    program: str  # This is a Python script, or the executable that is built from the C files.
    arguments: tuple[str, ...] = ()

    @property
    def c_files(self) -> list[str]:
        return [Path(file).name for file in self.files if file.endswith(".c")]


EXAMPLES = {
    "charger": Example("charger", ("charger.py", "charger.yaml", "charger.dbc"), "charger.yaml", "charger.py"),
    "load": Example("load", ("load.py", "load.yaml"), "load.yaml", "load.py"),
    "monitor": Example("monitor", ("display.py", "display.yaml"), "display.yaml", "display.py"),
    "gateway": Example("gateway", ("gateway.py", "gateway.yaml"), "gateway.yaml", "gateway.py", arguments=("can1",)),
    "firmware": Example(
        "charger",
        ("firmware/control.c", "firmware/board.h", "firmware/board_bmsnode.c", "firmware/firmware.yaml"),
        "firmware.yaml",
        "firmware",
    ),
}


def write_example(example: Example, folder: Path) -> list[Path]:
    """Write all the files of an example and return their paths, or write none of them and raise InputError."""
    contents = {folder / Path(file).name: (bundled.ROOT / "examples" / file).read_bytes() for file in example.files}
    if example.c_files:
        contents[folder / "bmsnode.h"] = c_header().encode()

    _check_folder_name(folder)
    # The program is listed because the compiler would overwrite a file of that name.
    for path in (*contents, folder / example.program):
        if os.path.lexists(path):
            raise InputError(f"{path} already exists, so nothing was written; give another FOLDER")

    written: list[Path] = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            with path.open("xb") as file:
                written.append(path)
                file.write(content)
    except OSError as error:
        for path in written:
            with suppress(OSError):
                path.unlink()
        raise write_error(folder, error) from None
    return written


def next_command(example: Example, folder: Path) -> str:
    """Return the shell command that tests the example in `folder`. The command runs in the current folder."""
    config = _as_argument(folder / example.config)
    test = [*_bmsnode(), "test", example.suite, "--config", config, "--virtual-time", "--"]
    program = _as_argument(folder / example.program)
    if not example.c_files:
        return shlex.join([*test, _python(), program, *example.arguments])

    sources = [_as_argument(folder / name) for name in example.c_files]
    build = [find_compiler() or "cc", "-o", program, *sources]
    if "/" not in program:
        program = f"./{program}"
    return f"{shlex.join(build)} && {shlex.join([*test, program])}"


def find_compiler() -> str | None:
    """Return the name of a C compiler that is on the PATH, or None if there is none."""
    return next(filter(shutil.which, ("cc", "gcc", "clang")), None)


def _check_folder_name(folder: Path) -> None:
    """Raise InputError if no command that we can print would reach the folder."""
    name = str(folder)
    if not name.isprintable():
        raise InputError(f"{name!r} has a character that cannot be printed in a command; give another FOLDER")
    placeholder = _PLACEHOLDER.search(name)
    if placeholder:
        raise InputError(f"{name}: `bmsnode test` would replace {placeholder[0]} in this name; give another FOLDER")


def _as_argument(path: Path) -> str:
    """Write a path so that no program takes it for an option, or for a compiler's file of options."""
    if str(path).startswith(("-", "@")):
        return f"./{path}"
    return str(path)


def _bmsnode() -> list[str]:
    """Return the words that start this copy of bmsnode."""
    script = Path(sys.argv[0]).absolute()
    if script.name != "bmsnode" or not script.is_file():
        return [_python(), "-m", "bmsnode"]
    found = _find_on_users_path("bmsnode")
    if found and found.samefile(script):
        return ["bmsnode"]
    return [str(script)]


def _python() -> str:
    """Return the shortest name of this interpreter, which is sure to have python-can."""
    interpreter = Path(sys.executable)
    for name in ("python", "python3"):
        found = _find_on_users_path(name)
        # Virtual environments link to the same interpreter, so only the folder tells them apart.
        if found and found.samefile(interpreter) and found.parent.samefile(interpreter.parent):
            return name
    return str(interpreter)


def _find_on_users_path(name: str) -> Path | None:
    """Return the program that the user's shell would start for a name, or None if that is unknown."""
    # `uvx` and `uv run` set this variable. They extend the PATH for this process only.
    if "UV" in os.environ:
        return None
    found = shutil.which(name)
    if found is None:
        return None
    return Path(found)

"""This module finds the files that ship with bmsnode, in the folders `dbc/`, `config/`, `examples/` and `systemd/`.

A *kind* is "protocol", "scenario", "cell" or "pack". Each kind has its own folder under `config/`.
"""

import os
from pathlib import Path

from bmsnode.errors import InputError, describe_unknown

# A longer name is treated as a path without a look at the disk, because the system may refuse such a file name.
_MAX_NAME_LENGTH = 200


def _find_root() -> Path:
    """Return the folder that holds the bundled folders. It is inside the package in a wheel, and above it otherwise."""
    package = Path(__file__).resolve().parent.parent
    if (package / "data").is_dir():
        return package / "data"
    return package.parent


ROOT = _find_root()


def folder_of(kind: str) -> Path:
    """Return the folder that holds the bundled files of a kind."""
    return ROOT / "config" / f"{kind}s"


def names(kind: str) -> list[str]:
    """Return the sorted names of the bundled files of a kind, without their ending."""
    return sorted(path.stem for path in folder_of(kind).glob("*.yaml"))


def named(kind: str, name: str) -> str | None:
    """Return the bundled name that equals `name` when case is ignored, or None if there is no such name."""
    if name.lower() in names(kind):
        return name.lower()
    return None


def find(kind: str, name: str, folder: Path = Path()) -> Path:
    """Return the path of the file that the user means by `name`. The file does not have to exist.

    The name can be a bundled name or a path relative to `folder`.
    A name that is neither raises InputError.
    """
    if name in names(kind):
        return folder_of(kind) / f"{name}.yaml"

    # The user's own file comes before a bundled name that differs in case.
    path = folder / name
    bundled_name = named(kind, name)
    if bundled_name and not path.is_file():
        return folder_of(kind) / f"{bundled_name}.yaml"

    if _looks_like_path(name) or path.is_file():
        return path
    raise InputError(describe_unknown(kind, name, names(kind)))


def find_config(name: str, folder: Path = Path()) -> Path:
    """Return the path of the configuration that the user means by `name`. The file does not have to exist.

    The name can be a path relative to `folder`, or the name of a bundled pack. The user's own file comes first.
    A name that is neither raises InputError.
    """
    path = folder / name
    if _looks_like_path(name):
        return path

    exists = os.path.lexists(path)
    pack = named("pack", name)
    if pack and (not exists or path.is_dir()):
        return folder_of("pack") / f"{pack}.yaml"
    if exists:
        return path
    packs = ", ".join(names("pack"))
    raise InputError(f"{path}: there is no such file; give a configuration file, or one of the bundled packs: {packs}")


def _looks_like_path(name: str) -> bool:
    return bool(Path(name).suffix) or "/" in name or len(name) > _MAX_NAME_LENGTH

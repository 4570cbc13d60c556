"""`dbc/`, `config/` and `systemd/`: inside the package in a wheel, beside it in a checkout."""

from pathlib import Path

from bmsnode.errors import InputError, describe_unknown

_PACKAGE = Path(__file__).resolve().parent.parent
ROOT = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent


def folder_of(kind: str) -> Path:
    return ROOT / "config" / f"{kind}s"


def names(kind: str) -> list[str]:
    """The bundled protocols, cells or scenarios."""
    return sorted(path.stem for path in folder_of(kind).glob("*.yaml"))


def named(kind: str, name: str) -> str | None:
    """The bundled file that `name` spells, in capitals or not."""
    return name.lower() if name.lower() in names(kind) else None


def suites() -> list[str]:
    return sorted(path.name for path in folder_of("suite").iterdir())


def find(kind: str, name: str, folder: Path = Path()) -> Path:
    """A bundled file by its bare name, or else a path relative to `folder`."""
    if name in names(kind):
        return folder_of(kind) / f"{name}.yaml"
    if (
        kind == "scenario"
        and name.partition("/")[0] in suites()
        and (path := folder_of("suite") / f"{name}.yaml").is_file()
    ):
        return path
    path = folder / name
    if (meant := named(kind, name)) and not path.is_file():
        return folder_of(kind) / f"{meant}.yaml"
    if path.suffix or "/" in name or len(name) > 200 or path.is_file():
        return path
    raise InputError(describe_unknown(kind, name, names(kind)))

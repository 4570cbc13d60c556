"""Where control sockets live, for the daemon and for the commands that look for it."""

import os
import socket
import stat
import tempfile
from contextlib import suppress
from itertools import count
from pathlib import Path

from bmsnode.errors import InputError

SYSTEMD_FOLDER = Path("/run/bmsnode")
_MAX_FOLDER_BYTES = 85  # a socket's whole path must fit in 108


def own_path() -> Path:
    for folder in _user_folders():
        with suppress(OSError):
            folder.mkdir(mode=0o700, exist_ok=True)
            if _is_private(folder):
                paths = (folder / f"{os.getpid()}-{number}.sock" for number in count())
                return next(path for path in paths if not answers(path))
    raise InputError("found no private folder for the control socket; name a socket with --control")


def running() -> list[Path]:
    """The sockets of the daemons that run for this user or under systemd."""
    own = [path for folder in _user_folders() if _is_private(folder) for path in sorted(folder.glob("*.sock"))]
    return list(filter(answers, [*own, *sorted(SYSTEMD_FOLDER.glob("*/control.sock"))]))


def answers(path: Path) -> bool:
    """False for one that a killed daemon left behind."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        try:
            probe.connect(str(path))
        except OSError as error:
            return not isinstance(error, ConnectionRefusedError | FileNotFoundError)
    return True


def _user_folders() -> list[Path]:
    folders = [Path(base) / f"bmsnode-{os.getuid()}" for base in (tempfile.gettempdir(), "/tmp")]
    if runtime := os.environ.get("XDG_RUNTIME_DIR"):
        folders.insert(0, Path(runtime) / "bmsnode")
    return [folder for folder in dict.fromkeys(folders) if len(bytes(folder)) <= _MAX_FOLDER_BYTES]


def _is_private(folder: Path) -> bool:
    try:
        info = folder.lstat()
    except OSError:
        return False
    return stat.S_ISDIR(info.st_mode) and info.st_uid == os.getuid() and not info.st_mode & 0o022

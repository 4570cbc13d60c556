"""This module says where control sockets are, both to the daemon and to the commands that look for a daemon.

A daemon that a user starts puts its socket in a folder that only that user can write to. The bundled systemd unit puts
its socket in /run/bmsnode/INSTANCE/. The commands look in both places.
"""

import os
import socket
import stat
import tempfile
from contextlib import suppress
from itertools import count
from pathlib import Path

from bmsnode.errors import InputError

SYSTEMD_FOLDER = Path("/run/bmsnode")
_MAX_FOLDER_BYTES = 85  # The whole path of a Unix socket must fit in 108 bytes.
_PROBE_TIMEOUT_S = 1


def own_path() -> Path:
    """Return a free path for a control socket of this process, and create the folder if necessary."""
    for folder in _user_folders():
        with suppress(OSError):
            folder.mkdir(mode=0o700, exist_ok=True)
            if _is_private(folder):
                # One process may run several daemons, as a pytest run with `live_bms` does.
                paths = (folder / f"{os.getpid()}-{number}.sock" for number in count())
                return next(path for path in paths if not answers(path))
    raise InputError("found no private folder for the control socket; name a socket with --control")


def running() -> list[Path]:
    """Return the sockets of the daemons that run for this user or under systemd."""
    sockets = []
    for folder in _user_folders():
        if _is_private(folder):
            sockets += sorted(folder.glob("*.sock"))
    sockets += sorted(SYSTEMD_FOLDER.glob("*/control.sock"))
    return [path for path in sockets if answers(path)]


def answers(path: Path) -> bool:
    """Return False if a socket is missing, or was left behind by a daemon that was killed.

    Any other error, such as a lack of permission, may hide a running daemon, and so counts as an answer.
    """
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(_PROBE_TIMEOUT_S)
        try:
            probe.connect(str(path))
        except OSError as error:
            return not isinstance(error, ConnectionRefusedError | FileNotFoundError)
    return True


def _user_folders() -> list[Path]:
    """Return the folders that may hold this user's sockets, with the preferred folder first."""
    folders = []
    runtime_folder = os.environ.get("XDG_RUNTIME_DIR")
    if runtime_folder:
        folders.append(Path(runtime_folder) / "bmsnode")
    for temporary_folder in (tempfile.gettempdir(), "/tmp"):
        folders.append(Path(temporary_folder) / f"bmsnode-{os.getuid()}")
    distinct_folders = dict.fromkeys(folders)
    return [folder for folder in distinct_folders if len(bytes(folder)) <= _MAX_FOLDER_BYTES]


def _is_private(folder: Path) -> bool:
    """Return whether a path is a real folder that this user owns, and in which nobody else can put a socket."""
    try:
        info = folder.lstat()
    except OSError:
        return False
    others_can_write = info.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return stat.S_ISDIR(info.st_mode) and info.st_uid == os.getuid() and not others_can_write

"""Bytes to text: the one place that decodes files, and limits their size."""

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path

from bmsnode.errors import InputError
from bmsnode.files.encoding import guess_encoding, is_binary

MIB = 1 << 20
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def read_text(path: Path, limit_mib: int, encoding: str | None = None) -> str:
    """The file's text, with Unix line ends and no byte-order mark."""
    return read_with_encoding(path, limit_mib, encoding)[0]


def read_with_encoding(
    path: Path, limit_mib: int, encoding: str | None = None, lenient: bool = False
) -> tuple[str, str]:
    """If `lenient`, a byte that does not fit a guessed encoding becomes U+FFFD."""
    try:
        with path.open("rb") as file:
            data = file.read(limit_mib * MIB + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: {reason}; check the path") from None
    if len(data) > limit_mib * MIB:
        raise InputError(f"{path}: larger than the limit of {limit_mib} MiB; is it the right file?")
    errors = "replace" if lenient and not encoding else "strict"
    if not encoding:
        encoding = guess_encoding(data)
        if is_binary(data, encoding):
            raise InputError(f"{path}: this is a binary file, not text; is it the right file?")
    try:
        text = data.decode(encoding, errors)
    except LookupError:
        raise InputError(f"{path}: unknown encoding {encoding!r}; try utf-8, cp1252 or cp949") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{path}:{line}: this is not {encoding} text; "
            "save the file as UTF-8 or, for a DBC, name its `encoding` in the profile"
        ) from None
    # 0x1A is the end-of-file mark that old Windows tools append.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"), encoding


def write_text(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8", errors="replace")
    except OSError as error:
        raise unwritable(path, error) from None


def check_writable(path: Path) -> None:
    """Fails before a long run rather than after it, and leaves no trace."""
    try:
        existed = path.exists()
        path.open("ab").close()
        if not existed:
            path.unlink()
    except OSError as error:
        raise unwritable(path, error) from None


def unwritable(path: Path | str, error: OSError) -> InputError:
    remedy = "make room on the disk" if error.errno in DISK_FULL else "choose a folder that exists and is writable"
    return InputError(f"{path}: cannot write: {error.strerror}; {remedy}")


def abandon_standard_output() -> None:
    """Discard what could not be written. Python would otherwise try again at exit, and print a traceback."""
    with suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

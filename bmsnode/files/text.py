"""This module reads and writes whole text files. It limits their size, decodes them, and explains each failure."""

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path

from bmsnode.errors import InputError
from bmsnode.files.encoding import END_OF_FILE_MARK, guess_encoding, is_binary

MIB = 1 << 20
# A write fails with one of these error numbers when the disk, the user's quota or the file has no more space.
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_BYTE_ORDER_MARK = "\ufeff"


def read_text(path: Path, limit_mib: int, encoding: str | None = None) -> str:
    """Return the text of a file, with Unix line ends and no byte-order mark. The encoding is guessed if not given."""
    text, _ = read_with_encoding(path, limit_mib, encoding)
    return text


def read_with_encoding(
    path: Path, limit_mib: int, encoding: str | None = None, lenient: bool = False
) -> tuple[str, str]:
    """Return the text of a file, as `read_text` does, and the name of the encoding that was used.

    With `lenient`, a byte that is invalid in a guessed encoding becomes U+FFFD. Otherwise it raises InputError.
    """
    data = _read_bytes(path, limit_mib)
    error_handler = "strict"
    if not encoding:
        encoding = guess_encoding(data)
        if is_binary(data, encoding):
            raise InputError(f"{path}: this is a binary file, not text; is it the right file?")
        if lenient:
            error_handler = "replace"

    try:
        text = data.decode(encoding, error_handler)
    except LookupError:
        raise InputError(f"{path}: unknown encoding {encoding!r}; try utf-8, cp1252 or cp949") from None
    except UnicodeError as error:
        bad_byte_offset = getattr(error, "start", 0)
        line = data.count(b"\n", 0, bad_byte_offset) + 1
        raise InputError(
            f"{path}:{line}: this is not {encoding} text; "
            "save the file as UTF-8 or, for a DBC, name its `encoding` in the profile"
        ) from None

    text = text.lstrip(_BYTE_ORDER_MARK).rstrip(END_OF_FILE_MARK)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text, encoding


def _read_bytes(path: Path, limit_mib: int) -> bytes:
    """Return the bytes of a file. Reading stops just above the limit, because a device or a pipe may have no end."""
    limit_bytes = limit_mib * MIB
    try:
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except (OSError, ValueError) as error:  # A path with a zero byte raises ValueError.
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: {reason}; check the path") from None
    if len(data) > limit_bytes:
        raise InputError(f"{path}: larger than the limit of {limit_mib} MiB; is it the right file?")
    return data


def write_text(path: Path, text: str) -> None:
    """Write a file in UTF-8, or raise InputError."""
    try:
        path.write_text(text, encoding="utf-8", errors="replace")
    except OSError as error:
        raise write_error(path, error) from None


def check_writable(path: Path) -> None:
    """Raise InputError if a file cannot be written, so that a long run does not start in vain. No file is changed."""
    try:
        existed = path.exists()
        path.open("ab").close()
        if not existed:
            path.unlink()
    except OSError as error:
        raise write_error(path, error) from None


def write_error(path: Path | str, error: OSError) -> InputError:
    """Return the InputError for a file that cannot be written, for the caller to raise."""
    remedy = "choose a folder that exists and is writable"
    if error.errno in DISK_FULL:
        remedy = "free some disk space"
    return InputError(f"{path}: cannot write: {error.strerror}; {remedy}")


def abandon_standard_output() -> None:
    """Discard the output that could not be written. Python would otherwise try again at exit, and print a traceback."""
    with suppress(OSError, ValueError):
        null_device = os.open(os.devnull, os.O_WRONLY)
        os.dup2(null_device, sys.stdout.fileno())

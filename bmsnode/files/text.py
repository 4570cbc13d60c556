"""Bytes to text: the one place that knows about encodings and file sizes."""

import codecs
import re
from pathlib import Path

from bmsnode.errors import InputError

MIB = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit_mib: int, encoding: str | None = None) -> str:
    """The file's text, with Unix line ends and no byte-order mark."""
    return read_with_encoding(path, limit_mib, encoding)[0]


def read_with_encoding(path: Path, limit_mib: int, encoding: str | None = None) -> tuple[str, str]:
    try:
        with path.open("rb") as file:
            data = file.read(limit_mib * MIB + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: {reason}; check the path") from None
    if len(data) > limit_mib * MIB:
        raise InputError(f"{path}: larger than the limit of {limit_mib} MiB; is it the right file?")
    encoding = encoding or _guess_encoding(data)
    try:
        text = data.decode(encoding)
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
    return InputError(f"{path}: cannot write: {error.strerror}; choose a folder that exists and is writable")


def _guess_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if _decodes(data, "utf-8"):
        return "utf-8"
    # cp1252's "°C" is also a valid CP949 syllable, but Korean text is mostly pairs of high bytes.
    high = re.findall(rb"[\x80-\xff][\xa1-\xfe]?", data)
    paired = sum(len(run) == 2 for run in high)
    return "cp949" if paired * 2 > len(high) and _decodes(data, "cp949") else "cp1252"


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True

"""Removes and writes the report files, so that an earlier run's verdict is never mistaken for this run's verdict."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from bmsnode.errors import InputError
from bmsnode.files.text import check_writable, write_error, write_text

# A JUnit report or an HTML report has one of these marks near its beginning.
_REPORT_MARKS = (b"<testsuites", b"<title>bmsnode test", b"<title>bmsnode analyze")
_HEAD_BYTES = 1024


def remove_old_reports(*paths: Path | None) -> None:
    """Remove those of the files that are reports.

    This is safe before the arguments have been checked, when a path may still turn out to name one of the inputs.
    """
    for path in filter(None, paths):
        with suppress(OSError):
            if path.is_file() and _is_report(path):
                _remove(path)


def prepare_reports(*paths: Path | None) -> None:
    """Check that each file can be written, and remove whatever it holds now."""
    for path in filter(None, paths):
        check_writable(path)
        try:
            if path.is_file():
                _remove(path)
        except OSError as error:
            raise write_error(path, error) from None


def write_reports(renderers: Mapping[Path | None, Callable[[], str]]) -> None:
    """Write every report that has a path. If some cannot be written, write the others and then raise InputError."""
    problems = []
    for path, render in renderers.items():
        if path is None:
            continue
        try:
            write_text(path, render())
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n".join(problems))


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    return any(mark in head for mark in _REPORT_MARKS)


def _remove(path: Path) -> None:
    """Remove the file. A symbolic link, or a file in a read-only folder, is emptied instead."""
    if not path.is_symlink():
        with suppress(PermissionError):
            path.unlink()
            return
    path.write_bytes(b"")

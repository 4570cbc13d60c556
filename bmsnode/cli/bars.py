"""This module builds the progress bars of all commands. A bar is drawn on standard error, and leaves nothing behind.

Every command imports this module, so rich is imported only when a bar is built.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress, ProgressColumn

_RUN_REFRESHES_PER_SECOND = 1  # Drawing competes with the battery for the interpreter.
_LOG_REFRESHES_PER_SECOND = 4


def new_run_bar(*, has_thread: bool) -> "Progress":
    """Return the bar for a run of scenarios, with the elapsed time and a description."""
    from rich.progress import BarColumn, TimeElapsedColumn

    columns = [TimeElapsedColumn(), BarColumn(bar_width=20), _description_column()]
    return _new_bar(columns, _RUN_REFRESHES_PER_SECOND, has_thread=has_thread, redirects_stderr=False)


def new_log_bar() -> "Progress":
    """Return the bar for the reading of a log, with a description, a percentage and the remaining time."""
    from rich.progress import BarColumn, TaskProgressColumn, TimeRemainingColumn

    columns = [_description_column(), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()]
    return _new_bar(columns, _LOG_REFRESHES_PER_SECOND, has_thread=True, redirects_stderr=True)


def hide_bar(bar: "Progress") -> None:
    """Take a bar off the screen if it is shown."""
    if bar.live.is_started:
        bar.stop()


def _description_column() -> "ProgressColumn":
    from rich.progress import TextColumn

    return TextColumn("{task.description}", markup=False)  # A description may hold the name of a user's file.


def _new_bar(
    columns: Sequence["ProgressColumn"], refreshes_per_second: int, *, has_thread: bool, redirects_stderr: bool
) -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(
        *columns,
        console=console,
        auto_refresh=has_thread,
        refresh_per_second=refreshes_per_second,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=redirects_stderr,
        disable=not console.is_interactive,
    )

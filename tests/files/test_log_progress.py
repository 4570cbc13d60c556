import gzip
import os
import pty
import subprocess
import sys
from contextlib import suppress

import can
import pytest

from bmsnode.files.log import read_log
from bmsnode.files.log_progress import watching_reads

LINES = [f"({index / 1000:.6f}) can0 500#{index * 2654435761:016X}\n" for index in range(20_000)]
LOG = "".join(LINES)
SHORT_LOG = "".join(LINES[:4200])  # This log is long enough for a second report of the progress.
# This runs the command line with another delay, so that the speed of the computer does not matter.
WITH_DELAY = "from bmsnode.cli import log_bar, main; log_bar._DELAY_S = {}; main()"


class Watcher:
    def __init__(self):
        self.shares = []
        self.has_ended = False

    def on_read(self, path, share):
        self.shares.append(share)

    def on_end(self):
        self.has_ended = True


def on_terminal(delay_s, *arguments):
    """Run a command whose standard error is a terminal, and return what the terminal was sent."""
    screen, terminal = pty.openpty()
    command = [sys.executable, "-c", WITH_DELAY.format(delay_s), *map(str, arguments)]
    shown = b""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=terminal, env=os.environ | {"TERM": "xterm"}):
        os.close(terminal)
        with suppress(OSError):  # Reading fails once the command has closed the terminal.
            while data := os.read(screen, 4096):
                shown += data
    os.close(screen)
    return shown.decode()


@pytest.mark.parametrize("content", [LOG.encode(), gzip.compress(LOG.encode())], ids=["plain", "gzip"])
def test_the_share_that_was_read_grows_to_the_end_of_the_file(write, content):
    watcher = Watcher()
    with watching_reads(watcher):
        assert sum(1 for _ in read_log(write("a.log", content))) == 20_000
        assert watcher.has_ended
    assert watcher.shares == sorted(watcher.shares)
    assert watcher.shares[0] < 0.75 < watcher.shares[-1] <= 1


def test_a_database_has_no_known_share(tmp_path):
    with can.Logger(tmp_path / "a.db") as log:
        log(can.Message(1.7e9, 0x100))
    watcher = Watcher()
    with watching_reads(watcher):
        list(read_log(tmp_path / "a.db"))
    assert watcher.shares == [None]


def test_only_a_slow_read_on_a_terminal_gets_a_bar(write):
    write("[b]a.log", SHORT_LOG)
    scenario = write("s.yaml", "steps: [replay: '[b]a.log']")
    shown = on_terminal(0, "simulate", scenario)
    assert "reading [b]a.log" in shown
    assert "reading" not in shown.partition("replay [b]a.log")[2]
    assert "reading" not in on_terminal(1000, "simulate", scenario)
    piped = subprocess.run([sys.executable, "-c", WITH_DELAY.format(0), "simulate", scenario], capture_output=True)
    assert piped.returncode == 0
    assert b"reading" not in piped.stdout + piped.stderr


def test_the_bar_is_gone_before_an_error_is_shown(write):
    write("a.log", SHORT_LOG + "(0.000000) can0 500#\n")
    before, _, error = on_terminal(0, "simulate", write("s.yaml", "steps: [replay: a.log]")).partition("error: ")
    assert "reading a.log" in before
    assert "time runs backwards" in error
    assert "\x1b" not in error

"""Reports the daemon's state to systemd with the sd_notify protocol. Each message is one datagram on a Unix socket."""

import os
import socket
import time
from contextlib import suppress

from bmsnode.ticks import SECOND_US

_FEEDS_PER_WATCHDOG_TIMEOUT = 4


class SystemdNotifier:
    """Sends sd_notify messages. It does nothing if systemd did not start the process."""

    def __init__(self) -> None:
        self._address = _notify_address()
        self._feed_period_s = _watchdog_timeout_s() / _FEEDS_PER_WATCHDOG_TIMEOUT
        self._last_feed_s = 0.0

    def send(self, message: str) -> None:
        """Send a message such as "READY=1". This never blocks, and an error is ignored."""
        if not self._address:
            return
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notify_socket:
            notify_socket.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)

    def feed_watchdog(self) -> None:
        """Tell systemd that the daemon is alive, if the watchdog is on and a message is due."""
        if self._feed_period_s and time.monotonic() - self._last_feed_s >= self._feed_period_s:
            self._last_feed_s = time.monotonic()
            self.send("WATCHDOG=1")


def _notify_address() -> str:
    """Return the address of systemd's socket, or an empty string outside systemd."""
    name = os.environ.get("NOTIFY_SOCKET", "")
    if name.startswith("@"):
        return "\0" + name[1:]  # The socket is in the abstract namespace.
    return name


def _watchdog_timeout_s() -> float:
    """Return the timeout of systemd's watchdog, or 0 if no watchdog watches this process."""
    timeout_us = os.environ.get("WATCHDOG_USEC", "")
    own_pid = str(os.getpid())
    watched_pid = os.environ.get("WATCHDOG_PID", own_pid)
    if timeout_us.isdecimal() and watched_pid == own_pid:
        return int(timeout_us) / SECOND_US
    return 0.0

"""This module tracks contact with the outside: other processes, and threads that run in real time.

Virtual time runs far faster than real time, so a time-out would expire before the outside could answer. For a short
while after each contact with the outside, the scheduler therefore lets virtual time run no faster than real time.
"""

import socket
from time import monotonic, sleep  # `references` never patches a name in a module of bmsnode.

from bmsnode.ticks import MS_US, SECOND_US

# The outside has this much real time to answer after each contact.
ANSWER_WINDOW_S = 1.0
# The scheduler looks for the answer at this interval.
POLL_INTERVAL_US = 5 * MS_US


class Outside:
    """This class knows whether an answer from outside virtual time may be on its way."""

    def __init__(self) -> None:
        # The answer window closes at this time on the real monotonic clock.
        self._window_end_s = 0.0
        # This set holds the local and the peer address of each socket that a thread in virtual time has used.
        self._connections: set[tuple[object, object]] = set()

    @property
    def may_answer(self) -> bool:
        """Return whether the answer window is open."""
        return monotonic() < self._window_end_s

    def expect_answer(self) -> None:
        """Open the answer window, or extend it."""
        self._window_end_s = monotonic() + ANSWER_WINDOW_S

    def note_socket_use(self, used_socket: socket.socket) -> None:
        """Expect an answer, unless a thread in virtual time uses the other end of the socket."""
        try:
            local_address = used_socket.getsockname()
            peer_address = used_socket.getpeername()
        except OSError:  # The socket is not connected, so anyone may be at the other end.
            self.expect_answer()
            return
        self._connections.add((local_address, peer_address))
        peer_is_in_virtual_time = (peer_address, local_address) in self._connections
        if not peer_is_in_virtual_time:
            self.expect_answer()

    def let_catch_up(self, elapsed_us: int) -> None:
        """Give the outside as much real time as has elapsed in virtual time."""
        sleep(elapsed_us / SECOND_US)

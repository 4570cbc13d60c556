"""The world outside virtual time: other processes, and threads that keep real time.

Virtual time runs far faster than real time, so a time-out would expire before the outside could answer. For a short
while after each contact with the outside, virtual time therefore runs no faster than real time.
"""

import socket
from time import monotonic, sleep  # these names stay real, as in every module of bmsnode

from bmsnode.ticks import MS_US, SECOND_US

ANSWER_S = 1.0  # the real time that the outside has to answer
STEP_US = 5 * MS_US  # how often the waiting threads look for that answer


class Outside:
    def __init__(self) -> None:
        self._answer_due_s = 0.0
        # The own address and the peer's address, for each socket that a thread on the battery's clock has used.
        self._socket_ends: set[tuple[object, object]] = set()

    @property
    def may_answer(self) -> bool:
        return monotonic() < self._answer_due_s

    def expect_answer(self) -> None:
        self._answer_due_s = monotonic() + ANSWER_S

    def note_use(self, used: socket.socket) -> None:
        """Expect an answer, unless the other end of the socket is on the battery's clock too."""
        try:
            own = used.getsockname()
            peer = used.getpeername()
        except OSError:  # the socket is not connected, so anyone may be at the other end
            self.expect_answer()
            return
        self._socket_ends.add((own, peer))
        if (peer, own) not in self._socket_ends:
            self.expect_answer()

    def catch_up(self, passed_us: int) -> None:
        """Give the outside as much real time as has passed on the battery's clock."""
        sleep(passed_us / SECOND_US)

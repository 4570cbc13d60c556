"""The server half of ISO-TP (ISO 15765-2): normal addressing, classic frames, padded with zeros.

can-isotp's transport cannot run on the node's clock: its timers read `time.perf_counter` directly,
so its timeouts and separation times would be wrong in virtual time.
"""

from collections.abc import Callable

from bmsnode.ticks import MS_US, NEVER_US, SECOND_US, Timed

MAX_BYTES = 4095
TIMEOUT_US = SECOND_US  # N_Bs and N_Cr
_SINGLE, _FIRST, _CONSECUTIVE, _FLOW = range(4)
_CONTINUE, _WAIT, _OVERFLOW = range(3)


class IsoTpServer:
    """Half duplex: a new request abandons the transfer under way, unless it gets no answer, as a keep-alive.

    Call `run` when `due_us` has come.
    """

    def __init__(
        self, clock: Timed, send: Callable[[bytes], None], serve: Callable[[bytes], None], least_gap_us: int
    ) -> None:
        """`serve` is called with each whole request, and answers with `respond`."""
        self._clock, self._send_frame, self._serve = clock, send, serve
        self._least_gap_us = least_gap_us
        self.forget()

    def forget(self) -> None:
        self.due_us = NEVER_US
        self._received = b""
        self._expected_bytes = 0
        self._unsent = b""
        self._sequence = 1
        self._allowed = 0  # frames that may go before the next flow control
        self._gap_us = self._last_sent_us = 0

    def respond(self, payload: bytes) -> None:
        self.forget()
        if len(payload) < 8:
            self._send(bytes([len(payload)]) + payload)
            return
        self._unsent = payload[6:]
        self.due_us = self._clock.now_us + TIMEOUT_US
        self._send((_FIRST << 12 | len(payload)).to_bytes(2) + payload[:6])

    def receive(self, data: bytes) -> bool:
        if not 1 < len(data) <= 8:
            return False
        kind, low = divmod(data[0], 16)
        if kind == _SINGLE and 0 < low < len(data):
            self._serve(data[1 : low + 1])
            return True
        if kind == _FIRST and len(data) == 8:
            return self._first(low << 8 | data[1], data[2:])
        if kind == _CONSECUTIVE and self._expected_bytes:
            return self._consecutive(low, data[1:])
        if kind == _FLOW and self._unsent and not self._allowed and len(data) >= 3:
            return self._flow(low, data[1], data[2])
        return False

    def run(self) -> None:
        if not self._allowed:  # the other side went quiet
            self.forget()
            return
        self._send(bytes([_CONSECUTIVE << 4 | self._sequence % 16]) + self._unsent[:7])
        self._unsent = self._unsent[7:]
        self._sequence += 1
        self._allowed = self._allowed - 1 if self._unsent else 0
        self._last_sent_us = self._clock.now_us
        self.due_us = self._clock.now_us + (self._gap_us if self._allowed else TIMEOUT_US)

    def _first(self, length: int, data: bytes) -> bool:
        too_long = length == 0 and int.from_bytes(data[:4]) > MAX_BYTES
        if length < 8 and not too_long:
            return False
        self.forget()
        if not too_long:
            self._expected_bytes, self._received = length, data
            self.due_us = self._clock.now_us + TIMEOUT_US
        self._send(bytes([_FLOW << 4 | (_OVERFLOW if too_long else _CONTINUE)]))
        return not too_long

    def _consecutive(self, sequence: int, data: bytes) -> bool:
        missing = self._expected_bytes - len(self._received)
        if len(data) < min(7, missing):
            return False
        if sequence != self._sequence % 16:
            self.forget()
            return False
        self._received += data[:missing]
        self._sequence += 1
        self.due_us = self._clock.now_us + TIMEOUT_US
        if missing <= 7:
            request = self._received
            self.forget()
            self._serve(request)
        return True

    def _flow(self, status: int, block_size: int, separation: int) -> bool:
        if status == _WAIT:
            self.due_us = self._clock.now_us + TIMEOUT_US
        elif status == _CONTINUE:
            asked_ms = 1 if 0xF1 <= separation <= 0xF9 else min(separation, 0x7F)  # a reserved value means 127
            self._gap_us = max(self._least_gap_us, asked_ms * MS_US)
            self._allowed = block_size or MAX_BYTES
            self.due_us = self._last_sent_us + self._gap_us if self._sequence > 1 else 0
            if self.due_us <= self._clock.now_us:
                self.run()
        else:
            self.forget()
        return status <= _OVERFLOW

    def _send(self, data: bytes) -> None:
        self._send_frame(data.ljust(8, b"\0"))

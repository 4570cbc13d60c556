"""This module is the server half of ISO-TP (ISO 15765-2), with normal addressing and classic frames padded with zeros.

A message of up to 7 bytes travels in one SingleFrame. A longer message is segmented:

1. The sender transmits a FirstFrame, which holds the length and the first 6 bytes.
2. The receiver answers with a FlowControl frame. Its block size (BS) says how many frames may follow, and its
   separation time (STmin) says how far apart the frames must be.
3. The sender transmits one block of ConsecutiveFrames, each with a sequence number and up to 7 bytes. Steps 2 and 3
   repeat until the message is complete.

The server is idle, receiving a request, or sending a response. It drops a transfer if the next FlowControl frame
(N_Bs) or the next ConsecutiveFrame (N_Cr) does not come in time.

can-isotp's transport cannot run on the node's clock. Its timers read `time.perf_counter` directly, so its timeouts and
separation times would be wrong in virtual time.
"""

from collections.abc import Callable

from bmsnode.ticks import MS_US, NEVER_US, SECOND_US, Timed

MAX_BYTES = 4095
TIMEOUT_US = SECOND_US  # This is both N_Bs and N_Cr.

# The high nibble of byte 0 is the frame type.
_SINGLE_FRAME = 0
_FIRST_FRAME = 1
_CONSECUTIVE_FRAME = 2
_FLOW_CONTROL = 3

# The low nibble of byte 0 of a FlowControl frame is the flow status.
_CONTINUE_TO_SEND = 0
_WAIT = 1
_OVERFLOW = 2

_FRAME_BYTES = 8
_SINGLE_FRAME_PAYLOAD_BYTES = 7
_FIRST_FRAME_PAYLOAD_BYTES = 6
_CONSECUTIVE_FRAME_PAYLOAD_BYTES = 7
_FLOW_CONTROL_BYTES = 3
_SEQUENCE_MODULUS = 16
_LONGEST_ST_MIN_MS = 0x7F
_SUB_MILLISECOND_ST_MIN = range(0xF1, 0xFA)  # These values mean 100 to 900 microseconds.


class IsoTpServer:
    """The server reassembles requests and segments responses. Its owner calls `run` when `due_us` has come.

    The server is half duplex, so a new request abandons the transfer in progress. The exception is a SingleFrame
    request that gets no response, such as a keep-alive.
    """

    def __init__(
        self, clock: Timed, send_frame: Callable[[bytes], None], on_request: Callable[[bytes], None], min_gap_us: int
    ) -> None:
        """Create an idle server. `on_request` receives each complete request, and answers by calling `respond`."""
        self._clock = clock
        self._send_frame = send_frame
        self._on_request = on_request
        self._min_gap_us = min_gap_us
        self.reset()

    def reset(self) -> None:
        """Drop the transfer in progress, and become idle."""
        self.due_us = NEVER_US
        self._sequence_number = 1  # The next ConsecutiveFrame has this number, in either direction.

        self._request_length = 0  # This is 0 unless a segmented request is being received.
        self._received = b""

        self._unsent = b""
        self._frames_left_in_block = 0
        self._gap_us = 0
        self._last_sent_us = 0

    def respond(self, payload: bytes) -> None:
        """Send a short response whole, or send the FirstFrame of a long response."""
        self.reset()
        if len(payload) <= _SINGLE_FRAME_PAYLOAD_BYTES:
            self._send_padded(bytes([len(payload)]) + payload)
            return
        self._unsent = payload[_FIRST_FRAME_PAYLOAD_BYTES:]
        self.due_us = self._clock.now_us + TIMEOUT_US
        header = (_FIRST_FRAME << 12 | len(payload)).to_bytes(2)
        self._send_padded(header + payload[:_FIRST_FRAME_PAYLOAD_BYTES])

    def receive(self, data: bytes) -> bool:
        """Handle a frame from the client, and return whether the frame was valid in the present state."""
        if not 1 < len(data) <= _FRAME_BYTES:
            return False
        frame_type, low_nibble = divmod(data[0], 16)

        if frame_type == _SINGLE_FRAME and 0 < low_nibble < len(data):
            self._on_request(data[1 : low_nibble + 1])
            return True
        if frame_type == _FIRST_FRAME and len(data) == _FRAME_BYTES:
            return self._on_first_frame(length=low_nibble << 8 | data[1], data=data[2:])
        if frame_type == _CONSECUTIVE_FRAME and self._request_length:
            return self._on_consecutive_frame(sequence_number=low_nibble, data=data[1:])

        awaits_flow_control = self._unsent and not self._frames_left_in_block
        if frame_type == _FLOW_CONTROL and awaits_flow_control and len(data) >= _FLOW_CONTROL_BYTES:
            return self._on_flow_control(flow_status=low_nibble, block_size=data[1], st_min=data[2])
        return False

    def run(self) -> None:
        """Send the next ConsecutiveFrame. If no frame may be sent, N_Bs or N_Cr has expired, so drop the transfer."""
        if not self._frames_left_in_block:
            self.reset()
            return

        header = bytes([_CONSECUTIVE_FRAME << 4 | self._sequence_number % _SEQUENCE_MODULUS])
        self._send_padded(header + self._unsent[:_CONSECUTIVE_FRAME_PAYLOAD_BYTES])
        self._unsent = self._unsent[_CONSECUTIVE_FRAME_PAYLOAD_BYTES:]
        self._sequence_number += 1
        self._last_sent_us = self._clock.now_us

        if self._unsent:
            self._frames_left_in_block -= 1
        else:
            self._frames_left_in_block = 0

        if self._frames_left_in_block:
            self.due_us = self._clock.now_us + self._gap_us
        else:
            self.due_us = self._clock.now_us + TIMEOUT_US

    def _on_first_frame(self, length: int, data: bytes) -> bool:
        """Begin to receive a segmented request, or refuse the request if it is too long."""
        # A length of 0 is an escape: the real length follows in 32 bits.
        if length == 0 and int.from_bytes(data[:4]) > MAX_BYTES:
            self.reset()
            self._send_flow_control(_OVERFLOW)
            return False
        if length <= _SINGLE_FRAME_PAYLOAD_BYTES:
            return False

        self.reset()
        self._request_length = length
        self._received = data
        self.due_us = self._clock.now_us + TIMEOUT_US
        self._send_flow_control(_CONTINUE_TO_SEND)
        return True

    def _on_consecutive_frame(self, sequence_number: int, data: bytes) -> bool:
        """Add a segment to the request, and deliver the request when it is complete."""
        missing_bytes = self._request_length - len(self._received)
        if len(data) < min(_CONSECUTIVE_FRAME_PAYLOAD_BYTES, missing_bytes):
            return False
        if sequence_number != self._sequence_number % _SEQUENCE_MODULUS:
            self.reset()
            return False

        self._received += data[:missing_bytes]
        self._sequence_number += 1
        self.due_us = self._clock.now_us + TIMEOUT_US
        if missing_bytes <= _CONSECUTIVE_FRAME_PAYLOAD_BYTES:
            request = self._received
            self.reset()
            self._on_request(request)
        return True

    def _on_flow_control(self, flow_status: int, block_size: int, st_min: int) -> bool:
        """Continue, pause or drop the response, as the client's FlowControl frame asks."""
        if flow_status == _CONTINUE_TO_SEND:
            self._start_block(block_size, st_min)
            return True
        if flow_status == _WAIT:
            self.due_us = self._clock.now_us + TIMEOUT_US
            return True
        self.reset()
        return flow_status == _OVERFLOW

    def _start_block(self, block_size: int, st_min: int) -> None:
        """Begin to send a block of ConsecutiveFrames."""
        self._gap_us = max(self._min_gap_us, _separation_time_us(st_min))
        self._frames_left_in_block = block_size or MAX_BYTES  # A block size of 0 means no limit.

        # STmin also applies between the last frame of a block and the first frame of the next block.
        self.due_us = self._last_sent_us + self._gap_us
        is_first_block = self._sequence_number == 1
        if is_first_block or self.due_us <= self._clock.now_us:
            self.run()

    def _send_flow_control(self, flow_status: int) -> None:
        """Send a FlowControl frame. The padding sets BS and STmin to 0, so the client may send at full speed."""
        self._send_padded(bytes([_FLOW_CONTROL << 4 | flow_status]))

    def _send_padded(self, data: bytes) -> None:
        self._send_frame(data.ljust(_FRAME_BYTES, b"\0"))


def _separation_time_us(st_min: int) -> int:
    """Decode STmin, rounded up to whole milliseconds. A reserved value means the longest time."""
    if st_min in _SUB_MILLISECOND_ST_MIN:
        return MS_US
    return min(st_min, _LONGEST_ST_MIN_MS) * MS_US

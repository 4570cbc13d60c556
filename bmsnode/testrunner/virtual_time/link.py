"""The lock-step link between the battery and the DUT's process.

This module is also imported inside the user's Python program, so it imports very little and does no I/O.

The link is a stream socket that the DUT's process inherits. The environment variable BMSNODE_LINK holds its descriptor.
Users keep their copy of the C header, so version 1 of the link must keep working as it is described here.

Theory of operation
-------------------

Times are microseconds since the battery's power-on. The sides take turns, and no time passes while the DUT computes.

    DUT      HELLO
    battery  WELCOME, one CHANNEL for each bus, TIME       The battery is powered on, and the time is 0.
    DUT      any number of FRAME, SET and OUTPUT, WAIT     Each record has the time on the DUT's clock.
    battery  any number of FRAME, TIME                     The DUT sets its clock, and the last two lines repeat.

A TIME record has a deadline, before which the battery sends nothing. The DUT may move its clock to any time *before*
that deadline without asking. The battery may react at once to a FRAME or a SET. So either record cancels the deadline,
and the DUT must then WAIT before it moves its clock.

The battery never returns the DUT's own frames. When the scenario is over, the battery does not answer, and ends the
process. A DUT that finds the link closed must exit.

Every record has 96 bytes in the host's byte order, with no padding:

    uint8 kind, bus, flags, length;  uint32 number;  int64 time_us, until_us;  double value;  uint8 data[64];

`length` bytes of `data` are in use. Longer data, such as a traceback, starts in MORE records, which come just before
the record that they belong to. Text is UTF-8. A field that a kind of record does not use is 0.
"""

import struct
from enum import IntEnum
from typing import NamedTuple

VERSION = 1
LINK_VARIABLE = "BMSNODE_LINK"

# These are the flags of a FRAME.
EXTENDED_ID = 0x01
REMOTE = 0x02  # The data of a remote frame is as many zeros as the frame asks for.
FD = 0x04
BITRATE_SWITCH = 0x08
ERROR_FRAME = 0x10

# This is the flag of a WAIT. The wait ends early when the battery sends a frame, on any bus.
WAKE_ON_FRAME = 0x01

# This is the flag of a CHANNEL. The bus is the second bus of a gateway, and has no battery.
SECOND_BUS = 0x01

_LAYOUT = struct.Struct("=BBBBIqqd64s")
_DATA_BYTES = 64


class Kind(IntEnum):
    """The kinds of record, with the fields that each kind uses."""

    # Both sides send these records.
    MORE = 1  # `data` is the beginning of the next record's data.
    FRAME = 2  # A frame is sent at `time_us` on `bus`. `number` is its ID. It has `flags` and `data`.

    # The DUT sends these records.
    HELLO = 3  # `number` is the link's version.
    WAIT = 4  # The DUT's clock shows `time_us`, and the DUT waits until `until_us`. See also WAKE_ON_FRAME.
    SET = 5  # At `time_us`, the input that `data` names is set to `value`.
    OUTPUT = 6  # At `time_us`, the output that `data` names has `value`.
    # The next three records end the attempt, and may come at any moment, even before HELLO. `data` is their text.
    FAILURE = 7  # The program has crashed or blocked. The text follows "the program ", as in "raised KeyError: 3".
    ILLEGAL_FRAME = 8  # The program has sent an illegal frame that no FRAME can hold. The text describes the frame.
    REFUSAL = 9  # The program cannot run in virtual time, so it gets no verdict. The text is the whole error message.

    # The battery sends these records.
    WELCOME = 10  # `number` is the value of `bmsnode_millis()` at time 0.
    CHANNEL = 11  # `data` is the channel name of `bus`. Bus 0 is the bus of the first battery.
    TIME = 12  # The wait has ended at `time_us`. `until_us` is the deadline.


class Record(NamedTuple):
    """One message on the link. `Kind` says what the fields mean."""

    kind: int
    time_us: int = 0
    until_us: int = 0
    bus: int = 0
    flags: int = 0
    number: int = 0
    value: float = 0.0
    data: bytes = b""

    @property
    def text(self) -> str:
        return self.data.decode(errors="replace")

    def encode(self) -> bytes:
        """Return the record's bytes, after as many MORE records as its data needs."""
        kind, time_us, until_us, bus, flags, number, value, data = self
        encoded = b""
        while len(data) > _DATA_BYTES:
            encoded += Record(Kind.MORE, data=data[:_DATA_BYTES]).encode()
            data = data[_DATA_BYTES:]
        return encoded + _LAYOUT.pack(kind, bus, flags, len(data), number, time_us, until_us, value, data)


class RecordDecoder:
    """Turns the bytes from one side of the link into records, however the socket has split them."""

    def __init__(self) -> None:
        self._partial_record = b""
        self._earlier_data = b""  # This comes from MORE records.

    def feed(self, received: bytes) -> list[Record]:
        """Return the records that these bytes complete. MORE records are merged into the record after them."""
        received = self._partial_record + received
        whole_bytes = len(received) - len(received) % _LAYOUT.size
        self._partial_record = received[whole_bytes:]
        records = []
        for fields in _LAYOUT.iter_unpack(received[:whole_bytes]):
            kind, bus, flags, length, number, time_us, until_us, value, data = fields
            data = self._earlier_data + data[:length]
            if kind == Kind.MORE:
                self._earlier_data = data
            else:
                self._earlier_data = b""
                records.append(Record(kind, time_us, until_us, bus, flags, number, value, data))
        return records

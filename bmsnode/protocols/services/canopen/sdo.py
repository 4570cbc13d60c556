"""This module is the service data object (SDO) server, through which a client reads and writes the object dictionary.

An upload reads an entry, and a download writes an entry. Each request has 8 bytes and gets one response.

- An expedited transfer carries up to 4 bytes in the initiate request or the initiate response, and is then complete.
- A segmented transfer continues after the initiate phase with segments of up to 7 bytes. A toggle bit alternates from
  segment to segment, and a flag marks the last segment.
- A block transfer is not supported. A block upload switches to a normal upload if the client's threshold allows that.

Either side can end a transfer with an abort. The server runs one transfer at a time, so a new initiate request replaces
the transfer in progress.
"""

import struct
from collections.abc import Callable
from dataclasses import dataclass

from bmsnode.protocols.services.canopen.dictionary import AbortCode, AbortError, ObjectDictionary, ObjectKey
from bmsnode.ticks import NEVER_US, SECOND_US

TIMEOUT_US = SECOND_US

# Byte 0 of a frame is the command byte. In a request, its top three bits are the client command specifier.
_SPECIFIER_SHIFT = 5
_DOWNLOAD_SEGMENT = 0
_INITIATE_DOWNLOAD = 1
_INITIATE_UPLOAD = 2
_UPLOAD_SEGMENT = 3
_ABORT_TRANSFER = 4
_BLOCK_UPLOAD = 5

# These are the server command specifiers, already shifted into the command byte.
_UPLOAD_SEGMENT_RESPONSE = 0x00
_DOWNLOAD_SEGMENT_RESPONSE = 0x20
_INITIATE_UPLOAD_RESPONSE = 0x40
_INITIATE_DOWNLOAD_RESPONSE = 0x60
_ABORT_RESPONSE = 0x80

# An initiate frame has these flags in its command byte. Bits 2 and 3 count the unused data bytes.
_EXPEDITED = 0x02
_SIZE_INDICATED = 0x01
_EXPEDITED_BYTES = 4

# A segment has these flags in its command byte. Bits 1 to 3 count the unused data bytes.
_TOGGLE = 0x10
_LAST_SEGMENT = 0x01
_SEGMENT_BYTES = 7

_BLOCK_SUBCOMMAND_MASK = 0x03  # The subcommand is 0 in the request that initiates a block upload.
_SWITCH_THRESHOLD_OFFSET = 5  # This byte of that request holds the protocol switch threshold.
_NO_OBJECT_KEY = (0, 0)

# A write is refused by raising AbortError. Otherwise it calls back, perhaps later, with an abort code or with None.
WriteCallback = Callable[[AbortCode | None], None]
WriteFunction = Callable[[ObjectKey, int, WriteCallback], None]


@dataclass
class _SegmentedTransfer:
    """A segmented transfer keeps this state between its segments."""

    key: ObjectKey
    expected_specifier: int
    data: bytes = b""  # An upload keeps the bytes still to be sent, and a download keeps the bytes received so far.
    toggle: int = 0


class SdoServer:
    """The server answers one client. The device calls `on_timeout` when `due_us` has come."""

    def __init__(self, dictionary: ObjectDictionary, write: WriteFunction, send: Callable[[bytes], None]) -> None:
        self._dictionary = dictionary
        self._write = write
        self._send = send
        self.reset()

    def reset(self) -> None:
        """Drop the transfer in progress without telling the client."""
        self._transfer: _SegmentedTransfer | None = None
        self.due_us = NEVER_US

    def on_timeout(self) -> None:
        """Abort the transfer in progress, because the client's next segment did not come in time."""
        if self._transfer:
            self._abort(self._transfer.key, AbortCode.TIMEOUT)

    def receive(self, request: bytes, now_us: int) -> None:
        """Answer a request of 8 bytes."""
        command_byte, index, sub_index = struct.unpack_from("<BHB", request)
        specifier = command_byte >> _SPECIFIER_SHIFT
        key = (index, sub_index)

        # Every request ends the transfer in progress, unless the request is its next segment and more will follow.
        transfer = self._transfer
        self.reset()
        try:
            if specifier == _INITIATE_DOWNLOAD:
                self._initiate_download(key, command_byte, data=request[4:])
            elif specifier == _INITIATE_UPLOAD:
                self._initiate_upload(key)
            elif specifier == _BLOCK_UPLOAD and not command_byte & _BLOCK_SUBCOMMAND_MASK:
                self._switch_to_normal_upload(key, threshold_bytes=request[_SWITCH_THRESHOLD_OFFSET])
            elif specifier in (_DOWNLOAD_SEGMENT, _UPLOAD_SEGMENT):
                # A segment has data in place of the index, so an abort names the object of the transfer.
                key = transfer.key if transfer else _NO_OBJECT_KEY
                self._continue_transfer(transfer, command_byte, data=request[1:])
            elif specifier != _ABORT_TRANSFER:
                raise AbortError(AbortCode.COMMAND)
        except AbortError as error:
            self._abort(key, error.code)

        if self._transfer:
            self.due_us = now_us + TIMEOUT_US

    def _initiate_upload(self, key: ObjectKey) -> None:
        """Send a short value at once, or announce the size of a long value."""
        value = self._dictionary.read(key)
        command_byte = _INITIATE_UPLOAD_RESPONSE | _SIZE_INDICATED
        if len(value) <= _EXPEDITED_BYTES:
            unused_bytes = _EXPEDITED_BYTES - len(value)
            self._send(_frame(command_byte | _EXPEDITED | unused_bytes << 2, key, value))
        else:
            self._transfer = _SegmentedTransfer(key, _UPLOAD_SEGMENT, value)
            self._send(_frame(command_byte, key, len(value).to_bytes(4, "little")))

    def _switch_to_normal_upload(self, key: ObjectKey, threshold_bytes: int) -> None:
        """Answer a block upload as a normal upload. CiA 301 allows that only for a value within the threshold."""
        size = len(self._dictionary.read(key))
        if not 0 < size <= threshold_bytes:
            raise AbortError(AbortCode.COMMAND)
        self._initiate_upload(key)

    def _initiate_download(self, key: ObjectKey, command_byte: int, data: bytes) -> None:
        """Write an expedited value at once, or prepare to receive segments."""
        entry = self._dictionary.entry(key)
        if entry.access != "rw":
            raise AbortError(AbortCode.READ_ONLY)
        response = _frame(_INITIATE_DOWNLOAD_RESPONSE, key)

        if command_byte & _EXPEDITED:
            size = entry.size
            if command_byte & _SIZE_INDICATED:
                unused_bytes = (command_byte >> 2) & 0x03
                size = _EXPEDITED_BYTES - unused_bytes
            self._write_and_respond(key, data[:size], response)
            return

        if command_byte & _SIZE_INDICATED:
            self._check_size(key, int.from_bytes(data, "little"))
        self._transfer = _SegmentedTransfer(key, _DOWNLOAD_SEGMENT)
        self._send(response)

    def _continue_transfer(self, transfer: _SegmentedTransfer | None, command_byte: int, data: bytes) -> None:
        """Handle a segment request, and keep the transfer open if more segments will follow."""
        if transfer is None or transfer.expected_specifier != command_byte >> _SPECIFIER_SHIFT:
            raise AbortError(AbortCode.COMMAND)
        if command_byte & _TOGGLE != transfer.toggle:
            raise AbortError(AbortCode.TOGGLE)

        if transfer.expected_specifier == _UPLOAD_SEGMENT:
            is_last = self._upload_segment(transfer)
        else:
            is_last = self._download_segment(transfer, command_byte, data)
        if not is_last:
            transfer.toggle ^= _TOGGLE
            self._transfer = transfer

    def _upload_segment(self, transfer: _SegmentedTransfer) -> bool:
        """Send the next segment of a value, and return whether that was the last segment."""
        segment = transfer.data[:_SEGMENT_BYTES]
        transfer.data = transfer.data[_SEGMENT_BYTES:]
        is_last = not transfer.data

        unused_bytes = _SEGMENT_BYTES - len(segment)
        command_byte = _UPLOAD_SEGMENT_RESPONSE | transfer.toggle | unused_bytes << 1
        if is_last:
            command_byte |= _LAST_SEGMENT
        self._send(bytes([command_byte]) + segment.ljust(_SEGMENT_BYTES, b"\0"))
        return is_last

    def _download_segment(self, transfer: _SegmentedTransfer, command_byte: int, data: bytes) -> bool:
        """Take the next segment of a value, and return whether that was the last segment."""
        unused_bytes = (command_byte >> 1) & 0x07
        transfer.data += data[: _SEGMENT_BYTES - unused_bytes]
        if len(transfer.data) > self._dictionary.entry(transfer.key).size:
            raise AbortError(AbortCode.TOO_LONG)

        response = bytes([_DOWNLOAD_SEGMENT_RESPONSE | transfer.toggle]) + bytes(_SEGMENT_BYTES)
        is_last = bool(command_byte & _LAST_SEGMENT)
        if is_last:
            self._write_and_respond(transfer.key, transfer.data, response)
        else:
            self._send(response)
        return is_last

    def _write_and_respond(self, key: ObjectKey, value: bytes, response: bytes) -> None:
        """Write a complete value. Send `response` when the write has succeeded, or an abort when it has failed."""

        def on_done(abort_code: AbortCode | None) -> None:
            if abort_code is None:
                self._send(response)
            else:
                self._abort(key, abort_code)

        self._check_size(key, len(value))
        self._write(key, int.from_bytes(value, "little"), on_done)

    def _check_size(self, key: ObjectKey, size: int) -> None:
        """Raise AbortError unless the entry has exactly this size."""
        entry_size = self._dictionary.entry(key).size
        if size > entry_size:
            raise AbortError(AbortCode.TOO_LONG)
        if size < entry_size:
            raise AbortError(AbortCode.TOO_SHORT)

    def _abort(self, key: ObjectKey, code: AbortCode) -> None:
        self.reset()
        self._send(_frame(_ABORT_RESPONSE, key, code.to_bytes(4, "little")))


def _frame(command_byte: int, key: ObjectKey, data: bytes = b"") -> bytes:
    """Build an initiate response or an abort, padded to 8 bytes."""
    index, sub_index = key
    return struct.pack("<BHB4s", command_byte, index, sub_index, data)

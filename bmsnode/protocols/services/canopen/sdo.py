"""The SDO server: expedited and segmented transfers, one at a time."""

import struct
from collections.abc import Callable
from dataclasses import dataclass

from bmsnode.protocols.services.canopen.dictionary import AbortError, Code, Dictionary, Key
from bmsnode.ticks import NEVER_US, SECOND_US

TIMEOUT_US = SECOND_US
_DOWNLOAD_SEGMENT, _DOWNLOAD, _UPLOAD, _UPLOAD_SEGMENT, _ABORT, _BLOCK_UPLOAD = range(6)
_TOGGLE, _EXPEDITED, _SIZED, _LAST = 0x10, 0x02, 0x01, 0x01
_THRESHOLD = 5  # the byte of a block upload's request that holds its protocol switch threshold

Write = Callable[[Key, int, Callable[[Code | None], None]], None]


@dataclass
class _Transfer:
    key: Key
    expects: int
    data: bytes = b""
    toggle: int = 0


class SdoServer:
    def __init__(self, dictionary: Dictionary, write: Write, send: Callable[[bytes], None]) -> None:
        """`write` raises AbortError, or calls back, perhaps later, with an abort code or None."""
        self._dictionary = dictionary
        self._write = write
        self._send = send
        self.forget()

    def forget(self) -> None:
        self._transfer: _Transfer | None = None
        self.due_us = NEVER_US

    def time_out(self) -> None:
        if self._transfer:
            self._abort(self._transfer.key, Code.TIMEOUT)

    def receive(self, data: bytes, now_us: int) -> None:
        head, index, sub = struct.unpack_from("<BHB", data)
        command, key, transfer = head >> 5, (index, sub), self._transfer
        self.forget()
        try:
            if command == _DOWNLOAD:
                self._download(key, head, data[4:])
            elif command == _UPLOAD:
                self._upload(key)
            elif command == _BLOCK_UPLOAD and not head & 3:
                if not 0 < len(self._dictionary.read(key)) <= data[_THRESHOLD]:  # only then may it fall back
                    raise AbortError(Code.COMMAND)
                self._upload(key)
            elif command in (_DOWNLOAD_SEGMENT, _UPLOAD_SEGMENT):
                key = transfer.key if transfer else (0, 0)
                self._segment(transfer, head, data[1:])
            elif command != _ABORT:
                raise AbortError(Code.COMMAND)
        except AbortError as error:
            self._abort(key, error.code)
        if self._transfer:
            self.due_us = now_us + TIMEOUT_US

    def _upload(self, key: Key) -> None:
        value = self._dictionary.read(key)
        if len(value) <= 4:
            self._send(_frame(0x40 | (4 - len(value)) << 2 | _EXPEDITED | _SIZED, key, value))
        else:
            self._transfer = _Transfer(key, _UPLOAD_SEGMENT, value)
            self._send(_frame(0x40 | _SIZED, key, len(value).to_bytes(4, "little")))

    def _download(self, key: Key, head: int, data: bytes) -> None:
        entry = self._dictionary.entry(key)
        if entry.access != "rw":
            raise AbortError(Code.READ_ONLY)
        if head & _EXPEDITED:
            self._commit(key, data[: 4 - (head >> 2 & 3) if head & _SIZED else entry.size], _frame(0x60, key))
            return
        if head & _SIZED:
            self._check_length(key, int.from_bytes(data, "little"))
        self._transfer = _Transfer(key, _DOWNLOAD_SEGMENT)
        self._send(_frame(0x60, key))

    def _segment(self, transfer: _Transfer | None, head: int, data: bytes) -> None:
        if transfer is None or transfer.expects != head >> 5:
            raise AbortError(Code.COMMAND)
        if head & _TOGGLE != transfer.toggle:
            raise AbortError(Code.TOGGLE)
        if transfer.expects == _UPLOAD_SEGMENT:
            part, transfer.data = transfer.data[:7], transfer.data[7:]
            last = not transfer.data
            self._send(bytes([transfer.toggle | (7 - len(part)) << 1 | last]) + part.ljust(7, b"\0"))
        else:
            transfer.data += data[: 7 - (head >> 1 & 7)]
            last, reply = bool(head & _LAST), bytes([0x20 | transfer.toggle]) + bytes(7)
            if last or len(transfer.data) > self._dictionary.entry(transfer.key).size:
                self._commit(transfer.key, transfer.data, reply)
            else:
                self._send(reply)
        transfer.toggle ^= _TOGGLE
        self._transfer = None if last else transfer

    def _commit(self, key: Key, value: bytes, reply: bytes) -> None:
        self._check_length(key, len(value))
        self._write(
            key,
            int.from_bytes(value, "little"),
            lambda code: self._abort(key, code) if code else self._send(reply),
        )

    def _check_length(self, key: Key, length: int) -> None:
        if length != (size := self._dictionary.entry(key).size):
            raise AbortError(Code.TOO_LONG if length > size else Code.TOO_SHORT)

    def _abort(self, key: Key, code: Code) -> None:
        self.forget()
        self._send(_frame(_ABORT << 5, key, code.to_bytes(4, "little")))


def _frame(head: int, key: Key, data: bytes = b"") -> bytes:
    return struct.pack("<BHB4s", head, *key, data)

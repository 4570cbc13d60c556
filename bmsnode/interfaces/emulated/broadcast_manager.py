"""An emulated socket of the protocol CAN_BCM, with the rules of Linux's bcm.c.

The program writes commands, each of which is a `struct bcm_msg_head` and its frames. Only the commands that send are
emulated. The periods follow the program's clock, which `bmsnode test --speed` makes faster.
"""

import asyncio
import errno
import socket
import struct
from collections.abc import Callable
from enum import IntEnum, IntFlag
from typing import NamedTuple

from bmsnode.interfaces.emulated.bus import Device
from bmsnode.interfaces.emulated.can_socket import CanSocket
from bmsnode.interfaces.emulated.packets import CLASSIC_PACKET_BYTES, FD_PACKET_BYTES
from bmsnode.interfaces.emulated.trapped_call import failure

_HEAD = struct.Struct("IIIqqqqII")
_CAN_ID = struct.Struct("I")
_MAX_FRAMES = 256
_MAX_INTERVAL_S = 400 * 86_400
_SECOND_US = 1_000_000


class _Opcode(IntEnum):
    TX_SETUP = 1
    TX_DELETE = 2
    TX_READ = 3
    TX_SEND = 4
    RX_SETUP = 5
    TX_STATUS = 8
    TX_EXPIRED = 9


class _BcmFlag(IntFlag):
    SETTIMER = 0x001
    STARTTIMER = 0x002
    TX_COUNTEVT = 0x004
    TX_ANNOUNCE = 0x008
    TX_CP_CAN_ID = 0x010
    TX_RESET_MULTI_IDX = 0x200
    CAN_FD_FRAME = 0x800


class _Head(NamedTuple):
    """A `struct bcm_msg_head`. A task sends `first_count` frames at the first interval, and then uses the second."""

    opcode: int
    flags: int
    first_count: int
    first_interval_s: int
    first_interval_us: int
    second_interval_s: int
    second_interval_us: int
    can_id: int
    frame_count: int

    @property
    def packet_size(self) -> int:
        if self.flags & _BcmFlag.CAN_FD_FRAME:
            return FD_PACKET_BYTES
        return CLASSIC_PACKET_BYTES

    @property
    def has_valid_intervals(self) -> bool:
        seconds = (self.first_interval_s, self.second_interval_s)
        microseconds = (self.first_interval_us, self.second_interval_us)
        seconds_are_valid = all(0 <= value <= _MAX_INTERVAL_S for value in seconds)
        return seconds_are_valid and all(0 <= value < _SECOND_US for value in microseconds)


class _TaskKey(NamedTuple):
    can_id: int
    packet_size: int
    ifindex: int


class _CyclicTask:
    """Sends a sequence of frames again and again, one frame in each period."""

    def __init__(self, device: Device, speed: float, notify: Callable[[bytes], object]) -> None:
        self.packets: list[bytes] = []
        self._device = device
        self._speed = speed
        self._notify = notify
        self._loop = asyncio.get_running_loop()
        self._flags = 0
        self._can_id = 0
        self._next_packet = 0
        self._first_count = 0
        self._first_interval_us = 0
        self._second_interval_us = 0
        self._timer: asyncio.TimerHandle | None = None

    def set_up(self, head: _Head, packets: list[bytes]) -> None:
        """Carry out TX_SETUP."""
        if len(packets) != len(self.packets) or head.flags & _BcmFlag.TX_RESET_MULTI_IDX:
            self._next_packet = 0
        self.packets = packets
        self._flags = head.flags
        self._can_id = head.can_id
        if head.flags & _BcmFlag.SETTIMER:
            self._first_count = head.first_count
            self._first_interval_us = head.first_interval_s * _SECOND_US + head.first_interval_us
            self._second_interval_us = head.second_interval_s * _SECOND_US + head.second_interval_us
            if not self._first_interval_us and not self._second_interval_us:
                self.stop()
        if head.flags & _BcmFlag.STARTTIMER:
            self._flags |= _BcmFlag.TX_ANNOUNCE
        if self._flags & _BcmFlag.TX_ANNOUNCE:
            self._send_next_packet()
            self._first_count = max(0, self._first_count - 1)
        if head.flags & _BcmFlag.STARTTIMER:
            self.stop()
            self._set_timer(self._loop.time())

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def report(self, opcode: _Opcode, packets: list[bytes]) -> None:
        """Send the task's settings to the program."""
        first_interval = divmod(self._first_interval_us, _SECOND_US)
        second_interval = divmod(self._second_interval_us, _SECOND_US)
        head = (opcode, self._flags, self._first_count, *first_interval, *second_interval, self._can_id, len(packets))
        self._notify(_HEAD.pack(*head) + b"".join(packets))

    @property
    def _is_in_first_phase(self) -> bool:
        return self._first_interval_us > 0 and self._first_count > 0

    def _set_timer(self, previous_due_s: float) -> None:
        interval_us = self._second_interval_us
        if self._is_in_first_phase:
            interval_us = self._first_interval_us
        if interval_us:
            # Deadlines are absolute, so the period does not drift. A delay causes no burst.
            due_s = max(previous_due_s + interval_us / _SECOND_US / self._speed, self._loop.time())
            self._timer = self._loop.call_at(due_s, self._on_timer, due_s)

    def _on_timer(self, due_s: float) -> None:
        if self._is_in_first_phase:
            self._first_count -= 1
            if not self._first_count and self._flags & _BcmFlag.TX_COUNTEVT:
                self.report(_Opcode.TX_EXPIRED, [])
            self._send_next_packet()
        elif self._second_interval_us:
            self._send_next_packet()
        self._set_timer(due_s)

    def _send_next_packet(self) -> None:
        self._device.bus.send_from_program(self.packets[self._next_packet], fd_is_enabled=True)
        self._next_packet = (self._next_packet + 1) % len(self.packets)


class BroadcastManager(CanSocket):
    """A socket through which the program has frames sent periodically."""

    TYPE = socket.SOCK_DGRAM
    PROTOCOL = 2

    def __init__(self, warn: Callable[[str], None], on_close: Callable[[CanSocket], None], speed: float) -> None:
        super().__init__(warn, on_close)
        self._speed = speed
        self._tasks: dict[_TaskKey, _CyclicTask] = {}

    def connect(self, device: Device) -> None:
        if self.device:
            raise failure(errno.EISCONN)
        self.device = device
        self.pair.show_interface_index(device.ifindex)

    def send(self, packet: bytes, device: Device | None) -> None:
        if self.device is None or device is None:
            raise failure(errno.ENOTCONN)
        if len(packet) < _HEAD.size:
            raise failure(errno.EINVAL)
        head = _Head(*_HEAD.unpack_from(packet))
        body = packet[_HEAD.size :]
        if len(body) % head.packet_size:
            # python-can makes such a command from a classic frame of more than 8 bytes.
            device.bus.check(body, fd_is_enabled=False)
            raise failure(errno.EINVAL)
        packets = [body[start : start + head.packet_size] for start in range(0, len(body), head.packet_size)]
        key = _TaskKey(head.can_id, head.packet_size, device.ifindex)
        match head.opcode:
            case _Opcode.TX_SETUP:
                self._set_up_task(key, head, packets, device)
            case _Opcode.TX_DELETE if key in self._tasks:
                self._tasks.pop(key).stop()
            case _Opcode.TX_READ if key in self._tasks:
                self._tasks[key].report(_Opcode.TX_STATUS, self._tasks[key].packets)
            case _Opcode.TX_SEND if head.frame_count == len(packets) == 1:
                if not device.bus.send_from_program(packets[0], fd_is_enabled=True):
                    raise failure(errno.EINVAL)
            case _Opcode.RX_SETUP:
                self._warn("the broadcast manager's RX_SETUP is not emulated; receive on a raw socket, or use a vcan")
                raise failure(errno.EOPNOTSUPP)
            case _:
                raise failure(errno.EINVAL)

    def _set_up_task(self, key: _TaskKey, head: _Head, packets: list[bytes], device: Device) -> None:
        if not 1 <= head.frame_count <= min(_MAX_FRAMES, len(packets)):
            raise failure(errno.EINVAL)
        if head.flags & _BcmFlag.SETTIMER and not head.has_valid_intervals:
            raise failure(errno.EINVAL)
        packets = packets[: head.frame_count]
        if head.flags & _BcmFlag.TX_CP_CAN_ID:
            packets = [_CAN_ID.pack(head.can_id) + packet[_CAN_ID.size :] for packet in packets]
        if key in self._tasks and len(packets) > len(self._tasks[key].packets):
            raise failure(errno.E2BIG)
        if any(device.bus.check(packet, fd_is_enabled=True) is None for packet in packets):
            raise failure(errno.EINVAL)
        if key not in self._tasks:
            self._tasks[key] = _CyclicTask(device, self._speed, notify=self.pair.send)
        self._tasks[key].set_up(head, packets)

    def _on_packet(self, packet: bytes) -> None:
        """Carry out a command that came through `sendmsg`, or through a copy of the descriptor."""
        try:
            self.send(packet, self.device)
        except OSError as error:
            self._warn(f"a command to the broadcast manager failed, and the program cannot be told: {error.strerror}")

    def _release(self) -> None:
        for task in self._tasks.values():
            task.stop()
        super()._release()

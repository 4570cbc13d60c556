"""An emulated socket of the protocol CAN_RAW, with the rules of Linux's raw.c."""

import errno
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum

from bmsnode.interfaces.emulated.bus import Device
from bmsnode.interfaces.emulated.can_socket import CanSocket
from bmsnode.interfaces.emulated.filters import CAN_FILTER, parse_filters
from bmsnode.interfaces.emulated.packets import ERROR_FLAG, FD_PACKET_BYTES, ID_MASK
from bmsnode.interfaces.emulated.trapped_call import failure

MAX_OPTION_BYTES = 512 * CAN_FILTER.size  # The kernel takes at most 512 filters.
_WORD = struct.Struct("I")


class RawOption(IntEnum):
    """The socket options, whose names in C begin with CAN_RAW_."""

    FILTER = 1
    ERR_FILTER = 2
    LOOPBACK = 3
    RECV_OWN_MSGS = 4
    FD_FRAMES = 5
    JOIN_FILTERS = 6


class RawSocket(CanSocket):
    """A socket on which the program reads and writes single frames."""

    TYPE = socket.SOCK_RAW
    PROTOCOL = 1

    def __init__(self, warn: Callable[[str], None], on_close: Callable[[CanSocket], None]) -> None:
        super().__init__(warn, on_close)
        # The program has given this index to `bind`. The index for all interfaces is not the index of the device.
        self.bound_index = 0
        self._is_for_sendto = False
        # The program can read the filters back as it has given them. The default filter accepts every frame.
        self._filter_bytes = CAN_FILTER.pack(0, 0)
        self._filters = parse_filters(self._filter_bytes)
        self._options: dict[int, int] = {
            RawOption.ERR_FILTER: 0,
            RawOption.LOOPBACK: 1,
            RawOption.RECV_OWN_MSGS: 0,
            RawOption.FD_FRAMES: 0,
            RawOption.JOIN_FILTERS: 0,
        }

    @property
    def is_deaf(self) -> bool:
        """Whether the socket is on no bus, and the program has removed its filters."""
        return self.device is None and not self._filters

    def bind_for_sendto(self) -> None:
        """Bind a socket to several buses, as canplayer does. It names a bus for each frame, and cannot receive."""
        self._is_for_sendto = True

    def bind(self, device: Device, index: int) -> None:
        """Receive from a device, and send to it."""
        if self.device is None:
            self.pair.show_interface_index(device.ifindex)
        else:
            self.device.bus.receivers.remove(self)
            if device is not self.device:
                self._warn(f"a socket was bound again, to {device.name}; recvfrom still names its first interface")
        self.device = device
        self.bound_index = index
        self._is_for_sendto = False
        device.bus.receivers.append(self)

    def set_option(self, option: int, value: bytes) -> None:
        if option == RawOption.FILTER:
            if len(value) % CAN_FILTER.size:
                raise failure(errno.EINVAL)
            if value and self._is_for_sendto:
                raise failure(errno.EOPNOTSUPP)
            self._filter_bytes = value
            self._filters = parse_filters(value)
            return
        if option not in self._options:
            raise failure(errno.ENOPROTOOPT)
        if len(value) != _WORD.size:
            raise failure(errno.EINVAL)
        (number,) = _WORD.unpack(value)
        if option == RawOption.ERR_FILTER:
            number &= ID_MASK
        self._options[option] = number

    def get_option(self, option: int) -> bytes:
        if option == RawOption.FILTER:
            return self._filter_bytes
        if option not in self._options:
            raise failure(errno.ENOPROTOOPT)
        return _WORD.pack(self._options[option])

    def send(self, packet: bytes, device: Device | None) -> None:
        if device is None:
            self._warn(
                "the program wrote to a CAN socket that is not bound to one interface, and the frame was dropped"
            )
            raise failure(errno.ENXIO)
        except_to: RawSocket | None = self
        if self._options[RawOption.RECV_OWN_MSGS]:
            except_to = None
        is_legal = device.bus.send_from_program(
            packet,
            fd_is_enabled=bool(self._options[RawOption.FD_FRAMES]),
            loopback=bool(self._options[RawOption.LOOPBACK]),
            except_to=except_to,
        )
        if not is_legal:
            raise failure(errno.EINVAL)

    def receive(self, packet: bytes, id_and_flags: int) -> None:
        """Pass a packet to the program, if the socket's filters accept the packet."""
        if len(packet) == FD_PACKET_BYTES and not self._options[RawOption.FD_FRAMES]:
            return
        if self._accepts(id_and_flags):
            # The kernel drops frames silently too. Many programs never read the socket on which they send.
            self.pair.send(packet)

    def unread_bytes(self) -> int:
        return self.pair.unread_bytes()

    def _accepts(self, id_and_flags: int) -> bool:
        if id_and_flags & ERROR_FLAG and id_and_flags & self._options[RawOption.ERR_FILTER]:
            return True
        matches = (receive_filter.matches(id_and_flags) for receive_filter in self._filters)
        if self._options[RawOption.JOIN_FILTERS] and self._filters:
            return all(matches)
        return any(matches)

    def _on_packet(self, packet: bytes) -> None:
        with suppress(OSError):  # `send` has reported the problem.
            self.send(packet, self.device)

    def _release(self) -> None:
        if self.device:
            self.device.bus.receivers.remove(self)
        super()._release()

"""The base class of the emulated sockets."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from bmsnode.interfaces.emulated.bus import Device
from bmsnode.interfaces.emulated.pair import SocketPair
from bmsnode.interfaces.emulated.trapped_call import failure


class CanSocket(ABC):
    """One socket of the family AF_CAN. A method raises OSError with the errno that the kernel would give."""

    TYPE: ClassVar[int]
    PROTOCOL: ClassVar[int]

    def __init__(self, warn: Callable[[str], None], on_close: Callable[["CanSocket"], None]) -> None:
        self.pair = SocketPair(self._on_packet, self._release)
        # The socket is bound or connected to this device.
        self.device: Device | None = None
        self._warn = warn
        self._on_close = on_close

    @abstractmethod
    def send(self, packet: bytes, device: Device | None) -> None:
        """Carry out a write of the program, on the given device."""

    def set_option(self, option: int, value: bytes) -> None:
        """Set an option of the level SOL_CAN_RAW."""
        raise failure(errno.EOPNOTSUPP)

    def get_option(self, option: int) -> bytes:
        """Return an option of the level SOL_CAN_RAW."""
        raise failure(errno.EOPNOTSUPP)

    @abstractmethod
    def _on_packet(self, packet: bytes) -> None:
        """Carry out a write that was not trapped, and so cannot fail."""

    def _release(self) -> None:
        """Stop whatever the socket does, because the socket has been closed."""
        self._on_close(self)

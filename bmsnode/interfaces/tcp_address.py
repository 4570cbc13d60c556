"""`[HOST:]PORT`."""

import errno
import ipaddress
import os
import socket
from typing import NamedTuple, Self

from bmsnode.errors import InputError


class TcpAddress(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        host, _, port = text.rpartition(":")
        if not (port.isascii() and port.isdecimal() and len(port) <= 5 and int(port) <= 65535):
            raise InputError(f"{text!r} is not [HOST:]PORT; use a port up to 65535, as in 127.0.0.1:8080")
        return cls(host.strip("[]") or "127.0.0.1", int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def cannot_listen(address: TcpAddress, flag: str, error: Exception) -> InputError:
    code = None if isinstance(error, socket.gaierror) else getattr(error, "errno", None)
    if code == errno.EADDRINUSE:
        return InputError(f"{address} is in use; stop what listens there, or choose another port with {flag}")
    reason = os.strerror(code) if code else "no such address on this machine"
    return InputError(f"cannot listen on {address}: {reason}; choose another with {flag}")

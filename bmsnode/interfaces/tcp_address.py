"""This module parses the `[HOST:]PORT` of --listen and --web, and explains why a server cannot listen there."""

import errno
import ipaddress
import os
import socket
from typing import NamedTuple, Self

from bmsnode.errors import InputError

_DEFAULT_HOST = "127.0.0.1"
_MAX_PORT = 65535
_MAX_PORT_DIGITS = 5


class TcpAddress(NamedTuple):
    """The host and the port on which a server listens. Port 0 asks the system for a free port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parse `8080`, `0.0.0.0:8080` or `[::1]:8080`. The default host is loopback."""
        host, _, port = text.rpartition(":")
        is_short_number = port.isascii() and port.isdecimal() and len(port) <= _MAX_PORT_DIGITS
        if not is_short_number or int(port) > _MAX_PORT:
            raise InputError(f"{text!r} is not [HOST:]PORT; use a port up to {_MAX_PORT}, as in 127.0.0.1:8080")
        return cls(host.strip("[]") or _DEFAULT_HOST, int(port))

    def __str__(self) -> str:
        is_ipv6 = ":" in self.host
        if is_ipv6:
            return f"[{self.host}]:{self.port}"
        return f"{self.host}:{self.port}"


def is_loopback(host: str) -> bool:
    """Return whether only this machine can reach the host. No name is looked up."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def cannot_listen(address: TcpAddress, flag: str, error: Exception) -> InputError:
    """Return the error for a server that could not listen on the address that `flag` gave."""
    code = None
    if isinstance(error, OSError) and not isinstance(error, socket.gaierror):  # A gaierror's code is not an errno code.
        code = error.errno
    if code == errno.EADDRINUSE:
        return InputError(f"{address} is in use; stop what listens there, or choose another port with {flag}")
    reason = "no such address on this machine"
    if code:
        reason = os.strerror(code)
    return InputError(f"cannot listen on {address}: {reason}; choose another with {flag}")

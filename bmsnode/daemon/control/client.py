"""Finds running nodes and calls their API. It imports little, so that `bmsnode set` starts at once."""

import json
import socket
from contextlib import closing
from fnmatch import fnmatchcase
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlencode

from bmsnode.daemon.control import discovery
from bmsnode.errors import InputError, describe_unknown

TIMEOUT_S = 5.0


class Target(NamedTuple):
    socket: Path
    summary: dict[str, Any]

    def call(self, route: str, body: object = None, **query: str) -> Any:
        return call(self.socket, f"/api/{route}?{urlencode({'node': self.summary['name'], **query})}", body)


def call(path: Path, route: str, body: object = None) -> Any:
    with closing(HTTPConnection("localhost")) as connection:
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.settimeout(TIMEOUT_S)
        try:
            connection.sock.connect(str(path))
            connection.request("GET" if body is None else "POST", route, None if body is None else json.dumps(body))
            response = connection.getresponse()
            answer = json.load(response)
        except PermissionError:
            raise InputError(f"{path}: permission denied; use sudo, or join the group that owns it") from None
        except (OSError, HTTPException, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"{path}: no node answers ({reason}); start one with `bmsnode run`") from None
    if response.status != 200:
        raise InputError(answer["error"])
    return answer


def find(control: Path | None, pattern: str | None) -> list[Target]:
    """At least one node. A pattern is a name or an interface, and may hold * and ?."""
    targets, errors = [], []
    for path in [control] if control else discovery.running():
        try:
            targets += [Target(path, summary) for summary in call(path, "/api/status")["nodes"]]
        except InputError as error:
            errors.append(error)
    if not targets:
        raise (
            errors[0] if errors else InputError("no node is running; start one with `bmsnode run`, or pass --control")
        )
    if pattern is None:
        return targets
    found = [target for target in targets if target.summary["name"] == pattern] or [
        target for target in targets if any(fnmatchcase(target.summary[key], pattern) for key in ("name", "bus"))
    ]
    if not found:
        raise InputError(describe_unknown("node", pattern, (target.summary["name"] for target in targets)))
    return found

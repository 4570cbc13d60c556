"""This module finds running nodes, and calls their API over the control socket.

The module imports little, and no aiohttp, so that `bmsnode set` starts at once.
"""

import json
import socket
from contextlib import closing
from fnmatch import fnmatchcase
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlencode

from bmsnode.daemon.control import discovery
from bmsnode.errors import InputError, describe_unknown

TIMEOUT_S = 5.0


class RunningNode(NamedTuple):
    """One node of a running daemon."""

    socket: Path  # This is the daemon's control socket.
    summary: dict[str, Any]  # This is the node's entry in the answer to /api/status.

    def call(self, route: str, body: object = None, **query: str) -> Any:
        """Call /api/ROUTE for this node, and return the answer."""
        query_string = urlencode({"node": self.summary["name"], **query})
        return call(self.socket, f"/api/{route}?{query_string}", body)


def call(path: Path, route: str, body: object = None) -> Any:
    """Send a request to a control socket, and return the JSON answer.

    A request with a body is a POST. Raise InputError if no daemon answers, or if the daemon refuses the request.
    """
    with closing(HTTPConnection("localhost")) as connection:
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.settimeout(TIMEOUT_S)
        try:
            connection.sock.connect(str(path))
            if body is None:
                connection.request("GET", route)
            else:
                connection.request("POST", route, json.dumps(body))
            response = connection.getresponse()
            answer = json.load(response)
        except PermissionError:
            raise InputError(f"{path}: permission denied; use sudo, or join the group that owns it") from None
        except (OSError, HTTPException, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"{path}: no node answers ({reason}); start one with `bmsnode run`") from None
    if response.status != HTTPStatus.OK:
        raise InputError(answer["error"])
    return answer


def find(control: Path | None, pattern: str | None) -> list[RunningNode]:
    """Return the running nodes that match a pattern, or raise InputError if no node matches.

    The pattern is the name of a node or of a bus, and may hold * and ?. None matches every node.
    With `control`, only the daemon at that socket is asked.
    """
    nodes = _running_nodes(control)
    if pattern is None:
        return nodes
    # An exact name comes first, because a name may hold characters that have a meaning in a pattern.
    found = [node for node in nodes if node.summary["name"] == pattern]
    if not found:
        found = [node for node in nodes if _matches(node, pattern)]
    if not found:
        raise InputError(describe_unknown("node", pattern, (node.summary["name"] for node in nodes)))
    return found


def _running_nodes(control: Path | None) -> list[RunningNode]:
    """Return the nodes of every daemon that answers, or raise InputError if no daemon answers."""
    sockets = [control] if control else discovery.running()
    nodes = []
    errors = []
    for path in sockets:
        try:
            status = call(path, "/api/status")
        except InputError as error:
            errors.append(error)
        else:
            nodes += [RunningNode(path, summary) for summary in status["nodes"]]
    if nodes:
        return nodes
    if errors:
        raise errors[0]
    raise InputError("no node is running; start one with `bmsnode run`, or pass --control")


def _matches(node: RunningNode, pattern: str) -> bool:
    return fnmatchcase(node.summary["name"], pattern) or fnmatchcase(node.summary["bus"], pattern)

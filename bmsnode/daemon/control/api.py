"""The JSON API reads and changes the nodes of a running daemon. docs/control.md lists the routes.

The control socket and --web serve the same API. Every error has the form {"error": "..."}.
"""

import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from http import HTTPStatus
from typing import Any

from aiohttp import web

from bmsnode import __version__
from bmsnode.daemon.control import views
from bmsnode.errors import InputError, describe_unknown
from bmsnode.firmware.controller import COMMANDS
from bmsnode.interfaces.pool import InterfacePool
from bmsnode.sim.network import Network
from bmsnode.sim.node import Node

MAX_REQUEST_BYTES = 64 * 1024
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def error_response(status: int, message: str) -> web.Response:
    return web.json_response({"error": message}, status=status)


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Answer a bad request with a JSON error, instead of aiohttp's plain text."""
    try:
        return await handler(request)
    except InputError as error:
        return error_response(HTTPStatus.BAD_REQUEST, str(error))
    except web.HTTPRequestEntityTooLarge as error:
        return error_response(error.status, f"a request may hold {MAX_REQUEST_BYTES} bytes")
    except web.HTTPException as error:
        routes = "GET /api/status, /api/node, POST /api/set, /api/command"
        return error_response(error.status, f"{error.reason}; use {routes}")


class Api:
    """The request handlers for the nodes of one network."""

    def __init__(
        self,
        network: Network,
        interfaces: InterfacePool,
        act: Callable[..., object],
        counters: Callable[[], dict[str, int]],
    ) -> None:
        """Prepare the API for a network whose buses have joined their interfaces.

        `act(function, *arguments)` advances the network to the present time, and then calls the function.
        `counters()` returns the counters of the process, such as missed ticks.
        """
        self._network = network
        self._nodes = {node.name: node for node in network.nodes}
        self._interface_of = {node: interfaces.of(network.bus_of(node)) for node in network.nodes}
        self._act = act
        self._counters = counters

    def application(self) -> web.Application:
        """Return a new aiohttp application with the API's routes. Each server needs its own application."""
        app = web.Application(middlewares=[_errors_as_json], client_max_size=MAX_REQUEST_BYTES)
        app.router.add_get("/api/status", self._get_status)
        app.router.add_get("/api/node", self._get_node)
        app.router.add_post("/api/set", self._post_set)
        app.router.add_post("/api/command", self._post_command)
        return app

    async def _get_status(self, request: web.Request) -> web.Response:
        """Answer with a summary of every node."""
        summaries = [views.summary(node, interface) for node, interface in self._interface_of.items()]
        return web.json_response({"version": __version__, "counters": self._counters(), "nodes": summaries})

    async def _get_node(self, request: web.Request) -> web.Response:
        """Answer with the details of one node."""
        node = self._requested_node(request)
        return web.json_response(views.details(self._network, node, self._interface_of[node], self._counters()))

    async def _post_set(self, request: web.Request) -> web.Response:
        """Change the inputs of one node. With `?check`, only validate the inputs."""
        node = self._requested_node(request)
        inputs = await _json_body(request)
        if "check" in request.query:
            node.input_validator.check(inputs)
        else:
            self._act(self._network.act, node, node.set, inputs)
        return web.json_response({"inputs": node.inputs})

    async def _post_command(self, request: web.Request) -> web.Response:
        """Give one node a command, such as clear-fault."""
        node = self._requested_node(request)
        body = await _json_body(request)
        if list(body) != ["name"]:
            raise InputError(f'send {{"name": "..."}}, with one of: {", ".join(COMMANDS)}')
        self._act(self._network.act, node, node.command, body["name"])
        return web.json_response({"name": body["name"]})

    def _requested_node(self, request: web.Request) -> Node:
        """Return the node that `?node=` names. A request may leave out the name if only one node runs."""
        name = request.query.get("node")
        if name is None:
            if len(self._nodes) > 1:
                raise InputError(f"several nodes run here; add ?node= and one of: {', '.join(self._nodes)}")
            return self._network.nodes[0]
        if name not in self._nodes:
            raise InputError(describe_unknown("node", name, self._nodes))
        return self._nodes[name]


async def _json_body(request: web.Request) -> dict[str, Any]:
    """Return the JSON object in a request's body, or raise InputError."""
    with suppress(ValueError, RecursionError):
        body = json.loads(await request.read())
        if isinstance(body, dict):
            return body
    raise InputError('the body must be a JSON object, such as {"current_a": -20}')

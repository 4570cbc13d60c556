"""The JSON API, the same on the control socket and on --web. docs/control.md lists the routes."""

import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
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


def refusal(status: int, message: str) -> web.Response:
    return web.json_response({"error": message}, status=status)


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except InputError as error:
        return refusal(400, str(error))
    except web.HTTPRequestEntityTooLarge:
        return refusal(413, f"a request may hold {MAX_REQUEST_BYTES} bytes")
    except web.HTTPException as error:
        return refusal(error.status, f"{error.reason}; use GET /api/status, /api/node, POST /api/set, /api/command")


class Api:
    def __init__(
        self,
        network: Network,
        interfaces: InterfacePool,
        act: Callable[..., object],
        counters: Callable[[], dict[str, int]],
    ) -> None:
        """`act` does something to the network at the present moment."""
        self._nodes = {node.name: node for node in network.nodes}
        self._link_of = {node: interfaces.of(network.bus_of(node)) for node in network.nodes}
        self._network, self._act, self._counters = network, act, counters

    def application(self) -> web.Application:
        app = web.Application(middlewares=[_errors_as_json], client_max_size=MAX_REQUEST_BYTES)
        app.router.add_get("/api/status", self._status)
        app.router.add_get("/api/node", self._node)
        app.router.add_post("/api/set", self._set)
        app.router.add_post("/api/command", self._command)
        return app

    async def _status(self, request: web.Request) -> web.Response:
        nodes = [views.summary(node, link) for node, link in self._link_of.items()]
        return web.json_response({"version": __version__, "counters": self._counters(), "nodes": nodes})

    async def _node(self, request: web.Request) -> web.Response:
        node = self._chosen(request)
        return web.json_response(views.details(self._network, node, self._link_of[node], self._counters()))

    async def _set(self, request: web.Request) -> web.Response:
        node, inputs = self._chosen(request), await _body(request)
        if "check" in request.query:
            node.input_validator.check(inputs)
        else:
            self._act(self._network.act, node, node.set, inputs)
        return web.json_response({"inputs": node.inputs})

    async def _command(self, request: web.Request) -> web.Response:
        node, body = self._chosen(request), await _body(request)
        if list(body) != ["name"]:
            raise InputError(f'send {{"name": "..."}}, with one of: {", ".join(COMMANDS)}')
        self._act(self._network.act, node, node.command, body["name"])
        return web.json_response({"name": body["name"]})

    def _chosen(self, request: web.Request) -> Node:
        name = request.query.get("node")
        if name is None and len(self._nodes) > 1:
            raise InputError(f"several nodes run here; add ?node= and one of: {', '.join(self._nodes)}")
        if name is not None and name not in self._nodes:
            raise InputError(describe_unknown("node", name, self._nodes))
        return self._nodes[name or next(iter(self._nodes))]


async def _body(request: web.Request) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(body := json.loads(await request.read()), dict):
            return body
    raise InputError('the body must be a JSON object, such as {"current_a": -20}')

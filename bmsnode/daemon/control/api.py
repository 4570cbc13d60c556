"""The JSON API, the same on the control socket and on --web. docs/control.md lists the routes."""

import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from aiohttp import web
from cantools.database import DecodeError

from bmsnode import __version__
from bmsnode.daemon.links.link import Link
from bmsnode.daemon.links.pool import Links
from bmsnode.errors import InputError, unknown
from bmsnode.firmware.controller import COMMANDS
from bmsnode.firmware.faults import raised
from bmsnode.firmware.readings import as_json
from bmsnode.network import Network
from bmsnode.node import Node
from bmsnode.protocols.address import address_of, spell
from bmsnode.ticks import SECOND_US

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
        self, network: Network, links: Links, act: Callable[..., object], counters: Callable[[], dict[str, int]]
    ) -> None:
        """`act` does something to the network at the present moment."""
        self._nodes = {node.name: node for node in network.nodes}
        self._link_of = {node: links.of(network.bus_of(node)) for node in network.nodes}
        self._network, self._act, self._counters = network, act, counters

    def application(self) -> web.Application:
        app = web.Application(middlewares=[_errors_as_json], client_max_size=MAX_REQUEST_BYTES)
        app.router.add_get("/api/status", self._status)
        app.router.add_get("/api/node", self._node)
        app.router.add_post("/api/set", self._set)
        app.router.add_post("/api/command", self._command)
        return app

    async def _status(self, request: web.Request) -> web.Response:
        nodes = [_summary(node, link) for node, link in self._link_of.items()]
        return web.json_response({"version": __version__, "counters": self._counters(), "nodes": nodes})

    async def _node(self, request: web.Request) -> web.Response:
        node = self._chosen(request)
        link = self._link_of[node]
        return web.json_response(
            {
                "name": node.name,
                "protocol": node.blueprint.protocol.name,
                "bus": link.status(),
                "time_s": node.now_us / SECOND_US,
                "readings": as_json(node.readings),
                "inputs": node.inputs,
                "protection": node.firmware.settings.protection.model_dump(),
                "counters": node.counters() | self._counters(),
                "events": [
                    {"time_s": at / SECOND_US, "kind": kind, "text": text} for at, kind, text in node.events.history
                ],
                "frames": _frames(node, link.time_s()),
                "message_faults": node.vocabulary.messages,
            }
        )

    async def _set(self, request: web.Request) -> web.Response:
        node, inputs = self._chosen(request), await _body(request)
        if "check" in request.query:
            node.vocabulary.check(inputs)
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
            raise InputError(unknown("node", name, self._nodes))
        return self._nodes[name or next(iter(self._nodes))]


async def _body(request: web.Request) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(body := json.loads(await request.read()), dict):
            return body
    raise InputError('the body must be a JSON object, such as {"current_a": -20}')


def _summary(node: Node, link: Link) -> dict[str, Any]:
    readings = node.readings
    return {
        "name": node.name,
        "protocol": node.blueprint.protocol.name,
        "bus": link.name,
        "state": readings.state.name,
        "voltage_v": readings.voltage_v,
        "current_a": readings.current_a,
        "soc_percent": readings.soc_percent,
        "faults": raised(readings.fault),
    }


def _frames(node: Node, now_s: float) -> list[dict[str, Any]]:
    """The latest frame of each message."""
    by_age = sorted(node.transmitter.latest.items(), key=lambda item: item[1].timestamp)
    newest = {name: frame for (name, _), frame in by_age}
    rows = []
    for name, frame in sorted(newest.items(), key=lambda item: item[1].arbitration_id):
        signals: dict[str, object] = {}
        with suppress(KeyError, DecodeError):  # a service's frame has no DBC; a truncated one may not decode
            message = node.blueprint.protocol.database[name]
            for key, value in message.decode_simple(bytes(frame.data), allow_truncated=True).items():
                signals[key] = round(value, 6) if isinstance(value, int | float) else str(value)
        row = {"id": spell(address_of(frame)), "name": name, "data": frame.data.hex().upper()}
        rows.append(row | {"age_s": round(now_s - frame.timestamp, 3), "signals": signals})
    return rows

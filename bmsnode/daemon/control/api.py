"""The JSON API, the same on the control socket and on --web. docs/control.md lists the routes."""

import json
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

from aiohttp import web
from cantools.database import DecodeError

from bmsnode import __version__
from bmsnode.daemon.clock import Clock, Slot
from bmsnode.errors import InputError, unknown
from bmsnode.firmware.controller import COMMANDS
from bmsnode.firmware.faults import raised
from bmsnode.firmware.readings import as_json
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
        self, slots: Sequence[Slot], clock: Clock, counters: Callable[[], dict[str, int]], wall_s: float
    ) -> None:
        self._slots = {slot.rig.node.name: slot for slot in slots}
        self._clock, self._counters, self._wall_s = clock, counters, wall_s

    def application(self) -> web.Application:
        app = web.Application(middlewares=[_errors_as_json], client_max_size=MAX_REQUEST_BYTES)
        app.router.add_get("/api/status", self._status)
        app.router.add_get("/api/node", self._node)
        app.router.add_post("/api/set", self._set)
        app.router.add_post("/api/command", self._command)
        return app

    async def _status(self, request: web.Request) -> web.Response:
        nodes = [_summary(slot) for slot in self._slots.values()]
        return web.json_response({"version": __version__, "counters": self._counters(), "nodes": nodes})

    async def _node(self, request: web.Request) -> web.Response:
        slot = self._slot(request)
        node = slot.rig.node
        return web.json_response(
            {
                "name": node.name,
                "protocol": node.blueprint.protocol.name,
                "bus": slot.link.status(),
                "time_s": node.now_us / SECOND_US,
                "readings": as_json(node.readings),
                "inputs": node.inputs,
                "protection": node.firmware.settings.protection.model_dump(),
                "counters": node.counters() | self._counters(),
                "events": [
                    {"time_s": at / SECOND_US, "kind": kind, "text": text} for at, kind, text in node.events.history
                ],
                "frames": _frames(node, self._wall_s + time.monotonic()),
                "message_faults": node.vocabulary.messages,
            }
        )

    async def _set(self, request: web.Request) -> web.Response:
        slot, inputs = self._slot(request), await _body(request)
        if "check" in request.query:
            slot.rig.node.vocabulary.check(inputs)
        else:
            self._clock.act(slot, slot.rig.node.set, inputs)
        return web.json_response({"inputs": slot.rig.node.inputs})

    async def _command(self, request: web.Request) -> web.Response:
        slot, body = self._slot(request), await _body(request)
        if list(body) != ["name"]:
            raise InputError(f'send {{"name": "..."}}, with one of: {", ".join(COMMANDS)}')
        self._clock.act(slot, slot.rig.node.command, body["name"])
        return web.json_response({"name": body["name"]})

    def _slot(self, request: web.Request) -> Slot:
        name = request.query.get("node")
        if name is None and len(self._slots) > 1:
            raise InputError(f"several nodes run here; add ?node= and one of: {', '.join(self._slots)}")
        if name is not None and name not in self._slots:
            raise InputError(unknown("node", name, self._slots))
        return self._slots[name or next(iter(self._slots))]


async def _body(request: web.Request) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(body := json.loads(await request.read()), dict):
            return body
    raise InputError('the body must be a JSON object, such as {"current_a": -20}')


def _summary(slot: Slot) -> dict[str, Any]:
    node, readings = slot.rig.node, slot.rig.node.readings
    return {
        "name": node.name,
        "protocol": node.blueprint.protocol.name,
        "bus": slot.link.name,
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
            message = node.blueprint.protocol.database.get_message_by_name(name)
            for key, value in message.decode_simple(bytes(frame.data), allow_truncated=True).items():
                signals[key] = round(value, 6) if isinstance(value, int | float) else str(value)
        row = {"id": spell(address_of(frame)), "name": name, "data": frame.data.hex().upper()}
        rows.append(row | {"age_s": round(now_s - frame.timestamp, 3), "signals": signals})
    return rows

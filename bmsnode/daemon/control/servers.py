"""Where the API listens, and who may call it."""

import asyncio
import hmac
import logging
import os
import socket
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from urllib.parse import quote, urlsplit

from aiohttp import web
from aiohttp.typedefs import Middleware

from bmsnode.daemon.control import discovery
from bmsnode.daemon.control.api import Api, Handler, refusal
from bmsnode.errors import InputError
from bmsnode.interfaces.tcp_address import TcpAddress, cannot_listen, is_loopback

MAX_CLIENTS = 128
_PAGES = {"/": ("index.html", "text/html"), "/style.css": ("style.css", "text/css")}
_PAGES |= {
    f"/{name}.js": (f"{name}.js", "text/javascript") for name in ("app", "charts", "controls", "dom", "fleet", "frames")
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


async def serve_control(stack: AsyncExitStack, api: Api, path: Path | None) -> Path:
    path = path or discovery.own_path()
    listener = stack.enter_context(socket.socket(socket.AF_UNIX))
    try:
        if path.is_socket() and not discovery.answers(path):
            path.unlink()
        if os.path.lexists(path):
            user = "a running node" if path.is_socket() else "another file"
            raise InputError(f"{path} is in use by {user}; choose another socket with --control")
        listener.bind(str(path))
        stack.callback(path.unlink, missing_ok=True)
        path.chmod(0o660)  # nobody can connect before it listens
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}; choose another socket with --control") from None
    factory = await _protocol_factory(stack, api.application())
    stack.callback((await asyncio.get_running_loop().create_unix_server(factory, sock=listener)).close)
    return path


async def serve_web(stack: AsyncExitStack, api: Api, address: TcpAddress, token: str | None) -> str:
    if not token and not is_loopback(address.host):
        raise InputError(
            f"--web {address} lets other machines control the battery, so it needs a token; "
            "set BMSNODE_WEB_TOKEN or pass --web-token"
        )
    app = api.application()
    app.middlewares.insert(0, _guard(token))
    for route, (name, kind) in _PAGES.items():
        app.router.add_get(route, partial(_page, (Path(__file__).parent / "web" / name).read_bytes(), kind))
    try:
        server = await asyncio.get_running_loop().create_server(await _protocol_factory(stack, app), *address)
    except (OSError, UnicodeError) as error:
        raise cannot_listen(address, "--web", error) from None
    stack.callback(server.close)
    return f"http://{TcpAddress(address.host, server.sockets[0].getsockname()[1])}/" + ("?token=…" if token else "")


async def _page(body: bytes, kind: str, request: web.Request) -> web.Response:
    return web.Response(body=body, content_type=kind, charset="utf-8")


def _guard(token: str | None) -> Middleware:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        host, origin = request.headers.get("Host", ""), request.headers.get("Origin")
        try:
            name, foreign = urlsplit(f"//{host}").hostname or "", origin and urlsplit(origin).netloc != host
        except ValueError:
            name, foreign = "", True
        # A web page elsewhere can aim a browser at loopback, under its own name or its own origin.
        if foreign or not (token or is_loopback(name)):
            return refusal(403, "foreign Host or Origin; open the address that bmsnode printed")
        cookie = f"bmsnode-{quote(host, safe='')}"
        offered = request.headers.get("Authorization", "").removeprefix("Bearer ")
        offered = quote(offered or request.query.get("token", ""), errors="replace")
        offered = offered or request.cookies.get(cookie, "")
        if token and not hmac.compare_digest(offered.encode(errors="replace"), quote(token).encode()):
            return refusal(401, "send `Authorization: Bearer TOKEN`, or open /?token=TOKEN")
        response = await handler(request)
        response.headers.update(_HEADERS)
        if token and "token" in request.query:
            response.set_cookie(cookie, offered, httponly=True, samesite="Strict")
        return response

    return guard


async def _protocol_factory(stack: AsyncExitStack, app: web.Application) -> Callable[[], asyncio.Protocol]:
    # aiohttp logs a traceback for each malformed request; that client's 400 is all that is needed.
    quiet = logging.Logger("bmsnode.http", logging.CRITICAL)
    runner = web.AppRunner(app, access_log=None, logger=quiet, shutdown_timeout=0.1, auto_decompress=False)
    await runner.setup()
    stack.push_async_callback(runner.cleanup)

    def factory() -> asyncio.Protocol:
        assert runner.server
        # The oldest makes way, so that clients that only sit there cannot lock others out.
        for oldest in runner.server.connections[: 1 - MAX_CLIENTS]:
            if oldest.transport:
                oldest.transport.abort()
        return runner.server()

    return factory

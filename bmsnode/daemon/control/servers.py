"""This module serves the API on the control socket and on --web, and decides who may call the API.

File permissions protect the control socket. The web server has no such protection, so it checks every request:

- A request from a page of another origin is always refused.
- Without a token, the server listens only on loopback, and the Host header must name loopback too. Otherwise a web
  page could reach the server under the page's own host name, which is known as DNS rebinding.
- With a token, every request must carry the token.
"""

import asyncio
import hmac
import logging
import os
import socket
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from http import HTTPStatus
from pathlib import Path
from urllib.parse import quote, urlsplit

from aiohttp import web
from aiohttp.typedefs import Middleware

from bmsnode.daemon.control import discovery
from bmsnode.daemon.control.api import Api, Handler, error_response
from bmsnode.errors import InputError
from bmsnode.interfaces.tcp_address import TcpAddress, cannot_listen, is_loopback

MAX_CLIENTS = 128
_SHUTDOWN_S = 0.1
_DASHBOARD_FOLDER = Path(__file__).parent / "web"
_DASHBOARD_FILES = {
    "/": "index.html",
    "/style.css": "style.css",
    "/app.js": "app.js",
    "/charts.js": "charts.js",
    "/controls.js": "controls.js",
    "/dom.js": "dom.js",
    "/fleet.js": "fleet.js",
    "/frames.js": "frames.js",
}
_CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


async def serve_control(stack: AsyncExitStack, api: Api, path: Path | None) -> Path:
    """Serve the API on a Unix socket until `stack` closes, and return the socket's path. None chooses a free path."""
    path = path or discovery.own_path()
    listener = stack.enter_context(socket.socket(socket.AF_UNIX))
    try:
        _clear_socket_path(path)
        listener.bind(str(path))
        stack.callback(path.unlink, missing_ok=True)
        path.chmod(0o660)  # This is early enough, because nobody can connect before the socket listens.
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}; choose another socket with --control") from None
    factory = await _protocol_factory(stack, api.application())
    server = await asyncio.get_running_loop().create_unix_server(factory, sock=listener)
    stack.callback(server.close)
    return path


async def serve_web(stack: AsyncExitStack, api: Api, address: TcpAddress, token: str | None) -> str:
    """Serve the API and the dashboard over TCP until `stack` closes, and return the URL to show to the user."""
    if not token and not is_loopback(address.host):
        raise InputError(
            f"--web {address} lets other machines control the battery, so it needs a token; "
            "set BMSNODE_WEB_TOKEN or pass --web-token"
        )
    app = api.application()
    app.middlewares.insert(0, _access_control(token))
    for route, name in _DASHBOARD_FILES.items():
        file = _DASHBOARD_FOLDER / name
        app.router.add_get(route, partial(_serve_file, file.read_bytes(), _CONTENT_TYPES[file.suffix]))
    factory = await _protocol_factory(stack, app)
    try:
        server = await asyncio.get_running_loop().create_server(factory, address.host, address.port)
    except (OSError, UnicodeError) as error:
        raise cannot_listen(address, "--web", error) from None
    stack.callback(server.close)

    port = server.sockets[0].getsockname()[1]
    url = f"http://{TcpAddress(address.host, port)}/"
    if token:
        url += "?token=…"  # The URL goes to the log, so the token itself is left out.
    return url


def _clear_socket_path(path: Path) -> None:
    """Remove a socket that a killed daemon left behind. Raise InputError if anything else is at the path."""
    if path.is_socket():
        if discovery.answers(path):
            raise InputError(f"{path} is in use by a running node; choose another socket with --control")
        path.unlink()
    elif os.path.lexists(path):
        raise InputError(f"{path} is in use by another file; choose another socket with --control")


async def _serve_file(body: bytes, content_type: str, request: web.Request) -> web.Response:
    return web.Response(body=body, content_type=content_type, charset="utf-8")


def _access_control(token: str | None) -> Middleware:
    """Return the middleware that checks each request to the web server, and adds the security headers."""

    @web.middleware
    async def check_access(request: web.Request, handler: Handler) -> web.StreamResponse:
        if _is_foreign(request, allow_any_host=bool(token)):
            return error_response(HTTPStatus.FORBIDDEN, "foreign Host or Origin; open the address that bmsnode printed")
        if token and not _carries_token(request, token):
            return error_response(HTTPStatus.UNAUTHORIZED, "send `Authorization: Bearer TOKEN`, or open /?token=TOKEN")
        response = await handler(request)
        response.headers.update(_SECURITY_HEADERS)
        if token and "token" in request.query:
            # The cookie lets the dashboard's later requests in.
            response.set_cookie(_cookie_name(request), quote(token), httponly=True, samesite="Strict")
        return response

    return check_access


def _is_foreign(request: web.Request, allow_any_host: bool) -> bool:
    """Return whether a request may come from another site's page, which can aim a browser at loopback."""
    host = request.headers.get("Host", "")
    origin = request.headers.get("Origin")
    try:
        host_name = urlsplit(f"//{host}").hostname or ""
        if origin and urlsplit(origin).netloc != host:
            return True
    except ValueError:
        return True
    return not (allow_any_host or is_loopback(host_name))


def _carries_token(request: web.Request, token: str) -> bool:
    """Return whether the first token that a request offers is right: in the header, the query or the cookie.

    A cookie cannot hold every character, so the tokens are compared in their percent-encoded form.
    """
    offered = request.headers.get("Authorization", "").removeprefix("Bearer ")
    if not offered:
        offered = request.query.get("token", "")
    encoded = quote(offered, errors="replace")
    if not encoded:
        encoded = request.cookies.get(_cookie_name(request), "")
    return hmac.compare_digest(encoded.encode(errors="replace"), quote(token).encode())


def _cookie_name(request: web.Request) -> str:
    """Return a cookie name that includes the port, because a browser shares cookies between the ports of a host."""
    host = request.headers.get("Host", "")
    return f"bmsnode-{quote(host, safe='')}"


async def _protocol_factory(stack: AsyncExitStack, app: web.Application) -> Callable[[], asyncio.Protocol]:
    """Start an application, and return the function that asyncio calls for each new connection."""
    # aiohttp logs a traceback for each malformed request. The status 400 that the client gets is enough.
    quiet = logging.Logger("bmsnode.http", logging.CRITICAL)
    runner = web.AppRunner(app, access_log=None, logger=quiet, shutdown_timeout=_SHUTDOWN_S, auto_decompress=False)
    await runner.setup()
    stack.push_async_callback(runner.cleanup)

    def accept_connection() -> asyncio.Protocol:
        assert runner.server
        # The oldest connections are closed, so that idle clients cannot lock other clients out.
        connections_to_keep = MAX_CLIENTS - 1
        for connection in runner.server.connections[:-connections_to_keep]:
            if connection.transport:
                connection.transport.abort()
        return runner.server()

    return accept_connection

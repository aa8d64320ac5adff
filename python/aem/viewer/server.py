"""Serves the viewer to this machine alone, and only to those who have its token."""

import asyncio
import hmac
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any
from urllib.parse import urlsplit

from bokeh.application import Application
from bokeh.application.handlers.function import FunctionHandler
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado import httpserver, httputil, ioloop, netutil, web

from aem.errors import InputError

_ADDRESS = "127.0.0.1"
# Any port will do, as an SSH tunnel may have another at its near end.
_LOCAL_NAMES = ("localhost", "127.0.0.1", "[::1]")


class _Refusal(web.RequestHandler):
    def prepare(self) -> None:
        self.set_status(403)
        self.set_header("Content-Type", "text/plain")
        self.finish("Open the whole address that aem view printed, with its token.\n")


class _Guarded(BokehTornado):  # type: ignore[misc]
    """Answers only paths that start with the token. A cookie would reach other local servers."""

    def find_handler(self, request: httputil.HTTPServerRequest, **options: Any) -> Any:
        origin, token = request.headers.get("Origin"), self.prefix[1:].encode()
        is_local = request.host_name in _LOCAL_NAMES
        is_local &= origin is None or urlsplit(origin).netloc.lower() == request.host.lower()
        first_folder = [*request.path.split("/"), ""][1]
        if is_local and hmac.compare_digest(first_folder.encode(), token):
            return super().find_handler(request, **options)
        given = request.query_arguments.get("token", [b""])[0]
        if is_local and request.path == "/" and hmac.compare_digest(given, token):
            return self.get_handler_delegate(
                request, web.RedirectHandler, {"url": f"{self.prefix}/", "permanent": False}
            )
        return self.get_handler_delegate(request, _Refusal)

    def log_request(self, handler: web.RequestHandler) -> None:
        """Log nothing, as a log would hold the token."""


def serve(
    make_page: Callable[[Any], object], port: int, on_stop: Callable[[], object]
) -> tuple[str, Callable[[], None]]:
    """Start a server in a thread. Return its address, and a function that stops it.

    Port 0 is any that is free.
    """
    try:
        sockets = netutil.bind_sockets(port, _ADDRESS)
    except OSError as error:
        raise InputError(f"port {port} cannot be used ({error.strerror}); choose another") from None
    token, started = secrets.token_urlsafe(24), Future[Callable[[], object]]()

    async def run() -> None:
        application = _Guarded(
            {"/": Application(FunctionHandler(make_page))},
            prefix=token,
            extra_websocket_origins=[f"{name}:*" for name in _LOCAL_NAMES],
            use_index=False,
        )
        listener = httpserver.HTTPServer(application)
        ended, loop = asyncio.Event(), ioloop.IOLoop.current()
        listener.add_sockets(sockets)
        server = BaseServer(loop, application, listener)
        server.start()
        started.set_result(lambda: loop.add_callback(ended.set))
        await ended.wait()
        server.stop(wait=False)
        await listener.close_all_connections()

    def main() -> None:
        try:
            asyncio.run(run())
        except Exception as error:
            if started.done():
                raise
            started.set_exception(error)

    thread = threading.Thread(target=main, name="aem viewer", daemon=True)
    thread.start()
    end = started.result()

    def stop() -> None:
        if thread.is_alive():
            end()
            thread.join(10)
            on_stop()

    return f"http://{_ADDRESS}:{sockets[0].getsockname()[1]}/?token={token}", stop

"""The HTTP server: uvicorn's protocol on httptools, for connections that it accepts itself."""

import asyncio
import logging
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import uvicorn

from recservice.server.dispatcher import Dispatcher
from recservice.server.http.calls import api_calls
from recservice.server.http.connections import Connection, tracking_requests
from recservice.server.http.guard import Guard
from recservice.server.http.routes import routes
from recservice.server.listening import listening_socket, max_http_connections, with_port
from recservice.settings.schema import Settings

_HANDSHAKE_TIMEOUT_S = 5
_SWEEP_EVERY_S = 0.5
_MAX_ACCEPTS = 16

logger = logging.getLogger(__name__)


class HttpServer:
    """Only the event loop may call it.

    uvicorn would accept connections without bound, and give all of them one TLS context for good.
    One context cannot be reloaded in place: it never forgets an authority, and it would resume the
    sessions of clients that are no longer trusted.
    """

    def __init__(
        self,
        dispatcher: Dispatcher,
        settings: Settings,
        is_node: bool,
        is_ready: Callable[[], bool],
    ) -> None:
        """The port is bound at once, but requests are answered only while `serve` runs."""
        address, self._credentials = settings.http or "", dispatcher.credentials
        hosts = [address, settings.advertise or address, *settings.http_hosts]
        calls = {} if is_node else api_calls(dispatcher)
        guard = Guard(routes(dispatcher, is_ready, calls), calls, dispatcher, hosts)
        config = uvicorn.Config(
            tracking_requests(guard),
            http="httptools",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
        )
        self._server, self._socket = uvicorn.Server(config), listening_socket(address, "--http")
        self._max_connections, self._connections = max_http_connections(), set[Connection]()
        self._stopped = asyncio.Event()
        scheme = "https" if self._credentials.current.for_http else "http"
        self.url = f"{scheme}://{with_port(address, self._socket.getsockname()[1])}"

    async def serve(self) -> None:
        """Run until `stop` has been called and the requests have ended."""
        with self._socket:
            async with asyncio.TaskGroup() as group:
                helpers = group.create_task(self._accept()), group.create_task(self._sweep())
                await self._server.serve(sockets=[])
                for helper in helpers:
                    helper.cancel()
        self._stopped.set()

    async def stop(self, grace_s: float) -> None:
        self._server.should_exit = True
        with suppress(TimeoutError):
            await asyncio.wait_for(self._stopped.wait(), grace_s)
        for connection in list(self._connections):
            connection.abort()

    async def _accept(self) -> None:
        loop = asyncio.get_running_loop()
        while not self._server.should_exit:
            try:
                self._admit((await loop.sock_accept(self._socket))[0])
                with suppress(BlockingIOError):  # One for each iteration of a busy loop is too few.
                    for _ in range(_MAX_ACCEPTS):
                        self._admit(self._socket.accept()[0])
                await asyncio.sleep(0)  # Let them start, and let evicted connections close.
            except OSError as error:  # For example, the process is out of file descriptors.
                logger.warning("Cannot accept an HTTP connection: %s", error)
                await asyncio.sleep(_SWEEP_EVERY_S)

    def _admit(self, accepted: socket.socket) -> None:
        if self._server.should_exit or not self._make_room():
            accepted.close()
            return
        connection = Connection(self._server, self._connections)
        connection.opening = asyncio.create_task(self._open(connection, accepted))

    def _make_room(self) -> bool:
        """At the bound, drop the connection that has been idle longest, so that probes get in."""
        if len(self._connections) < self._max_connections:
            return True
        idle = [each for each in self._connections if each.is_idle]
        if idle:
            min(idle, key=lambda each: each.idle_since).abort()
        return bool(idle)

    async def _open(self, connection: Connection, accepted: socket.socket) -> None:
        connect = partial(asyncio.get_running_loop().connect_accepted_socket, lambda: connection)
        try:
            if identity := self._credentials.current.for_http:
                context = identity.server_context
                await connect(accepted, ssl=context, ssl_handshake_timeout=_HANDSHAKE_TIMEOUT_S)
            else:
                await connect(accepted)
        except OSError:  # The handshake has failed.
            self._connections.discard(connection)
            accepted.close()

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_EVERY_S)
            now = time.monotonic()
            for connection in list(self._connections):
                connection.close_if_overdue(now)

"""The HTTP server: uvicorn, on a thread of its own."""

import socket
import threading
from collections.abc import Callable
from typing import Any

import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from recservice.node.workers import Workers
from recservice.server.access import host_of
from recservice.server.dispatcher import Dispatcher
from recservice.server.grpc_server import cannot_listen
from recservice.server.http_guard import Guard
from recservice.server.http_routes import routes
from recservice.settings.schema import Settings

MAX_CONNECTIONS = 512

_FIRST_REQUEST_TIMEOUT_S = 5


class _FirstRequestTimeoutProtocol(H11Protocol):
    """Closes a connection that does not send its first request in time.

    uvicorn would keep such a connection open forever, and count it against MAX_CONNECTIONS.
    """

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        # uvicorn sets `cycle` when a request's headers have arrived.
        self.loop.call_later(_FIRST_REQUEST_TIMEOUT_S, lambda: self.cycle or transport.close())


class HttpServer:
    def __init__(
        self,
        dispatcher: Dispatcher,
        settings: Settings,
        is_node: bool,
        is_ready: Callable[[], bool],
    ) -> None:
        """The port is bound at once, but requests are answered only after `start`."""
        address, tls = settings.http or "", settings.node_tls if is_node else settings.tls
        context = tls.server_context(getattr(tls, "client_ca_file", None)) if tls else None
        hosts = [address, settings.advertise or address, *settings.http_hosts]
        config = uvicorn.Config(
            Guard(routes(dispatcher, is_ready, has_api=not is_node), dispatcher, hosts),
            http=_FirstRequestTimeoutProtocol,
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            limit_concurrency=MAX_CONNECTIONS,
        )
        config.load()
        config.ssl = context
        self._server, self._socket = uvicorn.Server(config), _listen(address)
        self._thread: threading.Thread | None = None
        host, port = address.rpartition(":")[0], self._socket.getsockname()[1]
        self.url = f"http{'s' * bool(tls)}://{host}:{port}"

    def start(self, workers: Workers) -> None:
        self._thread = workers.start("http", lambda: self._server.run([self._socket]), abandon=True)

    def stop(self, grace_s: float) -> None:
        self._server.should_exit = True
        if self._thread:
            self._thread.join(grace_s)
        else:
            self._socket.close()


def _listen(address: str) -> socket.socket:
    family = socket.AF_INET6 if address.startswith("[") else socket.AF_INET
    try:
        listener = socket.create_server(
            (host_of(address), int(address.rpartition(":")[2])), family=family
        )
    except OSError:
        raise cannot_listen(address, "--http") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Connections inherit it.
    return listener

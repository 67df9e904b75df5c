"""The HTTP server: uvicorn, on a thread of its own."""

import socket
import ssl
import threading
from collections.abc import Callable
from typing import Any, Self

import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from recservice.node.workers import Workers
from recservice.server.access import host_of
from recservice.server.credentials import CredentialStore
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


class _CurrentContext(ssl.SSLContext):
    """Hands each new connection, which asyncio opens with `wrap_bio`, to the store's TLS context.

    One context cannot be reloaded in place. It never forgets an authority, and it would resume the
    sessions of clients that are no longer trusted.
    """

    _store: CredentialStore

    @classmethod
    def of(cls, store: CredentialStore) -> Self:
        context = cls(ssl.PROTOCOL_TLS_SERVER)
        context._store = store
        return context

    def wrap_bio(self, *args: Any, **kwargs: Any) -> ssl.SSLObject:
        identity = self._store.current.for_http
        assert identity is not None  # A reload never changes whether there is TLS.
        return identity.server_context.wrap_bio(*args, **kwargs)


class HttpServer:
    def __init__(
        self,
        dispatcher: Dispatcher,
        settings: Settings,
        is_node: bool,
        is_ready: Callable[[], bool],
    ) -> None:
        """The port is bound at once, but requests are answered only after `start`."""
        address, tls = settings.http or "", dispatcher.credentials.current.for_http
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
        config.ssl = _CurrentContext.of(dispatcher.credentials) if tls else None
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

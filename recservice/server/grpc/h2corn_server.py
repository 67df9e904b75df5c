"""The gRPC port on h2corn, an ASGI server whose HTTP/2 is in Rust. It needs the extra `fast`."""

import asyncio
import socket
from typing import TYPE_CHECKING, Any

from recservice.errors import InvalidInputError
from recservice.server.credentials import CredentialStore
from recservice.server.grpc.asgi import GrpcApplication
from recservice.server.grpc.methods import HANDSHAKE_TIMEOUT_S, IDLE_TIMEOUT_S, KEEPALIVE_S, Methods
from recservice.server.listening import listening_socket, max_grpc_connections, with_port
from recservice.settings.schema import Settings
from recservice.settings.security import Identity

if TYPE_CHECKING:
    import h2corn

_MAX_STREAMS = 4096  # On one connection. Admission control is to refuse calls, not this.
_KEEPALIVE_PROBES, _PROBE_INTERVAL_S = 4, 5
# A call may send this much before its token has been checked, and a connection this much in all.
_STREAM_WINDOW_BYTES, _CONNECTION_WINDOW_BYTES = 2**18, 2**23
_YEAR_S = 365 * 86_400


def require_h2corn() -> Any:
    """The module. Raises InvalidInputError if it is not installed."""
    try:
        import h2corn
    except ImportError:
        raise InvalidInputError(
            'grpc_server = "h2corn" needs the extra `fast`. In the clone, run '
            "`pip install '.[fast]'`."
        ) from None
    return h2corn


class H2cornServer:
    """It is a `GrpcServer`.

    h2corn reads its certificate only when it starts. So a reload starts a second server on the same
    socket, and lets the first one finish its calls.
    """

    def __init__(self, methods: Methods, settings: Settings, store: CredentialStore) -> None:
        self._h2corn, self._application = require_h2corn(), GrpcApplication(methods)
        self._store, self._log_format = store, settings.log_format
        self._socket = listening_socket(settings.listen, "--listen")
        _send_keepalives(self._socket)
        self.address = with_port(settings.listen, self._socket.getsockname()[1])
        self._running: dict[asyncio.Task[None], h2corn.Server] = {}
        self._identity: Identity | None = None

    async def start(self) -> None:
        identity, earlier = self._store.current.for_grpc, list(self._running.values())
        server = self._h2corn.Server(self._application, self._config(identity))
        started = asyncio.create_task(server.wait_started())
        serving = asyncio.create_task(server.serve())
        try:
            await started
        except (OSError, ValueError) as error:
            await asyncio.gather(serving, return_exceptions=True)
            raise InvalidInputError(f"h2corn cannot start: {error}.") from None
        self._running[serving], self._identity = server, identity
        serving.add_done_callback(self._running.pop)
        for each in earlier:
            each.shutdown()

    async def reload(self) -> None:
        if self._store.current.for_grpc != self._identity:
            await self.start()

    async def stop(self, grace_s: float) -> None:
        for server in self._running.values():
            server.shutdown()
        self._socket.close()
        if self._running:
            await asyncio.wait(list(self._running), timeout=grace_s)

    def _config(self, identity: Identity | None) -> Any:
        tls: dict[str, Any] = {}
        if identity:
            tls = dict(zip(("certfile", "keyfile", "ca_certs"), identity.files, strict=True))
            tls["cert_reqs"] = "required" if identity.ca else "none"
        return self._h2corn.Config(
            bind=(f"fd://{self._socket.fileno()}",),
            grpc=True,
            http1=False,
            lifespan="off",
            access_log=False,
            date_header=False,
            log_format=self._log_format,
            runtime_threads=1,  # One keeps up with the event loop, and more cost time in waking.
            max_concurrent_streams=_MAX_STREAMS,
            limit_connections=max_grpc_connections(),
            h2_initial_stream_window_size=_STREAM_WINDOW_BYTES,
            h2_initial_connection_window_size=_CONNECTION_WINDOW_BYTES,
            h2_max_header_list_size=2**14,
            h2_timeout_response_stall=0,  # A subscriber may read as slowly as it likes.
            timeout_handshake=HANDSHAKE_TIMEOUT_S,
            timeout_keep_alive=IDLE_TIMEOUT_S,
            timeout_graceful_shutdown=_YEAR_S,  # So that subscriptions outlive a reload.
            **tls,
        )


def _send_keepalives(listener: socket.socket) -> None:
    """h2corn sends no pings, so TCP has to find the subscribers whose machine has vanished."""
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in (
        ("TCP_KEEPIDLE", KEEPALIVE_S),
        ("TCP_KEEPALIVE", KEEPALIVE_S),  # That option's name on macOS.
        ("TCP_KEEPINTVL", _PROBE_INTERVAL_S),
        ("TCP_KEEPCNT", _KEEPALIVE_PROBES),
    ):
        if hasattr(socket, name):
            listener.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

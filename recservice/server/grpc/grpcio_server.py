"""The gRPC port on grpcio's asyncio server."""

import math
import time
from contextlib import aclosing
from typing import Any

import grpc

from recservice.errors import RecServiceError
from recservice.limits import MAX_REQUEST_BYTES
from recservice.server.credentials import CredentialStore
from recservice.server.grpc.methods import (
    HANDSHAKE_TIMEOUT_S,
    IDLE_TIMEOUT_S,
    KEEPALIVE_S,
    Methods,
    StreamingMethod,
    UnaryMethod,
    details_of,
)
from recservice.server.listening import cannot_listen, max_grpc_connections, with_port
from recservice.server.turns import TurnQueue
from recservice.settings.schema import Settings
from recservice.settings.security import Identity


def _options(max_pending: int) -> list[tuple[str, int]]:
    return [
        ("grpc.so_reuseport", 0),
        ("grpc.max_receive_message_length", MAX_REQUEST_BYTES),
        ("grpc.max_allowed_incoming_connections", max_grpc_connections()),
        ("grpc.server_handshake_timeout_ms", 1000 * HANDSHAKE_TIMEOUT_S),
        ("grpc.max_connection_idle_ms", 1000 * IDLE_TIMEOUT_S),
        ("grpc.keepalive_time_ms", 1000 * KEEPALIVE_S),
        # By default, gRPC throws off a client that pings more often than every five minutes.
        ("grpc.http2.max_ping_strikes", 0),
        ("grpc.keepalive_permit_without_calls", 1),
        # Refusing a call from Python costs half as much as answering it, so under overload calls
        # pile up in gRPC's own queue. These have gRPC refuse them there at almost no cost, although
        # with the status CANCELLED.
        ("grpc.server.max_pending_requests", max_pending),
        ("grpc.server.max_pending_requests_hard_limit", max_pending + 1),
    ]


class GrpcioServer:
    """It is a `GrpcServer`."""

    def __init__(
        self, methods: Methods, settings: Settings, store: CredentialStore, turns: TurnQueue
    ) -> None:
        self._server = server = grpc.aio.server(
            handlers=[_Handlers(methods, turns)], options=_options(settings.max_pending_calls)
        )
        address, credentials = settings.listen, _credentials(store)
        try:
            port = (
                server.add_secure_port(address, credentials)
                if credentials
                else server.add_insecure_port(address)
            )
        except RuntimeError:
            raise cannot_listen(address, "--listen") from None
        self.address = with_port(address, port)

    async def start(self) -> None:
        await self._server.start()

    async def reload(self) -> None:
        """There is nothing to do, since gRPC asks for the certificate before each handshake."""

    async def stop(self, grace_s: float) -> None:
        await self._server.stop(grace_s)


def _credentials(store: CredentialStore) -> grpc.ServerCredentials | None:
    """Credentials that give each new connection the store's certificate. None means plaintext."""
    if (in_use := store.current.for_grpc) is None:
        return None

    def configuration(identity: Identity) -> grpc.ServerCertificateConfiguration:
        pair = identity.key, identity.cert
        return grpc.ssl_server_certificate_configuration([pair], identity.ca)

    def fetch_if_changed() -> Any:
        """gRPC calls this before each handshake. None means no change, as its docs say."""
        nonlocal in_use
        if (latest := store.current.for_grpc) is None or latest == in_use:
            return None
        in_use = latest
        return configuration(latest)

    return grpc.dynamic_ssl_server_credentials(
        configuration(in_use), fetch_if_changed, in_use.ca is not None
    )


class _Handlers(grpc.GenericRpcHandler):
    """Each handler declares a stream of requests, which on the wire is the same as one request.

    Otherwise gRPC would read the whole request before the token was checked.
    """

    def __init__(self, methods: Methods, turns: TurnQueue) -> None:
        self._turns = turns
        self._by_path = {path: _unary(method) for path, method in methods.unary.items()}
        self._by_path |= {path: _streaming(method) for path, method in methods.streaming.items()}

    def service(self, details: grpc.HandlerCallDetails) -> Any:
        self._turns.expect_more()
        return self._by_path.get(details.method)


def _authorization(context: Any) -> str:
    for key, value in context.invocation_metadata():
        if key == "authorization":
            return str(value)
    return ""


def _unary(method: UnaryMethod) -> Any:
    async def handle(_: object, context: Any) -> bytes | None:
        left_s = context.time_remaining()
        deadline = math.inf if left_s is None else time.monotonic() + left_s
        try:
            return await method(_authorization(context), context.read, deadline)
        except RecServiceError as error:
            status = grpc.StatusCode[error.status], details_of(error)
        await context.abort(*status)
        return None

    return grpc.stream_unary_rpc_method_handler(handle)


def _streaming(method: StreamingMethod) -> Any:
    async def handle(_: object, context: Any) -> None:
        try:
            async with aclosing(method(_authorization(context), context.read)) as responses:
                async for response in responses:
                    await context.write(response)
        except RecServiceError as error:
            await context.abort(grpc.StatusCode[error.status], details_of(error))

    return grpc.stream_stream_rpc_method_handler(handle)

"""The gRPC server: the service's methods, health checking and reflection."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2
from grpc_reflection.v1alpha import reflection, reflection_pb2_grpc

from recservice.errors import InvalidInputError, RecServiceError
from recservice.limits import LIVENESS, MAX_REQUEST_BYTES
from recservice.node.calls import INTERNAL, PUBLIC, parse
from recservice.node.workers import Workers
from recservice.server.access import DESCRIBE
from recservice.server.credentials import CredentialStore
from recservice.server.dispatcher import Dispatcher
from recservice.server.request_limits import READ_TIMEOUT_S, check_bytes
from recservice.settings.schema import Settings
from recservice.settings.security import Identity

SERVICE = PUBLIC.full_name

_HEALTH_THREADS, _HEALTH_READ_TIMEOUT_S = 32, 2
_KEEPALIVE_MS = 60_000  # Pings detect subscribers whose machine has vanished.


def _options(settings: Settings) -> list[tuple[str, int]]:
    """The options of the gRPC server.

    Under overload, Python cannot even refuse calls as fast as they arrive, so they pile up in
    gRPC's own queue. `max_pending_requests` has gRPC refuse them there at almost no cost, although
    with the status CANCELLED.
    """
    return [
        ("grpc.so_reuseport", 0),
        ("grpc.keepalive_time_ms", _KEEPALIVE_MS),
        ("grpc.max_receive_message_length", MAX_REQUEST_BYTES),
        ("grpc.server.max_pending_requests", settings.max_pending_calls),
        ("grpc.server.max_pending_requests_hard_limit", settings.max_pending_calls + 1),
    ]


class GrpcServer:
    def __init__(self, dispatcher: Dispatcher, settings: Settings) -> None:
        """The port is bound at once, but calls are answered only after `start`."""
        self._server = server = grpc.server(
            ThreadPoolExecutor(_HEALTH_THREADS, "health"), options=_options(settings)
        )
        self._reader = _RequestReader()
        handlers = {
            name: _unary(dispatcher, self._reader, name) for name in dispatcher.service.calls
        }
        handlers |= {
            name: _streaming(dispatcher, self._reader, name) for name in dispatcher.service.streams
        }
        for service in (PUBLIC, INTERNAL):
            own = {name: each for name, each in handlers.items() if name in service.methods_by_name}
            server.add_generic_rpc_handlers(
                [grpc.method_handlers_generic_handler(service.full_name, own)]
            )
        self._health = health.HealthServicer()
        checks = _health_handlers(self._health, self._reader)
        server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler(health.SERVICE_NAME, checks)]
        )
        reflection_pb2_grpc.add_ServerReflectionServicer_to_server(_Reflection(dispatcher), server)
        self.address = _listen(server, settings.listen, _credentials(dispatcher.credentials))
        """The address that is bound. If the settings ask for port 0, this has the real port."""
        self._health.set(LIVENESS, health_pb2.HealthCheckResponse.SERVING)
        self.set_ready(False)

    def set_ready(self, is_ready: bool) -> None:
        statuses = health_pb2.HealthCheckResponse
        for name in ("", SERVICE):
            self._health.set(name, statuses.SERVING if is_ready else statuses.NOT_SERVING)

    def start(self, workers: Workers) -> None:
        workers.repeat("stalled calls", self._reader.cancel_overdue, 1)
        self._server.start()

    def stop(self, grace_s: float) -> None:
        self._health.enter_graceful_shutdown()
        self._server.stop(grace_s).wait()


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


def _listen(server: grpc.Server, address: str, credentials: grpc.ServerCredentials | None) -> str:
    """Bind the address, and return it with the port that was actually bound."""
    try:
        port = (
            server.add_secure_port(address, credentials)
            if credentials
            else server.add_insecure_port(address)
        )
    except RuntimeError:
        raise cannot_listen(address, "--listen") from None
    return f"{address.rpartition(':')[0]}:{port}"


def cannot_listen(address: str, flag: str) -> InvalidInputError:
    return InvalidInputError(
        f"Cannot listen on {address}: it is in use, or not an address of this machine. "
        f"Choose another with {flag}."
    )


def _authorization(context: grpc.ServicerContext) -> str:
    return next((str(v) for key, v in context.invocation_metadata() if key == "authorization"), "")


class _RequestReader:
    """Reads the requests of calls, with a timeout.

    Otherwise a caller that never sends its request would keep its permit and its thread forever.
    """

    def __init__(self) -> None:
        self._deadlines: dict[grpc.ServicerContext, float] = {}

    def read_one(
        self, requests: Iterator[bytes], context: grpc.ServicerContext, timeout_s: float
    ) -> bytes:
        """Block until the call's request has arrived, or `cancel_overdue` cancels the call."""
        self._deadlines[context] = time.monotonic() + timeout_s
        try:
            return next(requests)
        except StopIteration, grpc.RpcError:
            raise InvalidInputError("The call ended before its request had come whole.") from None
        finally:
            del self._deadlines[context]

    def cancel_overdue(self) -> None:
        for context, deadline in self._deadlines.copy().items():
            if time.monotonic() > deadline:
                context.cancel()


def _on_thread_pool(threads: ThreadPoolExecutor, handle: Callable[..., Any]) -> Any:
    """Have gRPC run this handler on `threads` instead of the server's default pool."""
    handle.experimental_thread_pool = threads  # type: ignore[attr-defined]
    return handle


# `_unary` and `_streaming` declare that they take a stream of requests, which on the wire is the
# same as one request. Otherwise gRPC would read the whole request before the token was checked.
def _unary(
    dispatcher: Dispatcher, reader: _RequestReader, method: str
) -> grpc.RpcMethodHandler[bytes, bytes]:
    def handle(requests: Iterator[bytes], context: grpc.ServicerContext) -> bytes:
        deadline = time.monotonic() + context.time_remaining()
        try:
            return dispatcher.call(
                method,
                _authorization(context),
                partial(reader.read_one, requests, context, READ_TIMEOUT_S),
                deadline,
            )
        except RecServiceError as error:
            context.abort(grpc.StatusCode[error.status], str(error))

    return grpc.stream_unary_rpc_method_handler(_on_thread_pool(dispatcher.threads, handle))


def _streaming(
    dispatcher: Dispatcher, reader: _RequestReader, method: str
) -> grpc.RpcMethodHandler[bytes, bytes]:
    def handle(requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        try:
            with dispatcher.admitted(method, _authorization(context)):
                check_bytes(method, data := reader.read_one(requests, context, READ_TIMEOUT_S))
                yield from dispatcher.service.streams[method](data, context.is_active)
        except RecServiceError as error:
            context.abort(grpc.StatusCode[error.status], str(error))

    return grpc.stream_stream_rpc_method_handler(_on_thread_pool(dispatcher.threads, handle))


def _health_handlers(servicer: Any, reader: _RequestReader) -> dict[str, Any]:
    """Health checks need no token, so Check has its own threads and a short read timeout."""

    def handle(requests: Iterator[bytes], context: grpc.ServicerContext) -> bytes:
        try:
            request = parse(
                health_pb2.HealthCheckRequest,
                reader.read_one(requests, context, _HEALTH_READ_TIMEOUT_S),
            )
        except RecServiceError as error:
            context.abort(grpc.StatusCode[error.status], str(error))
        return bytes(servicer.Check(request, context).SerializeToString())

    threads = ThreadPoolExecutor(_HEALTH_THREADS, "health")
    codecs = (
        health_pb2.HealthCheckRequest.FromString,
        health_pb2.HealthCheckResponse.SerializeToString,
    )
    return {
        "Check": grpc.stream_unary_rpc_method_handler(_on_thread_pool(threads, handle)),
        "Watch": grpc.unary_stream_rpc_method_handler(servicer.Watch, *codecs),
    }


class _Reflection:
    """gRPC's reflection service, behind the token check and admission control."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        services = [SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME]
        describe = reflection.ReflectionServicer(services).ServerReflectionInfo

        def handle(requests: Iterator[Any], context: grpc.ServicerContext) -> Iterator[Any]:
            try:
                with (
                    dispatcher.admitted(DESCRIBE, _authorization(context)),
                    suppress(grpc.RpcError),
                ):
                    yield from describe(requests, context)
            except RecServiceError as error:
                context.abort(grpc.StatusCode[error.status], str(error))

        self.ServerReflectionInfo = _on_thread_pool(dispatcher.threads, handle)

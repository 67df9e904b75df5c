"""The calls over gRPC, with health checking and reflection."""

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
from recservice.server.dispatcher import Dispatcher
from recservice.server.request_limits import READ_S, check_bytes
from recservice.settings.schema import Settings

SERVICE = PUBLIC.full_name

_HEALTH_THREADS, _HEALTH_READ_S = 32, 2
_KEEPALIVE_MS = 60_000  # Finds the subscribers whose machine has vanished.


def _options(settings: Settings) -> list[tuple[str, int]]:
    """Under overload, calls pile up in gRPC's own queue, since Python cannot even refuse them as
    fast as they come. There they are refused for next to nothing, though as CANCELLED.
    """
    return [
        ("grpc.so_reuseport", 0),
        ("grpc.keepalive_time_ms", _KEEPALIVE_MS),
        ("grpc.max_receive_message_length", MAX_REQUEST_BYTES),
        ("grpc.server.max_pending_requests", settings.max_pending_calls),
        ("grpc.server.max_pending_requests_hard_limit", settings.max_pending_calls + 1),
    ]


class GrpcServer:
    def __init__(self, dispatcher: Dispatcher, settings: Settings, is_node: bool) -> None:
        """It listens at once, and answers from `start` on."""
        self._server = server = grpc.server(
            ThreadPoolExecutor(_HEALTH_THREADS, "health"), options=_options(settings)
        )
        self._reads = _Reads()
        handlers = {
            name: _unary(dispatcher, self._reads, name) for name in dispatcher.service.calls
        }
        handlers |= {
            name: _streaming(dispatcher, self._reads, name) for name in dispatcher.service.streams
        }
        for service in (PUBLIC, INTERNAL):
            own = {name: each for name, each in handlers.items() if name in service.methods_by_name}
            server.add_generic_rpc_handlers(
                [grpc.method_handlers_generic_handler(service.full_name, own)]
            )
        self._health = health.HealthServicer()
        checks = _health_handlers(self._health, self._reads)
        server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler(health.SERVICE_NAME, checks)]
        )
        reflection_pb2_grpc.add_ServerReflectionServicer_to_server(_Reflection(dispatcher), server)
        self.address = _listen(server, settings.listen, _credentials(settings, is_node))
        """With the real port, if 0 was asked for."""
        self._health.set(LIVENESS, health_pb2.HealthCheckResponse.SERVING)
        self.set_ready(False)

    def set_ready(self, is_ready: bool) -> None:
        statuses = health_pb2.HealthCheckResponse
        for name in ("", SERVICE):
            self._health.set(name, statuses.SERVING if is_ready else statuses.NOT_SERVING)

    def start(self, workers: Workers) -> None:
        workers.repeat("stalled calls", self._reads.cancel_overdue, 1)
        self._server.start()

    def stop(self, grace_s: float) -> None:
        self._health.enter_graceful_shutdown()
        self._server.stop(grace_s).wait()


def _credentials(settings: Settings, is_node: bool) -> grpc.ServerCredentials | None:
    if (tls := settings.node_tls if is_node else settings.tls) is None:
        return None
    client_ca = getattr(tls, "ca_file" if is_node else "client_ca_file")
    tls.context(client_ca)  # gRPC would say only that it cannot listen.
    pair = tls.key_file.read_bytes(), tls.cert_file.read_bytes()
    return grpc.ssl_server_credentials(
        [pair], client_ca and client_ca.read_bytes(), bool(client_ca)
    )


def _listen(server: grpc.Server, address: str, credentials: grpc.ServerCredentials | None) -> str:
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


class _Reads:
    """A caller that never sends its request would keep its place and its thread for good."""

    def __init__(self) -> None:
        self._due: dict[grpc.ServicerContext, float] = {}

    def only(
        self, requests: Iterator[bytes], context: grpc.ServicerContext, within_s: float
    ) -> bytes:
        self._due[context] = time.monotonic() + within_s
        try:
            return next(requests)
        except (StopIteration, grpc.RpcError):
            raise InvalidInputError("The call ended before its request had come whole.") from None
        finally:
            del self._due[context]

    def cancel_overdue(self) -> None:
        for context, due in self._due.copy().items():
            if time.monotonic() > due:
                context.cancel()


def _on(threads: ThreadPoolExecutor, handle: Callable[..., Any]) -> Any:
    handle.experimental_thread_pool = threads  # type: ignore[attr-defined]
    return handle


# Both are declared to take a stream, which is the same on the wire. gRPC would otherwise read the
# whole request before anyone had looked at the token.
def _unary(
    dispatcher: Dispatcher, reads: _Reads, method: str
) -> "grpc.RpcMethodHandler[bytes, bytes]":
    def handle(requests: Iterator[bytes], context: grpc.ServicerContext) -> bytes:
        deadline = time.monotonic() + context.time_remaining()
        try:
            return dispatcher.call(
                method,
                _authorization(context),
                partial(reads.only, requests, context, READ_S),
                deadline,
            )
        except RecServiceError as error:
            context.abort(grpc.StatusCode[error.status], str(error))

    return grpc.stream_unary_rpc_method_handler(_on(dispatcher.threads, handle))


def _streaming(
    dispatcher: Dispatcher, reads: _Reads, method: str
) -> "grpc.RpcMethodHandler[bytes, bytes]":
    def handle(requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        try:
            with dispatcher.admitted(method, _authorization(context)):
                check_bytes(method, data := reads.only(requests, context, READ_S))
                yield from dispatcher.service.streams[method](data, context.is_active)
        except RecServiceError as error:
            context.abort(grpc.StatusCode[error.status], str(error))

    return grpc.stream_stream_rpc_method_handler(_on(dispatcher.threads, handle))


def _health_handlers(servicer: Any, reads: _Reads) -> dict[str, Any]:
    """Anyone may call these, so Check has threads of its own, and little patience."""

    def handle(requests: Iterator[bytes], context: grpc.ServicerContext) -> bytes:
        try:
            request = parse(
                health_pb2.HealthCheckRequest, reads.only(requests, context, _HEALTH_READ_S)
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
        "Check": grpc.stream_unary_rpc_method_handler(_on(threads, handle)),
        "Watch": grpc.unary_stream_rpc_method_handler(servicer.Watch, *codecs),
    }


class _Reflection:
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

        self.ServerReflectionInfo = _on(dispatcher.threads, handle)

"""A node or a proxy behind gRPC, with health checking and reflection."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager
from typing import NamedTuple

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from recservice.errors import DeadlineError, InvalidInputError, RecServiceError
from recservice.limits import LIVENESS, MAX_REQUEST_BYTES
from recservice.serving.api import Api
from recservice.serving.node import Node
from recservice.serving.proxy.api import THREADS as PROXY_THREADS
from recservice.serving.proxy.api import ProxyApi
from recservice.serving.proxy.proxy import Proxy
from recservice.serving.requests import INTERNAL, PUBLIC, WALKS, Call, Stream
from recservice.serving.settings import Settings
from recservice.serving.workers import Workers

SERVICE = PUBLIC.full_name

_THREADS = 32
_MAX_STREAMS = 64
_DRAIN_S = 5
_GIL_TURN_S = 0.0005  # By default a query waits 5 ms for the GIL whenever another thread has it.
_OPTIONS = [("grpc.so_reuseport", 0), ("grpc.max_receive_message_length", MAX_REQUEST_BYTES)]

logger = logging.getLogger(__name__)


class Serving(NamedTuple):
    address: str
    """With the real port, if 0 was asked for."""
    workers: Workers
    """`workers.stopping` is set if the server fails."""


def serving(settings: Settings) -> AbstractContextManager[Serving]:
    """Listen at once, get ready in the background, and drain on exit. Raises what made it fail."""
    node = Node(settings)
    return _running(node, Api(node), settings.listen, _THREADS)


def proxying(settings: Settings) -> AbstractContextManager[Serving]:
    proxy = Proxy(settings)
    return _running(proxy, ProxyApi(proxy), settings.listen, PROXY_THREADS)


@contextmanager
def _running(
    role: Node | Proxy, api: Api | ProxyApi, listen: str, threads: int
) -> Iterator[Serving]:
    sys.setswitchinterval(_GIL_TURN_S)
    with closing(role):
        server = grpc.server(ThreadPoolExecutor(threads, "grpc"), options=_OPTIONS)
        handlers = _handlers(api, threads)
        for service in (PUBLIC, INTERNAL):
            own = {name: each for name, each in handlers.items() if name in service.methods_by_name}
            server.add_generic_rpc_handlers(
                [grpc.method_handlers_generic_handler(service.full_name, own)]
            )
        checker = health.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(checker, server)
        reflection.enable_server_reflection(
            [SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME], server
        )
        address = _listen(server, listen)

        def set_health(status: int) -> None:
            for name in ("", SERVICE):
                checker.set(name, status)

        def on_ready() -> None:
            set_health(health_pb2.HealthCheckResponse.SERVING)
            logger.info("Ready on %s", address)

        set_health(health_pb2.HealthCheckResponse.NOT_SERVING)
        checker.set(LIVENESS, health_pb2.HealthCheckResponse.SERVING)
        server.start()
        logger.info("Listening on %s. Getting ready takes under a minute the first time.", address)
        role.start(address, on_ready)
        try:
            yield Serving(address, role.workers)
        finally:
            try:
                set_health(health_pb2.HealthCheckResponse.NOT_SERVING)
                role.drain()
            finally:  # A second signal cuts the drain short.
                checker.enter_graceful_shutdown()
                role.closing.set()
                server.stop(_DRAIN_S).wait()
    if role.workers.failure:
        raise role.workers.failure


def _listen(server: grpc.Server, address: str) -> str:
    try:
        port = server.add_insecure_port(address)
    except RuntimeError:
        raise InvalidInputError(
            f"Cannot listen on {address}: it is in use, or not an address of this machine. "
            "Choose another with --listen."
        ) from None
    return f"{address.rpartition(':')[0]}:{port}"


def _handlers(
    api: Api | ProxyApi, threads: int
) -> "dict[str, grpc.RpcMethodHandler[bytes, bytes]]":
    """Calls that wait or take long have threads of their own, so they cannot hold up queries."""
    waiting, backtest = ThreadPoolExecutor(threads, "waiting"), ThreadPoolExecutor(1, "backtest")
    pools = {name: waiting for name in api.calls if "StandingQuer" in name}
    pools |= {"Publish": waiting, "Erase": waiting}
    pools |= dict.fromkeys([*WALKS, "SimilarItems"], ThreadPoolExecutor(threads // 4, "walk"))
    pools |= {"Backtest": backtest, "BacktestShare": backtest}
    handlers = {name: _handler(call, pools.get(name)) for name, call in api.calls.items()}
    return handlers | {name: _stream_handler(stream) for name, stream in api.streams.items()}


def _stream_handler(stream: Stream) -> "grpc.RpcMethodHandler[bytes, bytes]":
    places = threading.Semaphore(_MAX_STREAMS)

    def handle(request: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
        if not places.acquire(blocking=False):
            context.abort(
                grpc.StatusCode.RESOURCE_EXHAUSTED, f"At most {_MAX_STREAMS} may subscribe."
            )
        try:
            yield from stream(request, context.is_active)
        except RecServiceError as error:
            context.abort(grpc.StatusCode[error.status], str(error))
        finally:
            places.release()

    # One thread more than places, to do the refusing.
    handle.experimental_thread_pool = ThreadPoolExecutor(_MAX_STREAMS + 1, "stream")  # type: ignore[attr-defined]
    return grpc.unary_stream_rpc_method_handler(handle)


def _handler(call: Call, pool: ThreadPoolExecutor | None) -> "grpc.RpcMethodHandler[bytes, bytes]":
    def handle(request: bytes, context: grpc.ServicerContext) -> bytes:
        remaining_s = context.time_remaining()
        try:
            if remaining_s <= 0:
                raise DeadlineError("The deadline passed while the call was queued.")
            return call(request, time.monotonic() + remaining_s)
        except RecServiceError as error:
            context.abort(grpc.StatusCode[error.status], str(error))

    handle.experimental_thread_pool = pool  # type: ignore[attr-defined]
    return grpc.unary_unary_rpc_method_handler(handle)

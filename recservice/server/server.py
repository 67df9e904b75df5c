"""Starting and stopping a server: a node or a proxy, with its gRPC and HTTP ports."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import NamedTuple

from recservice.cores import usable_cores
from recservice.event_loop import EventLoop
from recservice.node.calls import Service
from recservice.node.node import Node
from recservice.node.service import NodeService
from recservice.node.workers import Workers
from recservice.proxy.proxy import Proxy
from recservice.proxy.service import ProxyService
from recservice.server.access import check_exposure
from recservice.server.admission import Admission
from recservice.server.credentials import CredentialStore
from recservice.server.dispatcher import Dispatcher
from recservice.server.grpc.grpcio_server import GrpcioServer
from recservice.server.grpc.h2corn_server import H2cornServer
from recservice.server.grpc.methods import GrpcServer, Methods
from recservice.server.http.server import HttpServer
from recservice.server.listening import raise_descriptor_limit
from recservice.server.metrics import Metrics
from recservice.settings.schema import Settings
from recservice.v1.status_pb2 import StatusResponse

_DRAIN_S = 5
_STATUS_TIMEOUT_S = 5
_CHECK_EXPIRY_EVERY_S = 1
# With Python's default, a query waits 5 ms for the GIL whenever another thread holds it.
_GIL_SWITCH_INTERVAL_S = 0.0005

logger = logging.getLogger(__name__)


class Serving(NamedTuple):
    address: str
    """The gRPC address. If the settings ask for port 0, this has the real port."""
    url: str | None
    """The HTTP server's URL, if there is one."""
    workers: Workers
    """`workers.stopping` is set if the server fails."""
    reload: Callable[[], None]
    """Reads the tokens and certificates again. A failure changes nothing, and shows a problem."""


@contextmanager
def serving(settings: Settings) -> Iterator[Serving]:
    """Run a node for the length of a `with` block.

    It listens at once, gets ready in the background, and drains when the block ends. If a
    background thread has failed, its error is then raised.
    """
    check_exposure(settings, is_node=bool(settings.zookeeper))
    credentials = CredentialStore(settings, is_proxy=False)
    with closing(EventLoop()) as loop:
        node = Node(settings)
        with _running(node, NodeService(node), credentials, loop) as running:
            yield running


@contextmanager
def proxying(settings: Settings) -> Iterator[Serving]:
    """Run a proxy for the length of a `with` block, as `serving` runs a node."""
    check_exposure(settings, is_node=False)
    credentials = CredentialStore(settings, is_proxy=True)
    with closing(EventLoop()) as loop:
        proxy = Proxy(settings, lambda: credentials.current.for_nodes, loop)
        with _running(proxy, ProxyService(proxy), credentials, loop) as running:
            yield running


@contextmanager
def _running(
    node_or_proxy: Node | Proxy, service: Service, credentials: CredentialStore, loop: EventLoop
) -> Iterator[Serving]:
    sys.setswitchinterval(_GIL_SWITCH_INTERVAL_S)
    raise_descriptor_limit()
    settings, workers, ready = node_or_proxy.settings, node_or_proxy.workers, threading.Event()
    is_proxy = isinstance(node_or_proxy, Proxy)
    is_node = bool(settings.zookeeper) and not is_proxy  # Only the cluster's proxies call a node.

    def status() -> StatusResponse:
        deadline = time.monotonic() + _STATUS_TIMEOUT_S
        return StatusResponse.FromString(service.calls["Status"](b"", deadline))

    def on_ready() -> None:
        ready.set()
        loop.run(methods.health.set_ready(True))
        logger.info("Ready on %s", grpc.address)

    def drain() -> None:
        logger.info("Stopping")
        ready.clear()
        loop.run(methods.health.set_ready(False))
        node_or_proxy.drain()

    def reload() -> None:
        credentials.reload(node_or_proxy.problems, lambda: loop.run(grpc.reload()))

    # The steps of stopping run in reverse order. Each is a callback of its own, so that a second
    # signal interrupts only one step.
    with closing(node_or_proxy), ExitStack() as stopping:
        admission = Admission(settings.in_flight, is_proxy, usable_cores(settings.cores))
        metrics = Metrics(node_or_proxy, status, admission)
        dispatcher = Dispatcher(service, credentials, admission, metrics)
        http = HttpServer(dispatcher, settings, is_node, ready.is_set) if settings.http else None
        if http:
            workers.start("http", lambda: loop.run(http.serve()), abandon=True)
            stopping.callback(lambda: loop.run(http.stop(_DRAIN_S)))
        methods = Methods(dispatcher)
        grpc = loop.run(_start_grpc(methods, settings, dispatcher))
        stopping.callback(lambda: loop.run(grpc.stop(_DRAIN_S)))
        stopping.callback(lambda: loop.run(methods.health.stop()))
        stopping.callback(node_or_proxy.closing.set)
        check_expiry = partial(credentials.check_expiry, node_or_proxy.problems)
        workers.repeat("expiry", check_expiry, _CHECK_EXPIRY_EVERY_S)
        logger.info("Listening on %s", " and ".join([grpc.address, *([http.url] if http else [])]))
        node_or_proxy.start(grpc.address, on_ready)
        stopping.callback(drain)
        yield Serving(grpc.address, http.url if http else None, workers, reload)
    if workers.failure:
        raise workers.failure


async def _start_grpc(methods: Methods, settings: Settings, dispatcher: Dispatcher) -> GrpcServer:
    server: GrpcServer = (
        H2cornServer(methods, settings, dispatcher.credentials)
        if settings.grpc_server == "h2corn"
        else GrpcioServer(methods, settings, dispatcher.credentials, dispatcher.turns)
    )
    await server.start()
    return server

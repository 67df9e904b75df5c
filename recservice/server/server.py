"""Starting and stopping a server: a node or a proxy, with its gRPC and HTTP ports."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from functools import partial
from typing import NamedTuple

from recservice.cores import usable_cores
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
from recservice.server.grpc_server import GrpcServer
from recservice.server.http_server import HttpServer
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


def serving(settings: Settings) -> AbstractContextManager[Serving]:
    """Run a node for the length of a `with` block.

    It listens at once, gets ready in the background, and drains when the block ends. If a
    background thread has failed, its error is then raised.
    """
    check_exposure(settings, is_node=bool(settings.zookeeper))
    credentials = CredentialStore(settings, is_proxy=False)
    node = Node(settings)
    return _running(node, NodeService(node), credentials, is_node=bool(settings.zookeeper))


def proxying(settings: Settings) -> AbstractContextManager[Serving]:
    """Run a proxy for the length of a `with` block, as `serving` runs a node."""
    check_exposure(settings, is_node=False)
    credentials = CredentialStore(settings, is_proxy=True)
    proxy = Proxy(settings, lambda: credentials.current.for_nodes)
    return _running(proxy, ProxyService(proxy), credentials, is_node=False)


@contextmanager
def _running(
    node_or_proxy: Node | Proxy, service: Service, credentials: CredentialStore, is_node: bool
) -> Iterator[Serving]:
    """`is_node` is true for a member of a cluster, which only the cluster's proxies call."""
    sys.setswitchinterval(_GIL_SWITCH_INTERVAL_S)
    settings, ready = node_or_proxy.settings, threading.Event()

    def status() -> StatusResponse:
        deadline = time.monotonic() + _STATUS_TIMEOUT_S
        return StatusResponse.FromString(service.calls["Status"](b"", deadline))

    def on_ready() -> None:
        ready.set()
        grpc.set_ready(True)
        logger.info("Ready on %s", grpc.address)

    def drain() -> None:
        logger.info("Stopping")
        ready.clear()
        grpc.set_ready(False)
        node_or_proxy.drain()

    # The steps of stopping run in reverse order. Each is a callback of its own, so that a second
    # signal interrupts only one step.
    with closing(node_or_proxy), ExitStack() as stopping:
        is_proxy = isinstance(node_or_proxy, Proxy)
        admission = Admission(settings.in_flight, is_proxy, usable_cores(settings.cores))
        dispatcher = Dispatcher(
            service, credentials, admission, Metrics(node_or_proxy, status, admission)
        )
        http = HttpServer(dispatcher, settings, is_node, ready.is_set) if settings.http else None
        if http:
            stopping.callback(http.stop, _DRAIN_S)
        grpc = GrpcServer(dispatcher, settings)
        check_expiry = partial(credentials.check_expiry, node_or_proxy.problems)
        node_or_proxy.workers.repeat("expiry", check_expiry, _CHECK_EXPIRY_EVERY_S)
        grpc.start(node_or_proxy.workers)
        stopping.callback(grpc.stop, _DRAIN_S)
        stopping.callback(node_or_proxy.closing.set)
        if http:
            http.start(node_or_proxy.workers)
        addresses = " and ".join([grpc.address, *([http.url] if http else [])])
        logger.info(
            "Listening on %s. Getting ready takes about a minute the first time.", addresses
        )
        node_or_proxy.start(grpc.address, on_ready)
        stopping.callback(drain)
        reload = partial(credentials.reload, node_or_proxy.problems)
        yield Serving(grpc.address, http.url if http else None, node_or_proxy.workers, reload)
    if node_or_proxy.workers.failure:
        raise node_or_proxy.workers.failure

"""Running a node or a proxy behind its ports."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from typing import NamedTuple

from recservice.node.calls import Service
from recservice.node.node import Node
from recservice.node.service import NodeService
from recservice.node.workers import Workers
from recservice.proxy.proxy import Proxy
from recservice.proxy.service import ProxyService
from recservice.server.access import Access, check_exposure
from recservice.server.admission import Admission
from recservice.server.dispatcher import Dispatcher
from recservice.server.grpc_server import GrpcServer
from recservice.server.http_server import HttpServer
from recservice.server.metrics import Metrics
from recservice.settings.schema import Settings
from recservice.v1.status_pb2 import StatusResponse

_DRAIN_S = 5
_STATUS_S = 5
_GIL_TURN_S = 0.0005  # By default a query waits 5 ms for the GIL whenever another thread has it.

logger = logging.getLogger(__name__)


class Serving(NamedTuple):
    address: str
    """With the real port, if 0 was asked for."""
    url: str | None
    workers: Workers
    """`workers.stopping` is set if the server fails."""


def serving(settings: Settings) -> AbstractContextManager[Serving]:
    """Listen at once, get ready in the background, and drain on exit. Raises what made it fail."""
    check_exposure(settings, is_node=bool(settings.zookeeper))
    node = Node(settings)
    return _running(node, NodeService(node), is_node=bool(settings.zookeeper))


def proxying(settings: Settings) -> AbstractContextManager[Serving]:
    check_exposure(settings, is_node=False)
    proxy = Proxy(settings)
    return _running(proxy, ProxyService(proxy), is_node=False)


@contextmanager
def _running(role: Node | Proxy, service: Service, is_node: bool) -> Iterator[Serving]:
    """`is_node` is for a member of a cluster, which only its proxies call."""
    sys.setswitchinterval(_GIL_TURN_S)
    settings, ready = role.settings, threading.Event()

    def status() -> StatusResponse:
        return StatusResponse.FromString(service.calls["Status"](b"", time.monotonic() + _STATUS_S))

    def on_ready() -> None:
        ready.set()
        grpc.set_ready(True)
        logger.info("Ready on %s", grpc.address)

    def drain() -> None:
        logger.info("Stopping")
        ready.clear()
        grpc.set_ready(False)
        role.drain()

    with closing(role), ExitStack() as stopping:  # A second signal cuts only one step short.
        admission = Admission(settings.in_flight, isinstance(role, Proxy))
        dispatcher = Dispatcher(
            service, Access(settings, is_node), admission, Metrics(role, status, admission)
        )
        if (
            http := HttpServer(dispatcher, settings, is_node, ready.is_set)
            if settings.http
            else None
        ):
            stopping.callback(http.stop, _DRAIN_S)
        grpc = GrpcServer(dispatcher, settings, is_node)
        grpc.start(role.workers)
        stopping.callback(grpc.stop, _DRAIN_S)
        stopping.callback(role.closing.set)
        if http:
            http.start(role.workers)
        places = " and ".join([grpc.address, *([http.url] if http else [])])
        logger.info("Listening on %s. Getting ready takes about a minute the first time.", places)
        role.start(grpc.address, on_ready)
        stopping.callback(drain)
        yield Serving(grpc.address, http.url if http else None, role.workers)
    if role.workers.failure:
        raise role.workers.failure

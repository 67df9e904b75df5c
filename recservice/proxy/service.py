"""The public API on a proxy.

Queries go to the nodes through `QueryRouter`. For Publish, Erase and Subscribe the proxy uses the
log itself, so that the death of a node does not break them.
"""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import partial

from recservice.cluster.members import Member
from recservice.errors import NotFoundError, UnavailableError
from recservice.node.calls import Call, StreamingCall, parse, sooner
from recservice.node.emission.subscription import SubscriptionResources, subscribe
from recservice.node.publishing import Destination, Publisher, after_appending
from recservice.proxy.hedging import HedgedCall
from recservice.proxy.proxy import Proxy
from recservice.proxy.query_router import QueryRouter
from recservice.proxy.status import cluster_status
from recservice.proxy.upgrades import check_is_understood
from recservice.proxy.waiting import Wait, wait_for_nodes
from recservice.queries.table import QUERIES
from recservice.settings.streams import ERASURES
from recservice.v1.events_pb2 import EraseRequest, PublishRequest
from recservice.v1.standing_pb2 import RemoveStandingQueryRequest, SubscribeRequest
from recservice.v1.status_pb2 import ListBadRecordsRequest, StatusRequest

# A dead node holds up every wait. This limit leaves room for writes that do not wait.
_MAX_WAITS = 224

_HEDGE_DELAY_S = 3
# The methods that any node can answer, each with its hedge delay.
_TO_ANY_NODE = {
    "ListBadRecords": _HEDGE_DELAY_S,
    "GetStandingQuery": _HEDGE_DELAY_S,
    "ListStandingQueries": _HEDGE_DELAY_S,
    # These are not idempotent, so another node is tried only if the first fails or leaves.
    "AddStandingQuery": math.inf,
    "RemoveStandingQuery": math.inf,
}


class ProxyService:
    """The proxy's implementation of `Service`. Any thread may call it."""

    def __init__(self, proxy: Proxy) -> None:
        self._proxy, self._waits = proxy, threading.Semaphore(_MAX_WAITS)
        self._publisher = Publisher(proxy.log, proxy.settings, proxy.coordinator, self._wait_for)
        router = QueryRouter(proxy)
        self.answer_on_loop = router.route
        self.calls: Mapping[str, Call] = {
            **{method: partial(router.query, query) for method, query in QUERIES.items()},
            **{method: partial(self._to_any_node, method) for method in _TO_ANY_NODE},
            "RemoveStandingQuery": self._remove_standing_query,
            "ListBadRecords": self._list_bad_records,
            "Batch": router.batch,
            "Publish": self._publish,
            "Erase": self._erase,
            "Status": self._status,
            "Backtest": router.backtest,
        }
        self.streams: Mapping[str, StreamingCall] = {"Subscribe": self._subscribe}

    def can_write_json(self) -> bool:
        return self._proxy.is_compiled

    def _call_any_node(self, method: str, data: bytes, deadline: float) -> HedgedCall:
        proxy, hedge_delay_s = self._proxy, _TO_ANY_NODE[method]
        proxy.partitions()  # Raises if the proxy is not ready.
        call = HedgedCall(
            method, data, lambda: proxy.routes.started_nodes, lambda: "the cluster", hedge_delay_s
        )
        proxy.loop.run(call.run(deadline))
        return call

    def _to_any_node(self, method: str, data: bytes, deadline: float) -> bytes:
        return self._call_any_node(method, data, deadline).answer()

    def _list_bad_records(self, data: bytes, deadline: float) -> bytes:
        check_is_understood(parse(ListBadRecordsRequest, data), self._proxy.routes.outdated)
        return self._to_any_node("ListBadRecords", data, deadline)

    def _remove_standing_query(self, data: bytes, deadline: float) -> bytes:
        existed = parse(RemoveStandingQueryRequest, data).name in self._proxy.registry.known
        call = self._call_any_node("RemoveStandingQuery", data, deadline)
        if existed and call.failures and isinstance(call.outcome, NotFoundError):
            return b""  # An earlier attempt removed the query, and then failed to answer.
        return call.answer()

    def _publish(self, data: bytes, deadline: float) -> bytes:
        request, topics = parse(PublishRequest, data), self._proxy.topics()
        check_is_understood(request, self._proxy.routes.outdated)
        response = self._publisher.publish(
            request, data, lambda kind: getattr(topics, kind.section), sooner(deadline)
        )
        return response.SerializeToString()

    def _wait_for(self, destination: Destination, deadline: float) -> None:
        kind, name = destination

        def reads_stream(member: Member) -> bool:
            """While a graph or a context is being rolled out, some nodes lack it."""
            return name in getattr(member, kind.section)

        self._wait(
            Wait("Publish", destination.wait_request(), reads_stream, kind.may_hide), deadline
        )

    def _erase(self, data: bytes, deadline: float) -> bytes:
        proxy, request, deadline = self._proxy, parse(EraseRequest, data), sooner(deadline)
        self._publisher.erase(request, proxy.topics().erasures, deadline)
        if request.wait:
            wait = Wait("Erase", EraseRequest(wait=True), lambda _: True, ERASURES.may_hide)
            with after_appending():
                self._wait(wait, deadline)
        return b""

    def _wait(self, wait: Wait, deadline: float) -> None:
        if not self._waits.acquire(blocking=False):
            raise UnavailableError(f"{_MAX_WAITS} other calls are waiting already.")
        try:
            self._proxy.loop.run(wait_for_nodes(self._proxy, wait, deadline))
        finally:
            self._waits.release()

    def _status(self, data: bytes, deadline: float) -> bytes:
        parse(StatusRequest, data)
        return cluster_status(self._proxy, deadline).SerializeToString()

    def _subscribe(self, data: bytes, is_wanted: Callable[[], bool]) -> Iterator[bytes]:
        proxy, request = self._proxy, parse(SubscribeRequest, data)
        graphs, erasures = proxy.topics().graphs, proxy.erasures()
        server = SubscriptionResources(proxy.log, proxy.registry, erasures, graphs, proxy.closing)
        for response in subscribe(server, request, is_wanted):
            yield response.SerializeToString()

"""The public calls on a proxy. Requests are read only to be routed, and answers not at all."""

import math
import random
import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial

from google.protobuf.message import Message

from recservice.cluster.members import Member, format_partitions
from recservice.errors import NotFoundError, OverloadedError, UnavailableError
from recservice.internal.v1.node_pb2 import (
    BacktestShareRequest,
    BacktestShareResponse,
    BatchShareRequest,
)
from recservice.kernels.ids import partition_of, partitions_of
from recservice.kernels.texts import texts_from_list
from recservice.node.calls import (
    Call,
    StreamingCall,
    parse,
    queries_in,
    query_error,
    request_in,
    sooner,
)
from recservice.node.emission.subscription import Subscribed, subscribe
from recservice.node.publishing import Destination, Publisher
from recservice.proxy.hedging import HedgedCall, ask
from recservice.proxy.node_connection import NodeConnection
from recservice.proxy.proxy import Proxy
from recservice.proxy.status import cluster_status
from recservice.proxy.waiting import Wait, wait_for_nodes
from recservice.queries.specs import Cost, QuerySpec, Route
from recservice.queries.table import QUERIES, QUERIES_BY_REQUEST
from recservice.settings.streams import ERASURES
from recservice.standing.backtest import backtest_of, example_limit
from recservice.v1.events_pb2 import EraseRequest, PublishRequest, PublishResponse
from recservice.v1.queries_pb2 import (
    BatchResponse,
    Query,
    QueryResult,
)
from recservice.v1.standing_pb2 import BacktestRequest, RemoveStandingQueryRequest, SubscribeRequest
from recservice.v1.status_pb2 import StatusRequest

_MAX_WAITS = 224  # A dead node holds all waits up. Plain publishing must go on.

# How long one replica may take before another is asked too.
_QUERY_PATIENCE_S = 0.1
_PATIENCE_PER_QUERY_S = 0.002
_WALK_PATIENCE_S = 0.5
_OTHER_PATIENCE_S = 3

_TO_ANY_NODE = {
    "ListBadRecords": _OTHER_PATIENCE_S,
    "GetStandingQuery": _OTHER_PATIENCE_S,
    "ListStandingQueries": _OTHER_PATIENCE_S,
    # Another node is asked only if the first fails or leaves: the second answer would differ.
    "AddStandingQuery": math.inf,
    "RemoveStandingQuery": math.inf,
}


class ProxyService:
    """Any thread may call it."""

    def __init__(self, proxy: Proxy) -> None:
        self._proxy, self._waits = proxy, threading.Semaphore(_MAX_WAITS)
        self._publisher = Publisher(proxy.log, proxy.settings)
        self.calls: Mapping[str, Call] = {
            **{method: partial(self._query, query) for method, query in QUERIES.items()},
            **{method: partial(self._to_any_node, method) for method in _TO_ANY_NODE},
            "RemoveStandingQuery": self._remove_standing_query,
            "Batch": self._batch,
            "Publish": self._publish,
            "Erase": self._erase,
            "Status": self._status,
            "Backtest": self._backtest,
        }
        self.streams: Mapping[str, StreamingCall] = {"Subscribe": self._subscribe}

    def _question(
        self, method: str, request: bytes, partitions: Collection[int], patience_s: float
    ) -> HedgedCall:
        """For a node that holds all these partitions."""

        def replicas() -> set[NodeConnection]:
            first, *others = (self._proxy.routes.replicas[number] for number in partitions)
            return set(first).intersection(*others)

        return HedgedCall(
            method, request, replicas, lambda: format_partitions(partitions), patience_s
        )

    def _groups(self, partitions: Collection[int]) -> Collection[list[int]]:
        """Partitions that have the same replicas travel together."""
        replicas, groups = self._proxy.routes.replicas, defaultdict(list)
        for number in partitions:
            groups[replicas[number] or number].append(number)
        return groups.values()

    def _any_partition(self) -> int:
        """A query without a user can go to any node."""
        replicas = self._proxy.routes.replicas
        return random.choice([number for number, links in enumerate(replicas) if links] or [0])

    def _walkers(self) -> list[NodeConnection]:
        """A node that has long been silent is passed over, since there may be a stored answer."""
        return [link for link in self._proxy.routes.whole if not link.is_given_up]

    def _walker(self, method: str, request: bytes, patience_s: float) -> HedgedCall:
        return HedgedCall(method, request, self._walkers, lambda: "a walk", patience_s)

    def _query(self, query: QuerySpec, data: bytes, deadline: float) -> bytes:
        request, count = parse(query.request, data), self._proxy.partitions()
        route = query.route_of(request)
        # Without a whole node, the user's own node has a stored answer or says what is missing.
        if route is not Route.BY_USER and self._walkers():
            call = self._walker(query.method, data, _WALK_PATIENCE_S)
            ask((call,), deadline)
            if route is Route.WHOLE_GRAPH or not isinstance(call.outcome, UnavailableError):
                return call.answer()
        user = _user_in(request)
        home = partition_of(user.encode(), count) if user else self._any_partition()
        patience_s = _WALK_PATIENCE_S if _walks_on_users_node(request) else _QUERY_PATIENCE_S
        call = self._question(query.method, data, (home,), patience_s)
        ask((call,), deadline)
        return call.answer()

    def _ask_any_node(self, method: str, data: bytes, deadline: float) -> HedgedCall:
        proxy, patience_s = self._proxy, _TO_ANY_NODE[method]
        proxy.partitions()
        question = HedgedCall(
            method, data, lambda: proxy.routes.answering, lambda: "the cluster", patience_s
        )
        ask((question,), deadline)
        return question

    def _to_any_node(self, method: str, data: bytes, deadline: float) -> bytes:
        return self._ask_any_node(method, data, deadline).answer()

    def _remove_standing_query(self, data: bytes, deadline: float) -> bytes:
        existed = parse(RemoveStandingQueryRequest, data).name in self._proxy.registry.known
        question = self._ask_any_node("RemoveStandingQuery", data, deadline)
        if existed and question.faults and isinstance(question.outcome, NotFoundError):
            return b""  # A node removed it, and failed before it could say so.
        return question.answer()

    def _batch(self, data: bytes, deadline: float) -> bytes:
        queries = dict(enumerate(queries_in(data)))
        may_walk = queries.items() if self._walkers() else ()
        walks = {i: query for i, query in may_walk if _needs_whole_graph(request_in(query))}
        shares = self._shares({i: query for i, query in queries.items() if i not in walks})
        if walks:
            walker = self._walker("BatchShare", _share(walks), _WALK_PATIENCE_S * len(walks))
            shares[walker] = list(walks)
        ask(list(shares), deadline)
        if walks and isinstance(walker.outcome, UnavailableError):  # Some may be stored.
            del shares[walker]
            shares |= self._shares(walks)
            ask(list(shares), deadline)
        return b"".join(_results(question, indexes) for question, indexes in shares.items())

    def _shares(self, queries: Mapping[int, Query]) -> dict[HedgedCall, list[int]]:
        """For the users' own replicas."""
        requests, count = list(map(request_in, queries.values())), self._proxy.partitions()
        users, by_home = [_user_in(each).encode() for each in requests], defaultdict(list)
        homes = partitions_of(texts_from_list(users), count).tolist()
        for index, user, home in zip(queries, users, homes, strict=True):
            by_home[home if user else self._any_partition()].append(index)
        shares = {}
        patience_s = _QUERY_PATIENCE_S + sum(
            _WALK_PATIENCE_S if _walks_on_users_node(each) else _PATIENCE_PER_QUERY_S
            for each in requests
        )
        for group in self._groups(by_home):
            own = {index: queries[index] for home in group for index in by_home[home]}
            shares[self._question("BatchShare", _share(own), group, patience_s)] = list(own)
        return shares

    def _backtest(self, data: bytes, deadline: float) -> bytes:
        request = parse(BacktestRequest, data)
        limit, questions = example_limit(request), []
        for group in self._groups(range(self._proxy.partitions())):
            share = BacktestShareRequest(backtest=request, partitions=group).SerializeToString()
            questions.append(self._question("BacktestShare", share, group, math.inf))
        ask(questions, deadline)
        shares = [BacktestShareResponse.FromString(question.answer()) for question in questions]
        return backtest_of(shares, limit).SerializeToString()

    def _publish(self, data: bytes, deadline: float) -> bytes:
        proxy, request, deadline = self._proxy, parse(PublishRequest, data), sooner(deadline)
        all_topics, destination = proxy.topics(), Destination.of(request)
        kind, name = destination
        count = self._publisher.publish(request, data, getattr(all_topics, kind.section), deadline)
        if request.wait:  # While a graph or a context is being rolled out, some nodes lack it.

            def reads_it(member: Member) -> bool:
                return name in getattr(member, kind.section)

            self._wait(
                Wait("Publish", destination.wait_request(), reads_it, kind.may_hide), deadline
            )
        return PublishResponse(count=count).SerializeToString()

    def _erase(self, data: bytes, deadline: float) -> bytes:
        proxy, request, deadline = self._proxy, parse(EraseRequest, data), sooner(deadline)
        self._publisher.erase(request, proxy.topics().erasures, deadline)
        if request.wait:
            self._wait(
                Wait("Erase", EraseRequest(wait=True), lambda _: True, ERASURES.may_hide), deadline
            )
        return b""

    def _wait(self, wait: Wait, deadline: float) -> None:
        if not self._waits.acquire(blocking=False):
            raise UnavailableError(f"The records are durable, but {_MAX_WAITS} wait already.")
        try:
            wait_for_nodes(self._proxy, wait, deadline)
        finally:
            self._waits.release()

    def _status(self, data: bytes, deadline: float) -> bytes:
        parse(StatusRequest, data)
        return cluster_status(self._proxy, deadline).SerializeToString()

    def _subscribe(self, data: bytes, is_wanted: Callable[[], bool]) -> Iterator[bytes]:
        proxy, request = self._proxy, parse(SubscribeRequest, data)
        graphs, erasures = proxy.topics().graphs, proxy.erasures()
        server = Subscribed(proxy.log, proxy.registry, erasures, graphs, proxy.closing)
        for response in subscribe(server, request, is_wanted):
            yield response.SerializeToString()


def _share(queries: Mapping[int, Query]) -> bytes:
    return BatchShareRequest(queries=queries.values(), indexes=list(queries)).SerializeToString()


def _user_in(request: Message | None) -> str:
    return getattr(request, "user", "")


def _needs_whole_graph(request: Message | None) -> bool:
    """The request is None for an empty query of a Batch, which any node can refuse."""
    query = QUERIES_BY_REQUEST.get(type(request))
    return query is not None and query.route_of(request) is not Route.BY_USER


def _walks_on_users_node(request: Message | None) -> bool:
    query = QUERIES_BY_REQUEST.get(type(request))
    is_walk = query is not None and query.cost_of(request) is Cost.WALK
    return is_walk and not _needs_whole_graph(request)


def _results(question: HedgedCall, indexes: list[int]) -> bytes:
    """Partitions without a replica fail their own queries, and no others."""
    if not isinstance(question.outcome, UnavailableError | OverloadedError):
        return question.answer()
    error = query_error(question.outcome)
    results = (QueryResult(index=index, error=error) for index in indexes)
    return BatchResponse(results=results).SerializeToString()

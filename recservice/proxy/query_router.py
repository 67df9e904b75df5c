"""Routing queries, batches and backtests to the nodes that hold their data.

A query goes to a replica of its user's partition. A walk that needs the whole graph goes to a node
that holds every partition. A batch or a backtest is split into *shares*, one for each set of
replicas, which run concurrently (scatter-gather).
"""

import math
import random
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

from google.protobuf.message import Message

from recservice.cluster.members import format_partitions
from recservice.errors import OverloadedError, UnavailableError, UpgradeNeededError
from recservice.internal.v1.node_pb2 import (
    BacktestShareRequest,
    BacktestShareResponse,
    BatchShareRequest,
)
from recservice.kernels.ids import partition_of, partitions_of
from recservice.kernels.texts import texts_from_list
from recservice.node.calls import parse, queries_in, query_error, request_in
from recservice.proxy.hedging import HedgedCall, run_hedged
from recservice.proxy.node_connection import NodeConnection
from recservice.proxy.proxy import Proxy
from recservice.proxy.upgrades import check_is_understood
from recservice.queries.specs import Cost, QuerySpec, Route
from recservice.queries.table import QUERIES_BY_REQUEST
from recservice.standing.backtest import backtest_of, example_limit
from recservice.v1.queries_pb2 import BatchResponse, Query, QueryResult
from recservice.v1.standing_pb2 import BacktestRequest

# A hedge delay is how long one replica may take before the request is also sent to another.
_QUERY_HEDGE_DELAY_S = 0.1
_WALK_HEDGE_DELAY_S = 0.5
_HEDGE_DELAY_PER_QUERY_S = 0.002  # Added for each query of a batch that is not a walk.


class QueryRouter:
    """Its methods take a serialized request, and return the response.

    `route` is for the event loop. The others block, and any other thread may call them.
    Queries are parsed only to route them, and the nodes' answers to them are passed on unparsed.
    """

    def __init__(self, proxy: Proxy) -> None:
        self._proxy = proxy

    def query(self, query: QuerySpec, data: bytes, deadline: float) -> bytes:
        return self._proxy.loop.run(self.route(query, parse(query.request, data), data, deadline))

    async def route(self, query: QuerySpec, request: Any, data: bytes, deadline: float) -> bytes:
        """`request` is `data`, parsed."""
        count = self._proxy.partitions()
        check_is_understood(request, self._proxy.routes.outdated)
        route = query.route_of(request)
        # If no node holds the whole graph, the user's node has a stored answer or says why not.
        if route is not Route.BY_USER and self._whole_nodes():
            call = self._whole_graph_call(query.method, data, _WALK_HEDGE_DELAY_S)
            await call.run(deadline)
            if route is Route.WHOLE_GRAPH or not isinstance(call.outcome, UnavailableError):
                return call.answer()
        user = _user_in(request)
        partition = partition_of(user.encode(), count) if user else self._any_partition()
        delay_s = _WALK_HEDGE_DELAY_S if _walks_on_users_node(request) else _QUERY_HEDGE_DELAY_S
        call = self._partition_call(query.method, data, (partition,), delay_s)
        await call.run(deadline)
        return call.answer()

    def batch(self, data: bytes, deadline: float) -> bytes:
        """Each result carries its query's index, so the shares' responses are just concatenated."""
        queries = dict(enumerate(queries_in(data)))
        refused = self._refuse_too_new(queries)
        may_walk = queries.items() if self._whole_nodes() else ()
        walks = {i: query for i, query in may_walk if _needs_whole_graph(request_in(query))}
        shares = self._shares_by_user({i: query for i, query in queries.items() if i not in walks})
        if walks:
            delay_s = _WALK_HEDGE_DELAY_S * len(walks)
            walk_call = self._whole_graph_call("BatchShare", _share_request(walks), delay_s)
            shares[walk_call] = list(walks)
        self._proxy.loop.run(run_hedged(list(shares), deadline))
        if walks and isinstance(walk_call.outcome, UnavailableError):
            # The users' own nodes may have stored answers for some of the walks.
            del shares[walk_call]
            shares |= self._shares_by_user(walks)
            self._proxy.loop.run(run_hedged(list(shares), deadline))
        return refused + b"".join(
            _share_response(call, indexes) for call, indexes in shares.items()
        )

    def _refuse_too_new(self, queries: dict[int, Query]) -> bytes:
        """Remove the queries that some node is too old for, and return their serialized errors."""
        response, outdated = BatchResponse(), self._proxy.routes.outdated
        for index in list(queries) if outdated else ():
            try:
                check_is_understood(request_in(queries[index]), outdated)
            except UpgradeNeededError as error:
                response.results.add(index=index, error=query_error(error))
                del queries[index]
        return response.SerializeToString()

    def backtest(self, data: bytes, deadline: float) -> bytes:
        request = parse(BacktestRequest, data)
        limit, calls = example_limit(request), []
        for group in self._group_by_replicas(range(self._proxy.partitions())):
            share = BacktestShareRequest(backtest=request, partitions=group).SerializeToString()
            calls.append(self._partition_call("BacktestShare", share, group, math.inf))
        self._proxy.loop.run(run_hedged(calls, deadline))
        shares = [BacktestShareResponse.FromString(call.answer()) for call in calls]
        return backtest_of(shares, limit).SerializeToString()

    def _shares_by_user(self, queries: Mapping[int, Query]) -> dict[HedgedCall, list[int]]:
        """A call for each set of replicas, with the indexes of the queries whose users it holds."""
        requests, count = list(map(request_in, queries.values())), self._proxy.partitions()
        users, by_partition = [_user_in(each).encode() for each in requests], defaultdict(list)
        partitions = partitions_of(texts_from_list(users), count).tolist()
        for index, user, partition in zip(queries, users, partitions, strict=True):
            by_partition[partition if user else self._any_partition()].append(index)
        shares = {}
        delay_s = _QUERY_HEDGE_DELAY_S + sum(
            _WALK_HEDGE_DELAY_S if _walks_on_users_node(each) else _HEDGE_DELAY_PER_QUERY_S
            for each in requests
        )
        for group in self._group_by_replicas(by_partition):
            share = {i: queries[i] for partition in group for i in by_partition[partition]}
            call = self._partition_call("BatchShare", _share_request(share), group, delay_s)
            shares[call] = list(share)
        return shares

    def _partition_call(
        self, method: str, request: bytes, partitions: Collection[int], hedge_delay_s: float
    ) -> HedgedCall:
        """A call for any node that holds all of these partitions."""

        def replicas() -> set[NodeConnection]:
            first, *others = (self._proxy.routes.replicas[number] for number in partitions)
            return set(first).intersection(*others)

        return HedgedCall(
            method, request, replicas, lambda: format_partitions(partitions), hedge_delay_s
        )

    def _whole_graph_call(self, method: str, request: bytes, hedge_delay_s: float) -> HedgedCall:
        return HedgedCall(method, request, self._whole_nodes, lambda: "a walk", hedge_delay_s)

    def _whole_nodes(self) -> list[NodeConnection]:
        """Unresponsive nodes are left out, since the user's node may have a stored answer."""
        return [node for node in self._proxy.routes.whole_nodes if not node.is_unresponsive]

    def _group_by_replicas(self, partitions: Collection[int]) -> Collection[list[int]]:
        """Group the partitions that have the same replicas. One without replicas stays alone."""
        replicas, groups = self._proxy.routes.replicas, defaultdict(list)
        for number in partitions:
            groups[replicas[number] or number].append(number)
        return groups.values()

    def _any_partition(self) -> int:
        """A random partition that has a replica, for a query without a user."""
        replicas = self._proxy.routes.replicas
        return random.choice([number for number, nodes in enumerate(replicas) if nodes] or [0])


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


def _share_request(queries: Mapping[int, Query]) -> bytes:
    return BatchShareRequest(queries=queries.values(), indexes=list(queries)).SerializeToString()


def _share_response(call: HedgedCall, indexes: list[int]) -> bytes:
    """A share's serialized BatchResponse. If no replica answered, only its own queries fail."""
    if not isinstance(call.outcome, UnavailableError | OverloadedError):
        return call.answer()
    error = query_error(call.outcome)
    results = (QueryResult(index=index, error=error) for index in indexes)
    return BatchResponse(results=results).SerializeToString()

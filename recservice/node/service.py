"""A node's implementation of `Service`: every call of the API, from bytes to bytes.

It has no transport. `server` puts gRPC and HTTP in front of it, and `evaluation` calls it directly.
"""

import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import lru_cache, partial
from typing import Any

from recservice.cluster.members import Topic
from recservice.errors import (
    DeadlineError,
    InvalidInputError,
    RecServiceError,
    UnavailableError,
    find,
)
from recservice.graphs.network.scope import Network
from recservice.graphs.snapshot.context import NotHeldError
from recservice.internal.v1.node_pb2 import (
    BacktestShareRequest,
    BacktestShareResponse,
    BatchShareRequest,
)
from recservice.kernels.wire import as_field
from recservice.limits import ACCOUNTS, MAX_ANSWER_BYTES, MAX_BATCH, within_limit
from recservice.node.calls import Call, StreamingCall, parse, queries_in, query_error, sooner
from recservice.node.emission.subscription import SubscriptionResources, subscribe
from recservice.node.node import Node
from recservice.node.publishing import Destination, Publisher, after_appending, with_as_of
from recservice.node.query_runner import QueryRunner
from recservice.queries.specs import QuerySpec
from recservice.queries.table import QUERIES
from recservice.settings.streams import CATALOG, EVENTS, FOLLOWS, STREAM_KINDS, StreamKind
from recservice.standing.backtest import backtest_of, backtest_share, example_limit
from recservice.standing.validation import AllowedNames, graphs_of, normalized
from recservice.v1.events_pb2 import EraseRequest, PublishRequest
from recservice.v1.queries_pb2 import (
    BatchResponse,
    Query,
    QueryResult,
)
from recservice.v1.standing_pb2 import (
    AddStandingQueryRequest,
    BacktestRequest,
    GetStandingQueryRequest,
    GetStandingQueryResponse,
    ListStandingQueriesRequest,
    ListStandingQueriesResponse,
    RemoveStandingQueryRequest,
    StandingQuery,
    SubscribeRequest,
)
from recservice.v1.status_pb2 import (
    BacktestStatus,
    ListBadRecordsRequest,
    ListBadRecordsResponse,
    StatusRequest,
)

_DEFAULT_BAD_RECORDS = 20

# The field number of each kind of request in a Query. Its response has that number in QueryResult.
_RESULT_FIELDS = {field.name: field.number for field in Query.DESCRIPTOR.fields}


@lru_cache(MAX_BATCH)
def _index_field(index: int) -> bytes:
    """The serialized field `index`. Serialized fields can be appended to a serialized message."""
    return QueryResult(index=index).SerializeToString()


class NodeService:
    """Any thread may call it. `calls` and `streams` have its methods, by their proto names."""

    def __init__(self, node: Node) -> None:
        self._node, self._runner = node, QueryRunner(node)
        self._backtests: dict[object, BacktestStatus] = {}
        """The progress of those that are running."""
        self._publisher = Publisher(
            node.log, node.settings, node.reconciler.coordinator, self._wait_for
        )
        calls: dict[str, Call] = {
            **{method: partial(self._query, query.request) for method, query in QUERIES.items()},
            "Batch": self._batch,
            "Publish": self._publish,
            "Erase": self._erase,
            "Status": self._status,
            "ListBadRecords": self._list_bad_records,
            "AddStandingQuery": self._add_standing_query,
            "GetStandingQuery": self._get_standing_query,
            "ListStandingQueries": self._list_standing_queries,
            "RemoveStandingQuery": self._remove_standing_query,
            "Backtest": self._backtest,
        }
        if node.settings.zookeeper:
            calls |= {"BatchShare": self._batch_share, "BacktestShare": self._backtest_share}
        self.calls: Mapping[str, Call] = calls
        self.streams: Mapping[str, StreamingCall] = {"Subscribe": self._subscribe}

    async def answer_on_loop(
        self, query: QuerySpec, request: Any, data: bytes, deadline: float
    ) -> bytes | None:
        network = self._node.network()
        if not self._node.compilation.is_done:
            return None
        return self._runner.run_if_quick(network, query, request)

    def can_write_json(self) -> bool:
        return self._node.compilation.is_done

    def _query(self, request_class: Any, data: bytes, deadline: float) -> bytes:
        return self._runner.run(self._node.network(), parse(request_class, data), deadline)

    def _batch(self, data: bytes, deadline: float) -> bytes:
        return self._results(enumerate(queries_in(data)), deadline)

    def _batch_share(self, data: bytes, deadline: float) -> bytes:
        """Answer the part of a Batch that a proxy has routed to this node."""
        request = parse(BatchShareRequest, data)
        return self._results(zip(request.indexes, request.queries, strict=False), deadline)

    def _results(self, queries: Iterable[tuple[int, Query]], deadline: float) -> bytes:
        """The serialized BatchResponse. Each query comes with its index in the caller's Batch."""
        network, results, size = self._node.network(), list[bytes](), 0
        for index, query in queries:
            if time.monotonic() > deadline:
                raise DeadlineError(f"The deadline passed after {len(results)} queries.")
            result = self._result_of(network, query, deadline) + _index_field(index)
            results.append(as_field(BatchResponse.RESULTS_FIELD_NUMBER, result))
            within_limit("Bytes in a batch's answers", size := size + len(result), MAX_ANSWER_BYTES)
        return b"".join(results)

    def _result_of(self, network: Network, query: Query, deadline: float) -> bytes:
        """The serialized QueryResult without its index: the query's answer, or its error."""
        try:
            kind = query.WhichOneof("request")
            if kind is None:
                raise InvalidInputError(f"The query is none of: {', '.join(_RESULT_FIELDS)}.")
            answer = self._runner.run(network, getattr(query, kind), deadline)
        except NotHeldError, DeadlineError:
            # These fail the whole call. If a partition is missing, the proxy tries another node.
            raise
        except RecServiceError as error:
            return QueryResult(error=query_error(error)).SerializeToString()
        return as_field(_RESULT_FIELDS[kind], answer)

    def _publish(self, data: bytes, deadline: float) -> bytes:
        request = parse(PublishRequest, data)
        # This raises unless the node is ready. Only a ready node is sure to have its topics.
        manifest = self._node.network().snapshot.manifest

        def topics_of(kind: StreamKind[Any]) -> dict[str, Topic]:
            topics = self._topics_of(kind)
            return with_as_of(topics, manifest) if kind is FOLLOWS else topics

        return self._publisher.publish(
            request, data, topics_of, sooner(deadline)
        ).SerializeToString()

    def _wait_for(self, destination: Destination, deadline: float) -> None:
        node, (kind, name) = self._node, destination
        if kind is CATALOG:
            node.live_network.catalog[name].wake()
        # A topic may have several readers, since a graph can read a context's follows.
        topic = find(kind.selector, self._topics_of(kind), name).name
        readers = [each for each in node.ingesters if each.topic == topic and not each.is_dormant]
        for ingester in readers:
            ingester.wait_for_end(deadline - time.monotonic())
        # Item vectors sum events, and leave out those of hidden accounts.
        if destination == (CATALOG, ACCOUNTS) or any(
            each.stream.kind is EVENTS for each in readers
        ):
            node.item_vectors.wait_for_update(deadline - time.monotonic())

    def _topics_of(self, kind: StreamKind[Any]) -> dict[str, Topic]:
        return {name: each.stream.topic for name, each in self._node.ingesters_of(kind).items()}

    def _erase(self, data: bytes, deadline: float) -> bytes:
        node, request, deadline = self._node, parse(EraseRequest, data), sooner(deadline)
        node.network()
        self._publisher.erase(request, node.live_network.erasures.topic, deadline)
        if request.wait:
            with after_appending():
                node.live_network.erasures.wait_for_end(deadline - time.monotonic())
                node.item_vectors.wait_for_update(deadline - time.monotonic())
        return b""

    def _status(self, data: bytes, deadline: float) -> bytes:
        parse(StatusRequest, data)
        status = self._node.status()
        status.backtests.extend(self._backtests.copy().values())
        return status.SerializeToString()

    def _list_bad_records(self, data: bytes, deadline: float) -> bytes:
        request = parse(ListBadRecordsRequest, data)
        limit = request.limit if request.HasField("limit") else _DEFAULT_BAD_RECORDS
        kinds = [kind for kind in STREAM_KINDS if getattr(request, kind.selector)]
        if len(kinds) > 1:
            *others, last = (kind.selector for kind in STREAM_KINDS)
            raise InvalidInputError(f"Ask for only one of {', '.join(others)} and {last}.")
        kind = kinds[0] if kinds else EVENTS
        # A kind with only one stream is chosen by a flag, and that stream's name is empty.
        name = kind.default_name and (getattr(request, kind.selector) or kind.default_name)
        ingester = find(kind.selector, self._node.ingesters_of(kind), name)
        return ListBadRecordsResponse(
            records=ingester.bad_records.records(limit)
        ).SerializeToString()

    def _normalized(self, query: StandingQuery, network: Network) -> StandingQuery:
        prefix = self._node.settings.candidates.topic_prefix
        return normalized(query, AllowedNames(network.contexts, self._node.graphs, prefix))

    def _add_standing_query(self, data: bytes, deadline: float) -> bytes:
        request = parse(AddStandingQueryRequest, data)
        query = self._normalized(request.query, self._node.network())
        return self._node.standing.add(query, request.replace, sooner(deadline)).SerializeToString()

    def _get_standing_query(self, data: bytes, deadline: float) -> bytes:
        registration = self._node.standing.get(parse(GetStandingQueryRequest, data).name)
        return GetStandingQueryResponse(registration=registration).SerializeToString()

    def _list_standing_queries(self, data: bytes, deadline: float) -> bytes:
        parse(ListStandingQueriesRequest, data)
        return ListStandingQueriesResponse(
            registrations=self._node.standing.all()
        ).SerializeToString()

    def _remove_standing_query(self, data: bytes, deadline: float) -> bytes:
        self._node.standing.remove(parse(RemoveStandingQueryRequest, data).name, sooner(deadline))
        return b""

    def _backtest(self, data: bytes, deadline: float) -> bytes:
        request = parse(BacktestRequest, data)
        count = self._node.network().snapshot.manifest.partitions
        share = self._run_backtest(request, range(count), deadline)
        return backtest_of([share], example_limit(request)).SerializeToString()

    def _backtest_share(self, data: bytes, deadline: float) -> bytes:
        """Backtest only the partitions that a proxy asks for. The proxy adds the shares up."""
        request = parse(BacktestShareRequest, data)
        return self._run_backtest(
            request.backtest, request.partitions, deadline
        ).SerializeToString()

    def _run_backtest(
        self, request: BacktestRequest, partitions: Collection[int], deadline: float
    ) -> BacktestShareResponse:
        network, deadline = self._node.network(), sooner(deadline)
        query, limit = self._normalized(request.query, network), example_limit(request)
        if missing := set(partitions) - network.snapshot.held:
            raise NotHeldError(min(missing))

        run = object()  # Two backtests may have one name.

        def on_progress(fraction_done: float) -> None:
            self._backtests[run] = BacktestStatus(name=query.name, fraction_done=fraction_done)
            if self._node.closing.is_set():
                raise UnavailableError("The server is stopping.")
            if time.monotonic() > deadline:
                raise DeadlineError("The backtest ran out of time. Allow more with --timeout.")

        views = [self._node.graphs[graph].graph.view for graph in graphs_of(query)]
        scope = network.scope(
            query.context, self._node.graph(query.trigger.graph).items, to_notify=True
        )
        try:
            return backtest_share(query, scope, partitions, views, limit, on_progress)
        finally:
            self._backtests.pop(run, None)

    def _subscribe(self, data: bytes, is_wanted: Callable[[], bool]) -> Iterator[bytes]:
        node, request = self._node, parse(SubscribeRequest, data)
        node.network()
        registry, erasures = node.reconciler.registry, node.live_network.erasures
        resources = SubscriptionResources(
            node.log, registry, erasures, self._topics_of(EVENTS), node.closing
        )
        for response in subscribe(resources, request, is_wanted):
            yield response.SerializeToString()

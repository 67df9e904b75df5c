"""A node's calls, on serialized messages and free of any transport."""

import time
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cache, lru_cache, partial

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
from recservice.limits import MAX_ANSWER_BYTES, MAX_BATCH
from recservice.node.calls import QUERIES, Call, Stream, failure, parse, queries_in, sooner
from recservice.node.emission.subscription import Subscribed, subscribe
from recservice.node.ingest.ingester import Ingester
from recservice.node.node import Node
from recservice.node.publishing import check_writable, erase, publish, topic_for
from recservice.node.query_runner import Answers
from recservice.node.request_limits import within_limit
from recservice.standing.backtest import backtest_of, backtest_share, example_limit
from recservice.standing.validation import Surroundings, graphs_of, normalized
from recservice.v1.events_pb2 import EraseRequest, PublishRequest, PublishResponse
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
from recservice.v1.status_pb2 import ListBadRecordsRequest, ListBadRecordsResponse, StatusRequest

_DEFAULT_BAD_RECORDS = 20

# QueryResult has the same numbers.
_RESULT_FIELDS = {field.name: field.number for field in Query.DESCRIPTOR.fields}


@lru_cache(MAX_BATCH)
def _index_field(index: int) -> bytes:
    return QueryResult(index=index).SerializeToString()


class Service:
    """Any thread may call it."""

    def __init__(self, node: Node) -> None:
        self._node, self._answers = node, Answers(node)
        self._graphs = {name: node.settings.graph_source(name).topic for name in node.graphs}
        # Making a source may read its mapping's descriptor file.
        self._context_source = cache(node.settings.context_source)
        self.calls: dict[str, Call] = {
            **{method: partial(self._query, method) for method in QUERIES},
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
            self.calls |= {"BatchShare": self._batch_share, "BacktestShare": self._backtest_share}
        self.streams: dict[str, Stream] = {"Subscribe": self._subscribe}

    def _query(self, method: str, data: bytes, deadline: float) -> bytes:
        return self._answers.to(self._node.network(), parse(QUERIES[method], data), deadline)

    def _batch(self, data: bytes, deadline: float) -> bytes:
        return self._results(enumerate(queries_in(data)), deadline)

    def _batch_share(self, data: bytes, deadline: float) -> bytes:
        request = parse(BatchShareRequest, data)
        return self._results(zip(request.indexes, request.queries, strict=False), deadline)

    def _results(self, queries: Iterable[tuple[int, Query]], deadline: float) -> bytes:
        network, results, size = self._node.network(), list[bytes](), 0
        for index, query in queries:
            if time.monotonic() > deadline:
                raise DeadlineError(f"The deadline passed after {len(results)} queries.")
            result = self._outcome(network, query, deadline) + _index_field(index)
            results.append(as_field(BatchResponse.RESULTS_FIELD_NUMBER, result))
            within_limit("Bytes in a batch's answers", size := size + len(result), MAX_ANSWER_BYTES)
        return b"".join(results)

    def _outcome(self, network: Network, query: Query, deadline: float) -> bytes:
        try:
            kind = query.WhichOneof("request")
            if kind is None:
                raise InvalidInputError(f"The query is none of: {', '.join(_RESULT_FIELDS)}.")
            answer = self._answers.to(network, getattr(query, kind), deadline)
        except (NotHeldError, DeadlineError):
            raise  # The whole call fails. For want of a partition, the proxy takes it elsewhere.
        except RecServiceError as error:
            return QueryResult(error=failure(error)).SerializeToString()
        return as_field(_RESULT_FIELDS[kind], answer)

    def _publish(self, data: bytes, deadline: float) -> bytes:
        node, request, deadline = self._node, parse(PublishRequest, data), sooner(deadline)
        # Only a ready node is sure to have its topics.
        contexts = {name: self._context_source(name).topic for name in node.network().contexts}
        topic = topic_for(request, self._graphs, contexts)
        check_writable(node.settings, len(request.events) + len(request.follows))
        count = publish(node.log, topic, request, data, deadline)
        for ingester in node.ingesters if request.wait else ():
            if ingester.topic == topic.name:
                ingester.wait_for_end(deadline - time.monotonic())
        if request.wait and any(topic.name == each.name for each in self._graphs.values()):
            node.items.wait_for_turn(deadline - time.monotonic())
        return PublishResponse(count=count).SerializeToString()

    def _erase(self, data: bytes, deadline: float) -> bytes:
        node, request, deadline = self._node, parse(EraseRequest, data), sooner(deadline)
        node.network()
        check_writable(node.settings, len(request.users) + len(request.items))
        erase(node.log, node.live.erasures.topic, request, deadline)
        if request.wait:
            node.live.erasures.wait_for_end(deadline - time.monotonic())
            node.items.wait_for_turn(deadline - time.monotonic())
        return b""

    def _status(self, data: bytes, deadline: float) -> bytes:
        parse(StatusRequest, data)
        return self._node.status().SerializeToString()

    def _list_bad_records(self, data: bytes, deadline: float) -> bytes:
        request = parse(ListBadRecordsRequest, data)
        limit = request.limit if request.HasField("limit") else _DEFAULT_BAD_RECORDS
        if bool(request.graph) + bool(request.context) + request.erasures > 1:
            raise InvalidInputError("Ask for only one of graph, context and erasures.")
        live = self._node.live
        ingester: Ingester = live.erasures if request.erasures else self._node.graph(request.graph)
        if request.context:
            ingester = find("context", live.contexts, request.context)
        return ListBadRecordsResponse(records=ingester.set_aside.records(limit)).SerializeToString()

    def _normalized(self, query: StandingQuery, network: Network) -> StandingQuery:
        prefix = self._node.settings.candidates.topic_prefix
        return normalized(query, Surroundings(network.including, self._node.graphs, prefix))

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
        share = self._try_out(request, range(count), deadline)
        return backtest_of([share], example_limit(request)).SerializeToString()

    def _backtest_share(self, data: bytes, deadline: float) -> bytes:
        request = parse(BacktestShareRequest, data)
        return self._try_out(request.backtest, request.partitions, deadline).SerializeToString()

    def _try_out(
        self, request: BacktestRequest, partitions: Collection[int], deadline: float
    ) -> BacktestShareResponse:
        network, deadline = self._node.network(), sooner(deadline)
        query, limit = self._normalized(request.query, network), example_limit(request)
        if missing := set(partitions) - network.snapshot.held:
            raise NotHeldError(min(missing))

        def check_deadline() -> None:
            if self._node.closing.is_set():
                raise UnavailableError("The server is stopping.")
            if time.monotonic() > deadline:
                raise DeadlineError("The backtest ran out of time. Allow more with --timeout.")

        views = [self._node.graphs[graph].graph.view for graph in graphs_of(query)]
        scope = network.scope(query.context, self._node.graph(query.trigger.graph).accounts_of)
        return backtest_share(query, scope, partitions, views, limit, check_deadline)

    def _subscribe(self, data: bytes, is_wanted: Callable[[], bool]) -> Iterator[bytes]:
        node, request = self._node, parse(SubscribeRequest, data)
        node.network()
        registry, erasures = node.reconciler.registry, node.live.erasures
        server = Subscribed(node.log, registry, erasures, self._graphs, node.closing)
        for response in subscribe(server, request, is_wanted):
            yield response.SerializeToString()

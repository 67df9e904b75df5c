"""Running one query on a node: finding the data that it needs, and adding the answer's basis."""

import time
from functools import lru_cache, partial
from typing import Any, NamedTuple

from recservice.algorithms.communities.item_vector_index import ItemVectors
from recservice.algorithms.communities.scoring import CommunitySpace
from recservice.algorithms.ranking.account_ranker import ranking_for
from recservice.algorithms.walks.most_followed import MostFollowed
from recservice.errors import DeadlineError, InvalidInputError, NotFoundError, find
from recservice.graphs.network.scope import ItemKind, Network
from recservice.graphs.snapshot import community_model
from recservice.kernels.compiler import INT64_MAX
from recservice.limits import DEFAULT_CONTEXT, DEFAULT_MODEL
from recservice.node.ingest.item_vector_updater import VectorsWithFreshness
from recservice.node.most_followed_cache import MostFollowedCache
from recservice.node.node import Node
from recservice.node.popularity_cache import PopularityCache
from recservice.queries.blends import assigned, blend
from recservice.queries.common.data import (
    DeadlineCheck,
    NamedGraph,
    QueryData,
    TooMuchWorkError,
    no_deadline,
)
from recservice.queries.common.validation import check_fields
from recservice.queries.specs import AlgorithmSpec, Needs, QuerySpec
from recservice.queries.table import QUERIES_BY_REQUEST
from recservice.settings.blends import BlendSettings
from recservice.times import now_ms, timestamp
from recservice.v1.answers_pb2 import Basis
from recservice.v1.queries_pb2 import RecommendResponse

_MAX_QUICK_EVENTS, _MAX_QUICK_RESULTS, _MAX_QUICK_PROOFS = 50_000, 200, 20


class _NodeLookups(NamedTuple):
    """A node's `Lookups` for one query."""

    node: Node
    network: Network
    most_followed_cache: MostFollowedCache
    followed_in: str

    def graph_named(self, name: str) -> NamedGraph:
        ingester = self.node.graph(name)
        return NamedGraph(ingester.graph.view, self.network.scope(None, ingester.items))

    def most_followed(self) -> MostFollowed:
        return self.most_followed_cache.get(self.network, self.followed_in)


class QueryRunner:
    """Any thread may call it."""

    def __init__(self, node: Node) -> None:
        self._node, self._popularity = node, PopularityCache()
        self._most_followed = MostFollowedCache(node.store, self._popularity)

    def run(self, network: Network, request: Any, deadline: float) -> bytes:
        """The serialized response. `deadline` is a time of `time.monotonic()`."""
        query = QUERIES_BY_REQUEST[type(request)]
        if query.is_blend(request):
            return self._run_blend(query, network, request, deadline)
        algorithm, check = query.checked_algorithm(request), partial(_check_deadline, deadline)
        if algorithm.needs.model:
            return self._run_on_model(algorithm, network, request, check)
        context = (request.context or DEFAULT_CONTEXT) if algorithm.needs.context else None
        data, basis = self._data_for(algorithm.needs, network, request, context, check)
        return algorithm.answer(data, request) + basis

    def run_if_quick(self, network: Network, query: QuerySpec, request: Any) -> bytes | None:
        """`run`, which gives up and returns None if it would take over a millisecond or two."""
        if query.is_blend(request) or not _has_short_answer(request):
            return None
        algorithm = query.checked_algorithm(request)
        if not algorithm.bounded:
            return None
        context = (request.context or DEFAULT_CONTEXT) if algorithm.needs.context else None
        data, basis = self._data_for(algorithm.needs, network, request, context, no_deadline, True)
        try:
            return algorithm.answer(data, request) + basis
        except TooMuchWorkError:
            return None

    def _data_for(
        self,
        needs: Needs,
        network: Network,
        request: Any,
        context: str | None,
        check: DeadlineCheck,
        is_quick: bool = False,
    ) -> tuple[QueryData, bytes]:
        """All but the model. Also returns the serialized `basis` of an answer from this data."""
        snapshot = network.snapshot
        if needs.graph:
            ingester = self._node.graph(request.graph)
            # The freshness is read first, so that the view has at least what it promises.
            fresh_ms, graph = ingester.freshness.as_of_ms, ingester.graph.view
            scope = network.scope(context, ingester.items)
            lookups = _NodeLookups(self._node, network, self._most_followed, "")
            counts = self._popularity.without_waiting if is_quick else self._popularity
            most = _MAX_QUICK_EVENTS if is_quick else INT64_MAX
            data = QueryData(
                scope, graph, now_ms(), check, ingester.item_indexed, counts, lookups, most
            )
            basis = _basis(snapshot.manifest.version, fresh_ms, graph.newest_ms, graph.horizon_ms)
        else:
            # For a derived context, "already followed" is judged in the context it came from.
            followed_in = context and (snapshot.source_of("context", context) or context)
            lookups = _NodeLookups(self._node, network, self._most_followed, followed_in or "")
            scope = network.scope(context, ItemKind(followed_in))
            data = QueryData(scope, now_ms=now_ms(), check_deadline=check, lookups=lookups)
            basis = _basis(snapshot.manifest.version, None, None, None)
        if needs.derived and context:
            ranking = ranking_for(context, snapshot.shared)
            data = data._replace(ranking=ranking, precomputed=snapshot.suggestions.get(context))
        return data, basis

    def _run_on_model(
        self, algorithm: AlgorithmSpec, network: Network, request: Any, check: DeadlineCheck
    ) -> bytes:
        """The answer is as fresh as the item vectors that it used, which lag behind the graph."""
        node, snapshot, name = self._node, network.snapshot, request.model or DEFAULT_MODEL
        if not snapshot.models:
            raise NotFoundError("The snapshot has no model. Run `recservice derive communities`.")
        model, used = find("model", snapshot.models, name), dict[str, VectorsWithFreshness]()

        def item_vectors(graph: str) -> ItemVectors:
            graph = node.graph(graph).name
            return used.setdefault(graph, node.item_vectors.get(model, graph)).vectors

        space = CommunitySpace(
            model, item_vectors, lambda g: node.item_vectors.keeps(node.graph(g).name)
        )
        context = None
        if algorithm.needs.context:
            context = request.context or snapshot.source_of(community_model.KIND, name)
            context = context or DEFAULT_CONTEXT
        data, _ = self._data_for(algorithm.needs, network, request, context, check)
        answer = algorithm.answer(data._replace(model_space=space), request)
        if not used:
            return answer + _basis(snapshot.manifest.version, None, None, None)
        vectors, fresh_ms = used[node.graph(request.graph).name]
        view = vectors.activity.graph
        return answer + _basis(snapshot.manifest.version, fresh_ms, view.newest_ms, view.horizon_ms)

    def _run_blend(
        self, query: QuerySpec, network: Network, request: Any, deadline: float
    ) -> bytes:
        check_fields(request, refusals={})  # Each source checks the fields against its algorithm.
        settings, name = self._node.settings, request.blend
        if name in settings.experiments:
            name = assigned(name, settings.experiments[name].blends, request.user)
        chosen = find("blend or experiment", {**settings.experiments, **settings.blends}, name)
        assert isinstance(chosen, BlendSettings)
        if chosen.of != query.blend_of:
            raise InvalidInputError(f"blend: {request.blend} is of {chosen.of}.")
        run_source = partial(self.run, network)
        return blend(name, chosen.checked_sources, request, run_source, deadline, time.monotonic)


def _has_short_answer(request: Any) -> bool:
    return (
        getattr(request, "limit", 0) <= _MAX_QUICK_RESULTS
        and getattr(request, "proof_limit", 0) <= _MAX_QUICK_PROOFS
    )


def _check_deadline(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise DeadlineError("The walk ran out of time. Allow more, or ask for less.")


@lru_cache(maxsize=64)
def _basis(snapshot: int, *times_ms: int | None) -> bytes:
    """The serialized field `basis`, which has the same number in every response."""
    fresh, newest, horizon = map(timestamp, times_ms)
    basis = Basis(snapshot=snapshot, fresh_as_of=fresh, newest_event=newest, horizon=horizon)
    return RecommendResponse(basis=basis).SerializeToString()

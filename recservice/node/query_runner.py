"""Running one query on a node: finding its data, and saying what the answer rests on."""

import time
from functools import lru_cache, partial
from typing import Any

from recservice.algorithms.communities.items import ItemVectors
from recservice.algorithms.communities.scoring import CommunitySpace
from recservice.algorithms.ranking.account_ranker import ranking_for
from recservice.errors import DeadlineError, InvalidInputError, NotFoundError, find
from recservice.graphs.network.scope import Network, Scope
from recservice.graphs.snapshot import community_model
from recservice.limits import DEFAULT_CONTEXT, DEFAULT_MODEL
from recservice.node.calls import uses_model
from recservice.node.ingest.item_vector_updater import Kept
from recservice.node.node import Node
from recservice.node.popularity_cache import PopularityCache
from recservice.node.request_limits import check_query
from recservice.queries.accounts.circle_of_trust import circle_of_trust
from recservice.queries.accounts.similar_users import similar_users
from recservice.queries.accounts.who_to_follow import who_to_follow
from recservice.queries.blends import BlendRequest, assigned, blend
from recservice.queries.common.request_fields import PointRequest
from recservice.queries.common.walk_fields import DeadlineCheck, WalkRequest
from recservice.queries.communities.affinity import affinity
from recservice.queries.communities.descriptions import community_vector, describe_community
from recservice.queries.items.by_communities import accounts_for_user, accounts_like, items_like
from recservice.queries.items.recommend import Extras, recommend
from recservice.queries.items.similar_items import similar_items
from recservice.queries.items.social_proof import social_proof
from recservice.settings.blends import BlendSettings
from recservice.times import now_ms, timestamp
from recservice.v1.accounts_pb2 import CircleOfTrustRequest, SimilarUsersRequest, WhoToFollowRequest
from recservice.v1.answers_pb2 import Basis
from recservice.v1.communities_pb2 import (
    AffinityRequest,
    CommunityVectorRequest,
    DescribeCommunityRequest,
)
from recservice.v1.queries_pb2 import (
    RecommendRequest,
    RecommendResponse,
    SimilarItemsRequest,
    SocialProofRequest,
)

_ItemRequest = PointRequest | SimilarItemsRequest


class Answers:
    """Any thread may call it."""

    def __init__(self, node: Node) -> None:
        self._node, self._popularity = node, PopularityCache()

    def to(self, network: Network, request: Any, deadline: float) -> bytes:
        check_query(request)
        if isinstance(request, BlendRequest) and request.blend:
            return self._blended(network, request, deadline)
        if uses_model(request):
            return self._by_communities(network, request)
        if isinstance(request, _ItemRequest):
            return self._about_items(network, request, partial(_check, deadline))
        return self._about_accounts(network, request, partial(_check, deadline))

    def _blended(self, network: Network, request: BlendRequest, deadline: float) -> bytes:
        settings, name = self._node.settings, request.blend
        if name in settings.experiments:
            name = assigned(name, settings.experiments[name].blends, request.user)
        own = find("blend or experiment", {**settings.experiments, **settings.blends}, name)
        assert isinstance(own, BlendSettings)
        if (own.of == "items") != isinstance(request, RecommendRequest):
            raise InvalidInputError(f"blend: {request.blend} is of {own.of}.")
        answer = partial(self.to, network)
        return blend(name, own.ingredients, request, answer, deadline, time.monotonic)

    def _about_items(self, network: Network, request: _ItemRequest, check: DeadlineCheck) -> bytes:
        ingester = self._node.graph(request.graph)
        fresh_ms, view = (
            ingester.freshness.as_of_ms,
            ingester.graph.view,
        )  # In this order, or it may lie.
        basis = _basis(network.snapshot.manifest.version, fresh_ms, view.newest_ms, view.horizon_ms)
        if isinstance(request, SimilarItemsRequest):
            scope, sides = network.scope(None, ingester.accounts_of), ingester.two_sided(view)
            return similar_items(scope, view, sides, request, now_ms(), check) + basis
        scope = network.scope(request.context or DEFAULT_CONTEXT, ingester.accounts_of)
        if isinstance(request, SocialProofRequest):
            return social_proof(scope, view, request, now_ms()) + basis
        extras = Extras(partial(self._popularity.get, request), ingester.two_sided, check)
        return recommend(scope, view, request, now_ms(), extras) + basis

    def _about_accounts(
        self, network: Network, request: WalkRequest, check: DeadlineCheck
    ) -> bytes:
        context = request.context or DEFAULT_CONTEXT
        scope = _scope_of_accounts(network, context)
        basis = _basis(network.snapshot.manifest.version, None, None, None)
        if isinstance(request, CircleOfTrustRequest):
            return circle_of_trust(scope, request, check) + basis
        if isinstance(request, SimilarUsersRequest):
            return similar_users(scope, request, check) + basis
        stored = network.snapshot.suggestions.get(context)
        ranking = ranking_for(context, network.snapshot.shared)
        return who_to_follow(scope, request, check, stored, ranking) + basis

    def _by_communities(self, network: Network, request: Any) -> bytes:
        snapshot, name = network.snapshot, request.model or DEFAULT_MODEL
        if not snapshot.models:
            raise NotFoundError("The snapshot has no model. Run `recservice derive communities`.")
        model, used = find("model", snapshot.models, name), dict[str, Kept]()

        def items(graph: str) -> ItemVectors:
            graph = self._node.graph(graph).name
            return used.setdefault(graph, self._node.items.get(model, graph)).vectors

        context = getattr(request, "context", "") or snapshot.source_of(community_model.KIND, name)
        answer = self._in_space(
            CommunitySpace(model, items), network, context or DEFAULT_CONTEXT, request
        )
        if not used:
            return answer + _basis(snapshot.manifest.version, None, None, None)
        vectors, fresh_ms = used[self._node.graph(request.graph).name]
        view = vectors.activity.graph
        return answer + _basis(snapshot.manifest.version, fresh_ms, view.newest_ms, view.horizon_ms)

    def _in_space(
        self, space: CommunitySpace, network: Network, context: str, request: Any
    ) -> bytes:
        if isinstance(request, WhoToFollowRequest):
            return accounts_for_user(space, _scope_of_accounts(network, context), request)
        if isinstance(request, SimilarUsersRequest):
            return accounts_like(space, _scope_of_accounts(network, context), request)
        ingester = self._node.graph(request.graph)
        if isinstance(request, DescribeCommunityRequest):
            items = space.items(ingester.name) if self._node.items.keeps(ingester.name) else None
            scope = network.scope(None, ingester.accounts_of)
            return describe_community(space.model, items, scope, request)
        if isinstance(request, SimilarItemsRequest):
            scope = network.scope(None, ingester.accounts_of)
            return items_like(space, scope, ingester.graph.view, request, now_ms())
        scope = network.scope(context, ingester.accounts_of)
        if isinstance(request, AffinityRequest):
            return affinity(space, scope, request)
        if isinstance(request, CommunityVectorRequest):
            return community_vector(space, scope, request)
        extras = Extras(partial(self._popularity.get, request), space=space)
        return recommend(scope, ingester.graph.view, request, now_ms(), extras)


def _scope_of_accounts(network: Network, context: str) -> Scope:
    """Someone in a derived circle is not followed for that."""
    return network.scope(context, network.snapshot.source_of("context", context) or context)


def _check(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise DeadlineError("The walk ran out of time. Allow more, or ask for less.")


@lru_cache(maxsize=64)
def _basis(snapshot: int, *times_ms: int | None) -> bytes:
    """The `basis` field, which has one number in every response, to append to the results."""
    fresh, newest, horizon = map(timestamp, times_ms)
    basis = Basis(snapshot=snapshot, fresh_as_of=fresh, newest_event=newest, horizon=horizon)
    return RecommendResponse(basis=basis).SerializeToString()

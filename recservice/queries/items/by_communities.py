"""Recommend, SimilarItems, WhoToFollow and SimilarUsers, with the algorithm `communities`."""

import numpy as np

from recservice.algorithms.communities.nearest import (
    Nearest,
    first_items,
    nearest_accounts,
    rank_items,
)
from recservice.algorithms.communities.scoring import (
    CommunitySpace,
    QueryVector,
    influences_of,
    interest_of,
)
from recservice.algorithms.walks.vertices import names_of
from recservice.errors import InvalidInputError
from recservice.graphs.influencers import influencers_for
from recservice.graphs.network.scope import Scope
from recservice.graphs.realtime.event_filter import EventFilter
from recservice.graphs.realtime.view import GraphView
from recservice.graphs.visibility import Visibility
from recservice.kernels.compiler import I64
from recservice.kernels.hash_table import hashes_of
from recservice.queries.common.paging import next_page
from recservice.queries.common.request_fields import (
    checked_id,
    event_filter_of,
    key_for,
    limit_of,
    refuse,
)
from recservice.queries.common.requester import Requester, visibility_for
from recservice.queries.common.validation import refuse_foreign
from recservice.queries.common.variants import variant_of, with_variant
from recservice.queries.common.walk_fields import SuggestingRequest, left_out_by, measure_of
from recservice.queries.items.results import results_of
from recservice.queries.items.social_proof import evidence_for
from recservice.queries.items.top_items import Page, left_out_for_item
from recservice.v1.accounts_pb2 import (
    SOURCE_ON_DEMAND,
    SimilarUsersRequest,
    SimilarUsersResponse,
    WhoToFollowRequest,
    WhoToFollowResponse,
)
from recservice.v1.answers_pb2 import ALGORITHM_COMMUNITIES, MEASURE_COSINE, MEASURE_DOT
from recservice.v1.queries_pb2 import (
    RecommendRequest,
    RecommendResponse,
    SimilarItemsRequest,
    SimilarItemsResponse,
)


def items_for_user(
    space: CommunitySpace,
    visibility: Visibility,
    graph: GraphView,
    request: RecommendRequest,
    requester: Requester,
    event_filter: EventFilter,
    page: Page,
    left_out: I64,
) -> tuple[bytes, I64]:
    """Part of a serialized RecommendResponse, and the keys of its items."""
    items, whose = (
        space.items(request.graph),
        (visibility, requester.given, requester.max_influencers),
    )
    interest, influencers = interest_of(space.model, *whose), influencers_for(*whose)
    target = QueryVector.of(interest, space.model, measure_of(request, MEASURE_DOT))
    ranked = rank_items(target, items, left_out)
    if request.min_influencers:
        evidence, entries = evidence_for(graph.layout, influencers, ranked.keys, event_filter)
        ranked = ranked.only(evidence.tally.entries["count"][entries] >= request.min_influencers)
    places, vertices = first_items(ranked.keys, items, visibility, event_filter, page.limit)
    ranked, names = ranked.only(places), [name.encode() for name in names_of(vertices)]
    evidence, entries = evidence_for(graph.layout, influencers, ranked.keys, event_filter)
    proven = RecommendResponse.FromString(results_of(evidence, entries, page.proof_limit, names))
    return _finished(proven, ranked, page.limit), ranked.keys


def items_like(
    space: CommunitySpace, scope: Scope, graph: GraphView, request: SimilarItemsRequest, now_ms: int
) -> bytes:
    """A serialized SimilarItemsResponse, without its `basis`."""
    refuse_foreign(request, ALGORITHM_COMMUNITIES)
    user = checked_id("user", request.user) if request.user else b""
    visibility, items, limit = (
        visibility_for(scope, user),
        space.items(request.graph),
        limit_of(request),
    )
    if request.account:
        refuse(request, ("item", "item_graph"), "cannot be combined with account")
        vector = influences_of(space.model, visibility, key_for("account", request.account))
    else:
        source = space.items(request.item_graph or request.graph)
        vector = source.get(hashes_of(key_for("item", request.item)))
    subject = user + (request.item or request.account).encode()
    is_among_them = not request.account and source is items
    served, left_out = left_out_for_item(graph, request, subject, is_among_them)
    target = QueryVector.of(vector, space.model, measure_of(request, MEASURE_COSINE))
    ranked, event_filter = rank_items(target, items, left_out), event_filter_of(request, now_ms, {})
    places, vertices = first_items(ranked.keys, items, visibility, event_filter, limit)
    ranked, response = ranked.only(places), SimilarItemsResponse()
    for name in names_of(vertices):
        response.results.add(item=name)
    page = _finished(response, ranked, limit) + next_page(subject, served, ranked.keys, limit)
    return with_variant(page, variant_of(ALGORITHM_COMMUNITIES, request))


def accounts_for_user(space: CommunitySpace, scope: Scope, request: WhoToFollowRequest) -> bytes:
    """A serialized WhoToFollowResponse, without its `basis`."""
    if request.source not in (0, SOURCE_ON_DEMAND):
        raise InvalidInputError("source: the algorithm communities always runs on demand.")
    visibility = visibility_for(scope, checked_id("user", request.user))
    interest = interest_of(space.model, visibility)
    target = QueryVector.of(interest, space.model, measure_of(request, MEASURE_DOT))
    source = WhoToFollowResponse(source=SOURCE_ON_DEMAND).SerializeToString()
    return source + _accounts(space, visibility, target, request, np.zeros(0, np.int64))


def accounts_like(space: CommunitySpace, scope: Scope, request: SimilarUsersRequest) -> bytes:
    """A serialized SimilarUsersResponse, without its `basis`."""
    user = checked_id("user", request.user) if request.user or not request.account else b""
    visibility, key = (
        visibility_for(scope, user),
        key_for("account", request.account or request.user),
    )
    influence = influences_of(space.model, visibility, key)
    target = QueryVector.of(influence, space.model, measure_of(request, MEASURE_COSINE))
    return _accounts(space, visibility, target, request, key)


def _accounts(
    space: CommunitySpace,
    visibility: Visibility,
    target: QueryVector,
    request: SuggestingRequest,
    own: I64,
) -> bytes:
    refuse_foreign(request, ALGORITHM_COMMUNITIES)
    limit, (served, left_out) = limit_of(request), left_out_by(request, own.tobytes())
    ranked, vertices = nearest_accounts(
        target, space.model, visibility, np.append(left_out, own), limit
    )
    response = SimilarUsersResponse()
    for name in names_of(vertices):
        response.results.add(user=name, algorithm=ALGORITHM_COMMUNITIES)
    cursor = next_page(request.user.encode() + own.tobytes(), served, ranked.keys, limit)
    page = _finished(response, ranked, limit) + cursor
    return with_variant(page, variant_of(ALGORITHM_COMMUNITIES, request))


def _finished(
    response: RecommendResponse | SimilarItemsResponse | SimilarUsersResponse,
    ranked: Nearest,
    limit: int,
) -> bytes:
    ranked.explain(response.results)
    response.truncated = ranked.is_cut and len(ranked.keys) < limit
    return response.SerializeToString()

"""Recommend, SimilarItems, WhoToFollow and SimilarUsers, with the algorithm `communities`."""

import numpy as np

from recservice.algorithms.communities.nearest import (
    Ranked,
    first_items,
    nearest_accounts,
    rank_items,
)
from recservice.algorithms.communities.scoring import Space, Target, influences_of, interest_of
from recservice.algorithms.walks.vertices import names_of
from recservice.errors import InvalidInputError
from recservice.graphs.influencers import influencers_for
from recservice.graphs.network.scope import Scope
from recservice.graphs.realtime.event_filter import Selection
from recservice.graphs.realtime.view import GraphView
from recservice.graphs.visibility import Viewpoint
from recservice.kernels.compiler import I64
from recservice.kernels.hash_table import hashes_of
from recservice.queries.common.paging import next_page
from recservice.queries.common.request_fields import checked_id, key_for, limit_of, refuse, select
from recservice.queries.common.requester import Asker, viewpoint_for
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
    space: Space,
    viewpoint: Viewpoint,
    graph: GraphView,
    request: RecommendRequest,
    asker: Asker,
    selection: Selection,
    page: Page,
    left_out: I64,
) -> tuple[bytes, I64]:
    """Part of a serialized RecommendResponse, and the keys of its items."""
    items, whose = space.items(request.graph), (viewpoint, asker.given, asker.max_influencers)
    interest, influencers = interest_of(space.model, *whose), influencers_for(*whose)
    target = Target.of(interest, space.model, measure_of(request, MEASURE_DOT))
    ranked = rank_items(target, items, left_out)
    if request.min_influencers:
        evidence, entries = evidence_for(graph.layout, influencers, ranked.keys, selection)
        ranked = ranked.only(evidence.tally.entries["count"][entries] >= request.min_influencers)
    places, vertices = first_items(ranked.keys, items, viewpoint, selection, page.limit)
    ranked, names = ranked.only(places), [name.encode() for name in names_of(vertices)]
    evidence, entries = evidence_for(graph.layout, influencers, ranked.keys, selection)
    proven = RecommendResponse.FromString(results_of(evidence, entries, page.proof_limit, names))
    return _finished(proven, ranked, page.limit), ranked.keys


def items_like(
    space: Space, scope: Scope, graph: GraphView, request: SimilarItemsRequest, now_ms: int
) -> bytes:
    """A serialized SimilarItemsResponse, without its `basis`."""
    refuse_foreign(request, ALGORITHM_COMMUNITIES)
    user = checked_id("user", request.user) if request.user else b""
    viewpoint, items, limit = (
        viewpoint_for(scope, user),
        space.items(request.graph),
        limit_of(request),
    )
    if request.account:
        refuse(request, ("item", "item_graph"), "cannot be combined with account")
        vector = influences_of(space.model, viewpoint, key_for("account", request.account))
    else:
        source = space.items(request.item_graph or request.graph)
        vector = source.get(hashes_of(key_for("item", request.item)))
    subject = user + (request.item or request.account).encode()
    is_among_them = not request.account and source is items
    served, left_out = left_out_for_item(graph, request, subject, is_among_them)
    target = Target.of(vector, space.model, measure_of(request, MEASURE_COSINE))
    ranked, selection = rank_items(target, items, left_out), select(request, now_ms, {})
    places, vertices = first_items(ranked.keys, items, viewpoint, selection, limit)
    ranked, response = ranked.only(places), SimilarItemsResponse()
    for name in names_of(vertices):
        response.results.add(item=name)
    page = _finished(response, ranked, limit) + next_page(subject, served, ranked.keys, limit)
    return with_variant(page, variant_of(ALGORITHM_COMMUNITIES, request))


def accounts_for_user(space: Space, scope: Scope, request: WhoToFollowRequest) -> bytes:
    """A serialized WhoToFollowResponse, without its `basis`."""
    if request.source not in (0, SOURCE_ON_DEMAND):
        raise InvalidInputError("source: the algorithm communities always runs on demand.")
    viewpoint = viewpoint_for(scope, checked_id("user", request.user))
    interest = interest_of(space.model, viewpoint)
    target = Target.of(interest, space.model, measure_of(request, MEASURE_DOT))
    source = WhoToFollowResponse(source=SOURCE_ON_DEMAND).SerializeToString()
    return source + _accounts(space, viewpoint, target, request, np.zeros(0, np.int64))


def accounts_like(space: Space, scope: Scope, request: SimilarUsersRequest) -> bytes:
    """A serialized SimilarUsersResponse, without its `basis`."""
    user = checked_id("user", request.user) if request.user or not request.account else b""
    viewpoint, key = viewpoint_for(scope, user), key_for("account", request.account or request.user)
    influence = influences_of(space.model, viewpoint, key)
    target = Target.of(influence, space.model, measure_of(request, MEASURE_COSINE))
    return _accounts(space, viewpoint, target, request, key)


def _accounts(
    space: Space, viewpoint: Viewpoint, target: Target, request: SuggestingRequest, own: I64
) -> bytes:
    refuse_foreign(request, ALGORITHM_COMMUNITIES)
    limit, (served, left_out) = limit_of(request), left_out_by(request, own.tobytes())
    ranked, vertices = nearest_accounts(
        target, space.model, viewpoint, np.append(left_out, own), limit
    )
    response = SimilarUsersResponse()
    for name in names_of(vertices):
        response.results.add(user=name, algorithm=ALGORITHM_COMMUNITIES)
    cursor = next_page(request.user.encode() + own.tobytes(), served, ranked.keys, limit)
    page = _finished(response, ranked, limit) + cursor
    return with_variant(page, variant_of(ALGORITHM_COMMUNITIES, request))


def _finished(
    response: RecommendResponse | SimilarItemsResponse | SimilarUsersResponse,
    ranked: Ranked,
    limit: int,
) -> bytes:
    ranked.explain(response.results)
    response.truncated = ranked.is_cut and len(ranked.keys) < limit
    return response.SerializeToString()

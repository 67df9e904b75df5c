"""CommunityVector lists an id's communities, and DescribeCommunity lists a community's ids."""

from typing import Any

import numpy as np

from recservice.algorithms.communities.nearest import first_with_event
from recservice.algorithms.communities.scoring import influences_of, interest_of, only_where
from recservice.algorithms.walks.vertices import names_of, vertices_in
from recservice.errors import InvalidInputError, NotFoundError
from recservice.graphs.influencers import NOBODY
from recservice.graphs.snapshot.community_model import TOP_PER_COMMUNITY
from recservice.graphs.visibility import (
    may_list_each,
    may_see_each_item,
)
from recservice.kernels.compiler import I64
from recservice.kernels.hash_table import hashes_of, keys_of_hashes
from recservice.queries.common.data import QueryData
from recservice.queries.common.eligibility import Exclusions, Page, first_eligible
from recservice.queries.common.item_fields import (
    authors_of,
    check_filter,
    item_filter_of,
    max_per_author_of,
)
from recservice.queries.common.request_fields import (
    checked_id,
    event_filter_of,
    key_for,
    limit_of,
    within,
)
from recservice.queries.common.requester import visibility_for
from recservice.v1.answers_pb2 import CommunityWeight
from recservice.v1.communities_pb2 import (
    CommunityVectorRequest,
    CommunityVectorResponse,
    DescribeCommunityRequest,
    DescribeCommunityResponse,
    Leader,
)
from recservice.v1.queries_pb2 import RecommendRequest

_ANY_EVENT = event_filter_of(RecommendRequest(), 0, {})


def community_vector(data: QueryData, request: CommunityVectorRequest) -> bytes:
    space, scope = data.communities, data.scope
    if bool(request.user) + bool(request.account) + bool(request.item) != 1:
        raise InvalidInputError("Ask for one of user, account and item.")
    if request.user:
        vector = interest_of(space.model, visibility_for(scope, checked_id("user", request.user)))
    elif request.account:
        key = key_for("account", request.account)
        vector = influences_of(space.model, visibility_for(scope, b""), key)
    else:
        key = key_for("item", request.item)
        may_see = may_see_each_item(visibility_for(scope, b""), key)
        vector = only_where(may_see, space.items(request.graph).get(hashes_of(key)))
    weights = vector.matrix.values.astype(np.float64) * np.exp2(vector.exponents[0])
    pairs = zip(vector.matrix.columns.tolist(), weights.tolist(), strict=True)
    results = (CommunityWeight(community=number, weight=weight) for number, weight in pairs)
    return CommunityVectorResponse(results=results).SerializeToString()


def describe_community(data: QueryData, request: DescribeCommunityRequest) -> bytes:
    space, model = data.communities, data.communities.model
    items = space.items(request.graph) if space.has_items(request.graph) else None
    number, visibility = request.community, visibility_for(data.scope, b"")
    limit = limit_of(request)
    within("limit", limit, 0, TOP_PER_COMMUNITY)
    check_filter(data, request)
    exclusions = Exclusions(NOBODY.keys, True, NOBODY.keys, item_filter_of(request, data.now_ms))
    page = Page(limit, 0, 0, max_per_author_of(request))
    if number >= model.count:
        raise NotFoundError(f"There is no community {number}. They go up to {model.count - 1}.")
    head = model.leaders.head(number, TOP_PER_COMMUNITY)
    head = head[may_list_each(visibility, _keys_in(head))][:limit]
    accounts = _listed(names_of(vertices_in(model.names.layout, _keys_in(head))), head["level"])
    response = DescribeCommunityResponse(members=model.sizes[number], accounts=accounts)
    if items:
        head = items.leaders.head(number, TOP_PER_COMMUNITY)
        indexes, ids = first_with_event(_keys_in(head), items, visibility, _ANY_EVENT, len(head))
        kept = first_eligible(visibility, _keys_in(head[indexes]), exclusions, page, NOBODY.keys)
        head = head[indexes[kept]]
        response.items.extend(_listed([ids[i] for i in kept], head["level"] - items.now))
        for leader, author in zip(
            response.items, authors_of(visibility, _keys_in(head)), strict=True
        ):
            leader.author = author
    return response.SerializeToString()


def _keys_in(head: Any) -> I64:
    return keys_of_hashes(head["hash"].copy())


def _listed(ids: list[str], levels: Any) -> list[Leader]:
    """A level is the base-2 logarithm of a weight."""
    pairs = zip(ids, np.exp2(levels).tolist(), strict=True)
    return [Leader(id=name, weight=weight) for name, weight in pairs]

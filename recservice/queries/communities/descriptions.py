"""CommunityVector and DescribeCommunity: the two views of the vectors, as they stand."""

from typing import Any

import numpy as np

from recservice.algorithms.communities.items import ItemVectors
from recservice.algorithms.communities.nearest import first_items
from recservice.algorithms.communities.scoring import CommunitySpace, influences_of, interest_of
from recservice.algorithms.walks.vertices import names_of, vertices_in
from recservice.errors import InvalidInputError, NotFoundError
from recservice.graphs.network.scope import Scope
from recservice.graphs.snapshot.community_model import LEADERS, Model
from recservice.graphs.visibility import may_visit_each
from recservice.kernels.compiler import I64
from recservice.kernels.hash_table import hashes_of, unhashed
from recservice.queries.common.request_fields import checked_id, event_filter_of, key_for, limit_of
from recservice.queries.common.requester import visibility_for
from recservice.queries.common.walk_fields import within
from recservice.v1.answers_pb2 import CommunityWeight
from recservice.v1.communities_pb2 import (
    CommunityVectorRequest,
    CommunityVectorResponse,
    DescribeCommunityRequest,
    DescribeCommunityResponse,
    Leader,
)
from recservice.v1.queries_pb2 import SimilarItemsRequest

_ANY_EVENT = event_filter_of(SimilarItemsRequest(), 0, {})


def community_vector(space: CommunitySpace, scope: Scope, request: CommunityVectorRequest) -> bytes:
    """A serialized CommunityVectorResponse, without its `basis`."""
    if bool(request.user) + bool(request.account) + bool(request.item) != 1:
        raise InvalidInputError("Ask for one of user, account and item.")
    if request.user:
        vector = interest_of(space.model, visibility_for(scope, checked_id("user", request.user)))
    elif request.account:
        key = key_for("account", request.account)
        vector = influences_of(space.model, visibility_for(scope, b""), key)
    else:
        vector = space.items(request.graph).get(hashes_of(key_for("item", request.item)))
    weights = vector.matrix.values.astype(np.float64) * np.exp2(vector.exponents[0])
    pairs = zip(vector.matrix.columns.tolist(), weights.tolist(), strict=True)
    results = (CommunityWeight(community=number, weight=weight) for number, weight in pairs)
    return CommunityVectorResponse(results=results).SerializeToString()


def describe_community(
    model: Model, items: ItemVectors | None, scope: Scope, request: DescribeCommunityRequest
) -> bytes:
    """A serialized DescribeCommunityResponse, without its `basis`."""
    number, visibility = request.community, visibility_for(scope, b"")
    limit = limit_of(request)
    within("limit", limit, 0, LEADERS)
    if number >= model.count:
        raise NotFoundError(f"There is no community {number}. They go up to {model.count - 1}.")
    head = model.leaders.head(number, LEADERS)
    head = head[may_visit_each(visibility, _keys_in(head))][:limit]
    accounts = _listed(vertices_in(model.names.layout, _keys_in(head)), head["level"])
    response = DescribeCommunityResponse(members=model.sizes[number], accounts=accounts)
    if items:
        head = items.leaders.head(number, LEADERS)
        places, vertices = first_items(_keys_in(head), items, visibility, _ANY_EVENT, limit)
        response.items.extend(_listed(vertices, head["level"][places] - items.now))
    return response.SerializeToString()


def _keys_in(head: Any) -> I64:
    return unhashed(head["hash"].copy())


def _listed(vertices: I64, levels: Any) -> list[Leader]:
    pairs = zip(names_of(vertices), np.exp2(levels).tolist(), strict=True)
    return [Leader(id=name, weight=weight) for name, weight in pairs]

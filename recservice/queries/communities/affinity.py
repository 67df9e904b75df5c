"""Affinity: how well does each of these accounts, or items, suit a user's interests?"""

from recservice.algorithms.communities.scoring import (
    influences_of,
    interest_of,
)
from recservice.errors import InvalidInputError
from recservice.graphs.network.exclusions import Purpose
from recservice.graphs.visibility import may_see_each_item
from recservice.kernels.hash_table import hashes_of
from recservice.queries.common.community_results import query_vector
from recservice.queries.common.data import QueryData
from recservice.queries.common.request_fields import checked_id, keys_for
from recservice.queries.common.requester import visibility_for
from recservice.v1.answers_pb2 import MEASURE_COSINE
from recservice.v1.communities_pb2 import AffinityRequest, AffinityResponse


def affinity(data: QueryData, request: AffinityRequest) -> bytes:
    space, scope = data.communities, data.scope
    if request.accounts and request.items:
        raise InvalidInputError("Ask for accounts or for items, not for both.")
    scope = scope if request.items else scope.for_purpose(Purpose.ACCOUNTS)
    model, visibility = space.model, visibility_for(scope, checked_id("user", request.user))
    interests = query_vector(interest_of(model, visibility), model, request, MEASURE_COSINE)
    if request.items:
        keys = keys_for("One of the items", request.items)
        scores = interests.scores(space.items(request.graph).get(hashes_of(keys)))
        scores *= may_see_each_item(visibility, keys)
    else:
        keys = keys_for("One of the accounts", request.accounts)
        scores = interests.scores(influences_of(model, visibility, keys))
    return AffinityResponse(scores=scores.tolist()).SerializeToString()

"""The algorithm `communities` for accounts: those whose influence is nearest to a vector."""

import numpy as np

from recservice.algorithms.communities.nearest import nearest_accounts
from recservice.algorithms.communities.scoring import QueryVector, influences_of, interest_of
from recservice.algorithms.walks.vertices import names_of
from recservice.errors import InvalidInputError
from recservice.graphs.snapshot.community_model import Model
from recservice.graphs.visibility import Visibility
from recservice.kernels.compiler import I64
from recservice.queries.common.account_fields import SuggestingRequest, excluded_accounts
from recservice.queries.common.community_results import query_vector, with_scores
from recservice.queries.common.data import QueryData
from recservice.queries.common.paging import next_page
from recservice.queries.common.request_fields import checked_id, key_for, limit_of
from recservice.queries.common.requester import visibility_for
from recservice.queries.common.variants import variant_of, with_variant
from recservice.v1.accounts_pb2 import (
    SOURCE_ON_DEMAND,
    SimilarUsersRequest,
    SimilarUsersResponse,
    WhoToFollowRequest,
    WhoToFollowResponse,
)
from recservice.v1.answers_pb2 import ALGORITHM_COMMUNITIES, MEASURE_COSINE, MEASURE_DOT


def accounts_for_user(data: QueryData, request: WhoToFollowRequest) -> bytes:
    """For WhoToFollow. The vector is the user's interests."""
    if request.source not in (0, SOURCE_ON_DEMAND):
        raise InvalidInputError("source: the algorithm communities always runs on demand.")
    model = data.communities.model
    visibility = visibility_for(data.scope, checked_id("user", request.user))
    query = query_vector(interest_of(model, visibility), model, request, MEASURE_DOT)
    source = WhoToFollowResponse(source=SOURCE_ON_DEMAND).SerializeToString()
    return source + _nearest_page(model, visibility, query, request, np.zeros(0, np.int64))


def accounts_like(data: QueryData, request: SimilarUsersRequest) -> bytes:
    """For SimilarUsers. The vector is the influence of an account, by default the user's own."""
    user = checked_id("user", request.user) if request.user or not request.account else b""
    model, visibility = data.communities.model, visibility_for(data.scope, user)
    key = key_for("account", request.account or request.user)
    query = query_vector(influences_of(model, visibility, key), model, request, MEASURE_COSINE)
    return _nearest_page(model, visibility, query, request, key)


def _nearest_page(
    model: Model,
    visibility: Visibility,
    query: QueryVector,
    request: SuggestingRequest,
    subject: I64,
) -> bytes:
    """`subject` has the key of the account that the results are like, or is empty."""
    limit, (served, excluded) = limit_of(request), excluded_accounts(request, subject.tobytes())
    nearest, vertices = nearest_accounts(
        query, model, visibility, np.append(excluded, subject), limit
    )
    response = SimilarUsersResponse()  # WhoToFollowResponse has the same field numbers.
    for id_ in names_of(vertices):
        response.results.add(user=id_, algorithm=ALGORITHM_COMMUNITIES)
    cursor = next_page(request.user.encode() + subject.tobytes(), served, nearest.keys, limit)
    page = with_scores(response, nearest, limit) + cursor
    return with_variant(page, variant_of(ALGORITHM_COMMUNITIES, request))

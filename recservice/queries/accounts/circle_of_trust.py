"""CircleOfTrust: where does a walk from a user, or from several, spend its time?"""

import math

import numpy as np

from recservice.algorithms.walks.circle import Circle, WalkSettings, circle_of
from recservice.algorithms.walks.subgraph import follow_subgraph_of
from recservice.algorithms.walks.vertices import KEY, names_of, vertices_of
from recservice.errors import InvalidInputError
from recservice.graphs.visibility import Visibility
from recservice.kernels.compiler import F64, I64
from recservice.kernels.texts import texts_from_list
from recservice.limits import MAX_RESULTS
from recservice.queries.common.account_fields import need_whole, walking_of
from recservice.queries.common.data import DeadlineCheck, QueryData
from recservice.queries.common.request_fields import checked_id, limit_of
from recservice.queries.common.requester import visibility_for
from recservice.v1.accounts_pb2 import (
    CircleOfTrustRequest,
    CircleOfTrustResponse,
)
from recservice.v1.answers_pb2 import ALGORITHM_PAGERANK


def circle_of_trust(data: QueryData, request: CircleOfTrustRequest) -> bytes:
    limit, walk_settings = limit_of(request), walking_of(request)
    user = checked_id("user", request.user) if request.user or not request.users else b""
    names, weights = zip(*sorted((request.users or {request.user: 1.0}).items()), strict=True)
    if len(names) > MAX_RESULTS or not all(0 < weight < math.inf for weight in weights):
        raise InvalidInputError(
            f"users: there may be {MAX_RESULTS:,}, each with a finite weight above zero."
        )
    # The last id is the one account that must not be a result: the requester.
    ids = texts_from_list(
        [checked_id("One of the users", name) for name in (*names, request.user or names[0])]
    )
    need_whole(data.scope)
    vertices, shares = vertices_of(ids), np.array(weights) / max(weights)
    circle, is_cut = circle_around(
        visibility_for(data.scope, user), vertices[:-1], shares, walk_settings, data.check_deadline
    )
    rows = np.flatnonzero(circle.vertices[:, KEY] != vertices[-1, KEY])[:limit]
    response = CircleOfTrustResponse(truncated=is_cut)
    for name, score in zip(names_of(circle.vertices[rows]), circle.scores[rows], strict=True):
        response.results.add(user=name, score=score, algorithm=ALGORITHM_PAGERANK)
    return response.SerializeToString()


def circle_around(
    visibility: Visibility,
    users: I64,
    weights: F64,
    walk_settings: WalkSettings,
    check: DeadlineCheck,
) -> tuple[Circle, bool]:
    """The users' circle without themselves, and whether their follows had to be cut short."""
    first = follow_subgraph_of(
        visibility, users, np.arange(len(users)), walk_settings.max_follows, len(users)
    )
    vertices, scores = circle_of(visibility, first, weights, walk_settings, check)
    is_other = ~np.isin(vertices[:, KEY], users[:, KEY])
    return Circle(vertices[is_other], scores[is_other]), first.truncated

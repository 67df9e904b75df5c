"""The user whom a query is for, and the influencers that the request gives for them."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from recservice.errors import InvalidInputError
from recservice.graphs.influencers import NOBODY
from recservice.graphs.network.scope import Scope
from recservice.graphs.snapshot.context import Influencers
from recservice.graphs.visibility import Visibility, visibility_of
from recservice.kernels.compiler import INT64_MAX
from recservice.kernels.hash_table import hashes_of
from recservice.kernels.ids import keys_of
from recservice.kernels.texts import texts_from_list
from recservice.queries.common.request_fields import PointRequest, checked_id, keys_for


class Requester(NamedTuple):
    user: bytes
    """It is empty if the request names no user. No id is empty, so it then matches nothing."""
    home: int
    """The user's partition."""
    given: Influencers
    """The request's `influencers`. If there are any, they replace those of the context."""
    max_influencers: int


def requester_of(scope: Scope, request: PointRequest, may_be_nobody: bool = False) -> Requester:
    given = _in_order(request.influencers) if request.influencers else NOBODY
    most = request.max_influencers if request.HasField("max_influencers") else INT64_MAX
    if not request.user and (may_be_nobody or given is not NOBODY or not most):
        return Requester(b"", 0, given, most)
    user = checked_id("user", request.user)
    return Requester(user, scope.context.built.partition_of_user(user), given, most)


def visibility_for(scope: Scope, user: bytes) -> Visibility:
    """`visibility_of`, for callers in Python."""
    [hashed] = hashes_of(keys_of(texts_from_list([user]))).tolist()
    return visibility_of(
        scope.layout, hashed, scope.context.built.partition_of_user(user) if user else 0
    )


def _in_order(weights: Mapping[str, float]) -> Influencers:
    """Sort influencers as a context does: by falling weight, then numeric ids, then text ids."""
    for name, weight in weights.items():
        if not 0 <= weight < math.inf:
            raise InvalidInputError(
                f"influencers: {name[:80]!r} has {weight}. A weight is finite and not negative."
            )
    names = sorted(weights)  # Code points sort as their UTF-8 bytes do.
    keys = keys_for("One of the influencers", names)
    values = np.array([weights[name] for name in names])
    order = np.lexsort((np.maximum(keys, -1), keys < 0, -values))
    return Influencers(keys[order], values[order])

"""The fields that the queries which walk share, checked and made ready."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

import numpy as np

from recservice.algorithms.walks.account_scores import AccountSearch
from recservice.algorithms.walks.circle import WalkSettings
from recservice.algorithms.walks.vertices import vertices_of
from recservice.errors import InvalidInputError
from recservice.graphs.network.scope import Scope
from recservice.graphs.snapshot.context import NotWholeError
from recservice.kernels.compiler import I64
from recservice.kernels.texts import Texts
from recservice.limits import MAX_RESULTS
from recservice.queries.common.paging import served_before
from recservice.queries.common.request_fields import (
    DEFAULT_PROOF_LIMIT,
    keys_for,
)
from recservice.queries.common.requester import visibility_for
from recservice.v1.accounts_pb2 import CircleOfTrustRequest, SimilarUsersRequest, WhoToFollowRequest
from recservice.v1.answers_pb2 import MEASURE_COSINE, MEASURE_DOT, Algorithm, Measure
from recservice.v1.queries_pb2 import RecommendRequest, SimilarItemsRequest

DEFAULT_HUBS = 500

_MAX_STEPS = 1_000_000
_MAX_FOLLOWS = 100_000

_Number = TypeVar("_Number", int, float)

SuggestingRequest = WhoToFollowRequest | SimilarUsersRequest
WalkRequest = SuggestingRequest | CircleOfTrustRequest
DeadlineCheck = Callable[[], None]
"""It raises once the deadline has passed."""


def no_deadline() -> None:
    pass


def within(field: str, value: _Number, least: int, most: int) -> _Number:
    if not least <= value <= most:
        raise InvalidInputError(f"{field} must be from {least} to {most:,}.")
    return value


def algorithm_of(
    request: SuggestingRequest | RecommendRequest | SimilarItemsRequest, choices: Collection[int]
) -> int:
    """0 if it is left unset."""
    if request.algorithm and request.algorithm not in choices:
        raise InvalidInputError(
            f"algorithm must be one of: {', '.join(map(Algorithm.Name, choices))}."
        )
    return request.algorithm


def measure_of(request: Any, default: int, other: int | None = None) -> int:
    """For communities, unless `other` names the second choice."""
    choices = (MEASURE_COSINE, other or MEASURE_DOT)
    if request.measure and request.measure not in choices:
        raise InvalidInputError(f"measure must be {' or '.join(map(Measure.Name, choices))}.")
    return int(request.measure or default)


def hubs_of(request: SuggestingRequest) -> int:
    hubs = request.hubs if request.HasField("hubs") else DEFAULT_HUBS
    return within("hubs", hubs, 0, MAX_RESULTS)


def proof_limit_of(request: SuggestingRequest) -> int:
    return request.proof_limit if request.HasField("proof_limit") else DEFAULT_PROOF_LIMIT


def walking_of(request: WalkRequest) -> WalkSettings:
    given = {field.name: value for field, value in request.walk.ListFields()}
    walking = WalkSettings(**given, seed=request.seed - 2**63)
    within("walk.steps", walking.steps, 1, _MAX_STEPS)
    within("walk.max_follows", walking.max_follows, 0, _MAX_FOLLOWS)
    if not 0 < walking.reset_probability <= 1:
        raise InvalidInputError("walk.reset_probability must be above 0, and at most 1.")
    return walking


def need_whole(scope: Scope) -> None:
    if not scope.context.built.is_whole:
        raise NotWholeError


def search_for(
    scope: Scope, request: SuggestingRequest, user: Texts, check: DeadlineCheck
) -> AccountSearch:
    """Hold on to `user`, which has the request's."""
    hubs, walking = hubs_of(request), walking_of(request)
    need_whole(scope)
    visibility = visibility_for(scope, request.user.encode())
    return AccountSearch(scope, visibility, vertices_of(user), walking, hubs, check)


def left_out_by(request: SuggestingRequest, subject: bytes = b"") -> tuple[I64, I64]:
    """The keys that earlier pages had; and those along with the excluded ones."""
    served = served_before(request.user.encode() + subject, request.cursor)
    return served, np.append(served, keys_for("One of the accounts to exclude", request.exclude))

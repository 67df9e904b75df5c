"""Checking the fields that the queries about accounts share, and converting them for walks."""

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
from recservice.queries.common.data import QueryData
from recservice.queries.common.paging import cursor_of
from recservice.queries.common.request_fields import (
    DEFAULT_PROOF_LIMIT,
    keys_for,
    within,
)
from recservice.queries.common.requester import visibility_for
from recservice.v1.accounts_pb2 import CircleOfTrustRequest, SimilarUsersRequest, WhoToFollowRequest
from recservice.v1.queries_pb2 import SocialProofRequest

DEFAULT_HUBS = 500

_MAX_STEPS = 1_000_000
_MAX_FOLLOWS = 100_000

SuggestingRequest = WhoToFollowRequest | SimilarUsersRequest
WalkRequest = SuggestingRequest | CircleOfTrustRequest


def hubs_of(request: SuggestingRequest) -> int:
    hubs = request.hubs if request.HasField("hubs") else DEFAULT_HUBS
    return within("hubs", hubs, 0, MAX_RESULTS)


def proof_limit_of(request: SuggestingRequest | SocialProofRequest) -> int:
    return request.proof_limit if request.HasField("proof_limit") else DEFAULT_PROOF_LIMIT


def walking_of(request: WalkRequest) -> WalkSettings:
    given = {field.name: value for field, value in request.walk.ListFields()}
    walk_settings = WalkSettings(**given, seed=request.seed - 2**63)
    within("walk.steps", walk_settings.steps, 1, _MAX_STEPS)
    within("walk.max_follows", walk_settings.max_follows, 0, _MAX_FOLLOWS)
    if not 0 < walk_settings.reset_probability <= 1:
        raise InvalidInputError("walk.reset_probability must be above 0, and at most 1.")
    return walk_settings


def check_walk_parameters(request: SuggestingRequest) -> None:
    walking_of(request)
    hubs_of(request)


def need_whole(scope: Scope) -> None:
    """A walk can reach any partition, so it needs a node that holds them all."""
    if not scope.context.built.is_whole:
        raise NotWholeError


def account_search_for(data: QueryData, request: SuggestingRequest, user: Texts) -> AccountSearch:
    """`user` has the request's user. The search has only its address, so keep it alive."""
    hubs, walk_settings = hubs_of(request), walking_of(request)
    need_whole(data.scope)
    visibility = visibility_for(data.scope, request.user.encode())
    return AccountSearch(
        data.scope, visibility, vertices_of(user), walk_settings, hubs, data.check_deadline
    )


def excluded_accounts(request: SuggestingRequest, subject: bytes = b"") -> tuple[I64, I64]:
    """The keys that earlier pages had, and those keys together with the request's `exclude`."""
    served = cursor_of(request.user.encode() + subject, request.cursor).served
    return served, np.append(served, keys_for("One of the accounts to exclude", request.exclude))

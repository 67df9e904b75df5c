"""From Python's own types to the requests about accounts."""

from collections.abc import Iterable, Mapping
from typing import Any, TypedDict, Unpack

from recservice.fields import Id, as_id, explaining, fields_of, nested
from recservice.v1.accounts_pb2 import (
    CircleOfTrustRequest,
    SimilarUsersRequest,
    Walk,
    WhoToFollowRequest,
)
from recservice.v1.queries_pb2 import Query


class WalkOptions(TypedDict, total=False):
    """docs/accounts.md explains each; None is the same as leaving it out."""

    steps: int | None
    reset_probability: float | None
    min_visits: int | None
    max_follows: int | None
    seed: int | None


class _Common(WalkOptions, total=False):
    context: str | None
    limit: int | None


class CircleOfTrustOptions(_Common, total=False):
    users: Iterable[Id] | Mapping[Id, float] | None


class _Suggesting(_Common, total=False):
    hubs: int | None
    proof_limit: int | None
    exclude: Iterable[Id] | None
    cursor: str | None
    algorithm: str | None
    model: str | None
    measure: str | None


class SimilarUsersOptions(_Suggesting, total=False):
    account: Id | None


class WhoToFollowOptions(_Suggesting, total=False):
    source: str | None
    blend: str | None


def circle_of_trust_query(user: Id | None, **options: Unpack[CircleOfTrustOptions]) -> Query:
    """A query for `batch`, with the arguments of `circle_of_trust`."""
    return Query(circle_of_trust=circle_of_trust_request(user, options))


def who_to_follow_query(user: Id, **options: Unpack[WhoToFollowOptions]) -> Query:
    """A query for `batch`, with the arguments of `who_to_follow`."""
    return Query(who_to_follow=who_to_follow_request(user, options))


def similar_users_query(user: Id | None, **options: Unpack[SimilarUsersOptions]) -> Query:
    """A query for `batch`, with the arguments of `similar_users`."""
    return Query(similar_users=similar_users_request(user, options))


def circle_of_trust_request(user: Id | None, options: Mapping[str, Any]) -> CircleOfTrustRequest:
    with explaining():
        return CircleOfTrustRequest(**_fields({**options, "user": user}))


def who_to_follow_request(user: Id, options: Mapping[str, Any]) -> WhoToFollowRequest:
    with explaining():
        return WhoToFollowRequest(user=as_id(user), **_fields(options))


def similar_users_request(user: Id | None, options: Mapping[str, Any]) -> SimilarUsersRequest:
    with explaining():
        return SimilarUsersRequest(**_fields({**options, "user": user}))


def _fields(options: Mapping[str, Any]) -> dict[str, Any]:
    return nested(fields_of(options), "walk", Walk)

"""The queries about accounts."""

from collections.abc import Iterable, Mapping
from datetime import timedelta
from typing import Any, TypedDict, Unpack

from recservice.client.operations.steps import Operation, ask
from recservice.fields import Id, as_id, as_invalid_input, fields_of, nest_fields
from recservice.v1.accounts_pb2 import (
    CircleOfTrustResponse,
    SimilarUsersResponse,
    Walk,
    WhoToFollowResponse,
)
from recservice.v1.queries_pb2 import Query


class _WalkOptions(TypedDict, total=False):
    """docs/accounts.md explains each option. Passing None is the same as leaving the option out."""

    steps: int | None
    reset_probability: float | None
    min_visits: int | None
    max_follows: int | None
    seed: int | None
    context: str | None
    limit: int | None


class _SuggestionOptions(_WalkOptions, total=False):
    hubs: int | None
    proof_limit: int | None
    exclude: Iterable[Id] | None
    cursor: str | None
    algorithm: str | None
    model: str | None
    measure: str | None


class CircleOfTrustOptions(_WalkOptions, total=False):
    users: Iterable[Id] | Mapping[Id, float] | None


def circle_of_trust(
    user: Id | None, **options: Unpack[CircleOfTrustOptions]
) -> Operation[CircleOfTrustResponse]:
    """The accounts that a random walk from the user, or from `users`, visits most."""
    return ask(circle_of_trust_query(user, **options))


def circle_of_trust_query(user: Id | None, **options: Unpack[CircleOfTrustOptions]) -> Query:
    """A query for `batch`, with the arguments of `circle_of_trust`."""
    with as_invalid_input():
        return Query(circle_of_trust=_fields({**options, "user": user}))


class WhoToFollowOptions(_SuggestionOptions, total=False):
    source: str | None
    blend: str | None
    fallback: bool | None
    active_within: timedelta | str | None
    graph: str | None


def who_to_follow(
    user: Id, **options: Unpack[WhoToFollowOptions]
) -> Operation[WhoToFollowResponse]:
    """Accounts that the user might follow, each with some of its followers as the reason.

    >>> client.who_to_follow("grace", limit=5, algorithm="common-neighbours")
    """
    return ask(who_to_follow_query(user, **options))


def who_to_follow_query(user: Id, **options: Unpack[WhoToFollowOptions]) -> Query:
    """A query for `batch`, with the arguments of `who_to_follow`."""
    with as_invalid_input():
        return Query(who_to_follow={"user": as_id(user), **_fields(options)})


class SimilarUsersOptions(_SuggestionOptions, total=False):
    account: Id | None


def similar_users(
    user: Id | None, **options: Unpack[SimilarUsersOptions]
) -> Operation[SimilarUsersResponse]:
    """Users who follow much the same accounts as `user`, each with some of the shared accounts."""
    return ask(similar_users_query(user, **options))


def similar_users_query(user: Id | None, **options: Unpack[SimilarUsersOptions]) -> Query:
    """A query for `batch`, with the arguments of `similar_users`."""
    with as_invalid_input():
        return Query(similar_users=_fields({**options, "user": user}))


def _fields(options: Mapping[str, Any]) -> dict[str, Any]:
    return nest_fields(fields_of(options), "walk", Walk)

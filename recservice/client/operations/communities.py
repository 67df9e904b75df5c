"""The queries about communities."""

from collections.abc import Iterable
from typing import TypedDict, Unpack

from recservice.client.operations.items import FilterOptions
from recservice.client.operations.steps import Operation, ask
from recservice.fields import Id, as_invalid_input, fields_of, nest_fields
from recservice.v1.catalog_pb2 import Filter
from recservice.v1.communities_pb2 import (
    AffinityResponse,
    CommunityVectorResponse,
    DescribeCommunityResponse,
)
from recservice.v1.queries_pb2 import Query


class _ModelOptions(TypedDict, total=False):
    """docs/communities.md explains each option. Passing None is the same as leaving it out."""

    model: str | None
    graph: str | None


class AffinityOptions(_ModelOptions, total=False):
    accounts: Iterable[Id] | None
    items: Iterable[Id] | None
    context: str | None
    measure: str | None


def affinity(user: Id, **options: Unpack[AffinityOptions]) -> Operation[AffinityResponse]:
    """How well each of some `accounts`, or `items`, suits the user's interests, in order.

    >>> client.affinity("grace", items=["trend-1", "trend-2"], graph="trends").scores
    """
    return ask(affinity_query(user, **options))


def affinity_query(user: Id, **options: Unpack[AffinityOptions]) -> Query:
    """A query for `batch`, with the arguments of `affinity`."""
    with as_invalid_input():
        return Query(affinity=fields_of({**options, "user": user}))


class CommunityVectorOptions(_ModelOptions, total=False):
    user: Id | None
    account: Id | None
    item: Id | None
    context: str | None


def community_vector(
    **options: Unpack[CommunityVectorOptions],
) -> Operation[CommunityVectorResponse]:
    """The communities of a `user`'s interests, of an `account`'s influence, or of an `item`."""
    return ask(community_vector_query(**options))


def community_vector_query(**options: Unpack[CommunityVectorOptions]) -> Query:
    """A query for `batch`, with the arguments of `community_vector`."""
    with as_invalid_input():
        return Query(community_vector=fields_of(options))


class DescribeCommunityOptions(_ModelOptions, FilterOptions, total=False):
    limit: int | None


def describe_community(
    community: int, **options: Unpack[DescribeCommunityOptions]
) -> Operation[DescribeCommunityResponse]:
    """The accounts and the items that have the most weight in a community."""
    return ask(describe_community_query(community, **options))


def describe_community_query(community: int, **options: Unpack[DescribeCommunityOptions]) -> Query:
    """A query for `batch`, with the arguments of `describe_community`."""
    with as_invalid_input():
        fields = nest_fields(fields_of(options), "filter", Filter)
        return Query(describe_community={"community": community, **fields})

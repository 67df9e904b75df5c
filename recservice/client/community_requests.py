"""From Python's own types to the requests about communities."""

from collections.abc import Iterable
from typing import TypedDict, Unpack

from recservice.fields import Id, explaining, fields_of
from recservice.v1.communities_pb2 import (
    AffinityRequest,
    CommunityVectorRequest,
    DescribeCommunityRequest,
)
from recservice.v1.queries_pb2 import Query


class _Common(TypedDict, total=False):
    """docs/communities.md explains each; None is the same as leaving it out."""

    model: str | None
    graph: str | None


class AffinityOptions(_Common, total=False):
    accounts: Iterable[Id] | None
    items: Iterable[Id] | None
    context: str | None
    measure: str | None


class CommunityVectorOptions(_Common, total=False):
    user: Id | None
    account: Id | None
    item: Id | None
    context: str | None


class DescribeCommunityOptions(_Common, total=False):
    limit: int | None


def affinity_query(user: Id, **options: Unpack[AffinityOptions]) -> Query:
    """A query for `batch`, with the arguments of `affinity`."""
    with explaining():
        return Query(affinity=AffinityRequest(**fields_of({**options, "user": user})))


def community_vector_query(**options: Unpack[CommunityVectorOptions]) -> Query:
    """A query for `batch`, with the arguments of `community_vector`."""
    with explaining():
        return Query(community_vector=CommunityVectorRequest(**fields_of(options)))


def describe_community_query(community: int, **options: Unpack[DescribeCommunityOptions]) -> Query:
    """A query for `batch`, with the arguments of `describe_community`."""
    with explaining():
        request = DescribeCommunityRequest(community=community, **fields_of(options))
        return Query(describe_community=request)

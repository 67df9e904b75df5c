"""The queries about items."""

from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import TypedDict, Unpack, cast

from recservice.client.operations.steps import Operation, ask
from recservice.fields import Id, as_id, as_invalid_input, fields_of, nest_fields
from recservice.v1.catalog_pb2 import Filter
from recservice.v1.queries_pb2 import (
    Query,
    RecommendResponse,
    Salsa,
    SimilarItemsResponse,
    SocialProofResponse,
)

Span = timedelta | str
"""A timedelta, or a text such as "10m"."""


class _EventOptions(TypedDict, total=False):
    """docs/api.md explains each option. Passing None is the same as leaving the option out."""

    graph: str | None
    actions: Iterable[str] | None
    since: datetime | None
    until: datetime | None
    window: Span | None
    proof_limit: int | None


class FilterOptions(TypedDict, total=False):
    any_tags: Iterable[str] | None
    all_tags: Iterable[str] | None
    no_tags: Iterable[str] | None
    max_age: Span | None
    max_per_author: int | None


class _RankingOptions(FilterOptions, total=False):
    limit: int | None
    exclude: Iterable[Id] | None
    include_seen: bool | None
    cursor: str | None
    seed: int | None
    algorithm: str | None
    model: str | None
    measure: str | None


class _InfluencerOptions(_EventOptions, total=False):
    context: str | None
    max_influencers: int | None
    influencers: Iterable[Id] | Mapping[Id, float] | None


class SocialProofOptions(_InfluencerOptions, total=False):
    accounts: Iterable[Id] | None


def social_proof(
    user: Id | None, items: Iterable[Id] = (), **options: Unpack[SocialProofOptions]
) -> Operation[SocialProofResponse]:
    """For each item, in order, the user's influencers who acted on it.

    Or for each of `accounts`, those who follow it:

    >>> client.social_proof("grace", accounts=["ada"])
    """
    return ask(social_proof_query(user, items, **options))


def social_proof_query(
    user: Id | None, items: Iterable[Id] = (), **options: Unpack[SocialProofOptions]
) -> Query:
    """A query for `batch`, with the arguments of `social_proof`."""
    with as_invalid_input():
        fields = {"user": _user_id(user, options), **fields_of({**options, "items": items})}
        return Query(social_proof=fields)


class RecommendOptions(_InfluencerOptions, _RankingOptions, total=False):
    min_influencers: int | None
    action_weights: Mapping[str, float] | None
    half_life: Span | None
    fallback: bool | None
    blend: str | None
    order: str | None
    seen_graphs: Iterable[str] | None
    out_of_network: bool | None
    post_actions: Iterable[str] | None
    walks: int | None
    length: int | None
    reset_probability: float | None
    context_share: float | None
    settled_overlap: float | None


def recommend(user: Id | None, **options: Unpack[RecommendOptions]) -> Operation[RecommendResponse]:
    """The items that the user's influencers are acting on, best first.

    >>> client.recommend("grace", limit=5, window="1h", action_weights={"repost": 2})

    A timeline, in one language, with at most two items by one author:

    >>> client.recommend("grace", order="newest", any_tags=["lang:en"], max_per_author=2)

    Or the items that random walks from the user reach:

    >>> client.recommend("grace", algorithm="salsa", walks=2000)
    """
    return ask(recommend_query(user, **options))


def recommend_query(user: Id | None, **options: Unpack[RecommendOptions]) -> Query:
    """A query for `batch`, with the arguments of `recommend`."""
    with as_invalid_input():
        fields = nest_fields(nest_fields(fields_of(options), "salsa", Salsa), "filter", Filter)
        return Query(recommend={"user": _user_id(user, options), **fields})


class SimilarItemsOptions(_EventOptions, _RankingOptions, total=False):
    user: Id | None
    account: Id | None
    item_graph: str | None
    min_users: int | None
    max_users: int | None


def similar_items(
    item: Id | None, **options: Unpack[SimilarItemsOptions]
) -> Operation[SimilarItemsResponse]:
    """Items that much the same users acted on as on `item`, each with some of the shared users.

    >>> client.similar_items("post-17", measure="jaccard", min_users=2)
    """
    return ask(similar_items_query(item, **options))


def similar_items_query(item: Id | None, **options: Unpack[SimilarItemsOptions]) -> Query:
    """A query for `batch`, with the arguments of `similar_items`."""
    with as_invalid_input():
        return Query(
            similar_items=nest_fields(fields_of({**options, "item": item}), "filter", Filter)
        )


def _user_id(user: Id | None, options: Mapping[str, object]) -> str | None:
    """The user may be None only if the request names its influencers or asks for the fallback."""
    if user is None and (options.get("influencers") is not None or options.get("fallback")):
        return None
    return as_id(cast(Id, user))

"""From Python's own types to the messages of the API."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime, timedelta
from functools import partial
from typing import Any, NamedTuple, TypedDict, TypeVar, Unpack, cast

from recservice.fields import Id, as_id, explaining, fields_of, ids_of, nested, time_ms_of
from recservice.limits import DEFAULT_ACTION, DEFAULT_CONTEXT
from recservice.times import now_ms, timestamp
from recservice.v1 import events_pb2
from recservice.v1.events_pb2 import EraseRequest, PublishRequest
from recservice.v1.queries_pb2 import (
    Query,
    RecommendRequest,
    Salsa,
    SimilarItemsRequest,
    SocialProofRequest,
)
from recservice.v1.standing_pb2 import BacktestRequest, StandingQuery
from recservice.v1.status_pb2 import ListBadRecordsRequest

_T = TypeVar("_T")

Span = timedelta | str
"""A timedelta, or a text such as "10m"."""

EVENTS_PER_CALL = 10_000
"""With the longest ids, this is two thirds of the largest request."""


class Event(NamedTuple):
    """A time without a zone is in UTC. Without a time, the event happens as it is published."""

    user: Id
    item: Id
    action: str = DEFAULT_ACTION
    time: datetime | None = None
    retract: bool = False


class Follow(NamedTuple):
    """With `retract`, an unfollow. Its time is as an event's."""

    user: Id
    influencer: Id
    weight: float = 1.0
    time: datetime | None = None
    retract: bool = False


class EventFilters(TypedDict, total=False):
    """docs/api.md explains each; None is the same as leaving it out."""

    graph: str | None
    actions: Iterable[str] | None
    since: datetime | None
    until: datetime | None
    window: Span | None
    proof_limit: int | None


class SocialProofOptions(EventFilters, total=False):
    context: str | None
    max_influencers: int | None
    influencers: Iterable[Id] | Mapping[Id, float] | None


class _Listing(TypedDict, total=False):
    limit: int | None
    exclude: Iterable[Id] | None
    include_seen: bool | None
    cursor: str | None
    seed: int | None
    algorithm: str | None
    model: str | None
    measure: str | None


class RecommendOptions(SocialProofOptions, _Listing, total=False):
    min_influencers: int | None
    action_weights: Mapping[str, float] | None
    half_life: Span | None
    fallback: bool | None
    blend: str | None
    out_of_network: bool | None
    post_actions: Iterable[str] | None
    walks: int | None
    length: int | None
    reset_probability: float | None
    context_share: float | None
    settled_overlap: float | None


class SimilarItemsOptions(EventFilters, _Listing, total=False):
    user: Id | None
    account: Id | None
    item_graph: str | None
    min_users: int | None
    max_users: int | None


def recommend_query(user: Id | None, **options: Unpack[RecommendOptions]) -> Query:
    """A query for `batch`, with the arguments of `recommend`."""
    return Query(recommend=recommend_request(user, options))


def social_proof_query(
    user: Id | None, items: Iterable[Id], **options: Unpack[SocialProofOptions]
) -> Query:
    """A query for `batch`, with the arguments of `social_proof`."""
    return Query(social_proof=social_proof_request(user, items, options))


def similar_items_query(item: Id | None, **options: Unpack[SimilarItemsOptions]) -> Query:
    """A query for `batch`, with the arguments of `similar_items`."""
    return Query(similar_items=similar_items_request(item, options))


def similar_items_request(item: Id | None, options: SimilarItemsOptions) -> SimilarItemsRequest:
    with explaining():
        return SimilarItemsRequest(**fields_of({**options, "item": item}))


def recommend_request(user: Id | None, options: RecommendOptions) -> RecommendRequest:
    with explaining():
        fields = nested(fields_of(options), "salsa", Salsa)
        return RecommendRequest(user=_user(user, options), **fields)


def social_proof_request(
    user: Id | None, items: Iterable[Id], options: SocialProofOptions
) -> SocialProofRequest:
    with explaining():
        return SocialProofRequest(
            user=_user(user, options), **fields_of({**options, "items": items})
        )


def publish_requests(
    events: Iterable[Event], graph: str | None, wait: bool
) -> Iterator[PublishRequest]:
    for chunk, is_last in _chunks(map(partial(_event, Stamper()), events)):
        yield PublishRequest(events=chunk, graph=graph, wait=wait and is_last)


def follow_requests(
    follows: Iterable[Follow], context: str | None, wait: bool
) -> Iterator[PublishRequest]:
    context = context or DEFAULT_CONTEXT
    for chunk, is_last in _chunks(map(partial(_follow, Stamper()), follows)):
        yield PublishRequest(follows=chunk, context=context, wait=wait and is_last)


def erase_requests(users: Iterable[Id], items: Iterable[Id], wait: bool) -> Iterator[EraseRequest]:
    with explaining():
        whole = EraseRequest(users=ids_of("users", users), items=ids_of("items", items))
    count = max(len(whole.users), len(whole.items), 1)
    for start in range(0, count, EVENTS_PER_CALL):
        part = slice(start, start + EVENTS_PER_CALL)
        is_last = part.stop >= count
        yield EraseRequest(users=whole.users[part], items=whole.items[part], wait=wait and is_last)


def _chunks(records: Iterator[_T]) -> Iterator[tuple[list[_T], bool]]:
    """At least one, each for one call, and whether it is the last."""

    def next_chunk() -> list[_T]:
        with explaining():
            return list(itertools.islice(records, EVENTS_PER_CALL))

    chunk = next_chunk()
    while following := next_chunk():
        yield chunk, False
        chunk = following
    yield chunk, True


class Stamper:
    """Times for events that have none, such that an event after its retraction counts again."""

    def __init__(self) -> None:
        self._earliest_ms: dict[tuple[str, ...], int] = {}

    def stamp(self, what: tuple[str, ...], retract: bool, at_ms: int) -> int:
        """`what` is the user, and the item and action or the influencer."""
        time_ms = max(at_ms, self._earliest_ms.get(what, at_ms))
        if retract:
            self._earliest_ms[what] = time_ms + 1
        return time_ms


def _event(stamper: Stamper, event: Event) -> events_pb2.Event:
    user, item, action, time, retract = event
    user, item, action = what = as_id(user), as_id(item), action or DEFAULT_ACTION
    time_ms = stamper.stamp(what, retract, now_ms()) if time is None else time_ms_of("time", time)
    return events_pb2.Event(
        user=user, item=item, action=action, time=timestamp(time_ms), retract=retract
    )


def _follow(stamper: Stamper, follow: Follow) -> events_pb2.Follow:
    user, influencer, weight, time, retract = follow
    user, influencer = what = as_id(user), as_id(influencer)
    time_ms = stamper.stamp(what, retract, now_ms()) if time is None else time_ms_of("time", time)
    return events_pb2.Follow(
        user=user, influencer=influencer, weight=weight, time=timestamp(time_ms), retract=retract
    )


def backtest_request(query: StandingQuery, limit: int | None) -> BacktestRequest:
    with explaining():
        return BacktestRequest(query=query, limit=limit)


def bad_records_request(
    graph: str | None, context: str | None, erasures: bool, limit: int | None
) -> ListBadRecordsRequest:
    with explaining():
        return ListBadRecordsRequest(graph=graph, context=context, erasures=erasures, limit=limit)


def _user(user: Id | None, options: Mapping[str, Any]) -> str | None:
    if user is None and (options.get("influencers") is not None or options.get("fallback")):
        return None
    return as_id(cast(Id, user))

"""From Python's own types to the messages of the API."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime, timedelta
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, TypedDict, TypeVar, Unpack, cast

from google.protobuf.message import Message

from recservice.errors import InvalidInputError
from recservice.limits import DEFAULT_ACTION, DEFAULT_CONTEXT
from recservice.times import now_ms, parse_span, timestamp, to_ms
from recservice.v1 import events_pb2
from recservice.v1.accounts_pb2 import Source
from recservice.v1.answers_pb2 import Algorithm, Measure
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

Id = str | int
Span = timedelta | str
"""A timedelta, or a text such as "10m"."""

EVENTS_PER_CALL = 20_000
"""With the longest ids, this is a third of the largest request."""

_CHOICES = {
    name: {key.partition("_")[2].lower().replace("_", "-"): key for key in kind.keys()[1:]}
    for name, kind in (("algorithm", Algorithm), ("measure", Measure), ("source", Source))
}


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


class Filters(EventFilters, total=False):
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


class RecommendOptions(Filters, _Listing, total=False):
    min_influencers: int | None
    action_weights: Mapping[str, float] | None
    half_life: Span | None
    fallback: bool | None
    out_of_network: bool | None
    post_actions: Iterable[str] | None
    walks: int | None
    length: int | None
    reset_probability: float | None
    context_share: float | None
    settled_overlap: float | None


class SimilarItemsOptions(EventFilters, _Listing, total=False):
    user: Id | None
    author: Id | None
    item_graph: str | None
    min_users: int | None
    max_users: int | None


def recommend_query(user: Id | None, **options: Unpack[RecommendOptions]) -> Query:
    """A query for `batch`, with the arguments of `recommend`."""
    return Query(recommend=recommend_request(user, options))


def social_proof_query(user: Id | None, items: Iterable[Id], **filters: Unpack[Filters]) -> Query:
    """A query for `batch`, with the arguments of `social_proof`."""
    return Query(social_proof=social_proof_request(user, items, filters))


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
    user: Id | None, items: Iterable[Id], filters: Filters
) -> SocialProofRequest:
    with explaining():
        return SocialProofRequest(
            user=_user(user, filters), **fields_of({**filters, "items": items})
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
        whole = EraseRequest(users=_ids("users", users), items=_ids("items", items))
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
    time_ms = stamper.stamp(what, retract, now_ms()) if time is None else _time_ms("time", time)
    return events_pb2.Event(
        user=user, item=item, action=action, time=timestamp(time_ms), retract=retract
    )


def _follow(stamper: Stamper, follow: Follow) -> events_pb2.Follow:
    user, influencer, weight, time, retract = follow
    user, influencer = what = as_id(user), as_id(influencer)
    time_ms = stamper.stamp(what, retract, now_ms()) if time is None else _time_ms("time", time)
    return events_pb2.Follow(
        user=user, influencer=influencer, weight=weight, time=timestamp(time_ms), retract=retract
    )


def _time_ms(name: str, time: object) -> int:
    if not isinstance(time, datetime):
        raise InvalidInputError(f"{name} must be a datetime, not {time!r}.")
    return to_ms(time)


def backtest_request(query: StandingQuery, limit: int | None) -> BacktestRequest:
    with explaining():
        return BacktestRequest(query=query, limit=limit)


def bad_records_request(
    graph: str | None, context: str | None, erasures: bool, limit: int | None
) -> ListBadRecordsRequest:
    with explaining():
        return ListBadRecordsRequest(graph=graph, context=context, erasures=erasures, limit=limit)


def as_id(value: Id) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InvalidInputError(f"{value!r} is not an id. An id is a string or an integer.")
    return str(value)


def _ids(name: str, values: Iterable[Id]) -> list[str]:
    if isinstance(values, str | bytes):
        raise InvalidInputError(f"{name} takes a list, such as [{values!r}].")
    return list(map(as_id, values))


def _user(user: Id | None, options: Mapping[str, Any]) -> str | None:
    if user is None and (options.get("influencers") is not None or options.get("fallback")):
        return None
    return as_id(cast(Id, user))


def fields_of(options: Mapping[str, Any]) -> dict[str, Any]:
    fields = {name: value for name, value in options.items() if value is not None}
    for name, value in list(fields.items()):
        if name in ("actions", "items", "accounts", "exclude", "post_actions"):
            fields[name] = _ids(name, value)
        elif name in ("influencers", "users"):
            weights = value.values() if isinstance(value, Mapping) else itertools.repeat(1.0)
            fields[name] = dict(zip(_ids(name, value), weights, strict=False))
            if name == "influencers" and not fields[name]:  # Or it would be as if left out.
                fields["max_influencers"] = 0
        elif name in ("since", "until"):
            _time_ms(name, value)
        elif name in ("window", "half_life") and not isinstance(value, timedelta):
            fields[name] = parse_span(str(value))
        elif name in ("user", "item", "account", "author"):
            fields[name] = as_id(value)
        elif name in _CHOICES:
            if value not in _CHOICES[name]:
                known = ", ".join(_CHOICES[name])
                raise InvalidInputError(f"{name}: {value!r} is none of: {known}.")
            fields[name] = _CHOICES[name][value]
    return fields


def nested(fields: dict[str, Any], name: str, kind: type[Message]) -> dict[str, Any]:
    """With those that belong in a message of this kind moved into one, if there are any."""
    own = {key: fields.pop(key) for key in list(fields) if key in kind.DESCRIPTOR.fields_by_name}
    return fields | {name: own} if own else fields


@contextmanager
def explaining() -> Iterator[None]:
    try:
        yield
    except InvalidInputError:
        raise
    except (ValueError, TypeError, OverflowError) as error:  # Such as a negative limit.
        raise InvalidInputError(f"The request cannot be made: {error}") from error

"""Writes: publishing events and follows, and erasing users and items."""

import itertools
from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import partial
from typing import NamedTuple, TypeVar

from recservice.client.operations.steps import Call, Operation
from recservice.fields import Id, as_id, as_invalid_input, ids_of, time_ms_of
from recservice.limits import DEFAULT_ACTION, DEFAULT_CONTEXT
from recservice.times import now_ms, timestamp
from recservice.v1 import events_pb2
from recservice.v1.events_pb2 import EraseRequest, PublishRequest

_T = TypeVar("_T")

EVENTS_PER_CALL = 10_000
"""With the longest ids, this many events fill two thirds of the largest request allowed."""


class Event(NamedTuple):
    """A user's action on an item. With `retract`, the user takes that action back.

    A time without a zone is in UTC. Without a time, the event happens as it is published.
    """

    user: Id
    item: Id
    action: str = DEFAULT_ACTION
    time: datetime | None = None
    retract: bool = False


class Follow(NamedTuple):
    """A user follows an account, the influencer. With `retract`, the user unfollows it.

    `time` works as in `Event`.
    """

    user: Id
    influencer: Id
    weight: float = 1.0
    time: datetime | None = None
    retract: bool = False


def publish(
    events: Iterable[Event], *, graph: str | None = None, wait: bool = False
) -> Operation[int]:
    """Returns the count once the events are durable; with `wait`, once queries see them.

    The events are sent 10,000 to a call. An invalid event fails the whole of its call, but the
    events of earlier calls stay published.
    """
    count = 0
    for chunk, is_last in _chunks(map(partial(_event_message, Timestamper()), events)):
        request = PublishRequest(events=chunk, graph=graph, wait=wait and is_last)
        count += (yield Call("Publish", request)).count
    return count


def publish_follows(
    follows: Iterable[Follow], *, context: str | None = None, wait: bool = False
) -> Operation[int]:
    """As `publish`, for follows and unfollows.

    >>> client.publish_follows([Follow("grace", "spammer")], context="blocks")
    """
    count, context = 0, context or DEFAULT_CONTEXT
    for chunk, is_last in _chunks(map(partial(_follow_message, Timestamper()), follows)):
        request = PublishRequest(follows=chunk, context=context, wait=wait and is_last)
        count += (yield Call("Publish", request)).count
    return count


def erase(
    *, users: Iterable[Id] = (), items: Iterable[Id] = (), wait: bool = False
) -> Operation[None]:
    """Remove users and items from every answer. This cannot be undone.

    Returns once the erasure is durable; with `wait`, once no query shows the users or items.
    """
    with as_invalid_input():
        whole = EraseRequest(users=ids_of("users", users), items=ids_of("items", items))
    count = max(len(whole.users), len(whole.items), 1)
    for start in range(0, count, EVENTS_PER_CALL):
        part = slice(start, start + EVENTS_PER_CALL)
        waits = wait and part.stop >= count
        request = EraseRequest(users=whole.users[part], items=whole.items[part], wait=waits)
        yield Call("Erase", request)


def _chunks(records: Iterator[_T]) -> Iterator[tuple[list[_T], bool]]:
    """Yields the records of each call, and whether that call is the last.

    No records still make one empty chunk, so that `publish([], wait=True)` waits.
    """

    def next_chunk() -> list[_T]:
        with as_invalid_input():
            return list(itertools.islice(records, EVENTS_PER_CALL))

    chunk = next_chunk()
    while following := next_chunk():
        yield chunk, False
        chunk = following
    yield chunk, True


class Timestamper:
    """Gives times to events and follows that have none, so that they take effect in their order.

    A retraction wins over an event of the same millisecond. So a record that comes after its own
    retraction is dated at least a millisecond later than that retraction.
    """

    def __init__(self) -> None:
        self._earliest_ms: dict[tuple[str, ...], int] = {}

    def stamp(self, key: tuple[str, ...], retract: bool, at_ms: int) -> int:
        """`key` is (user, item, action) for an event, and (user, influencer) for a follow."""
        time_ms = max(at_ms, self._earliest_ms.get(key, at_ms))
        if retract:
            self._earliest_ms[key] = time_ms + 1
        return time_ms


def _event_message(stamper: Timestamper, event: Event) -> events_pb2.Event:
    user, item, action, time, retract = event
    user, item, action = key = as_id(user), as_id(item), action or DEFAULT_ACTION
    time_ms = stamper.stamp(key, retract, now_ms()) if time is None else time_ms_of("time", time)
    return events_pb2.Event(
        user=user, item=item, action=action, time=timestamp(time_ms), retract=retract
    )


def _follow_message(stamper: Timestamper, follow: Follow) -> events_pb2.Follow:
    user, influencer, weight, time, retract = follow
    user, influencer = key = as_id(user), as_id(influencer)
    time_ms = stamper.stamp(key, retract, now_ms()) if time is None else time_ms_of("time", time)
    return events_pb2.Follow(
        user=user, influencer=influencer, weight=weight, time=timestamp(time_ms), retract=retract
    )

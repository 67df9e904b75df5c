"""Writes: publishing events and follows, and erasing users and items."""

import itertools
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

from recservice.client.operations.steps import Call, Operation
from recservice.errors import UpgradeNeededError
from recservice.fields import Id, as_id, as_invalid_input, ids_of, time_ms_of
from recservice.limits import DEFAULT_ACTION, DEFAULT_CONTEXT, DEFAULT_GRAPH
from recservice.times import format_time, now_ms, timestamp
from recservice.v1 import events_pb2
from recservice.v1.events_pb2 import EraseRequest, PublishRequest, PublishResponse

EVENTS_PER_CALL = 10_000
"""With the longest ids, this many events fill two thirds of the largest request allowed."""

logger = logging.getLogger(__name__)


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


@dataclass
class PublishTotals:
    """The sums of the responses to several calls of Publish, all to the same destination."""

    count: int = 0
    dated_ahead: int = 0
    too_old: int = 0

    def add(self, response: PublishResponse) -> None:
        self.count += response.count
        self.dated_ahead += response.dated_ahead
        self.too_old += response.too_old

    def warnings(self, destination: PublishRequest, as_of_ms: int | None = None) -> list[str]:
        """What to tell the publisher. `as_of_ms` is the moment of the context's snapshot."""
        context, graph = destination.context, destination.graph or DEFAULT_GRAPH
        records = f"records for context {context}" if context else f"events for graph {graph}"
        records = f"records of {destination.catalog}" if destination.catalog else records
        later, undoing = ("record", "replace") if destination.catalog else ("retraction", "cancel")
        of_all, warnings = f"of {self.count:,} {records}", []
        if self.dated_ahead:
            warnings.append(
                f"{self.dated_ahead:,} {of_all} are dated ahead of the server's clock. They count, "
                f"but until their time has passed, a {later} without a time does not {undoing} "
                "them. Check the clocks and the time zone."
            )
        if self.too_old and context:
            moment = "" if as_of_ms is None else f"{format_time(as_of_ms)}, "
            warnings.append(
                f"{self.too_old:,} {of_all} are dated before {moment}the moment that the context's "
                "snapshot describes, so they change nothing in it. Build it with an earlier "
                "--as-of, or publish them without their times."
            )
        elif self.too_old:
            warnings.append(
                f"{self.too_old:,} {of_all} are older than the graph's max_age, so they may be "
                "dropped at any time. To keep such events, raise or unset max_age."
            )
        return warnings


def publish(
    events: Iterable[Event], *, graph: str | None = None, wait: bool = False
) -> Operation[int]:
    """Returns the count once the events are durable; with `wait`, once queries see them.

    The events are sent 10,000 to a call. An invalid event fails the whole of its call, but the
    events of earlier calls stay published. If any events are dated ahead of the server's clock, or
    are too old to be kept, a warning with their number is logged.
    """
    messages = map(partial(_event_message, Timestamper()), events)
    return (yield from publish_all(PublishRequest(graph=graph), "events", messages, wait))


def publish_follows(
    follows: Iterable[Follow], *, context: str | None = None, wait: bool = False
) -> Operation[int]:
    """As `publish`, for follows and unfollows.

    >>> client.publish_follows([Follow("grace", "spammer")], context="blocks")
    """
    messages = map(partial(_follow_message, Timestamper()), follows)
    destination = PublishRequest(context=context or DEFAULT_CONTEXT)
    return (yield from publish_all(destination, "follows", messages, wait))


def publish_all(
    destination: PublishRequest,
    field: str,
    records: Iterator[Any],
    wait: bool,
    per_call: int = EVENTS_PER_CALL,
) -> Operation[int]:
    """`field` is the field of the request that takes the records."""
    totals = PublishTotals()
    try:
        for chunk, is_last in _chunks(records, per_call):
            fields: dict[str, Any] = {field: chunk, "wait": wait and is_last}
            request = PublishRequest(**fields)
            request.MergeFrom(destination)
            totals.add(checked_response((yield Call("Publish", request)), len(chunk)))
    finally:  # The records of earlier calls stay published, even if a later call fails.
        for warning in totals.warnings(destination):
            logger.warning(warning)
    return totals.count


def checked_response(response: PublishResponse, sent: int) -> PublishResponse:
    """Release 0.1 ignores the records of the catalog, and answers as if it had been sent none."""
    if response.count < sent:
        raise UpgradeNeededError(
            f"The server took {response.count:,} of {sent:,} records. It is of release 0.1, which "
            "has no catalog. Upgrade it, and publish them again."
        )
    return response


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


def _chunks[T](records: Iterator[T], per_call: int) -> Iterator[tuple[list[T], bool]]:
    """Yields the records of each call, and whether that call is the last.

    No records still make one empty chunk, so that `publish([], wait=True)` waits.
    """

    def next_chunk() -> list[T]:
        with as_invalid_input():
            return list(itertools.islice(records, per_call))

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

"""The catalog: publishing the records of items and accounts, and asking what a user may see."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple, TypedDict, Unpack

from recservice.client.operations.publishing import Timestamper, publish_all
from recservice.client.operations.steps import Operation, ask
from recservice.fields import Id, as_id, as_invalid_input, fields_of, ids_of, time_ms_of
from recservice.limits import ACCOUNTS, ITEMS
from recservice.times import now_ms, timestamp
from recservice.v1 import catalog_pb2
from recservice.v1.catalog_pb2 import CheckVisibilityResponse
from recservice.v1.events_pb2 import PublishRequest
from recservice.v1.queries_pb2 import Query

ITEMS_PER_CALL = 1500
"""With the longest ids and the most tags, this many records still fit in one request."""


class ItemRecord(NamedTuple):
    """What an item is. It replaces the whole of the item's earlier record.

    `audience` is "everyone" or "followers". `time` says when the record became true, and works as
    in `Event`. `created` defaults to `time`.
    """

    id: Id
    author: Id | None = None
    created: datetime | None = None
    tags: Sequence[str] = ()
    audience: str = "everyone"
    hidden: bool = False
    time: datetime | None = None


class AccountRecord(NamedTuple):
    """An account's state. It replaces the whole of the account's earlier record.

    A hidden account is treated as erased, until that is undone. An unlisted one is never suggested.
    """

    id: Id
    hidden: bool = False
    unlisted: bool = False
    time: datetime | None = None


def publish_items(items: Iterable[ItemRecord], *, wait: bool = False) -> Operation[int]:
    """As `publish`, for the records of items. Publish an item's record before its first event.

    >>> client.publish_items([ItemRecord("post-17", "ada", tags=["lang:en"])])
    """
    messages = map(partial(_item_message, Timestamper()), items)
    destination = PublishRequest(catalog=ITEMS)
    return (yield from publish_all(destination, ITEMS, messages, wait, ITEMS_PER_CALL))


def publish_accounts(accounts: Iterable[AccountRecord], *, wait: bool = False) -> Operation[int]:
    """As `publish`, for the records of accounts.

    >>> client.publish_accounts([AccountRecord("spammer", hidden=True)])
    """
    messages = map(partial(_account_message, Timestamper()), accounts)
    return (yield from publish_all(PublishRequest(catalog=ACCOUNTS), ACCOUNTS, messages, wait))


def _item_message(stamper: Timestamper, item: ItemRecord) -> catalog_pb2.ItemRecord:
    id_, author, created, tags, audience, hidden, time = item
    return catalog_pb2.ItemRecord(
        **_id_and_time(stamper, id_, time),
        author=None if author is None else as_id(author),
        created=None if created is None else timestamp(time_ms_of("created", created)),
        tags=ids_of("tags", tags),
        hidden=hidden,
        **fields_of({"audience": audience}),
    )


def _account_message(stamper: Timestamper, account: AccountRecord) -> catalog_pb2.AccountRecord:
    id_, hidden, unlisted, time = account
    fields = _id_and_time(stamper, id_, time)
    return catalog_pb2.AccountRecord(**fields, hidden=hidden, unlisted=unlisted)


def _id_and_time(stamper: Timestamper, id_: Id, time: datetime | None) -> dict[str, Any]:
    """Any record may win a tie over a later one of its id, so it is stamped as a retraction."""
    id_ = as_id(id_)
    time_ms = stamper.stamp((id_,), True, now_ms()) if time is None else time_ms_of("time", time)
    return {"id": id_, "time": timestamp(time_ms)}


class CheckVisibilityOptions(TypedDict, total=False):
    """docs/api.md explains each option. Passing None is the same as leaving the option out."""

    items: Iterable[Id] | None
    accounts: Iterable[Id] | None
    graph: str | None
    for_notifications: bool | None


def check_visibility(
    user: Id | None, **options: Unpack[CheckVisibilityOptions]
) -> Operation[CheckVisibilityResponse]:
    """Whether the user may see each item and each account, and if not, why not.

    >>> client.check_visibility("grace", items=["post-17"], accounts=["ada"])
    """
    return ask(check_visibility_query(user, **options))


def check_visibility_query(user: Id | None, **options: Unpack[CheckVisibilityOptions]) -> Query:
    """A query for `batch`, with the arguments of `check_visibility`."""
    with as_invalid_input():
        return Query(check_visibility=fields_of({**options, "user": user}))

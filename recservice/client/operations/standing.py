"""Managing standing queries, and reading the candidates that they emit."""

from typing import cast

from recservice.client.operations.steps import Call, Operation, Stream, call
from recservice.client.query_files import QuerySource, standing_query
from recservice.fields import as_invalid_input
from recservice.v1.standing_pb2 import (
    AddStandingQueryRequest,
    AddStandingQueryResponse,
    BacktestRequest,
    BacktestResponse,
    GetStandingQueryRequest,
    Registration,
    RemoveStandingQueryRequest,
    SubscribeRequest,
    SubscribeResponse,
)


def add_standing_query(
    query: QuerySource, *, replace: bool = False
) -> Operation[AddStandingQueryResponse]:
    """Register a standing query: a message, a dict, or the path of a file. Returns once active.

    >>> client.add_standing_query({"name": "live", "trigger": {"actions": ["go-live"]}})
    """
    request = AddStandingQueryRequest(query=standing_query(query), replace=replace)
    return call("AddStandingQuery", request)


def get_standing_query(name: str) -> Operation[Registration]:
    response = yield Call("GetStandingQuery", GetStandingQueryRequest(name=name))
    return cast(Registration, response.registration)


def list_standing_queries() -> Operation[list[Registration]]:
    response = yield Call("ListStandingQueries", b"")
    return list(response.registrations)


def remove_standing_query(name: str) -> Operation[None]:
    yield Call("RemoveStandingQuery", RemoveStandingQueryRequest(name=name))


def backtest(query: QuerySource, *, limit: int | None = None) -> Operation[BacktestResponse]:
    """What a standing query would have emitted over the retained events."""
    message = standing_query(query)
    with as_invalid_input():
        request = BacktestRequest(query=message, limit=limit)
    return call("Backtest", request)


def subscribe(
    name: str, *, cursor: str | None = None, only_new: bool = False, stop_at_end: bool = False
) -> Stream[SubscribeResponse]:
    """Yields a standing query's candidates in batches, each with a cursor to resume from.

    The stream has no deadline. After an UnavailableError, subscribe again with the last cursor.
    """
    request = SubscribeRequest(name=name, cursor=cursor, only_new=only_new, stop_at_end=stop_at_end)
    return Stream("Subscribe", request)

"""The interface of the service, which has no transport, and helpers for implementing it.

`NodeService` and `ProxyService` implement it. gRPC, HTTP and evaluation all call it.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

from google.protobuf.message import DecodeError, Message

from recservice.errors import InvalidInputError, RecServiceError
from recservice.internal.v1 import node_pb2
from recservice.limits import MAX_BATCH, within_limit
from recservice.queries.specs import QuerySpec
from recservice.v1 import service_pb2
from recservice.v1.queries_pb2 import BatchRequest, Query, QueryError

PUBLIC = service_pb2.DESCRIPTOR.services_by_name["RecService"]
INTERNAL = node_pb2.DESCRIPTOR.services_by_name["NodeService"]

_MAX_WAIT_S = 3600
# A failed query in a Batch carries the number that gRPC gives to its status.
_STATUS_CODES = {
    "INVALID_ARGUMENT": 3,
    "DEADLINE_EXCEEDED": 4,
    "NOT_FOUND": 5,
    "ALREADY_EXISTS": 6,
    "PERMISSION_DENIED": 7,
    "RESOURCE_EXHAUSTED": 8,
    "FAILED_PRECONDITION": 9,
    "INTERNAL": 13,
    "UNAVAILABLE": 14,
    "DATA_LOSS": 15,
    "UNAUTHENTICATED": 16,
}


class Call(Protocol):
    def __call__(self, data: bytes, deadline: float) -> bytes:
        """From a serialized request to the response. `deadline` is a `time.monotonic()`."""


StreamingCall = Callable[[bytes, Callable[[], bool]], Iterator[bytes]]
"""From a serialized request, and a test of whether the caller is still there, to the responses."""


class Service(Protocol):
    """Every method, by its name in the proto. Any thread may call them.

    `calls` and `streams` block until they are done. All fail by raising a RecServiceError. Tokens,
    admission and metrics are left to the caller.
    """

    calls: Mapping[str, Call]
    streams: Mapping[str, StreamingCall]

    async def answer_on_loop(
        self, query: QuerySpec, request: Any, data: bytes, deadline: float
    ) -> bytes | None:
        """Answer a query without blocking the event loop. `request` is `data`, parsed.

        Returns None if the query would take too long for that. It must then go through `calls`.
        """

    def can_write_json(self) -> bool:
        """Whether the kernel that converts responses to JSON has been compiled."""


def parse[M: Message](kind: type[M], data: bytes) -> M:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise InvalidInputError(f"The request is not a valid {kind.__name__}.") from None


def queries_in(batch: bytes) -> Sequence[Query]:
    queries = parse(BatchRequest, batch).queries
    within_limit("Queries in a batch", len(queries), MAX_BATCH)
    return queries


def request_in(query: Query) -> Any:
    """The request inside one query of a Batch, or None if the query is empty."""
    kind = query.WhichOneof("request")
    return getattr(query, kind) if kind else None


def sooner(deadline: float) -> float:
    """A deadline a little before the caller's, so that the caller is told why the call gave up."""
    now = time.monotonic()
    return now + min(0.9 * (deadline - now), _MAX_WAIT_S)


def query_error(error: RecServiceError) -> QueryError:
    return QueryError(code=_STATUS_CODES[error.status], message=str(error))

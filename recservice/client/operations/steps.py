"""What an operation may ask of the client that runs it.

An operation is a generator that does no I/O itself (the sans-IO pattern). It yields a step, the
client performs the step, and the `yield` evaluates to the outcome or raises the step's
`RecServiceError`. The value that the generator returns is the result of the client's method:

    def get_standing_query(name: str) -> Operation[Registration]:
        response = yield Call("GetStandingQuery", GetStandingQueryRequest(name=name))
        return response.registration
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

from google.protobuf.message import Message

from recservice.v1.queries_pb2 import Query


@dataclass(slots=True)
class Call:
    """Make an RPC through the client's public `call`. The outcome is the response."""

    method: str
    request: Message | bytes


@dataclass(slots=True)
class Probe:
    """Make an RPC with a timeout of its own. It bypasses `call`, which takes no timeout."""

    method: str
    request: Message | bytes
    timeout_s: float


@dataclass(slots=True)
class Pause:
    seconds: float


class GetAddress:
    """The outcome is the address of the client's server, for use in an error message."""


Step = Call | Probe | Pause | GetAddress
type Operation[T] = Generator[Step, Any, T]


@dataclass(slots=True)
class Stream[T]:
    """A streaming RPC whose responses are of type `T`.

    A streaming method returns this in place of an `Operation`.
    """

    method: str
    request: Message


def call(method: str, request: Message | bytes) -> Operation[Any]:
    """The operation that makes one RPC and returns its response."""
    return (yield Call(method, request))


_QUERY_METHODS = {
    field.name: field.name.title().replace("_", "") for field in Query.DESCRIPTOR.fields
}


def ask(query: Query) -> Operation[Any]:
    """The operation that sends a query by its own RPC, such as WhoToFollow for `who_to_follow`."""
    kind = query.WhichOneof("request")
    assert kind is not None
    return call(_QUERY_METHODS[kind], getattr(query, kind))

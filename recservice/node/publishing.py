"""Appending to the log, for `Publish` and `Erase`. A node and a proxy do it alike."""

import time
from collections.abc import Mapping

from recservice.cluster.members import Topic
from recservice.errors import InvalidInputError, find
from recservice.formats.decoding import Decoder
from recservice.formats.erasures import encode_erasures
from recservice.formats.events.encoding import records_in_request
from recservice.limits import DEFAULT_CONTEXT, DEFAULT_GRAPH
from recservice.log.base import Log
from recservice.settings.schema import Settings
from recservice.times import now_ms
from recservice.v1.events_pb2 import EraseRequest, PublishRequest


def addressed(request: PublishRequest) -> PublishRequest:
    """An empty request to the same place, which names either its graph or its context."""
    if not (request.context or request.follows):
        return PublishRequest(graph=request.graph or DEFAULT_GRAPH, wait=request.wait)
    if request.graph or request.events:
        raise InvalidInputError(
            "Publish either events to a graph or follows to a context, not both."
        )
    return PublishRequest(context=request.context or DEFAULT_CONTEXT, wait=request.wait)


def topic_for(
    request: PublishRequest, graphs: Mapping[str, Topic], contexts: Mapping[str, Topic]
) -> Topic:
    to = addressed(request)
    return find("context", contexts, to.context) if to.context else find("graph", graphs, to.graph)


def check_writable(settings: Settings, count: int) -> None:
    """A call without records only waits, which any server can do."""
    if count and settings.read_only:
        raise InvalidInputError("This server is set to read_only. Write to its topics directly.")


def publish(log: Log, topic: Topic, request: PublishRequest, data: bytes, deadline: float) -> int:
    """Append the records of a request, if all are valid. `data` is the request as it came."""
    count = len(request.events) + len(request.follows)
    if not count:
        return 0
    if topic.refusal:
        raise InvalidInputError(topic.refusal)
    field = request.FOLLOWS_FIELD_NUMBER if request.follows else request.EVENTS_FIELD_NUMBER
    records = records_in_request(data, field, count)
    Decoder(topic.max_skew_ms, follows=bool(request.follows)).check_all(records, now_ms())
    log.append(topic.name, records, deadline - time.monotonic())
    return count


def erase(log: Log, topic: str, request: EraseRequest, deadline: float) -> None:
    if request.users or request.items:
        values, keys = encode_erasures(request.users, request.items)
        log.append(topic, values, deadline - time.monotonic(), keys)

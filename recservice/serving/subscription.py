"""Reading a standing query's candidates back from the log, for `Subscribe`."""

import base64
import json
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from typing import NamedTuple

import numpy as np
import xxhash
from google.protobuf import json_format
from google.protobuf.message import DecodeError

from recservice.cluster.members import Topic
from recservice.cluster.registry import Registered, Registry
from recservice.errors import InvalidInputError, UnavailableError, find
from recservice.log.base import Log, Records, records_between
from recservice.realtime.segment import Positions
from recservice.serving.feeds.erasures import ErasureFeed
from recservice.standing.erasure import strip_erased
from recservice.storage.texts import texts_to_list
from recservice.times import now_ms, timestamp
from recservice.v1.standing_pb2 import Candidate, SubscribeRequest, SubscribeResponse
from recservice.v1.status_pb2 import Gap

CURSOR_VERSION = 1

_RECORDS_PER_RESPONSE = 500
_POLL_S = 0.2
_NEW_PARTITIONS_S = 5


class Subscribed(NamedTuple):
    """What a node or a proxy lends to a subscription."""

    log: Log
    registry: Registry
    erasures: ErasureFeed
    graphs: Mapping[str, Topic]
    closing: threading.Event


def subscribe(
    server: Subscribed, request: SubscribeRequest, is_wanted: Callable[[], bool]
) -> Iterator[SubscribeResponse]:
    """It keeps no state but the cursor, and reads only as fast as the caller does."""

    log, registry, erasures, graphs, closing_down = server

    def registered() -> Registered:
        return registry.known.get(request.name) or registry.get(request.name)

    def shown(records: Records) -> list[Candidate]:
        found, erased = list(map(_candidate, texts_to_list(records.values))), erasures.current()
        kinds = {find("graph", graphs, registered().query.trigger.graph).of_accounts}
        if np.any(records.logged_ms < registered().registered_ms):  # Of a query that it replaced.
            kinds |= {topic.of_accounts for topic in graphs.values()}
        found = [each for each in found if each.query == request.name]
        for of_accounts in kinds:
            found = [found[place] for place in strip_erased(found, erased, of_accounts)]
        return found

    topic = registered().query.output.topic
    source, topic_id = log.open_topic(topic), log.topic_id(topic)
    source, ends = f"{source} {topic_id}".strip(), log.ends(topic)
    if request.cursor:
        start = _read_cursor(request.cursor, source)
    else:
        start = ends if request.only_new else log.starts(topic)
    yield SubscribeResponse(next_cursor=_cursor(source, start))
    look_at = time.monotonic() + _NEW_PARTITIONS_S
    with closing(
        log.reader(topic, start, ends if request.stop_at_end else None, frugal=True)
    ) as reader:
        while is_wanted() and not (
            request.stop_at_end and not records_between(ends, reader.positions)
        ):
            if closing_down.is_set():
                raise UnavailableError("The server is stopping. Go on from the last cursor.")
            if registered().query.output.topic != topic:
                raise UnavailableError(f"{request.name} now has another topic. Subscribe again.")
            records = reader.read(_RECORDS_PER_RESPONSE, _POLL_S)
            if len(records.logged_ms) or records.gaps:
                yield SubscribeResponse(
                    candidates=shown(records),
                    next_cursor=_cursor(source, reader.positions),
                    gaps=[
                        Gap(**gap._asdict(), noticed=timestamp(now_ms())) for gap in records.gaps
                    ],
                )
            if time.monotonic() > look_at:
                with suppress(UnavailableError):
                    reader.follow(log.ends(topic))
                look_at = time.monotonic() + _NEW_PARTITIONS_S


def _candidate(value: bytes) -> Candidate:
    """Empty for a record that someone else has put on the topic."""
    with suppress(DecodeError, json_format.ParseError, UnicodeError):
        if value.startswith(b"{"):
            return json_format.Parse(value, Candidate(), ignore_unknown_fields=True)
        return Candidate.FromString(value)
    return Candidate()


def _cursor(source: str, positions: Positions) -> str:
    fields = [CURSOR_VERSION, xxhash.xxh32_hexdigest(source.encode()), sorted(positions.items())]
    return base64.urlsafe_b64encode(json.dumps(fields, separators=(",", ":")).encode()).decode()


def _read_cursor(cursor: str, source: str) -> Positions:
    version = None
    with suppress(ValueError, TypeError, LookupError, OverflowError, RecursionError):
        version, *fields = json.loads(base64.urlsafe_b64decode(cursor))
        positions = {int(p): int(at) for p, at in fields[-1]}
        in_range = all(0 <= p < 2**31 and 0 <= at < 2**63 for p, at in positions.items())
        if in_range and _cursor(source, positions) == cursor:
            return positions
    if isinstance(version, int) and version > CURSOR_VERSION:
        raise InvalidInputError(
            f"cursor: it has format version {version}; this release reads version "
            f"{CURSOR_VERSION}. Call a server of the release that gave it out."
        )
    raise InvalidInputError(
        "cursor: it is not one that this query's topic gave out. Leave it out to start afresh."
    )

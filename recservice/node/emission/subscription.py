"""Reading a standing query's candidates back from the log, for `Subscribe`."""

import base64
import json
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing, suppress
from typing import NamedTuple

import numpy as np
import xxhash
from google.protobuf import json_format
from google.protobuf.message import DecodeError

from recservice.cluster.members import Topic
from recservice.cluster.standing_registry import Registered, StandingRegistry
from recservice.errors import InvalidInputError, UnavailableError, find
from recservice.kernels.texts import texts_to_list
from recservice.log.base import Bookmark, Log, Records, no_records
from recservice.log.resuming import ResumingReader, lost_since, rewound
from recservice.log.window import read_until
from recservice.node.ingest.erasures import ErasureIngester
from recservice.standing.erasure import strip_erased
from recservice.times import now_ms, timestamp
from recservice.v1.standing_pb2 import Candidate, SubscribeRequest, SubscribeResponse
from recservice.v1.status_pb2 import Gap

CURSOR_VERSION = 2
"""Version 2 adds leader epochs. Version 1 is still written if the log has no epochs."""

_RECORDS_PER_RESPONSE = 500
_POLL_S = 0.2
_LOOKUP_EVERY_S = 1

_Batches = Generator[tuple[Records, Bookmark]]
"""Batches of records, which may be empty, each with the position just after it."""


class SubscriptionResources(NamedTuple):
    """What a subscription needs from the node or the proxy that serves it."""

    log: Log
    registry: StandingRegistry
    erasures: ErasureIngester
    graphs: Mapping[str, Topic]
    closing: threading.Event


def subscribe(
    resources: SubscriptionResources, request: SubscribeRequest, is_wanted: Callable[[], bool]
) -> Iterator[SubscribeResponse]:
    """Stream a query's candidates. The first response has only the cursor of the start.

    All state is in the cursor, and the log is read only as fast as the caller takes responses.
    """

    log, registry, erasures, graphs, closing_down = resources

    def registered() -> Registered:
        return registry.known.get(request.name) or registry.get(request.name)

    def visible_candidates(records: Records) -> list[Candidate]:
        """This query's candidates among the records, without what has been erased since."""
        found = list(map(_parse_candidate, texts_to_list(records.values)))
        erased = erasures.current()
        item_kinds = {find("graph", graphs, registered().query.trigger.graph).of_accounts}
        # Older records are of a query that this one replaced, which may have used any graph. So
        # their items may or may not be accounts, and erasures are applied both ways.
        if np.any(records.logged_ms < registered().registered_ms):
            item_kinds |= {topic.of_accounts for topic in graphs.values()}
        found = [each for each in found if each.query == request.name]
        for of_accounts in item_kinds:
            found = [found[index] for index in strip_erased(found, erased, of_accounts)]
        return found

    topic = registered().query.output.topic
    source, end = log.open_topic(topic), log.end(topic)
    if request.cursor:
        start = _decode_cursor(request.cursor, source, end.topic_id)
    else:
        start = end if request.only_new else end._replace(positions=log.starts(topic))
    yield SubscribeResponse(next_cursor=_encode_cursor(source, start))
    read = _read_to_end if request.stop_at_end else _read_forever
    with closing(read(log, topic, start)) as batches:
        for records, bookmark in batches:
            if not is_wanted():
                return
            if closing_down.is_set():
                raise UnavailableError("The server is stopping. Go on from the last cursor.")
            if registered().query.output.topic != topic:
                raise UnavailableError(f"{request.name} now has another topic. Subscribe again.")
            if len(records.logged_ms) or records.gaps:
                yield SubscribeResponse(
                    candidates=visible_candidates(records),
                    next_cursor=_encode_cursor(source, bookmark),
                    gaps=[
                        Gap(**gap._asdict(), noticed=timestamp(now_ms())) for gap in records.gaps
                    ],
                )


def _read_to_end(log: Log, topic: str, start: Bookmark) -> _Batches:
    """Read up to the end that is readable now."""
    end = log.end(topic)
    gaps = lost_since(log, topic, start, end)
    positions, until = rewound(start.positions, gaps), log.readable_ends(topic)
    yield no_records(gaps), end._replace(positions=positions)
    with closing(log.reader(topic, positions, until, epochs=end.epochs, frugal=True)) as reader:
        for records in read_until(log, topic, reader, until, _RECORDS_PER_RESPONSE):
            yield records, Bookmark(end.topic_id, reader.positions, reader.epochs)


def _read_forever(log: Log, topic: str, start: Bookmark) -> _Batches:
    """Follow the topic. It goes on through a broker's failure, and reads added partitions too."""
    with closing(ResumingReader(log, topic, start, frugal=True)) as reader:
        next_lookup_at = 0.0
        while not reader.fault:
            records = no_records()
            if time.monotonic() > next_lookup_at:
                with suppress(UnavailableError):
                    if reader.needs_connecting(end := log.end(topic)):
                        records = reader.connect(end)
                next_lookup_at = time.monotonic() + _LOOKUP_EVERY_S
            elif reader.checked_against:
                records = reader.read(_RECORDS_PER_RESPONSE, _POLL_S)
            else:
                time.sleep(_POLL_S)
            yield records, reader.bookmark
        raise UnavailableError(reader.fault)


def _parse_candidate(value: bytes) -> Candidate:
    """Parse JSON or protobuf. A record that is neither gives an empty candidate, of no query."""
    with suppress(DecodeError, json_format.ParseError, UnicodeError):
        if value.startswith(b"{"):
            return json_format.Parse(value, Candidate(), ignore_unknown_fields=True)
        return Candidate.FromString(value)
    return Candidate()


def _encode_cursor(source: str, bookmark: Bookmark) -> str:
    """Base64 of a JSON list: the version, a hash of the topic, the offsets and any epochs."""
    topic = xxhash.xxh32_hexdigest(f"{source} {bookmark.topic_id}".strip().encode())
    fields = [1, topic, sorted(bookmark.positions.items())]
    if bookmark.epochs:
        fields = [CURSOR_VERSION, *fields[1:], sorted(bookmark.epochs.items())]
    return base64.urlsafe_b64encode(json.dumps(fields, separators=(",", ":")).encode()).decode()


def _decode_cursor(cursor: str, source: str, topic_id: str) -> Bookmark:
    """The cursor's position. It must encode back to the same text, which checks its topic too."""
    version = None
    with suppress(ValueError, TypeError, LookupError, OverflowError, RecursionError):
        version, *fields = json.loads(base64.urlsafe_b64decode(cursor))
        positions = {int(p): int(at) for p, at in fields[1]}
        epochs = {int(p): int(epoch) for p, epoch in fields[2]} if len(fields) > 2 else {}
        in_range = all(0 <= n < 2**31 for n in (*positions, *epochs, *epochs.values()))
        in_range &= all(0 <= offset < 2**63 for offset in positions.values())
        if (
            in_range
            and _encode_cursor(source, bookmark := Bookmark(topic_id, positions, epochs)) == cursor
        ):
            return bookmark
    if isinstance(version, int) and version > CURSOR_VERSION:
        raise InvalidInputError(
            f"cursor: it has format version {version}; this release reads up to version "
            f"{CURSOR_VERSION}. Call a server of the release that gave it out."
        )
    raise InvalidInputError(
        "cursor: it is not one that this query's topic gave out. Leave it out to start afresh."
    )

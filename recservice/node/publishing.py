"""Appending to the log, for `Publish` and `Erase`. A node and a proxy do it in the same way."""

import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from recservice.cluster.members import Topic
from recservice.errors import InvalidInputError, find
from recservice.formats.decoding import Decoder
from recservice.formats.erasures import encode_erasures
from recservice.formats.events.encoding import records_in_request
from recservice.graphs.snapshot.manifest import Manifest
from recservice.log.base import Log
from recservice.settings.schema import Settings
from recservice.settings.streams import PUBLISHED_KINDS, StreamKind
from recservice.times import now_ms
from recservice.v1.events_pb2 import EraseRequest, PublishRequest, PublishResponse

# Clocks differ a little, so a record counts as dated ahead only if it is further ahead than this.
CLOCK_TOLERANCE_MS = 1000


class Destination(NamedTuple):
    """The stream that a PublishRequest is for."""

    kind: StreamKind[Decoder]
    name: str

    @classmethod
    def of(cls, request: PublishRequest) -> "Destination":
        kinds = [
            kind
            for kind in PUBLISHED_KINDS
            if getattr(request, kind.selector) or getattr(request, kind.records)
        ]
        if len(kinds) > 1:
            choices = " or ".join(f"{kind.records} to a {kind.selector}" for kind in kinds)
            raise InvalidInputError(f"Publish either {choices}, not both.")
        kind = kinds[0] if kinds else PUBLISHED_KINDS[0]
        return cls(kind, getattr(request, kind.selector) or kind.default_name)

    def wait_request(self) -> PublishRequest:
        """A request that adds nothing, and returns once a node has read this stream to its end."""
        request = PublishRequest(wait=True)
        setattr(request, self.kind.selector, self.name)
        return request


def with_as_of(contexts: Mapping[str, Topic], manifest: Manifest) -> dict[str, Topic]:
    """The topics of contexts, each with the moment that the context describes in this snapshot."""
    as_of_ms = {context.name: context.as_of_ms for context in manifest.contexts}
    return {name: topic._replace(as_of_ms=as_of_ms.get(name)) for name, topic in contexts.items()}


class Publisher(NamedTuple):
    """Its methods return once the records are durable. If any is invalid, none is appended."""

    log: Log
    settings: Settings

    def publish(
        self, request: PublishRequest, data: bytes, topics: Mapping[str, Topic], deadline: float
    ) -> PublishResponse:
        """Append the records, and count them. `data` is the request as it came, still serialized.

        `topics` has the topic of each stream that is of the destination's kind.
        """
        kind, name = Destination.of(request)
        topic, count = find(kind.selector, topics, name), len(getattr(request, kind.records))
        if not count:  # Such a call only waits, which even a read-only server can do.
            return PublishResponse()
        self._check_writable()
        if topic.refusal:
            raise InvalidInputError(topic.refusal)
        field = PublishRequest.DESCRIPTOR.fields_by_name[kind.records]
        records = records_in_request(data, field.number, count)
        now = now_ms()
        times_ms = kind.new_decoder(topic.max_skew_ms, None, None).check_all(records, now)
        self.log.append(topic.name, records, deadline - time.monotonic())
        oldest_ms = now - topic.max_age_ms if topic.max_age_ms else topic.as_of_ms
        return PublishResponse(
            count=count,
            dated_ahead=int(np.count_nonzero(times_ms > now + CLOCK_TOLERANCE_MS)),
            too_old=0 if oldest_ms is None else int(np.count_nonzero(times_ms < oldest_ms)),
        )

    def erase(self, request: EraseRequest, topic: str, deadline: float) -> None:
        if request.users or request.items:
            self._check_writable()
            values, keys = encode_erasures(request.users, request.items)
            self.log.append(topic, values, deadline - time.monotonic(), keys)

    def _check_writable(self) -> None:
        if self.settings.read_only:
            raise InvalidInputError(
                "This server is set to read_only. Write to its topics directly."
            )

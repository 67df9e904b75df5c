"""Appending to the log, for `Publish` and `Erase`. A node and a proxy do it in the same way."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from recservice.cluster.coordinator import Coordinator
from recservice.cluster.members import Topic
from recservice.cluster.restrictions import record_restrictions
from recservice.errors import DeadlineError, InvalidInputError, UnavailableError, find
from recservice.formats.catalog_decoding import CatalogDecoder
from recservice.formats.decoding import Decoder
from recservice.formats.erasures import encode_erasures
from recservice.formats.events.encoding import records_in_request
from recservice.graphs.snapshot.manifest import Manifest
from recservice.kernels.texts import Texts
from recservice.limits import ACCOUNTS, CATALOG_PARTS, ITEMS
from recservice.log.base import Log
from recservice.settings.schema import Settings
from recservice.settings.streams import CATALOG, EVENTS, FOLLOWS, StreamKind
from recservice.times import now_ms
from recservice.v1.events_pb2 import EraseRequest, PublishRequest, PublishResponse

# Clocks differ a little, so a record counts as dated ahead only if it is further ahead than this.
CLOCK_TOLERANCE_MS = 1000


class Destination(NamedTuple):
    """A stream that a PublishRequest is for."""

    kind: StreamKind[Any]
    name: str

    @classmethod
    def all_of(cls, request: PublishRequest) -> list[Destination]:
        """The streams in the order of appending. Records come before the events that need them."""
        if request.catalog not in ("", *CATALOG_PARTS):
            raise InvalidInputError(f"catalog must be {' or '.join(CATALOG_PARTS)}.")
        parts = [
            part for part in (ACCOUNTS, ITEMS) if getattr(request, part) or request.catalog == part
        ]
        kinds = [
            kind
            for kind in (EVENTS, FOLLOWS)
            if getattr(request, kind.selector) or getattr(request, kind.records)
        ]
        if len(kinds) > 1:
            choices = " or ".join(f"{kind.records} to a {kind.selector}" for kind in kinds)
            raise InvalidInputError(f"Publish either {choices}, not both.")
        named = [cls(kind, getattr(request, kind.selector) or kind.default_name) for kind in kinds]
        return [cls(CATALOG, part) for part in parts] + named or [cls(EVENTS, EVENTS.default_name)]

    def wait_request(self) -> PublishRequest:
        """A request that adds nothing, and returns once a node has read this stream to its end."""
        request = PublishRequest(wait=True)
        setattr(request, self.kind.selector, self.name)
        return request


def with_as_of(contexts: Mapping[str, Topic], manifest: Manifest) -> dict[str, Topic]:
    """The topics of contexts, each with the moment that the context describes in this snapshot."""
    as_of_ms = {context.name: context.as_of_ms for context in manifest.contexts}
    return {name: topic._replace(as_of_ms=as_of_ms.get(name)) for name, topic in contexts.items()}


@contextmanager
def after_appending() -> Iterator[None]:
    """If a wait in the block fails, tell the caller that there is no need to publish again."""
    try:
        yield
    except (DeadlineError, UnavailableError) as error:
        raise type(error)(f"The records are durable, but {error}") from None


class Publisher:
    """Its methods return once the records are durable. If any is invalid, none is appended."""

    def __init__(
        self,
        log: Log,
        settings: Settings,
        coordinator: Coordinator,
        wait_for: Callable[[Destination, float], None],
    ) -> None:
        """`wait_for` blocks until queries see all that a stream has, or until the deadline.

        Its errors give only the cause, as a clause in lower case.
        """
        self.log, self.settings = log, settings
        self._coordinator, self._wait_for = coordinator, wait_for
        self._prepared_topics: set[str] = set()
        self._waking_topics: set[str] = set()
        """Topics of the catalog that this publisher was the first to use."""

    def publish(
        self,
        request: PublishRequest,
        data: bytes,
        topics_of: Callable[[StreamKind[Any]], Mapping[str, Topic]],
        deadline: float,
    ) -> PublishResponse:
        """Append the records, and count them. `data` is the request as it came, serialized."""
        response, destinations, appends = PublishResponse(), Destination.all_of(request), []
        for destination in destinations:
            kind, name = destination
            topic = find(kind.selector, topics_of(kind), name)
            field = PublishRequest.DESCRIPTOR.fields_by_name[kind.publish_field(name)]
            # A call without records only waits, which even a read-only server can do.
            if count := len(getattr(request, field.name)):
                records = records_in_request(data, field.number, count)
                self._check_and_count(destination, topic, records, response)
                appends.append((destination, topic.name, records))
        for destination, topic_name, records in appends:
            if destination.kind is CATALOG and topic_name not in self._prepared_topics:
                self._prepare_catalog(destination, topic_name, deadline)
            self.log.append(topic_name, records, deadline - time.monotonic())
            # Kafka keeps no order between topics, so events could overtake the records about them.
            if destination.kind is CATALOG and appends[-1][0].kind is EVENTS and self.log.is_shared:
                self._wait_for_catalog(destination, deadline)
        with after_appending():
            for destination in destinations if request.wait else ():
                self._wait_for(destination, deadline)
        return response

    def _check_and_count(
        self, destination: Destination, topic: Topic, records: Texts, response: PublishResponse
    ) -> None:
        self._check_writable()
        if topic.refusal:
            raise InvalidInputError(topic.refusal)
        (kind, name), now = destination, now_ms()
        times_ms = _checker(kind, name, topic.max_skew_ms).check_all(records, now)
        response.count += len(records.starts)
        response.dated_ahead += int(np.count_nonzero(times_ms > now + CLOCK_TOLERANCE_MS))
        if (
            oldest_ms := now - topic.max_age_ms if topic.max_age_ms else topic.as_of_ms
        ) is not None:
            response.too_old += int(np.count_nonzero(times_ms < oldest_ms))

    def _prepare_catalog(self, destination: Destination, topic: str, deadline: float) -> None:
        """Create the topic, and keep release 0.1 away from the data, before there is any record."""
        self.log.open_topic(topic, CATALOG.policy)
        if record_restrictions(self._coordinator, [CATALOG.subject(destination.name)]):
            self._waking_topics.add(topic)
        if topic in self._waking_topics:
            # The readers were dormant, so they would be far slower than those of the events.
            self._wait_for_catalog(destination, deadline)
        self._prepared_topics.add(topic)

    def _wait_for_catalog(self, destination: Destination, deadline: float) -> None:
        """Wait in the middle of a Publish, when some of its records are yet to be appended."""
        try:
            self._wait_for(destination, deadline)
        except (DeadlineError, UnavailableError) as error:
            raise UnavailableError(f"The catalog is not ready. Try again: {error}") from None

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


@lru_cache(maxsize=64)
def _checker(kind: StreamKind[Any], name: str, skew_ms: int) -> Decoder | CatalogDecoder:
    checker: Decoder | CatalogDecoder = kind.new_decoder(name, skew_ms, None, None)
    return checker

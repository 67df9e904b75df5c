"""The `Log` interface on Kafka. `base.py` documents the methods."""

import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import NewTopic  # type: ignore[attr-defined]

from recservice.errors import UnavailableError
from recservice.graphs.realtime.segment import Epochs, Positions
from recservice.kernels.texts import Texts
from recservice.log.base import Bookmark, Discards, MissingTopicError, Reader, TopicPolicy
from recservice.log.kafka.clients import Clients
from recservice.log.kafka.diagnosis import not_authorized
from recservice.log.kafka.lookups import NO_RECORD, TIMEOUT_S, Lookups
from recservice.log.kafka.reader import KafkaReader
from recservice.log.kafka.replicas import too_few_in_sync, too_few_replicas
from recservice.log.kafka.truncation import surviving_positions
from recservice.log.kafka.writer import Writer

_FRUGAL = {"queued.max.messages.kbytes": 1024}
# For a reader with an end. A partition that misses a broker's first fetch must wait for that fetch
# to return, so fetches are kept short.
_SHORT_FETCH = {"fetch.wait.max.ms": 10}
_UNLIMITED = {"retention.ms": "-1", "retention.bytes": "-1"}
_TOPIC_SETTINGS = {
    TopicPolicy.RECENT: {},
    TopicPolicy.ALL: {"cleanup.policy": "delete", **_UNLIMITED},
    TopicPolicy.LAST_OF_KEY: {"cleanup.policy": "compact", **_UNLIMITED},
}
_RETRY_S = 0.05


class KafkaLog:
    is_shared = True

    def __init__(
        self,
        servers: str,
        settings: Mapping[str, Any],
        new_topic_partitions: int,
        new_topic_replicas: int = 3,
        token_provider: str | None = None,
    ) -> None:
        self._partitions, self._replicas = new_topic_partitions, new_topic_replicas
        self._clients = Clients(servers, settings, token_provider)
        self._faults, self.lookups = self._clients.faults, Lookups(self._clients)
        self._writer = Writer(self._clients, self.lookups)

    def open_topic(self, topic: str, policy: TopicPolicy = TopicPolicy.RECENT) -> str:
        try:
            self.lookups.describe(topic)
        except MissingTopicError:
            self.create(topic, policy)
            self._wait_for_leaders(topic)
        return self.source_of(topic)

    def source_of(self, topic: str) -> str:
        return f"{topic} in the Kafka cluster {self.lookups.cluster(topic).cluster_id}"

    def has_topic(self, topic: str) -> bool:
        try:
            self.lookups.describe(topic)
        except MissingTopicError:
            return False
        return True

    def create(self, topic: str, policy: TopicPolicy, *, validate_only: bool = False) -> None:
        if policy is TopicPolicy.EXTERNAL:
            raise self._faults.error(
                topic,
                "There is no such topic. One that is read through a mapping is never created here.",
                "Create it: a connector does so only for a table that has rows.",
            )
        replicas = min(self._replicas, len(self.lookups.cluster(topic).brokers))
        # With three replicas, two must have a record before it counts as durable.
        config = _TOPIC_SETTINGS[policy] | ({"min.insync.replicas": "2"} if replicas > 2 else {})
        wanted = [NewTopic(topic, self._partitions, replicas, config=config)]
        try:
            self.lookups.call("create_topics", TIMEOUT_S, wanted, validate_only=validate_only)
        except KafkaException as error:
            code, reason = error.args[0].code(), f"{error.args[0].str()}."
            if code == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                reason = "This client is not authorized to. Grant its principal Create."
            if code != KafkaError.TOPIC_ALREADY_EXISTS:
                missing = "There is no such topic, and it cannot be created."
                raise self._faults.error(topic, missing, reason, "Or create it yourself.") from None

    def _wait_for_leaders(self, topic: str) -> None:
        deadline = time.monotonic() + TIMEOUT_S
        while time.monotonic() < deadline:
            with suppress(MissingTopicError):
                self.end(topic)
                return
            time.sleep(_RETRY_S)
        self.end(topic)

    def discards(self, topic: str) -> Discards:
        found = self.lookups.settings(topic)
        policy = found["cleanup.policy"]
        is_limited = any(found.get(key, "-1") != "-1" for key in _UNLIMITED)
        is_only_by_age = "delete" in policy and found.get("retention.bytes", "-1") == "-1"
        keeps_ms = max(int(found.get("retention.ms", 0)), 0) if is_only_by_age else 0
        return Discards("delete" in policy and is_limited, "compact" in policy, keeps_ms)

    def troubles(self, topic: str, check_replicas: bool) -> str:
        is_refused = topic in self._writer.refused
        description = self.lookups.describe(topic, rights=is_refused)
        found = []
        if is_refused and "WRITE" not in description.allowed:
            found.append(f"It cannot be written to. {not_authorized('Write')}")
        elif is_refused:
            self._writer.refused.pop(topic, None)
        if check_replicas:
            brokers = len(self.lookups.cluster(topic).brokers)
            found.append(too_few_replicas(description, self._replicas, brokers))
            found.append(too_few_in_sync(self.lookups, topic, description))
        return " ".join(filter(None, found))

    def why_stalled(self, topic: str, positions: Positions) -> str:
        if throttling := self._faults.throttling():
            return throttling
        with suppress(UnavailableError):
            ends, stable = self.ends(topic), self.readable_ends(topic)
            for number, offset in sorted(positions.items()):
                if stable.get(number, 0) <= offset < ends.get(number, 0):
                    return f"A producer has a transaction open on partition {number}."
        return self._faults.about()

    def append(
        self, topic: str, values: Texts, timeout_s: float, keys: Texts | None = None
    ) -> None:
        self._writer.append(topic, values, timeout_s, keys)

    def starts(self, topic: str) -> Positions:
        return self.lookups.starts(topic)

    def end(self, topic: str) -> Bookmark:
        return self.lookups.end(topic)

    def ends(self, topic: str) -> Positions:
        return self.end(topic).positions

    def readable_ends(self, topic: str) -> Positions:
        return self.lookups.last_stable_offsets(topic)

    def positions_at(self, topic: str, time_ms: int) -> Positions:
        # The ends come first, so that a record that arrives in between is not skipped. Records in
        # an open transaction have yet to be read, so they count as later than any time.
        ends, found = self.readable_ends(topic), self.lookups.offsets_at(topic, time_ms)
        if ends.keys() - found.keys():
            raise self._faults.error(topic, "The brokers do not yet agree on its partitions.")
        return {p: end if found[p] == NO_RECORD else min(found[p], end) for p, end in ends.items()}

    def surviving(self, topic: str, saved: Bookmark) -> Positions:
        return surviving_positions(self._clients, topic, saved)

    def reader(
        self,
        topic: str,
        positions: Positions,
        until: Positions | None = None,
        *,
        epochs: Epochs | None = None,
        frugal: bool = False,
    ) -> Reader:
        topic_id, partitions, _ = self.lookups.describe(topic)
        # The broker that has just answered may not know of a new partition yet.
        numbers = partitions.keys() | (epochs or {}).keys() if until is None else until.keys()
        start = Bookmark(topic_id, {p: positions.get(p, 0) for p in sorted(numbers)}, epochs or {})
        overrides = (_FRUGAL if frugal else {}) | ({} if until is None else _SHORT_FETCH)
        new_consumer = partial(self._clients.consumer, overrides)
        return KafkaReader(self, new_consumer, self._faults, topic, start, until)

    def trim(self, topic: str, positions: Positions) -> None:
        """Does nothing, since Kafka's own retention deletes old records."""

    def close(self) -> None:
        self._writer.close()

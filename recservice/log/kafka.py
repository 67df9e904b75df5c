"""The log on Kafka. Every node reads every partition, so there is no consumer group."""

import itertools
import logging
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from confluent_kafka import (
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Message,
    Producer,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import (  # type: ignore[attr-defined]
    AdminClient,
    ConfigResource,
    NewTopic,
    OffsetSpec,
    ResourceType,
)

from recservice.errors import InvalidInputError, UnavailableError
from recservice.log.base import Discards, Keeping, Reader
from recservice.log.kafka_reader import KafkaReader
from recservice.realtime.segment import Positions
from recservice.storage.texts import Texts, texts_to_list

_TIMEOUT_S = 5
_RECORDS_PER_TURN = 64

_CLIENT_DEFAULTS = {
    "client.id": "recservice",
    "reconnect.backoff.max.ms": 1000,
    "allow.auto.create.topics": False,
}
_PRODUCER_DEFAULTS = {"partitioner": "murmur2_random", "linger.ms": 2, "message.timeout.ms": 30_000}
_CONSUMER_DEFAULTS = {
    "group.id": "recservice",  # Required by the client, but never joined.
    "fetch.wait.max.ms": 10,
    "fetch.queue.backoff.ms": 10,
    "fetch.error.backoff.ms": 100,
}
_FRUGAL = {"queued.max.messages.kbytes": 1024, "fetch.wait.max.ms": 100}
_UNLIMITED = {"retention.ms": "-1", "retention.bytes": "-1"}
_TOPIC_SETTINGS = {
    Keeping.RECENT: {},
    Keeping.ALL: {"cleanup.policy": "delete", **_UNLIMITED},
    Keeping.LAST_OF_KEY: {"cleanup.policy": "compact", **_UNLIMITED},
}
# What the promises rest on: nothing acknowledged is lost, and nothing is skipped in silence.
_PRODUCER_FIXED = {"enable.idempotence": True, "acks": "all", "delivery.report.only.error": False}
_CONSUMER_FIXED = {
    "auto.offset.reset": "error",
    "enable.auto.commit": False,
    "enable.partition.eof": True,
    "isolation.level": "read_committed",
}

logger = logging.getLogger(__name__)
# librdkafka logs every failed connection, many times a second. Our errors quote the last one.
logger.addFilter(lambda record: not record.getMessage().startswith("FAIL "))


def _client(kind: Any, *settings: Mapping[str, Any]) -> Any:
    merged = {key: value for layer in settings for key, value in layer.items()}
    try:
        # Level 3 hides the warnings about settings that are meant for the other kind of client.
        return kind({"log_level": 3, **merged}, logger=logger)
    except KafkaException as error:
        raise InvalidInputError(f"kafka_settings: {error.args[0].str()}") from None


class KafkaLog:
    is_shared = True

    def __init__(
        self, servers: str, settings: Mapping[str, Any], new_topic_partitions: int
    ) -> None:
        if fixed := sorted(settings.keys() & (_PRODUCER_FIXED | _CONSUMER_FIXED).keys()):
            raise InvalidInputError(f"kafka_settings: RecService must set {fixed[0]} itself.")
        self._servers, self._new_topic_partitions = servers, new_topic_partitions
        self._settings = {**_CLIENT_DEFAULTS, **settings, "bootstrap.servers": servers}
        self._settings["error_cb"] = self._note_fault
        self.last_fault = ""
        self._admin = _client(AdminClient, self._settings, {"log_level": 0})
        self._producer = self._new_producer()
        self._closed = threading.Event()
        self._reporter = threading.Thread(target=self._serve_reports, name="kafka", daemon=True)
        self._reporter.start()

    def probe(self) -> None:
        """Raise UnavailableError unless a broker answers. Nothing is created."""
        try:
            self._admin.list_topics(timeout=_TIMEOUT_S)
        except KafkaException as error:
            self._admin.poll(0)
            raise UnavailableError(f"{error.args[0].str()}.{self.last_fault}") from None

    def _new_producer(self) -> Any:
        return _client(Producer, _PRODUCER_DEFAULTS, self._settings, _PRODUCER_FIXED)

    def _serve_reports(self) -> None:
        while not self._closed.is_set():
            try:
                self._producer.poll(0.1)
            except (KafkaException, SystemError) as error:
                # After a fatal error a producer sends nothing more. Purging fails its appends.
                logger.error("Replacing the Kafka producer: %s", error.__cause__ or error)
                failed, self._producer = self._producer, self._new_producer()
                failed.purge()
                failed.flush(1)
            self._admin.poll(0)

    def _note_fault(self, error: KafkaError) -> None:
        """Calls only time out; the cause, such as a wrong password, arrives here."""
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self.last_fault = f" Last connection error: {error.str()}"

    @contextmanager
    def _calling(self, topic: str) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            raise UnavailableError(
                f"Kafka at {self._servers}, topic {topic}: {error.args[0].str()}.{self.last_fault}"
            ) from None

    def _partitions(self, topic: str) -> list[int]:
        found = self._admin.list_topics(topic, timeout=_TIMEOUT_S).topics[topic]
        if found.error:
            raise KafkaException(found.error)
        return sorted(found.partitions)

    def open_topic(self, topic: str, keeping: Keeping = Keeping.RECENT) -> str:
        with self._calling(topic):
            cluster = self._admin.list_topics(timeout=_TIMEOUT_S)
            if topic not in cluster.topics:
                self._create(topic, keeping)
            self._partitions(topic)
        return f"{topic} in the Kafka cluster {cluster.cluster_id}"

    def discards(self, topic: str) -> Discards:
        resource = ConfigResource(ResourceType.TOPIC, topic)
        with self._calling(topic):
            asked = self._admin.describe_configs([resource], request_timeout=_TIMEOUT_S)
            found = {key: entry.value for key, entry in asked[resource].result().items()}
        policy = found.get("cleanup.policy") or ""
        is_limited = any(found.get(key, "-1") != "-1" for key in _UNLIMITED)
        return Discards("delete" in policy and is_limited, "compact" in policy)

    def topic_id(self, topic: str) -> str:
        with self._calling(topic):
            cluster = self._admin.list_topics(topic, timeout=_TIMEOUT_S)
            if cluster.controller_id not in cluster.brokers:  # The client asks only a controller.
                return ""
            asked = self._admin.describe_topics(
                TopicCollection([topic]), request_timeout=_TIMEOUT_S
            )
            id_ = asked[topic].result().topic_id
        return str(id_) if id_.get_most_significant_bits() else ""  # Brokers before 2.8 have none.

    def _create(self, topic: str, keeping: Keeping) -> None:
        if keeping is Keeping.THEIRS:
            raise UnavailableError(
                f"Kafka at {self._servers} lacks the topic {topic}. "
                "One that is read through a mapping is left for its producer to create."
            )
        wanted = [NewTopic(topic, self._new_topic_partitions, config=_TOPIC_SETTINGS[keeping])]
        try:
            self._admin.create_topics(wanted, request_timeout=_TIMEOUT_S)[topic].result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise UnavailableError(
                    f"Kafka at {self._servers} lacks the topic {topic} and did not create it: "
                    f"{error.args[0].str()}. Create it, or allow this client to."
                ) from None

    def append(
        self, topic: str, values: Texts, timeout_s: float, keys: Texts | None = None
    ) -> None:
        deadline, delivery = time.monotonic() + timeout_s, _Delivery(len(values.starts))
        records = itertools.zip_longest(texts_to_list(values), texts_to_list(keys) if keys else ())
        produce, report = self._producer.produce, delivery.report
        with self._calling(topic):
            for number, (value, key) in enumerate(records, 1):
                if not number % _RECORDS_PER_TURN:
                    time.sleep(0)  # A query needs the GIL several times, and would wait for each.
                while True:
                    try:
                        produce(topic, value, key, on_delivery=report)
                        break
                    except BufferError:
                        if time.monotonic() > deadline:
                            raise KafkaException(KafkaError(KafkaError._QUEUE_FULL)) from None
                        time.sleep(0.005)
            delivery.wait(deadline - time.monotonic())

    def _offsets(self, topic: str, spec: Any) -> Positions:
        with self._calling(topic):
            futures = self._admin.list_offsets(
                {TopicPartition(topic, number): spec for number in self._partitions(topic)},
                # Or `latest` would stop at an open transaction, before records that are durable.
                isolation_level=IsolationLevel.READ_UNCOMMITTED,
                request_timeout=_TIMEOUT_S,
            )
            return {place.partition: future.result().offset for place, future in futures.items()}

    def starts(self, topic: str) -> Positions:
        return self._offsets(topic, OffsetSpec.earliest())

    def ends(self, topic: str) -> Positions:
        return self._offsets(topic, OffsetSpec.latest())

    def positions_at(self, topic: str, time_ms: int) -> Positions:
        ends = self.ends(topic)  # First, so that a record that arrives in between is not skipped.
        found = self._offsets(topic, OffsetSpec.for_timestamp(max(time_ms, 0)))
        return {
            number: found[number] if found[number] >= 0 else end for number, end in ends.items()
        }

    def reader(
        self,
        topic: str,
        positions: Positions,
        until: Positions | None = None,
        *,
        frugal: bool = False,
    ) -> Reader:
        with self._calling(topic):
            partitions = self._partitions(topic) if until is None else until
        consumer = _client(
            Consumer, _CONSUMER_DEFAULTS, self._settings, _FRUGAL if frugal else {}, _CONSUMER_FIXED
        )
        return KafkaReader(
            self, consumer, topic, {p: positions.get(p, 0) for p in partitions}, until
        )

    def trim(self, topic: str, positions: Positions) -> None:
        """Kafka's own retention does that."""

    def close(self) -> None:
        self._closed.set()
        self._reporter.join()
        self._producer.purge()
        self._producer.flush(0)


class _Delivery:
    """The delivery reports of one append. They all arrive on one thread."""

    def __init__(self, count: int) -> None:
        self._pending, self._done = count, threading.Event()
        self._error: KafkaError | None = None

    def report(self, error: KafkaError | None, _: Message) -> None:
        self._pending -= 1
        if error or not self._pending:
            self._error = self._error or error
            self._done.set()

    def wait(self, timeout_s: float) -> None:
        if self._pending and not self._done.wait(timeout_s):
            raise KafkaException(KafkaError(KafkaError._MSG_TIMED_OUT))
        if self._error:
            raise KafkaException(self._error)

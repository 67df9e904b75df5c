"""Appends to Kafka: waits for the delivery reports, and retries where a retry can help."""

import itertools
import math
import threading
import time
from collections.abc import Container, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message

from recservice.errors import UnavailableError
from recservice.kernels.texts import Texts, texts_to_list
from recservice.log.base import AppendError, MissingTopicError
from recservice.log.kafka.clients import Clients, logger
from recservice.log.kafka.diagnosis import not_authorized
from recservice.log.kafka.lookups import TIMEOUT_S, Lookups
from recservice.log.kafka.replicas import too_few_in_sync
from recservice.times import clock_step_ms, now_ms

_Record = tuple[bytes, bytes | None]
"""A value and its key."""

_RECORDS_PER_GIL_YIELD = 64
_SLOW_S = 1
_PAUSE_S = 0.5
_REFUSED_S = 3
_DEFAULT_BATCH_BYTES = 1_000_000
_PURGED = (KafkaError._PURGE_QUEUE, KafkaError._PURGE_INFLIGHT)
_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
# The second is what a principal gets that may write to no topic at all.
_REFUSED = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.CLUSTER_AUTHORIZATION_FAILED)


class _Producer:
    """One of librdkafka's producers, and the thread that serves its delivery reports."""

    def __init__(self, clients: Clients, overrides: Mapping[str, Any]) -> None:
        self.client = clients.producer(overrides)
        self.topic_ids: dict[str, str] = {}
        """The id that each topic had when this producer first wrote to it."""
        self.fatal_error: KafkaError | None = None
        self.retired = threading.Event()
        """Once set, the producer has `grace_s` to deliver its queue. The rest fails as purged."""
        self.grace_s: float = _SLOW_S
        self.thread = threading.Thread(target=self._serve_reports, name="kafka", daemon=True)
        self.thread.start()

    def _serve_reports(self) -> None:
        while not self.retired.is_set():
            self._poll(0.1)
        self._drain(0 if self.fatal_error else self.grace_s)
        self.client.purge()
        self._drain(_SLOW_S)

    def _drain(self, timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while len(self.client) and time.monotonic() < deadline:
            self._poll(0.01)

    def _poll(self, timeout_s: float) -> None:
        try:
            self.client.poll(timeout_s)
        except (KafkaException, SystemError) as error:
            cause = error.__cause__ if isinstance(error, SystemError) else error
            is_named = isinstance(cause, KafkaException)
            self.fatal_error = (
                cause.args[0] if cause and is_named else KafkaError(KafkaError._FATAL)
            )
            self.retired.set()  # After a fatal error, a producer sends nothing more.


class _Delivery:
    """Collects the delivery reports of one attempt to send some records."""

    def __init__(self, count: int) -> None:
        self._count, self._reported = count, itertools.count(1)
        self.done = threading.Event()
        self.failed: dict[_Record, KafkaError] = {}

    def report(self, error: KafkaError | None, message: Message) -> None:
        if error:
            self.fail((message.value() or b"", message.key()), error)
        elif next(self._reported) == self._count:
            self.done.set()

    def fail(self, record: _Record, error: KafkaError) -> None:
        self.failed[record] = error
        if next(self._reported) == self._count:
            self.done.set()


class _Batch:
    """Values and keys in parallel lists. A stored tuple for each would burden the GC."""

    def __init__(
        self, values: list[bytes], keys: Sequence[bytes | None], rows: Sequence[int]
    ) -> None:
        self._values, self._keys = values, keys
        self.rows = rows
        """The index of each record in the call to `append`."""

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[_Record]:
        return zip(self._values, self._keys, strict=True)

    def only(self, wanted: Container[_Record]) -> _Batch:
        kept = [index for index, record in enumerate(self) if record in wanted]
        return _Batch(
            [self._values[index] for index in kept],
            [self._keys[index] for index in kept],
            [self.rows[index] for index in kept],
        )


class Writer:
    """Appends through one shared producer, and replaces it as needed. Any thread may call it."""

    def __init__(self, clients: Clients, lookups: Lookups) -> None:
        self._clients, self._lookups, self._faults = clients, lookups, clients.faults
        self._replacing, self._diagnosing = threading.Lock(), threading.Lock()
        self._overrides: dict[str, int] = {}
        self._producer = _Producer(clients, self._overrides)
        self._diagnoses: dict[str, tuple[float, str]] = {}
        self._is_closed = False
        self.refused: dict[str, float] = {}
        """The topics whose last append was not authorized, and the monotonic time of that."""

    def append(self, topic: str, values: Texts, timeout_s: float, keys: Texts | None) -> None:
        deadline = time.monotonic() + timeout_s
        count = len(values.starts)
        all_keys = texts_to_list(keys) if keys else [None] * count
        unsent = _Batch(texts_to_list(values), all_keys, range(count))
        try:
            while unsent:
                producer = self._producer_for(topic, deadline)
                if not (failed := self._send(producer, topic, unsent, deadline)):
                    break
                unsent = unsent.only(failed)
                self._prepare_retry(producer, topic, failed, deadline)
                if time.monotonic() > deadline:
                    raise self._timed_out(topic)
        except UnavailableError as error:
            raise AppendError(str(error), list(unsent.rows)) from None
        self.refused.pop(topic, None)

    def _producer_for(self, topic: str, deadline: float) -> _Producer:
        # Each refusal costs a new producer, so for a few seconds the last refusal is repeated.
        if time.monotonic() < self.refused.get(topic, -math.inf) + _REFUSED_S:
            raise self._faults.error(topic, not_authorized("Write"))
        if topic not in self._lookups.topic_ids:
            self._lookups.describe(topic, timeout_s=min(deadline - time.monotonic(), TIMEOUT_S))
        with self._replacing:
            if self._is_closed:
                raise UnavailableError("The server is stopping.")
            self._retire_if_outdated(self._producer, topic)
            if self._producer.retired.is_set():
                self._producer = _Producer(self._clients, self._overrides)
            return self._producer

    def _retire_if_outdated(self, producer: _Producer, topic: str) -> None:
        """Retire the producer if the topic was recreated.

        It would ignore the new topic's leaders, since their epochs are below the old ones.
        """
        topic_id = self._lookups.topic_ids[topic]
        if producer.topic_ids.setdefault(topic, topic_id) != topic_id:
            producer.retired.set()

    def _send(
        self, producer: _Producer, topic: str, records: _Batch, deadline: float
    ) -> dict[_Record, KafkaError]:
        """Returns the records that failed. Raises UnavailableError if their fate is unknown."""
        delivery = _Delivery(len(records))
        produce, report = producer.client.produce, delivery.report
        if clock_step_ms():  # librdkafka would date the records by the clock that has stepped.
            produce = partial(produce, timestamp=now_ms())
        for number, (value, key) in enumerate(records, 1):
            if not number % _RECORDS_PER_GIL_YIELD:
                # Yield the GIL. A query takes it several times, and would have to wait each time.
                time.sleep(0)
            while True:
                try:
                    produce(topic, value, key, on_delivery=report)
                except KafkaException as error:
                    delivery.fail((value, key), error.args[0])
                except BufferError:
                    if time.monotonic() > deadline:
                        raise self._timed_out(topic) from None
                    if producer.thread.is_alive():
                        time.sleep(0.005)
                        continue
                    delivery.fail((value, key), KafkaError(KafkaError._PURGE_QUEUE))
                break
        while not delivery.done.wait(min(deadline - time.monotonic(), _SLOW_S)):
            if time.monotonic() >= deadline:
                raise self._timed_out(topic)
            if not producer.thread.is_alive():  # Some records were queued after the purge.
                return dict.fromkeys(records, KafkaError(KafkaError._PURGE_QUEUE))
            self._diagnose(producer, topic, deadline)
        return delivery.failed

    def _diagnose(self, producer: _Producer, topic: str, deadline: float) -> None:
        """Find out why an append is slow. One thread does that for all that are waiting."""
        diagnosed_at, _ = self._diagnoses.get(topic, (0, ""))
        if time.monotonic() < diagnosed_at + _SLOW_S or not self._diagnosing.acquire(False):
            return
        try:
            timeout_s = min(deadline - time.monotonic(), _SLOW_S)
            description = self._lookups.describe(topic, timeout_s=timeout_s)
            self._retire_if_outdated(producer, topic)
            cause = too_few_in_sync(self._lookups, topic, description, timeout_s)
            leaders = (each.leader for each in description.partitions.values())
            cause = cause or max(map(self._faults.about, leaders))
        except MissingTopicError:
            # Otherwise the records would stay queued, and reach a new topic beside their repeats.
            producer.retired.set()
            producer.thread.join()
            raise
        except UnavailableError:
            cause = self._faults.about()
        finally:
            self._diagnosing.release()
        self._diagnoses[topic] = time.monotonic(), cause

    def _timed_out(self, topic: str) -> UnavailableError:
        diagnosed_at, cause = self._diagnoses.get(topic, (0, ""))
        if time.monotonic() > diagnosed_at + TIMEOUT_S:
            cause = self._faults.about()
        late = "The records were not acknowledged in time."
        return self._faults.error(topic, late, self._faults.throttling() or cause)

    def _prepare_retry(
        self, producer: _Producer, topic: str, failed: Mapping[_Record, KafkaError], deadline: float
    ) -> None:
        """Raise UnavailableError, with the cause, unless sending the records again can help."""
        errors = {error.code(): error for error in failed.values() if error.code() not in _PURGED}
        if KafkaError._FATAL in errors:
            producer.thread.join(_SLOW_S)  # That thread is about to learn which error it was.
        if producer.fatal_error:
            errors = {producer.fatal_error.code(): producer.fatal_error}
        if errors.keys() & set(_REFUSED):
            self.refused[topic] = time.monotonic()
            producer.retired.set()  # It would remember the refusal after the right was granted.
            raise self._faults.error(topic, not_authorized("Write"))
        if producer.fatal_error and time.monotonic() < deadline - _SLOW_S:
            # One cause is a truncated log, which has forgotten this producer's sequence numbers.
            logger.warning("Replacing the Kafka producer: %s", producer.fatal_error.str())
            return time.sleep(_PAUSE_S)
        if errors.keys() & set(_TOO_LARGE):
            sizes = [
                len(v) + len(k or b"") for (v, k), e in failed.items() if e.code() in _TOO_LARGE
            ]
            return self._shrink_batches(producer, topic, sizes)
        if KafkaError._MSG_TIMED_OUT in errors:
            raise self._timed_out(topic)
        for error in errors.values():
            if error.code() in (KafkaError._UNKNOWN_TOPIC, KafkaError._UNKNOWN_PARTITION):
                producer.retired.set()
            raise self._faults.error(topic, f"It refuses {len(failed):,} records: {error.str()}.")
        return None

    def _shrink_batches(self, producer: _Producer, topic: str, sizes: Sequence[int]) -> None:
        """Halve the batch size after a "too large" error, or raise if one record is too large.

        A topic limits the size of a whole batch, so a record is at fault only if it was sent alone.
        """
        with self._replacing:
            if producer is not self._producer:
                return
            batch_bytes = min(self._overrides.get("batch.size", _DEFAULT_BATCH_BYTES), sum(sizes))
            if len(sizes) == 1 or batch_bytes <= min(sizes):
                raise self._faults.error(
                    topic,
                    f"It refuses a record of {max(sizes):,} bytes as too large. "
                    "Raise the topic's max.message.bytes.",
                )
            self._overrides = {"batch.size": batch_bytes // 2}
            producer.retired.set()

    def close(self) -> None:
        with self._replacing:
            self._is_closed, self._producer.grace_s = True, 0
            self._producer.retired.set()
        self._producer.thread.join()

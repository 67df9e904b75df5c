"""Reading every partition of a Kafka topic, by assignment and without a consumer group."""

import time
from array import array
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np
from confluent_kafka import KafkaError, Message, TopicPartition

from recservice.graphs.realtime.segment import Positions
from recservice.kernels.texts import texts_from_bounds
from recservice.log.base import Bookmark, Gap, Log, Records, no_records
from recservice.log.kafka.diagnosis import Diagnosis, not_authorized
from recservice.log.resuming import lost_since

_RETRY_S = 2
# A batch this small stays in the CPU cache, and is freed before the garbage collector runs.
_MESSAGES_AT_ONCE = 256
_partition_of: Any = Message.partition
_offset_of: Any = Message.offset
_OUT_OF_RANGE = (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION)


class KafkaReader:
    """The `Reader` of a Kafka topic. Only one thread may use it."""

    def __init__(
        self,
        log: Log,
        new_consumer: Callable[[], Any],
        faults: Diagnosis,
        topic: str,
        start: Bookmark,
        until: Positions | None,
    ) -> None:
        self._log, self._new_consumer, self._faults = log, new_consumer, faults
        self._topic, self._until = topic, until
        self._topic_id, self.positions, self.epochs = start
        self.reached_end = False
        self._ended: set[int] = set()
        self._errors: dict[int, KafkaError] = {}
        """The last error of each partition, kept until that partition delivers again."""
        self._connect()

    def _connect(self) -> None:
        self._consumer, self._connected_at = self._new_consumer(), time.monotonic()
        self._is_out_of_range = False
        # Given the epoch, librdkafka reports a truncation rather than read past it.
        self._places = [
            TopicPartition(self._topic, number, offset, leader_epoch=self.epochs.get(number, -1))
            for number, offset in self.positions.items()
        ]
        self._consumer.assign(self._places)

    def _reconnect(self) -> None:
        old = self._consumer
        self._connect()
        old.close()

    @property
    def fault(self) -> str:
        for error in list(self._errors.values()):
            is_refusal = error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED
            cause = not_authorized("Read") if is_refusal else f"It cannot be read: {error.str()}."
            return str(self._faults.error(self._topic, cause))
        return ""

    def read(self, limit: int, timeout_s: float) -> Records:
        if self._is_out_of_range:
            return no_records(self._resume(timeout_s))
        if self._errors and time.monotonic() > self._connected_at + _RETRY_S:
            self._reconnect()  # A consumer reports an error only once, and never that it has ended.
        columns, notices = self._consume(limit, timeout_s)
        self._note_positions()
        for notice in notices:
            self._handle_notice(notice)
        if not len(columns):
            self.reached_end = self._ended >= self.positions.keys()
        if (until := self._until) is not None:
            self._pause_at(until)
        return columns.as_records()

    def _consume(self, limit: int, timeout_s: float) -> tuple[_Columns, list[Any]]:
        """The records that have arrived, and the errors and other notices among them."""
        columns, notices = _Columns(), list[Any]()
        # `consume` waits for a full batch, so wait only for the first record.
        messages = self._consumer.consume(1, timeout_s)
        taken = 0
        while messages:
            taken += len(messages)
            if any(map(Message.error, messages)):
                notices += filter(Message.error, messages)
                messages = [message for message in messages if message.error() is None]
            if (until := self._until) is not None:
                messages = [each for each in messages if each.offset() < until[each.partition()]]
            columns.add(messages)
            room = min(limit - taken, _MESSAGES_AT_ONCE)
            messages = self._consumer.consume(room, 0) if room else []
        return columns, notices

    def _note_positions(self) -> None:
        """Take the consumer's positions, which also pass the transaction markers that it hides."""
        for place in self._consumer.position(self._places):
            self._advance(place.partition, place.offset)
            epoch = place.leader_epoch or 0
            if epoch > self.epochs.get(place.partition, epoch):
                self.epochs = self.epochs | {place.partition: epoch}

    def _advance(self, partition: int, offset: int) -> None:
        if offset > self.positions[partition]:
            self.positions = self.positions | {partition: offset}  # Callers keep the old dict.
            self._errors.pop(partition, None)

    def _pause_at(self, until: Positions) -> None:
        past = {p: until[p] for p, offset in self.positions.items() if offset > until[p]}
        self._consumer.pause([TopicPartition(self._topic, partition) for partition in past])
        self.positions = self.positions | past

    def _handle_notice(self, notice: Any) -> None:
        """Handle a message that is no record: the end of a partition, or an error."""
        error, partition = notice.error(), notice.partition()
        if error.code() == KafkaError._PARTITION_EOF:
            self._advance(partition, notice.offset())
            self._ended.add(partition)
            self._errors.pop(partition, None)
        elif error.code() in _OUT_OF_RANGE:
            self._is_out_of_range = True
        elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:  # The group is never used.
            affected = [partition] if partition in self.positions else self.positions
            self._errors |= dict.fromkeys(affected, error)

    def _resume(self, timeout_s: float) -> list[Gap]:
        """Resume at the oldest record left, or where the log was truncated. Returns the gaps."""
        end, starts = self._log.end(self._topic), self._log.starts(self._topic)
        if end.topic_id != self._topic_id:
            time.sleep(timeout_s)  # The topic was recreated. The caller has to start over.
            return []
        here = Bookmark(self._topic_id, self.positions, self.epochs)
        gaps = lost_since(self._log, self._topic, here, end) + [
            Gap(number, offset, starts[number])
            for number, offset in sorted(self.positions.items())
            if offset < starts.get(number, 0)
        ]
        self.positions = self.positions | {gap.partition: gap.resumed_offset for gap in gaps}
        self.epochs = {p: epoch for p, epoch in end.epochs.items() if p in self.positions}
        self._reconnect()
        return gaps

    def close(self) -> None:
        self._consumer.close()


class _Columns:
    """Messages packed into columns as they arrive, so that no Python object is kept for each.

    The values lie end to end in one buffer. Four int64 arrays hold each message's size, timestamp,
    partition and offset: 32 bytes a message. Only the reader's thread writes them.
    """

    def __init__(self) -> None:
        self._data = bytearray()
        self._sizes, self._timestamps = array("q", [0]), array("q")
        self._partitions, self._offsets = array("q"), array("q")

    def __len__(self) -> int:
        return len(self._offsets)

    def add(self, messages: list[Any]) -> None:
        """Append the messages. Using `map` means that no Python bytecode runs for each."""
        values: list[Any] = list(map(Message.value, messages))
        if not all(values):
            values = [value or b"" for value in values]  # A tombstone's value is None.
        self._data += b"".join(values)
        self._sizes.fromlist(list(map(len, values)))
        self._timestamps.fromlist(list(map(itemgetter(1), map(Message.timestamp, messages))))
        self._partitions.fromlist(list(map(_partition_of, messages)))
        self._offsets.fromlist(list(map(_offset_of, messages)))

    def as_records(self) -> Records:
        partitions, offsets = self._partitions, self._offsets
        return Records(
            texts_from_bounds(
                np.frombuffer(self._data, np.uint8), np.cumsum(self._sizes, dtype=np.int64)
            ),
            np.array(self._timestamps, np.int64),
            lambda index: (partitions[index], offsets[index]),
        )

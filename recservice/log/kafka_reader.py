"""Reading every partition of a Kafka topic, by assignment and without a consumer group."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from recservice.errors import UnavailableError
from recservice.log.base import Gap, Log, Records, no_records
from recservice.realtime.segment import Positions
from recservice.storage.texts import texts_from_list


class KafkaReader:
    def __init__(
        self,
        log: Log,
        consumer: Consumer,
        topic: str,
        positions: Positions,
        until: Positions | None,
    ) -> None:
        self._log, self._consumer, self._topic, self._until = log, consumer, topic, until
        self._out_of_range: set[int] = set()
        self._ended: set[int] = set()
        self._fault: KafkaError | None = None
        self.positions: Positions = {}
        self.reached_end = False
        self._assign(positions)

    def _assign(self, positions: Positions) -> None:
        places = [TopicPartition(self._topic, *place) for place in positions.items()]
        self._consumer.incremental_assign(places)
        self.positions = self.positions | positions

    def follow(self, partitions: Iterable[int]) -> None:
        new = {number: 0 for number in partitions if number not in self.positions}
        if new and self._until is None:
            self._assign(new)

    def read(self, limit: int, timeout_s: float) -> Records:
        if self._out_of_range:
            return no_records(self._resume())
        if self._fault:
            fault, self._fault = self._fault, None
            raise UnavailableError(f"Kafka cannot deliver {self._topic}: {fault.str()}.")
        # `consume` waits for a full batch, so wait only for the first record.
        messages: list[Any] = self._consumer.consume(1, timeout_s)
        if messages and limit > 1:
            messages += self._consumer.consume(limit - 1, 0)
        records = [message for message in messages if message.error() is None]
        places = {message.partition(): message.offset() + 1 for message in records}
        self.positions = self.positions | places
        if len(records) < len(messages):
            for notice in filter(Message.error, messages):
                self._heed(notice)
        if not records:
            self.reached_end = self._ended >= self.positions.keys()
        if (until := self._until) is not None:
            records = [record for record in records if record.offset() < until[record.partition()]]
            self._halt_at(until)
        return Records(
            texts_from_list([record.value() or b"" for record in records]),
            np.array([record.timestamp()[1] for record in records], np.int64),
            lambda record: (records[record].partition(), records[record].offset()),
        )

    def _halt_at(self, until: Positions) -> None:
        past = {p: until[p] for p, offset in self.positions.items() if offset > until[p]}
        self._consumer.pause([TopicPartition(self._topic, partition) for partition in past])
        self.positions = self.positions | past

    def _heed(self, notice: Any) -> None:
        error, partition = notice.error(), notice.partition()
        if error.code() == KafkaError._PARTITION_EOF:
            # This is past transaction markers, which take offsets but are never delivered.
            self.positions[partition] = max(self.positions[partition], notice.offset())
            self._ended.add(partition)
        elif error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION):
            self._out_of_range.add(partition)
        else:
            self._fault = error

    def _resume(self) -> list[Gap]:
        """Go on from the oldest record there is: repeats are harmless, and omissions are not."""
        starts = self._log.starts(self._topic)
        gaps = [Gap(p, self.positions[p], starts.get(p, 0)) for p in sorted(self._out_of_range)]
        self._consumer.incremental_unassign(
            [TopicPartition(self._topic, g.partition) for g in gaps]
        )
        self._assign({gap.partition: gap.resumed_offset for gap in gaps})
        self._out_of_range.clear()
        return gaps

    def close(self) -> None:
        self._consumer.close()

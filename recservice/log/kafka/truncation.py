"""Finds where a partition was truncated, after a replica that lacked records became its leader.

A position that was reached under leader epoch E is valid as long as E still ends at or after it.
librdkafka asks the leader where E ends (KIP-320) whenever it seeks to a position with an epoch, and
goes to the end of E instead if that is earlier. So the first offset that it then delivers shows
where the partition was truncated.
"""

import time
from contextlib import closing

from confluent_kafka import OFFSET_END, KafkaError, KafkaException, TopicPartition

from recservice.graphs.realtime.segment import Positions
from recservice.log.base import Bookmark
from recservice.log.kafka.clients import Clients
from recservice.log.kafka.diagnosis import not_authorized
from recservice.log.kafka.lookups import TIMEOUT_S

_POLL_S = 0.01
_PROBE = {
    "auto.offset.reset": "earliest",
    "isolation.level": "read_uncommitted",
    "fetch.wait.max.ms": 10,
    "max.partition.fetch.bytes": 1024,
    "queued.min.messages": 100,
}


def surviving_positions(clients: Clients, topic: str, saved: Bookmark) -> Positions:
    """Each saved position, or the truncation's offset if lower. Each position needs an epoch."""
    deadline, found = time.monotonic() + TIMEOUT_S, Positions()
    with closing(clients.consumer(_PROBE)) as consumer:
        consumer.assign([TopicPartition(topic, number, OFFSET_END) for number in saved.positions])
        unsought = [
            TopicPartition(topic, number, offset, leader_epoch=saved.epochs[number])
            for number, offset in saved.positions.items()
        ]
        while len(found) < len(saved.positions):
            if time.monotonic() > deadline:
                reason = "A leader does not tell whether it still has all that was read."
                raise clients.faults.error(topic, reason, clients.faults.about())
            if unsought:
                try:
                    consumer.seek(unsought[-1])
                    unsought.pop()
                except KafkaException:  # The assignment has yet to take effect.
                    time.sleep(_POLL_S)
            elif (message := consumer.poll(_POLL_S)) is not None:
                code, number = message.error() and message.error().code(), message.partition()
                if code == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                    raise clients.faults.error(topic, not_authorized("Read"))
                if code in (None, KafkaError._PARTITION_EOF) and number not in found:
                    found[number] = min(message.offset(), saved.positions[number])
                    consumer.pause([TopicPartition(topic, number)])
    return found

"""Asking Kafka about a topic: its partitions, its offsets and its settings.

A look-up gives a whole and current answer, or it raises UnavailableError. It is tried again for a
few seconds first, which covers a topic that was just created, and most changes of leader.
"""

import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import wait
from typing import Any, NamedTuple

from confluent_kafka import (
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import (  # type: ignore[attr-defined]
    ConfigResource,
    OffsetSpec,
    ResourceType,
)

from recservice.errors import UnavailableError
from recservice.graphs.realtime.segment import Positions
from recservice.log.base import Bookmark, MissingTopicError, NotAuthorizedError
from recservice.log.kafka.clients import Clients
from recservice.log.kafka.diagnosis import not_authorized

TIMEOUT_S = 5
NO_RECORD = -1

_ATTEMPT_S = 2  # After this long a broker may be frozen, and another one may know better.
_RETRY_S = 0.05
_SHORTEST_RETRY_S = 0.25
_METADATA_DELAY_S = 0.5  # A broker may take a moment to hear of a new topic.
_REMEMBER_S = 15


class Partition(NamedTuple):
    leader: str
    """The address of its leader. It is empty while there is none."""
    replicas: int
    in_sync: int


class Description(NamedTuple):
    topic_id: str
    partitions: Mapping[int, Partition]
    allowed: Collection[str]
    """The operations that this client may perform, such as READ, if they were asked for."""


class _NoAnswerError(Exception):
    """One attempt has failed, and the next may work. The message is for the user."""


class Lookups:
    """Asks the brokers through the admin client, with retries. Any thread may call it."""

    def __init__(self, clients: Clients) -> None:
        self._clients, self._faults = clients, clients.faults
        self.admin = clients.admin()
        self.topic_ids: dict[str, str] = {}
        """The id that each topic had when it was last described."""
        self._latest_ends: dict[str, tuple[float, Bookmark]] = {}

    def call(self, method: str, timeout_s: float, request: Any, **options: Any) -> dict[Any, Any]:
        """One call of the admin client, with its futures resolved. It may raise KafkaException."""
        # Hold a reference: if the client were replaced and freed, its futures would never end.
        admin = self.admin
        futures = getattr(admin, method)(request, request_timeout=timeout_s, **options)
        # librdkafka keeps to the timeout by itself. This only keeps a lost reply from hanging us.
        if wait(futures.values(), 2 * timeout_s + 1).not_done:
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
        return {key: future.result() for key, future in futures.items()}

    def cluster(self, topic: str | None = None) -> Any:
        """librdkafka's metadata: the cluster's id, its live brokers, and this topic or all."""

        def ask(timeout_s: float) -> Any:
            found = self.admin.list_topics(topic, timeout=timeout_s)
            if not found.brokers:
                raise _NoAnswerError("No broker is listed as alive.")
            return found

        return self._retrying(topic or "", ask)

    def describe(
        self, topic: str, *, rights: bool = False, timeout_s: float = TIMEOUT_S
    ) -> Description:
        return self._retrying(
            topic, lambda left_s: self._describe(topic, left_s, rights), timeout_s
        )

    def settings(self, topic: str, timeout_s: float = TIMEOUT_S) -> dict[str, str]:
        resource = ConfigResource(ResourceType.TOPIC, topic)

        def ask(left_s: float) -> dict[str, str]:
            [found] = self.call("describe_configs", left_s, [resource]).values()
            values = {key: entry.value for key, entry in found.items()}
            if "cleanup.policy" not in values:
                raise _NoAnswerError("The broker does not tell the topic's cleanup.policy.")
            return values

        return self._retrying(topic, ask, timeout_s, needs="DescribeConfigs")

    def starts(self, topic: str) -> Positions:
        return self._ask_for_offsets(topic, OffsetSpec.earliest()).positions

    def end(self, topic: str) -> Bookmark:
        """The offsets after all durable records, including those behind an open transaction."""

        def ask(left_s: float) -> Bookmark:
            end = self._offsets(topic, OffsetSpec.latest(), left_s)
            self._refuse_outdated(topic, end)
            self._latest_ends[topic] = time.monotonic(), end
            return end

        return self._retrying(topic, ask)

    def last_stable_offsets(self, topic: str) -> Positions:
        isolation = IsolationLevel.READ_COMMITTED
        return self._ask_for_offsets(topic, OffsetSpec.latest(), isolation=isolation).positions

    def offsets_at(self, topic: str, time_ms: int) -> Positions:
        """Each partition's first offset at or after the time, or NO_RECORD if it has none."""
        spec = OffsetSpec.for_timestamp(max(time_ms, 0))
        return self._ask_for_offsets(topic, spec, lowest=NO_RECORD).positions

    def _ask_for_offsets(self, topic: str, spec: Any, **options: Any) -> Bookmark:
        def ask(left_s: float) -> Bookmark:
            found = self._offsets(topic, spec, left_s, **options)
            # These epochs are not those of the current leaders, so they are not compared.
            self._refuse_outdated(topic, found._replace(epochs={}))
            return found

        return self._retrying(topic, ask)

    def _describe(self, topic: str, timeout_s: float, rights: bool = False) -> Description:
        wanted = TopicCollection([topic])
        found = self.call(
            "describe_topics", timeout_s, wanted, include_authorized_operations=rights
        )[topic]
        # Brokers before Kafka 2.8 give topics no id.
        topic_id = str(found.topic_id) if found.topic_id.get_most_significant_bits() else ""
        if self.topic_ids.get(topic, topic_id) != topic_id:
            # A client ignores the new topic's leaders, since their epochs are below the old ones.
            self.admin = self._clients.admin()
        self.topic_ids[topic] = topic_id
        if not found.partitions:
            raise _NoAnswerError("It has no partitions yet.")
        partitions = {
            each.id: Partition(_address(each.leader), len(each.replicas), len(each.isr))
            for each in found.partitions
        }
        return Description(
            topic_id, partitions, {op.name for op in found.authorized_operations or ()}
        )

    def _offsets(
        self,
        topic: str,
        spec: Any,
        timeout_s: float,
        isolation: Any = IsolationLevel.READ_UNCOMMITTED,
        lowest: int = 0,
    ) -> Bookmark:
        topic_id, partitions, _ = self._describe(topic, timeout_s)
        if leaderless := [number for number, each in partitions.items() if not each.leader]:
            raise _NoAnswerError(f"Partition {min(leaderless)} has no leader.")
        wanted = {TopicPartition(topic, number): spec for number in partitions}
        answers = self.call("list_offsets", timeout_s, wanted, isolation_level=isolation)
        found = Bookmark(topic_id, {}, {})
        for place, result in answers.items():
            leader = partitions[place.partition].leader
            # Where the request to one broker fails, librdkafka gives -1001 and no error.
            if result.offset < lowest:
                raise _NoAnswerError(
                    f"The broker at {leader}, which leads partition {place.partition}, does not "
                    f"answer. {self._faults.about(leader)}".strip()
                )
            self._faults.forget(leader)
            found.positions[place.partition] = result.offset
            if result.leader_epoch is not None and result.leader_epoch >= 0:
                found.epochs[place.partition] = result.leader_epoch
        return found

    def _refuse_outdated(self, topic: str, end: Bookmark) -> None:
        """Reject an answer that has fewer partitions or lower epochs than a recent one.

        A broker that was frozen answers for a moment from its old state. Partitions and epochs only
        grow, unless the cluster is restored from a backup. So such an answer is believed only once
        there has been no better one for a while.
        """
        seen_at, latest = self._latest_ends.get(topic, (0, end))
        is_comparable = latest.topic_id == end.topic_id and time.monotonic() < seen_at + _REMEMBER_S
        is_older = len(end.positions) < len(latest.positions) or any(
            end.epochs.get(number, epoch) < epoch for number, epoch in latest.epochs.items()
        )
        if is_comparable and is_older:
            raise _NoAnswerError("A broker answers with outdated partitions or leaders.")

    def _retrying[T](
        self,
        topic: str,
        attempt: Callable[[float], T],
        timeout_s: float = TIMEOUT_S,
        needs: str = "Describe",
    ) -> T:
        started, reason = time.monotonic(), ""
        # A last attempt with next to no time would only hide the cause behind a timeout.
        while (left_s := started + timeout_s - time.monotonic()) > _SHORTEST_RETRY_S * bool(reason):
            try:
                self.admin.poll(0)  # This runs the callbacks that report connection errors.
                if reason:
                    self._refresh_leaders(topic, min(left_s, _ATTEMPT_S))
                return attempt(min(left_s, _ATTEMPT_S))
            except _NoAnswerError as error:
                reason = str(error)
            except KafkaException as error:
                self.admin.poll(0)
                reason = self._explain_or_raise(
                    topic, error.args[0], time.monotonic() - started, needs
                )
            time.sleep(_RETRY_S)
        raise self._faults.error(topic, reason or "No time was left to ask.")

    def _refresh_leaders(self, topic: str, timeout_s: float) -> None:
        """Refresh the metadata, or the client would go on asking the leaders that it has cached."""
        if topic:
            self.admin.list_topics(topic, timeout=timeout_s)

    def _explain_or_raise(self, topic: str, error: KafkaError, waited_s: float, needs: str) -> str:
        """Raise if another attempt cannot help. Otherwise, say what went wrong."""
        if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise NotAuthorizedError(
                str(self._faults.error(topic, not_authorized(needs)))
            ) from None
        if error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART and waited_s >= _METADATA_DELAY_S * (
            topic in self.topic_ids
        ):
            missing: UnavailableError = self._faults.error(topic, "There is no such topic.")
            raise MissingTopicError(str(missing)) from None
        is_local = error.code() < 0  # Positive codes are a broker's answer.
        return f"{error.str()}. {self._faults.about() * is_local}".strip()


def _address(broker: Any) -> str:
    return f"{broker.host}:{broker.port}" if broker and broker.host else ""

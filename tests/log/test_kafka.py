"""The log on a real broker, beyond what it shares with the embedded one."""

import time
from collections import Counter
from concurrent.futures import Future
from contextlib import closing
from types import SimpleNamespace

import pytest
import trustme
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient

from recservice.errors import InvalidInputError, UnavailableError
from recservice.kernels.texts import texts_from_list
from recservice.log.base import AppendError, Bookmark, Gap, MissingTopicError
from recservice.log.kafka import KafkaLog
from recservice.log.kafka.clients import Clients
from tests.support import create_topic, numbered_records, read_to_end, transactional
from tools.processes import free_port


def test_records_lost_to_retention_are_reported_as_a_gap(kafka, topic):
    with closing(KafkaLog(kafka, {}, 1)) as log:
        log.open_topic(topic)
        log.append(topic, numbered_records(0, 50), 30)
        admin = AdminClient({"bootstrap.servers": kafka})
        [deleted] = admin.delete_records([TopicPartition(topic, 0, 20)]).values()
        deleted.result()
        values, gaps = read_to_end(log, topic, {})
    assert (list(map(int, values)), gaps) == (list(range(20, 50)), [Gap(0, 0, 20)])


def test_a_position_past_the_end_is_a_gap_and_skips_nothing(kafka, topic):
    with closing(KafkaLog(kafka, {}, 1)) as log:
        log.open_topic(topic)
        log.append(topic, numbered_records(0, 50), 30)
        values, gaps = read_to_end(log, topic, {0: 1000})
    assert (sorted(map(int, values)), gaps) == (list(range(50)), [Gap(0, 1000, 0)])


def test_a_topic_can_be_used_as_soon_as_it_is_opened(kafka, topic):
    with closing(KafkaLog(kafka, {}, 8)) as log:
        with pytest.raises(MissingTopicError):
            log.ends(topic)
        for number in range(10):
            log.open_topic(f"{topic}.{number}")
            assert log.ends(f"{topic}.{number}") == dict.fromkeys(range(8), 0)


class FailingAdmin:
    """Answers as librdkafka does when the request to one partition's broker has failed."""

    def __init__(self, admin, failures):
        self._admin, self.failures = admin, failures

    def __getattr__(self, name):
        return getattr(self._admin, name)

    def list_offsets(self, wanted, **options):
        answers = dict(self._admin.list_offsets(wanted, **options))  # The client fills its own.
        if self.failures:
            self.failures -= 1
            answers[next(iter(answers))] = failed = Future()
            failed.set_result(SimpleNamespace(offset=-1001, leader_epoch=None))
        return answers


def test_a_look_up_that_fails_for_one_partition_is_tried_again(kafka, topic):
    with closing(KafkaLog(kafka, {}, 2)) as log:
        log.open_topic(topic)
        log.append(topic, numbered_records(0, 50), 30, keys=numbered_records(0, 50))
        admin = log.lookups.admin = FailingAdmin(log.lookups.admin, 0)
        for look_up in (log.starts, log.ends, log.readable_ends, lambda t: log.positions_at(t, 1)):
            right, admin.failures = look_up(topic), 3
            assert look_up(topic) == right
        admin.failures = 10**6
        with pytest.raises(UnavailableError, match=r"which leads partition \d, does not answer"):
            log.ends(topic)


def test_an_answer_from_a_leader_that_has_been_replaced_is_not_believed(kafka, topic):
    with closing(KafkaLog(kafka, {}, 1)) as log:
        log.open_topic(topic)
        topic_id = log.end(topic).topic_id
        log.lookups._latest_ends[topic] = time.monotonic(), Bookmark(topic_id, {0: 7}, {0: 1})
        with pytest.raises(UnavailableError, match="outdated partitions or leaders"):
            log.end(topic)


def test_a_certificate_that_is_away_for_a_moment_is_an_outage_and_no_wrong_setting(tmp_path):
    authority = tmp_path / "ca.pem"
    trustme.CA().cert_pem.write_to_path(authority)
    settings = {"security.protocol": "SSL", "ssl.ca.location": str(authority)}
    clients = Clients(f"127.0.0.1:{free_port()}", settings, None)
    clients.consumer({}).close()
    authority.unlink()
    with pytest.raises(UnavailableError, match="A new client cannot start"):
        clients.consumer({})


def test_an_open_transaction_holds_back_the_readable_end(kafka, topic):
    with closing(KafkaLog(kafka, {}, 1)) as log:
        log.open_topic(topic)
        log.append(topic, numbered_records(0, 3), 30)
        producer = transactional(kafka)
        producer.begin_transaction()
        producer.produce(topic, b"open")
        producer.flush(30)
        assert (log.ends(topic), log.readable_ends(topic)) == ({0: 4}, {0: 3})
        assert log.positions_at(topic, 2**45) == {0: 3}
        assert "a transaction open on partition 0" in log.why_stalled(topic, {0: 3})
        assert "transaction" not in log.why_stalled(topic, {0: 1})
        producer.abort_transaction(30)


def test_a_topic_that_takes_small_batches_gets_each_record_once(kafka, topic):
    create_topic(kafka, topic, 2, {"max.message.bytes": "65536"})
    values = [b"%1000d" % number for number in range(3000)]
    with closing(KafkaLog(kafka, {"linger.ms": 100}, 1)) as log:
        log.append(topic, texts_from_list(values), 60)
        assert Counter(read_to_end(log, topic, {})[0]) == Counter(values)


@pytest.mark.parametrize("size", [100_000, 2_000_000], ids=["by the topic", "by the client"])
def test_a_refused_record_is_named_and_the_others_are_appended(kafka, topic, size):
    create_topic(kafka, topic, 1, {"max.message.bytes": "65536"})
    values = [b"0", b"1", b"x" * size, b"3", b"y" * size]
    with closing(KafkaLog(kafka, {"linger.ms": 100}, 1)) as log:
        with pytest.raises(AppendError, match=f"a record of {size:,} bytes as too large") as raised:
            log.append(topic, texts_from_list(values), 60)
        assert raised.value.unsent_rows == [2, 4]
        assert sorted(read_to_end(log, topic, {})[0]) == [b"0", b"1", b"3"]


def test_a_reader_gets_past_transaction_markers_and_aborted_records(kafka, topic):
    with closing(KafkaLog(kafka, {}, 1)) as log:
        log.open_topic(topic)
        producer = transactional(kafka)
        for value, end in (
            (b"kept", producer.commit_transaction),
            (b"no", producer.abort_transaction),
        ):
            producer.begin_transaction()
            producer.produce(topic, value)
            producer.flush(30)
            end(30)
        assert read_to_end(log, topic, {}) == ([b"kept"], [])


def test_a_full_queue_holds_an_append_back_and_loses_nothing(kafka, topic):
    with closing(KafkaLog(kafka, {"queue.buffering.max.messages": 50}, 2)) as log:
        log.open_topic(topic)
        log.append(topic, numbered_records(0, 1000), 60)
        assert sorted(map(int, read_to_end(log, topic, {})[0])) == list(range(1000))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sasl.pasword": "x"}, 'No such configuration property: "sasl.pasword"'),
        ({"auto.offset.reset": "latest"}, "must set auto.offset.reset itself"),
        ({"oauth_cb": "tokens:get"}, "Name the function in kafka_token_provider"),
        ({"ssl.ca.location": "/no/ca.pem"}, "no file /no/ca.pem, which ssl.ca.location names"),
        (
            {"security.protocol": "SASL_SSL", "sasl.mechanism": "OAUTHBEARER"},
            "OAUTHBEARER needs a source of tokens",
        ),
    ],
)
def test_wrong_settings_are_refused_by_name(kafka, settings, message):
    with pytest.raises(InvalidInputError, match=message):
        KafkaLog(kafka, settings, 1)

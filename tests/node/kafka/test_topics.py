"""A server on topics that have transactions, holes and wrong clocks, or that come and go."""

import json
import time
from contextlib import closing

import pytest
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource

from recservice import Event, Follow, InvalidInputError
from recservice.graphs.realtime.graph import Retention
from recservice.log.kafka import KafkaLog
from recservice.log.window import window_start
from recservice.times import now_ms
from tests.node.kafka.support import LIVE, config_for, gaps, items, notified, problem, publish
from tests.support import (
    create_topic,
    delete_topic,
    eventually,
    produce,
    run,
    serialized,
    transactional,
)

MAPPING = '[graphs.engagements.mapping]\nuser = "by"\nitem = "on"\nonly_if = { kind = "like" }'


def mapped(number, kind="like"):
    return json.dumps({"by": "a", "on": number, "kind": kind})


def produce_apart(kafka, topic, values):
    """Each gets a timestamp of its own, so that a window can begin at any of them."""
    start_ms = now_ms() - 60_000
    producer = transactional(kafka)
    for number, value in enumerate(values):
        producer.begin_transaction()
        producer.produce(topic, value, timestamp=start_ms + number)
        producer.commit_transaction(30)


def test_a_new_server_gets_its_whole_window_where_each_record_is_a_transaction(serve, kafka, topic):
    create_topic(kafka, f"{topic}.engagements")
    produce_apart(kafka, f"{topic}.engagements", [serialized("a", str(n)) for n in range(90)])
    _, client = serve("--kafka", kafka, config=config_for(topic, graph="max_events = 30"))
    assert items(client)[-30:] == list(range(60, 90))


def test_a_new_server_gets_its_whole_window_where_most_records_give_no_event(serve, kafka, topic):
    create_topic(kafka, f"{topic}.engagements")
    start_ms = now_ms() - 60_000
    for second, values in enumerate(
        [[serialized("a", str(n)) for n in range(m, m + 50)] for m in range(0, 300, 50)]
        + [[b"junk"] * 300] * 3
    ):
        produce(kafka, f"{topic}.engagements", values, timestamp=start_ms + 1000 * second)
    _, client = serve("--kafka", kafka, config=config_for(topic, graph="max_events = 100"))
    assert items(client)[-100:] == list(range(200, 300))


def test_a_record_from_the_future_keeps_no_other_partition_out_of_the_window(kafka, topic):
    create_topic(kafka, topic, 2)
    start_ms = now_ms() - 60_000
    produce(kafka, topic, [b"ahead"], partition=0, timestamp=now_ms() + 59 * 60_000)
    for second, partition in enumerate([0, 0, 0, 1, 1, 1]):
        produce(kafka, topic, [b""] * 50, partition=partition, timestamp=start_ms + 1000 * second)
    with closing(KafkaLog(kafka, {}, 1)) as log:
        assert window_start(log, topic, Retention(100), 0, now_ms()).start == {0: 0, 1: 50}


def test_a_node_joins_although_a_transaction_is_open_on_the_blocks(cluster, kafka, topic):
    create_topic(kafka, f"{topic}.blocks")
    producer = transactional(kafka)
    producer.begin_transaction()
    producer.produce(f"{topic}.blocks", b'{"user": "me", "influencer": "a"}')
    producer.flush(30)
    _, client = cluster(1, config_for(topic, "replicas = 1"), timeout_s=30)
    publish(client, 0, 1, wait=True)
    assert items(client) == [0]
    producer.commit_transaction(30)  # It raises if the transaction has timed out meanwhile.
    client.publish_follows([], context="blocks", wait=True)
    assert items(client) == []


def test_an_open_transaction_holds_up_no_start_and_no_preview(serve, kafka, topic, tmp_path):
    events = f"{topic}.engagements"
    create_topic(kafka, events)
    produce_apart(kafka, events, map(mapped, range(12)))
    producer = transactional(kafka)
    producer.begin_transaction()
    producer.produce(events, mapped(12))
    producer.flush(30)
    _, client = serve("--kafka", kafka, config=config_for(topic, graph=MAPPING))
    assert items(client) == list(range(12))
    shown = run("preview", "--kafka", kafka, "--config", tmp_path / "settings.toml", "--json")
    assert [record["events"][0]["item"] for record in json.loads(shown)] == list(
        map(str, range(2, 12))
    )
    producer.commit_transaction(30)
    client.publish([], wait=True)
    assert items(client) == list(range(13))


@pytest.mark.parametrize("has_own_time", [False, True])
def test_a_record_from_the_future_changes_no_other_score(serve, kafka, topic, has_own_time):
    server, client = serve("--kafka", kafka, config=config_for(topic))
    publish(client, 0, 1, wait=True)
    ahead_ms = now_ms() + 59 * 60_000
    value = serialized("a", "1", time_ms=ahead_ms if has_own_time else None)
    produce(kafka, f"{topic}.engagements", [value], timestamp=ahead_ms, partition=2)
    client.publish([], wait=True)
    assert "partition 2, is dated" in problem(client, "clocks of graph engagements")
    for _ in range(2):
        results = client.recommend("me", half_life="10m").results
        assert {result.item: result.score for result in results} == {"0": 1, "1": 1}
        server.stop()
        server.start()
        client.wait_until_ready()


def test_deleted_topics_are_created_again_with_a_gap(serve, kafka, topic):
    _, client = serve("--kafka", kafka, config=config_for(topic, "topic_partitions = 1"))
    client.add_standing_query(LIVE)
    publish(client, 0, 5, wait=True)
    client.publish_follows([Follow("me", "troll")], context="blocks", wait=True)
    assert notified(client) == list(range(5))
    for name in ("engagements", "blocks", "out.live"):
        delete_topic(kafka, f"{topic}.{name}")
    eventually(lambda: gaps(client.status().graphs[0]) == [(5, 0)])
    client.publish([Event("a", 5), Event("troll", 6)], wait=True)
    assert items(client) == list(range(6))
    assert notified(client) == [5]
    eventually(lambda: gaps(client.status().follows[0]) == [(1, 0)])


def test_a_mapped_topic_that_is_missing_is_named_by_the_check_and_by_status(
    serve, kafka, topic, tmp_path
):
    _, client = serve("--kafka", kafka, config=config_for(topic, graph=MAPPING), ready=False)
    assert "only for a table that has rows" in problem(client, f"{topic}.engagements")
    flags = ["--snapshots", tmp_path / "snapshots", "--config", tmp_path / "settings.toml"]
    check = ["serve", "--check", "--kafka", kafka, "--data", tmp_path / "data", *flags]
    assert f"{topic}.engagements: There is no such topic" in run(*check, status=1)
    create_topic(kafka, f"{topic}.engagements")
    client.wait_until_ready()
    run(*check)


def test_standing_queries_can_be_added_as_fast_as_their_topics_are_made(serve, kafka, topic):
    _, client = serve("--kafka", kafka, config=config_for(topic))
    for number in range(20):
        assert client.add_standing_query(LIVE | {"name": f"q{number}"}).changed


def test_a_refused_candidate_holds_up_its_query_but_repeats_no_other(serve, kafka, topic):
    output, long_item = f"{topic}.out.live", int("9" * 500)
    create_topic(kafka, output, 1, {"max.message.bytes": "600"})
    _, client = serve("--kafka", kafka, config=config_for(topic, "topic_partitions = 1"))
    client.add_standing_query(LIVE)
    client.publish([Event("a", item) for item in (0, 1, 2, long_item, 4, 5, 6)])
    assert "Raise the topic's max.message.bytes" in problem(client, "standing query live")
    time.sleep(1.5)  # It tries again meanwhile.
    roomy = ConfigEntry("max.message.bytes", "9999", incremental_operation=AlterConfigOpType.SET)
    admin = AdminClient({"bootstrap.servers": kafka})
    resource = ConfigResource("topic", output, incremental_configs=[roomy])
    admin.incremental_alter_configs([resource])[resource].result()
    assert notified(client) == [0, 1, 2, 4, 5, 6, long_item]
    assert client.get_standing_query("live").candidates_emitted == 7
    assert not client.status().problems


def test_a_read_only_server_waits_but_writes_nothing(serve, kafka, topic):
    _, client = serve("--kafka", kafka, config=config_for(topic, "read_only = true"))
    for write in (lambda: publish(client, 0, 1), lambda: client.erase(users=["a"])):
        with pytest.raises(InvalidInputError, match="read_only"):
            write()
    produce(kafka, f"{topic}.engagements", [serialized("a", "1")])
    client.publish([], wait=True)
    assert items(client) == [1]

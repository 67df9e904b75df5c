"""A server on three brokers, of which one dies, freezes or loses records."""

from contextlib import closing, contextmanager

import pytest

from recservice import Client, Event, Follow, UnavailableError
from recservice.kernels.texts import texts_from_list
from recservice.log.kafka import KafkaLog
from tests.node.kafka.support import LIVE, config_for, gaps, items, notified, problem, publish
from tests.support import create_topic, delete_topic, eventually, produce, serialized
from tools.servers.kafka import Kafka

# Kafka replaces a silent broker after 3 s instead of 9 s, which only shortens the tests.
QUICK = {"broker.session.timeout.ms": 3000, "broker.heartbeat.interval.ms": 500}
UNCLEAN = {"unclean.leader.election.enable": "true", "min.insync.replicas": "1"}


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    with Kafka(tmp_path_factory.mktemp("brokers"), 3, QUICK) as cluster:
        yield cluster


@pytest.fixture
def brokers(three):
    yield three
    for broker in three.brokers:
        broker.thaw()
        if broker.child.poll() is not None:
            broker.start()
    three.wait_for_brokers(3)
    three.wait_until_in_sync()


def create_on(brokers, topic, replicas, config=None):
    """One partition, whose first replica leads."""
    create_topic(brokers.address, topic, 1, config, replica_assignment=[replicas])


def test_new_topics_get_three_replicas_and_one_with_fewer_is_a_problem(serve, brokers, topic):
    create_on(brokers, f"{topic}.erasures", [0], {"cleanup.policy": "compact"})
    _, client = serve("--kafka", brokers.address, config=config_for(topic))
    client.add_standing_query(LIVE)
    topics = brokers.admin.list_topics(timeout=30).topics
    for name in ("engagements", "follows", "blocks", "out.live"):
        assert {len(each.replicas) for each in topics[f"{topic}.{name}"].partitions.values()} == {3}
    assert "replication factor is only 1" in problem(client, f"topic {topic}.erasures")
    assert len(client.status().problems) == 1


def test_a_start_beside_a_dead_broker_waits_for_the_blocks_that_it_has(serve, brokers, topic):
    create_topic(brokers.address, f"{topic}.blocks", 2, replica_assignment=[[0], [1]])
    server, client = serve("--kafka", brokers.address, config=config_for(topic))
    block = b'{"user": "me", "influencer": "troll"}'
    produce(brokers.address, f"{topic}.blocks", [block], partition=1)
    client.publish([Event("a", 1), Event("troll", 2)], wait=True)
    server.stop()
    brokers.brokers[1].kill()
    server.start()
    assert "artition 1" in problem(client, "reading context blocks")
    with pytest.raises(UnavailableError, match="context blocks"):
        items(client)
    brokers.brokers[1].start()
    status = client.wait_until_ready()
    assert items(client) == [1]
    assert not any(each.gaps for each in (*status.graphs, *status.follows, status.erasures))


def test_a_server_follows_the_leaders_away_from_a_frozen_broker(serve, brokers, topic):
    server, client = serve("--kafka", brokers.address, config=config_for(topic))
    client.add_standing_query(LIVE)
    stream = client.subscribe("live")
    next(stream)
    frozen = brokers.leaders(f"{topic}.engagements")[0]
    brokers.brokers[frozen].freeze()
    # A client that waited for librdkafka's own timeout of a minute would miss this deadline.
    with Client(server.address, timeout_s=45) as patient:
        patient.publish_follows([Follow("me", "troll")], context="blocks", wait=True)
        events = [serialized("a", "0"), serialized("troll", "1")]
        others = ",".join(b.address for n, b in enumerate(brokers.brokers) if n != frozen)
        produce(others, f"{topic}.engagements", events, partition=0)
        publish(patient, 2, 3, wait=True)
    assert items(client) == [0, 2]
    heard = set()
    while len(heard) < 2:
        heard |= {each.item for each in next(stream).candidates}
    assert heard == {"0", "2"}
    eventually(lambda: not client.status().problems)
    assert not client.status().graphs[0].gaps


def test_a_topic_can_be_made_anew_after_a_change_of_leader(serve, brokers, topic):
    events = f"{topic}.engagements"
    create_on(brokers, events, [0, 1, 2])
    _, client = serve("--kafka", brokers.address, config=config_for(topic))
    with closing(KafkaLog(brokers.address, {}, 1)) as like_a_proxy:  # It reads nothing.
        brokers.brokers[0].stop()
        publish(client, 0, 3, wait=True)
        like_a_proxy.append(events, texts_from_list([serialized("a", "3")]), 60)
        client.publish([], wait=True)
        brokers.brokers[0].start()
        brokers.wait_for_brokers(3)
        delete_topic(brokers.address, events)
        eventually(lambda: gaps(client.status().graphs[0]) == [(4, 0)])
        publish(client, 4, 6, wait=True)
        like_a_proxy.append(events, texts_from_list([serialized("a", "6")]), 20)
    client.publish([], wait=True)
    assert items(client) == list(range(7))


def test_too_few_replicas_in_sync_are_named(serve, brokers, topic):
    create_on(brokers, f"{topic}.engagements", [0, 1], {"min.insync.replicas": "2"})
    config = config_for(topic, "topic_replicas = 2")
    server, client = serve("--kafka", brokers.address, config=config)
    brokers.brokers[1].stop()
    cause = "only 1 of 2 replicas in sync, and min.insync.replicas is 2"
    with Client(server.address, timeout_s=4) as hasty, pytest.raises(UnavailableError, match=cause):
        publish(hasty, 0, 1)
    assert cause in problem(client, f"topic {topic}.engagements")
    brokers.brokers[1].start()
    eventually(lambda: not client.status().problems)


@contextmanager
def losing_what_is_written(brokers, *topics):
    """The topics have replicas on brokers 0 and 1. Only 0 gets the records, and then 1 leads."""
    brokers.brokers[1].stop()
    yield
    brokers.brokers[0].stop()
    brokers.brokers[1].start()
    eventually(lambda: all(brokers.leaders(topic) == [1] for topic in topics), 120)
    brokers.brokers[0].start()
    brokers.wait_for_brokers(3)


def test_after_an_unclean_election_everyone_goes_on_from_the_cut(serve, brokers, topic):
    events = f"{topic}.engagements"
    outputs = {data: f"{topic}.{data}.live" for data in ("running", "stopped")}
    for name in (events, outputs["stopped"]):
        create_on(brokers, name, [0, 1], UNCLEAN)
    servers = {}
    for data in outputs:
        config = config_for(topic).replace(".out.", f".{data}.")
        servers[data] = serve("--kafka", brokers.address, config=config, data=data)
    (_, running), (server, stopped) = servers.values()
    publish(running, 0, 40, wait=True)
    for client in (running, stopped):
        client.add_standing_query(LIVE)
    publish(running, 40, 42, wait=True)
    assert notified(stopped) == [40, 41]

    with losing_what_is_written(brokers, events, outputs["stopped"]):
        publish(running, 42, 47, wait=True)
        assert notified(running) == notified(stopped) == list(range(40, 47))
        *_, last = stopped.subscribe("live", stop_at_end=True)
        server.stop()
    publish(running, 47, 55, wait=True)  # The log is now longer than it was.
    server.start()
    stopped.wait_until_ready()

    for client in (running, stopped):
        assert items(client) == list(range(55))
        assert gaps(client.status().graphs[0]) == [(47, 42)]
    assert notified(running) == list(range(40, 55))
    assert notified(stopped) == [40, 41, *range(47, 55)]  # Its candidates were cut as well.
    responses = list(stopped.subscribe("live", cursor=last.next_cursor, stop_at_end=True))
    assert [gap for response in responses for gap in gaps(response)] == [(7, 2)]
    assert sorted(int(c.item) for r in responses for c in r.candidates) == list(range(47, 55))

"""What can be done to Kafka and ZooKeeper. Each fault returns when it is mended.

A broker's failure returns the seconds from when Kafka had replaced it as a leader until every node
was reading every partition again.
"""

import json
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from confluent_kafka import KafkaException, Producer
from confluent_kafka.admin import AdminClient, NewPartitions  # type: ignore[attr-defined]

from recservice.times import now_ms
from recservice.v1.status_pb2 import StatusResponse
from tools.faults.moderation import MEMBERS
from tools.faults.stage import Stage
from tools.faults.traffic import ACCOUNTS_TOPIC, BLOCKS_TOPIC, EVENTS_TOPIC, ITEMS_TOPIC
from tools.faults.world import PULSE
from tools.processes import Process, wait_until


def _fail_leader(
    stage: Stage, harm: Callable[[Process], object], mend: Callable[[Process], object]
) -> float:
    brokers = stage.kafka.brokers
    number = stage.random.choice(
        stage.kafka.leaders(stage.random.choice([EVENTS_TOPIC, BLOCKS_TOPIC]))
    )
    # Each is connected to a sound broker beforehand, so that it does not ask the failed one.
    witnesses = [
        AdminClient({"bootstrap.servers": each.address, "log_level": 0})
        for each in brokers
        if each is not brokers[number]
    ]
    for witness in witnesses:
        witness.list_topics(timeout=30)
    harm(brokers[number])
    wait_until(lambda: any(_has_replaced(witness, number) for witness in witnesses))
    replaced_ms = now_ms()
    stage.wait_until(lambda status: _has_read_until(status, replaced_ms))
    reading_after_s = (now_ms() - replaced_ms) / 1000
    stage.linger(2)
    mend(brokers[number])
    _wait_for_kafka(stage)
    return reading_after_s


def _has_replaced(witness: AdminClient, broker: int) -> bool:
    with suppress(KafkaException):
        topics = witness.list_topics(timeout=0.3).topics.values()
        leaders = {each.leader for topic in topics for each in topic.partitions.values()}
        return bool(leaders) and not leaders & {broker, -1}
    return False


def _has_read_until(status: StatusResponse, time_ms: int) -> bool:
    """A proxy reports each feed as it is on the node where it is least fresh."""
    times = [each.fresh_as_of for each in status.graphs] + [status.erasures.fresh_as_of]
    times += [each.fresh_as_of for each in status.follows]
    return min(each.ToMilliseconds() for each in times) >= time_ms


def _wait_for_kafka(stage: Stage) -> None:
    stage.kafka.wait_for_brokers(len(stage.kafka.brokers))
    stage.kafka.wait_until_in_sync()
    stage.wait_for_health()


def kill_leader(stage: Stage) -> float:
    return _fail_leader(stage, Process.kill, Process.start)


def freeze_leader(stage: Stage) -> float:
    return _fail_leader(stage, Process.freeze, Process.thaw)


def kill_node_and_broker(stage: Stage) -> None:
    """The node goes a moment after the broker, and may start again while the broker is down."""
    node, broker = map(stage.random.choice, (stage.cluster.nodes, stage.kafka.brokers))
    broker.kill()
    stage.linger(stage.timeout_s + 1)
    node.kill()
    for process in stage.random.sample([node, broker], 2):
        stage.linger(stage.timeout_s)
        process.start()
    _wait_for_kafka(stage)


def restart_brokers_in_turn(stage: Stage) -> None:
    for broker in stage.kafka.brokers:
        broker.stop()
        broker.start()
        stage.kafka.wait_for_brokers(len(stage.kafka.brokers))
        stage.kafka.wait_until_in_sync()
    stage.wait_for_health()


def kill_all_brokers(stage: Stage) -> None:
    _kill_and_start(stage, stage.kafka.brokers)
    _wait_for_kafka(stage)


def _kill_and_start(stage: Stage, servers: Sequence[Process]) -> None:
    for server in servers:
        server.kill()
    stage.linger(2 * stage.timeout_s)
    with ThreadPoolExecutor(len(servers)) as pool:  # None of them is up until most are.
        list(pool.map(Process.start, servers))


def abort_transaction(stage: Stage) -> None:
    """If its records were read, they would show an item that is in no deed, and lift the blocks."""
    producer = Producer({"bootstrap.servers": stage.kafka.address, "transactional.id": "aborter"})
    producer.init_transactions(60)
    producer.begin_transaction()
    for partition in range(len(stage.kafka.leaders(EVENTS_TOPIC))):
        event = {"user": PULSE, "item": f"aborted {now_ms()}", "action": "live"}
        producer.produce(EVENTS_TOPIC, json.dumps(event), partition=partition)
    for user in stage.traffic.roamers.deaf[-50:]:
        unblock = {"user": user, "influencer": PULSE, "retract": True}
        producer.produce(BLOCKS_TOPIC, json.dumps(unblock))
    for member in MEMBERS:  # These records would unhide everyone.
        producer.produce(ACCOUNTS_TOPIC, json.dumps({"id": member}))
    producer.flush(60)
    stage.linger(stage.timeout_s)
    producer.abort_transaction(60)


def add_partitions(stage: Stage) -> None:
    """Events go to the new partition at once, as they do from a producer that has just started."""
    for topic in (BLOCKS_TOPIC, ITEMS_TOPIC, "recservice.candidates.live", EVENTS_TOPIC):
        count = len(stage.kafka.leaders(topic)) + 1
        stage.kafka.admin.create_partitions([NewPartitions(topic, count)])[topic].result()
    stage.traffic.write_directly_to(count - 1)
    time.sleep(2)


def _zookeeper_leader(stage: Stage) -> Process:
    servers = stage.zookeeper.servers
    wait_until(lambda: sorted(each.mode() for each in servers)[-2:] == ["follower", "leader"])
    return next(each for each in servers if each.mode() == "leader")


def kill_zookeeper_leader(stage: Stage) -> None:
    _kill_and_start(stage, [_zookeeper_leader(stage)])
    stage.wait_for_health()


def freeze_zookeeper_leader(stage: Stage) -> None:
    leader = _zookeeper_leader(stage)
    leader.freeze()
    time.sleep(stage.timeout_s)
    stage.linger(stage.timeout_s)
    leader.thaw()
    stage.wait_for_health()


def kill_all_zookeepers(stage: Stage) -> None:
    _kill_and_start(stage, stage.zookeeper.servers)
    stage.wait_for_health()

"""Blocks that Kafka has deleted, whether or not a server had read them."""

import time

import httpx
import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient

from recservice import Event, Follow, UnavailableError
from recservice.times import now_ms
from tests.node.kafka.support import config_for, items, problem
from tests.support import build, eventually, produce, run
from tools.processes import free_port


def delete_records(kafka, topic, before):
    admin = AdminClient({"bootstrap.servers": kafka})
    [deleted] = admin.delete_records([TopicPartition(topic, 0, before)]).values()
    deleted.result()


@pytest.mark.parametrize("was_read", [True, False])
def test_a_server_without_its_blocks_refuses_until_a_snapshot_has_them(
    serve, kafka, topic, tmp_path, was_read
):
    config = config_for(topic, "topic_partitions = 1")
    server, client = serve("--kafka", kafka, config=config)
    client.publish([Event("a", 1), Event("troll", 2)], wait=True)
    if was_read:
        client.publish_follows([Follow("me", "troll")], context="blocks", wait=True)
    server.stop()
    if not was_read:
        produce(kafka, f"{topic}.blocks", [b'{"user": "me", "influencer": "troll"}'])
    delete_records(kafka, f"{topic}.blocks", 1)

    flags = ["--kafka", kafka, "--config", "settings.toml", "--listen", "127.0.0.1:0", "--check"]
    assert "--as-of" in run("serve", *flags, cwd=tmp_path, status=1)
    http = f"127.0.0.1:{free_port()}"
    _, client = serve("--kafka", kafka, "--http", http, config=config, ready=False)
    cause = "gives 0 of the 1 that it gave before" if was_read else "may never have read"
    assert cause in problem(client, "missing records of context blocks")
    with pytest.raises(UnavailableError, match=cause):
        client.recommend("me")
    metrics = httpx.get(f"http://{http}/metrics", trust_env=False).text
    assert 'recservice_problem{subject="missing records of context blocks"} 1' in metrics

    build(tmp_path / "snapshots", [("me", "troll")], context="blocks", as_of_ms=now_ms() + 1)
    eventually(lambda: client.status().ready)
    assert items(client) == [1]


def test_a_rollback_that_needs_deleted_blocks_is_refused_and_the_server_goes_on(
    serve, kafka, topic, tmp_path
):
    snapshots, blocks = tmp_path / "snapshots", {"context": "blocks", "excluding": True}
    build(snapshots, [("x", "y")], as_of_ms=0, **blocks)
    config = config_for(topic, "topic_partitions = 1")
    config = config.replace("excluding = true", 'excluding = true\nmax_skew = "1s"')
    _, client = serve("--kafka", kafka, config=config)
    client.publish([Event("a", 1), Event("troll", 2)], wait=True)
    for user in ("me", "someone"):
        client.publish_follows([Follow(user, "troll")], context="blocks", wait=True)
    time.sleep(1.5)
    build(snapshots, [("me", "troll")], as_of_ms=now_ms(), **blocks)
    assert client.wait_until_ready().snapshot.version == 3
    delete_records(kafka, f"{topic}.blocks", 1)

    run("snapshots", "rollback", 2, "--snapshots", snapshots)
    assert "needs records of the context blocks" in problem(client, "version 4: Refused")
    eventually(lambda: "missing records" not in str(client.status().problems))
    client.publish_follows([], context="blocks", wait=True)
    assert (client.status().snapshot.version, items(client)) == (3, [1])

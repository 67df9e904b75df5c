"""Nodes and proxies of release 0.1 and of this release in one cluster.

Each test has its own broker, since release 0.1 refuses settings that name the catalog's topics.
"""

import pytest

from recservice import Client, Event, Follow, ItemRecord, UnavailableError, UpgradeNeededError
from tests.proxy.upgrading import (
    FANS,
    check_all_that_is_new_is_refused,
    check_all_that_is_new_works,
    items_of_fans,
)
from tests.support import create_topic, eventually, produce
from tools.cluster import Cluster

BLOCKS = "[contexts.blocks]\nexcluding = true\n"


@pytest.fixture
def running(tmp_path, snapshots, own_broker, zookeeper):
    with Cluster(tmp_path, snapshots, own_broker.address, zookeeper, BLOCKS, 40) as cluster:
        yield cluster


def client_of(running, server):
    return running.enter_context(Client(server.address))


def problems(client):
    return " ".join(client.status().problems)


def serving(client):
    return {node.address for node in client.status().cluster.nodes if node.partitions}


def test_a_rolling_upgrade_fails_no_query_and_opens_the_new_features_at_its_end(running, old):
    first, second = (running.add_node(program=old) for _ in range(2))
    old_proxy = running.add_proxy(program=old)
    old_client, client = client_of(running, old_proxy), client_of(running, running.add_proxy())
    running.wait_until_settled(old_client)
    old_client.add_standing_query({"name": "live", "trigger": {}})
    old_client.publish([Event("star", "show")], wait=True)

    def upgrade(node):
        assert node.stop() == 0
        assert items_of_fans(old_client) == items_of_fans(client) == {("show",)}
        running.add_node("--data", node.log.with_suffix(""))
        for each in (old_client, client):
            running.wait_until_settled(each)
            assert items_of_fans(each) == {("show",)}

    client.wait_until_ready()
    check_all_that_is_new_is_refused(client, min(first.address, second.address))
    upgrade(first)
    check_all_that_is_new_is_refused(client, second.address)
    upgrade(second)
    with pytest.raises(UpgradeNeededError, match="took 0 of 1 records"):
        old_client.publish_items([ItemRecord("show", hidden=True)])
    assert old_proxy.stop() == 0
    check_all_that_is_new_works(client)

    client.publish_items([ItemRecord("secret", hidden=True)], wait=True)
    client.publish([Event("star", "secret"), Event("star", "encore")], wait=True)
    assert items_of_fans(client) == {("encore", "show")}
    eventually(lambda: not client.get_standing_query("live").lag)
    responses = client.subscribe("live", stop_at_end=True)
    notified = {(each.user, each.item) for response in responses for each in response.candidates}
    assert notified == {(fan, item) for fan in FANS for item in ("show", "encore")}
    assert not problems(client)


def test_a_node_with_both_ways_stays_out_until_the_old_node_has_gone(running, old, tmp_path):
    old_node, client = running.add_node(program=old), client_of(running, running.add_proxy())
    eventually(lambda: client.status().ready)
    client.publish_follows([Follow("star", "fan 0")], context="blocks", wait=True)
    client.publish([Event("star", "show")], wait=True)
    (tmp_path / "both.toml").write_text(BLOCKS + "both_ways = true\n")
    new_node = running.add_node("--config", tmp_path / "both.toml")
    eventually(lambda: f"both_ways, which the node {old_node.address} would" in problems(client))
    eventually(lambda: "Waiting for its settings to agree" in new_node.log.read_text())
    assert serving(client) == {old_node.address}
    assert not client_of(running, old_node).status().problems
    assert items_of_fans(client) == {("show",)}

    assert old_node.stop() == 0
    eventually(lambda: serving(client) == {new_node.address} and client.status().ready)
    assert [fan for fan in FANS if not client.recommend(fan).results] == ["fan 0"]


def test_an_old_node_or_proxy_that_starts_after_the_first_use_serves_nothing(running, old):
    new_node, client = running.add_node(), client_of(running, running.add_proxy())
    eventually(lambda: client.status().ready)
    client.publish_items([ItemRecord("show", hidden=True)], wait=True)
    client.publish([Event("star", "show")], wait=True)
    for server in (running.add_node(program=old), running.add_proxy(program=old)):
        direct = client_of(running, server)
        eventually(lambda: "restrictions has format version 2" in problems(direct))  # noqa: B023
        eventually(lambda: "compile" not in str(direct.status().waiting_for))  # noqa: B023
        assert not direct.status().ready
        for fan in FANS:
            with pytest.raises(UnavailableError):
                direct.recommend(fan)
    assert serving(client) == {new_node.address}
    assert items_of_fans(client) == {()}
    assert client.check_visibility("fan 0", accounts=["star"]).results[0].visible


def test_a_record_on_the_topic_stops_queries_from_going_to_an_old_node(running, old, own_broker):
    old_node, new_node = running.add_node(program=old), running.add_node()
    client = client_of(running, running.add_proxy())
    running.wait_until_settled(client)
    client.publish([Event("star", "show")], wait=True)
    create_topic(own_broker.address, "recservice.catalog.items", config={"retention.ms": "-1"})
    produce(own_broker.address, "recservice.catalog.items", [b'{"id": "show", "hidden": true}'])
    eventually(lambda: f"No query goes to {old_node.address}" in problems(client))
    assert items_of_fans(client_of(running, old_node)) == {("show",)}  # So it must not be asked.
    assert items_of_fans(client) == {()}
    assert not client.check_visibility("fan 0", items=["show"]).results[0].visible

    # It can no longer hand anything over, so only a second signal ends its drain.
    eventually(lambda: old_node.child.terminate() or old_node.child.poll() is not None)
    eventually(lambda: not problems(client))
    eventually(lambda: [len(node.leases) for node in client.status().cluster.nodes] == [4])
    assert serving(client) == {new_node.address}

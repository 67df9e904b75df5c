"""The rules for upgrades, with a member entry for an old node. tests/upgrade has real nodes."""

from contextlib import closing, contextmanager

import pytest

from recservice import Event, ItemRecord, UpgradeNeededError
from recservice.cluster.coordinator import Change, Folder
from recservice.cluster.restrictions import restrictions_in
from recservice.cluster.zookeeper.coordinator import ZooKeeperCoordinator
from recservice.proxy.upgrades import _LAST_OLD_FIELDS, check_is_understood
from recservice.queries.table import QUERIES
from recservice.v1 import service_pb2
from tests.proxy.upgrading import (
    FOLLOWS,
    NEW_REQUESTS,
    OLD_FIELDS,
    check_all_that_is_new_is_refused,
    check_all_that_is_new_works,
    items_of_fans,
)
from tests.support import build, eventually, own_catalog_topics, own_topics, produce
from tools.processes import free_port

BLOCKS = "[contexts.blocks]\nexcluding = true\n"


def messages_in_requests():
    """The descriptors, by name, of the messages of release 0.1 that a request can hold today."""
    [service] = service_pb2.DESCRIPTOR.services_by_name.values()
    found, unvisited = {}, [method.input_type for method in service.methods]
    while unvisited:
        if (message := unvisited.pop()).name in OLD_FIELDS:
            found[message.name] = message
            unvisited += [field.message_type for field in message.fields if field.message_type]
    return found


def test_the_proxy_knows_the_last_field_that_each_request_had():
    assert {name: max(OLD_FIELDS[name]) for name in _LAST_OLD_FIELDS} == _LAST_OLD_FIELDS
    old_queries = {query.request.DESCRIPTOR.name for query in QUERIES.values()} & OLD_FIELDS.keys()
    assert old_queries <= _LAST_OLD_FIELDS.keys()


def test_every_new_field_is_where_the_proxy_looks_for_it():
    """It would miss one in a gap between old numbers, in a nested message, or in another call."""
    messages = messages_in_requests()
    assert messages.keys() == OLD_FIELDS.keys()
    del messages["Query"]  # A new field there is a new request, which is refused as a whole.
    new = [
        (name, field)
        for name, message in messages.items()
        for field in message.fields
        if field.number not in OLD_FIELDS[name]
    ]
    missed = [f.full_name for name, f in new if f.number <= _LAST_OLD_FIELDS.get(name, f.number)]
    assert not missed
    tried = {field.full_name for _, request in NEW_REQUESTS for field, _ in request.ListFields()}
    assert not {field.full_name for _, field in new} - tried, (
        "Add them to NEW_QUERIES or NEW_CALLS."
    )


@pytest.mark.parametrize(("name", "message"), NEW_REQUESTS, ids=[name for name, _ in NEW_REQUESTS])
def test_what_is_new_is_refused_only_while_a_node_is_outdated(name, message):
    check_is_understood(message, [])
    with pytest.raises(UpgradeNeededError, match=f"^{name} .* node a:1 is of release 0.1"):
        check_is_understood(message, ["b:1", "a:1"])


@pytest.fixture
def started(cluster, tmp_path, topic):
    """A cluster of one node, in which `star` has acted on "show". Also returns its settings."""
    build(tmp_path / "snapshots", FOLLOWS, partitions=4)
    config = "replicas = 1\n" + own_topics(topic, ["engagements"]) + own_catalog_topics(topic)
    config += f'{BLOCKS}topic = "{topic}.blocks"\n'
    running, client = cluster(nodes=1, config=config, timeout_s=40)
    client.publish([Event("star", "show")], wait=True)
    return running, client, config


@contextmanager
def old_node(zookeeper, running, client):
    """Announce a node as release 0.1 would. Yields its address, and its view of ZooKeeper.

    It claims every partition, but is draining, so the real node keeps them and answers for it.
    """
    address = f"127.0.0.1:{free_port()}"
    with closing(ZooKeeperCoordinator(zookeeper, running.name, 40)) as coordinator:
        eventually(coordinator.session_epoch)
        entry = coordinator.read(Folder.MEMBERS)[running.nodes[0].address].value
        entry = {key: value for key, value in entry.items() if key != "catalog"}
        assert coordinator.commit(Change(Folder.MEMBERS, address, entry | {"draining": True}, None))
        eventually(lambda: address in addresses(client))
        yield address, coordinator
    eventually(lambda: address not in addresses(client) and address not in problems(client))


def addresses(client):
    return [node.address for node in client.status().cluster.nodes]


def partitions_of(client, node):
    nodes = client.status().cluster.nodes
    return [number for each in nodes if each.address == node.address for number in each.partitions]


def problems(client):
    return " ".join(client.status().problems)


def test_new_fields_and_settings_wait_until_the_last_old_node_has_gone(
    started, zookeeper, tmp_path
):
    running, client, config = started
    (tmp_path / "both.toml").write_text(config + "both_ways = true\n")
    with old_node(zookeeper, running, client) as (address, coordinator):
        check_all_that_is_new_is_refused(client, address)
        eager = running.add_node("--config", tmp_path / "both.toml")
        words = f"uses contexts.blocks.both_ways, which the node {address} would ignore"
        eventually(lambda: words in problems(client))
        eventually(lambda: "Waiting for its settings to agree" in eager.log.read_text())
        assert not partitions_of(client, eager)
        assert restrictions_in(coordinator.read(Folder.CLUSTER)) is None
    eventually(lambda: partitions_of(client, eager))

    # The first node serves on without the setting, and says so. It cannot start without it again.
    first = running.nodes[0]
    eventually(lambda: f"{first.address}, joining the cluster: This data has" in problems(client))
    assert first.stop() == 0
    eventually(lambda: len(partitions_of(client, eager)) == 4)
    check_all_that_is_new_works(client)
    first.log.write_text("")
    first.start()
    eventually(lambda: "Waiting for its settings to agree" in first.log.read_text())
    assert not partitions_of(client, first)


def test_a_record_on_the_topic_takes_an_old_node_out_of_the_routes(
    started, zookeeper, kafka, topic
):
    running, client, _ = started
    with old_node(zookeeper, running, client) as (address, coordinator):
        produce(kafka, f"{topic}.items", [b'{"id": "show", "hidden": true}'])
        eventually(lambda: f"No query goes to {address}" in problems(client))
        assert restrictions_in(coordinator.read(Folder.CLUSTER)) == {"catalog items"}
        assert address not in addresses(client)
        assert items_of_fans(client) == {()}
        # This wait would never end if it included the old node.
        client.publish_items([ItemRecord("show")], wait=True)
        client.publish([], wait=True)
        check_all_that_is_new_works(client)

"""Real nodes and proxies. tests/test_faults.py puts them under load as well."""

import json
import shutil
import signal
import sys
import threading
import time
from collections import Counter

import pytest

from recservice import Client, DeadlineError, Event, Follow, UnavailableError, recommend_query
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.kernels.ids import partition_of
from recservice.v1.status_pb2 import NODE_STATE_BEHIND, NODE_STATE_CUT_OFF, NODE_STATE_SILENT
from tests.s3 import SECRET
from tests.support import build, eventually, flip_bit, own_topics, run

FANS = [f"fan {n}" for n in range(200)]
FOLLOWS = [(fan, "star") for fan in FANS]
LIVE = {"name": "live", "trigger": {"actions": ["live"]}}
LASTING_S = 40  # A busy machine must end no session: that would move leases, and repeat candidates.


@pytest.fixture(autouse=True)
def snapshots(tmp_path):
    build(tmp_path / "snapshots", FOLLOWS)
    return tmp_path / "snapshots"


def topics():
    return own_topics(graphs=["engagements"])


def node_status(client, node):
    return next((n for n in client.status().cluster.nodes if n.address == node.address), None)


def everyone_sees(client, *items):
    return all(
        {result.item for result in client.recommend(fan).results} == set(items) for fan in FANS[:60]
    )


def emitted(client):
    client.publish([], wait=True)
    eventually(lambda: not client.get_standing_query("live").lag)
    responses = client.subscribe("live", stop_at_end=True)
    return Counter((c.user, c.item) for response in responses for c in response.candidates)


def mapped_partitions(node):
    with open(f"/proc/{node.child.pid}/maps") as maps:  # noqa: PTH123
        return sorted({int(line[-11:-6]) for line in maps if line.endswith(".part\n")})


def test_nodes_map_only_their_share_and_hand_it_over_without_a_repeat(cluster):
    running, client = cluster(nodes=0, ready=False, timeout_s=LASTING_S)
    assert "a node of the cluster" in eventually(lambda: client.status().waiting_for[-1])
    first = running.add_node("--zone", "east")
    status = eventually(lambda: (status := client.status()).ready and status)
    assert status.waiting_for == ["more nodes, for 2 fresh replicas of partitions 0-15"]
    assert "is ready, but waiting for more nodes" in run("status", "--server", client.address)
    client.add_standing_query(LIVE)
    run("publish", "-", "--wait", "--server", client.address, input="user,item,action\nstar,0,live")

    for show, zone in enumerate(["east", "west", "west"], 1):
        running.add_node("--zone", zone)
        client.publish([Event("star", show, "live")])
    status = running.wait_until_settled(client)
    for zone in ("east", "west"):
        held = [p for node in status.cluster.nodes if node.zone == zone for p in node.partitions]
        assert sorted(held) == list(range(16))
    own = node_status(client, first).partitions
    assert len(own) == 8
    if sys.platform == "linux":
        eventually(lambda: mapped_partitions(first) == node_status(client, first).partitions)
    own = node_status(client, first).partitions
    stranger = next(fan for fan in FANS if partition_of(fan.encode(), 16) not in own)
    with Client(first.address) as direct, pytest.raises(UnavailableError, match="Ask the proxy"):
        eventually(lambda: direct.recommend(stranger) is None)

    client.publish([Event("star", 4, "live")])
    assert first.stop() == 0
    assert sum(len(node.partitions) for node in client.status().cluster.nodes) >= 32
    assert emitted(client) == {(fan, str(show)): 1 for fan in FANS for show in range(5)}
    assert client.get_standing_query("live").candidates_emitted == 1000
    tried = client.backtest(LIVE, limit=1000)
    assert (tried.candidates, tried.users, len(tried.examples)) == (1000, 200, 1000)
    assert "west  fresh" in run("status", "--server", client.address)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_partition_without_a_replica_fails_by_name_and_alone(cluster, fault):
    running, client = cluster(nodes=2, config="replicas = 1\n" + topics(), timeout_s=LASTING_S)
    client.publish([Event("star", "show")], wait=True)
    victim = running.nodes[0]
    lost = node_status(client, victim).partitions
    victim.child.send_signal(fault)
    homes = {fan: partition_of(fan.encode(), 16) for fan in FANS}
    orphan = next(fan for fan in FANS if homes[fan] in lost)
    with Client(client.address, timeout_s=4) as hasty:
        if fault == signal.SIGSTOP:
            with pytest.raises(DeadlineError):
                hasty.recommend(orphan)
        with pytest.raises(UnavailableError, match=f"answers for partition {homes[orphan]}\\."):
            hasty.recommend(orphan)
        results = hasty.batch(map(recommend_query, FANS))
    assert [(r.error.code, len(r.recommend.results)) for r in results] == [
        (14, 0) if homes[fan] in lost else (0, 1) for fan in FANS
    ]
    status = client.status()
    assert (status.ready, node_status(client, victim).state) == (False, NODE_STATE_SILENT)
    assert "a replica of partitions" in status.waiting_for[0]
    run("publish", "-", "--server", client.address, input="user,item\nstar,more")


def test_a_hung_node_and_an_absent_zookeeper_fail_no_query(cluster):
    running, client = cluster(timeout_s=3)
    client.add_standing_query(LIVE)
    for lines in running.lines.values():
        lines.zookeeper.cut()
    eventually(lambda: len(client.status().problems) == 4)
    client.publish([Event("star", "show", "live")], wait=True)
    running.nodes[0].child.send_signal(signal.SIGSTOP)
    assert everyone_sees(client, "show")
    assert all(r.recommend.results for r in client.batch(map(recommend_query, FANS)))
    assert not any(r.candidates for r in client.subscribe("live", stop_at_end=True))
    running.nodes[0].child.send_signal(signal.SIGCONT)
    with pytest.raises(UnavailableError, match="ZooKeeper"):
        client.list_standing_queries()

    running.lines[running.proxies[0]].zookeeper.mend()
    eventually(lambda: not client.status().cluster.nodes)  # Every session has ended.
    assert everyone_sees(client, "show")
    for node in running.nodes:
        running.lines[node].zookeeper.mend()
        assert everyone_sees(client, "show")
    running.wait_until_settled(client)
    assert emitted(client) == {(fan, "show"): 1 for fan in FANS}


def test_a_node_without_the_log_is_avoided_and_not_waited_for(cluster, own_broker):
    running, client = cluster(nodes=2, kafka=own_broker.address, timeout_s=LASTING_S)
    client.add_standing_query(LIVE)
    victim = running.nodes[0]
    running.lines[victim].kafka.cut()
    client.publish([Event("star", "show", "live")], wait=True)
    assert node_status(client, victim).state == NODE_STATE_CUT_OFF
    assert everyone_sees(client, "show")
    running.nodes[1].child.send_signal(signal.SIGSTOP)  # Slow, but the only one that is fresh.
    threading.Timer(0.4, running.nodes[1].child.send_signal, [signal.SIGCONT]).start()
    assert everyone_sees(client, "show")
    eventually(lambda: len(node_status(client, running.nodes[1]).leases) == 16)
    running.lines[victim].kafka.mend()
    while node_status(client, victim).state in (NODE_STATE_CUT_OFF, NODE_STATE_BEHIND):
        assert everyone_sees(client, "show")
    assert everyone_sees(client, "show")
    assert emitted(client) == {(fan, "show"): 1 for fan in FANS}


def test_the_wait_for_a_block_includes_a_node_without_the_log(cluster, own_broker):
    """That node would answer, and show the blocked account, if the other one failed."""
    config = topics() + "[contexts.blocks]\nexcluding = true\n"
    running, client = cluster(2, config, kafka=own_broker.address, timeout_s=LASTING_S)
    client.publish([Event("star", "show", "live")], wait=True)
    victim, other = running.nodes
    running.lines[victim].kafka.cut()
    eventually(lambda: node_status(client, victim).state == NODE_STATE_CUT_OFF)
    with (
        Client(client.address, timeout_s=2) as hasty,
        pytest.raises(DeadlineError, match=f"have yet to reach {victim.address}"),
    ):
        hasty.publish_follows([Follow("fan 0", "star")], context="blocks", wait=True)
    running.lines[victim].kafka.mend()
    client.publish_follows([], context="blocks", wait=True)
    other.kill()
    assert not client.recommend("fan 0").results
    assert client.recommend("fan 1").results


def test_events_that_leave_the_window_while_no_node_runs_are_a_reported_gap(cluster, tmp_path):
    config = "topic_partitions = 1\n" + topics().replace("[cont", "max_events = 100\n[cont")
    running, client = cluster(nodes=1, config="replicas = 1\n" + config)
    client.add_standing_query(LIVE)
    assert running.stop() == 0
    shutil.rmtree(next(tmp_path.glob("*/node-0")))
    client.publish([Event("star", "gone", "live"), *(Event("x", n) for n in range(300))])
    time.sleep(0.01)
    client.publish([*(Event("x", n) for n in range(100)), Event("star", "kept", "live")])
    running.start()
    running.wait_until_settled(client)
    assert emitted(client) == {(fan, "kept"): 1 for fan in FANS}
    assert [gap.wanted_offset for gap in client.status().graphs[0].gaps] == [0]


def test_snapshots_with_another_count_or_with_damage_are_refused(cluster, snapshots, tmp_path):
    running, client = cluster(nodes=2)
    client.publish([Event("star", "show")], wait=True)
    build(snapshots, FOLLOWS, partitions=4)
    problems = eventually(lambda: (found := client.status().problems)[1:] and found)
    assert "It has 4 partitions, and this cluster has 16" in problems[0]
    assert "--partitions 16" in problems[0]

    shutil.copytree(snapshots, tmp_path / "copy")
    component = build(tmp_path / "copy", FOLLOWS, partitions=16).component
    flip_bit(tmp_path / "copy/components" / component.folder / "00003.part")
    shutil.move(tmp_path / "copy/components" / component.folder, snapshots / "components")
    shutil.move(tmp_path / "copy/versions/00000003.json", snapshots / "versions")
    running.add_node()
    running.wait_until_settled(client)

    def versions():
        return {(3 in n.partitions, n.snapshot) for n in client.status().cluster.nodes}

    eventually(lambda: versions() == {(True, 1), (False, 3)})
    assert everyone_sees(client, "show")
    run("snapshots", "rollback", 1, "--snapshots", snapshots)
    assert {node.snapshot for node in client.wait_until_ready().cluster.nodes} == {4}
    eventually(lambda: versions() == {(True, 4), (False, 4)} and not client.status().problems)


def test_nodes_fetch_only_their_partitions_from_a_bucket(cluster, s3, tmp_path):
    (tmp_path / "follows.csv").write_text("".join(f"{fan},star\n" for fan in FANS))
    command = ["build", tmp_path / "follows.csv", "--no-header", "--out", s3]
    run(*command)
    running, client = cluster(nodes=2, config="replicas = 1\n" + topics(), snapshots=s3)
    client.publish([Event("star", "show")], wait=True)
    assert everyone_sees(client, "show")

    def cached():
        return [set(folder.glob("*.part")) for folder in tmp_path.glob("*/node-*/snapshot-cache")]

    eventually(lambda: list(map(len, cached())) == [8, 8])
    before = cached()
    run(*command, "--undirected")
    client.publish([Event("fan 1", "reply")], wait=True)
    eventually(lambda: client.recommend("star").results)
    eventually(lambda: list(map(len, cached())) == [8, 8] and cached() != before)
    assert not any(SECRET in node.log.read_text() for node in running.nodes)


def test_a_node_serves_its_cached_partitions_while_the_bucket_is_away(
    cluster, s3, s3_line, tmp_path
):
    build(s3, FOLLOWS, partitions=4)
    running, client = cluster(nodes=1, config="replicas = 1\n" + topics(), snapshots=s3_line.url)
    client.publish([Event("star", "show")], wait=True)
    (node,) = running.nodes
    assert node.stop() == 0
    lost = SnapshotStore(s3).manifest(1).components[0].checksums[1]
    flip_bit(*tmp_path.glob(f"*/node-*/snapshot-cache/{lost}.part"))
    s3_line.is_down = True
    node.start()

    def serves(*partitions):
        status = node_status(client, node)
        return status and tuple(status.partitions) == partitions

    eventually(lambda: serves(0, 2, 3))
    eventually(lambda: "cannot serve partition 1 until" in str(client.status().problems))
    fan = next(fan for fan in FANS if partition_of(fan.encode(), 4) == 3)
    assert [result.item for result in client.recommend(fan).results] == ["show"]

    s3_line.is_down = False
    eventually(lambda: serves(0, 1, 2, 3) and not client.status().problems)
    assert everyone_sees(client, "show")


def test_a_node_on_another_topic_stays_out_and_says_why(cluster, tmp_path, topic):
    running, client = cluster(nodes=2)
    (tmp_path / "stray.toml").write_text(own_topics(topic, ["engagements"]))
    stray = running.add_node("--config", tmp_path / "stray.toml")
    eventually(lambda: f"has {topic}." in str(client.status().problems))
    eventually(lambda: "Waiting for its settings to agree" in stray.log.read_text())
    assert not node_status(client, stray).partitions
    eventually(lambda: not client.status().waiting_for)


def test_two_clusters_share_one_zookeeper(cluster, tmp_path):
    build(tmp_path / "other", [("me", "star")], partitions=2)
    _, one = cluster(nodes=1, config="replicas = 1\n" + topics())
    _, other = cluster(nodes=1, config="replicas = 1\n" + topics(), snapshots=tmp_path / "other")
    one.add_standing_query(LIVE)
    assert other.list_standing_queries() == []
    statuses = [json.loads(run("status", "--json", "--server", c.address)) for c in (one, other)]
    assert [[len(n["partitions"]) for n in s["cluster"]["nodes"]] for s in statuses] == [[16], [2]]


def test_the_commands_say_what_a_cluster_needs(monkeypatch):
    assert "needs --kafka" in run("node", status=1)
    assert "needs --zookeeper" in run("proxy", "--kafka", "127.0.0.1:1", status=1)
    monkeypatch.setenv("RECSERVICE_ZOOKEEPER", "127.0.0.1:1")
    assert "Use `recservice node`" in run("serve", status=1)

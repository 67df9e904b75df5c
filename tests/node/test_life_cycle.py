"""Real servers that start, die, and see their snapshot and their broker change."""

import json
import math
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import grpc
import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic
from grpc_health.v1 import health_pb2, health_pb2_grpc

from recservice import Client, DeadlineError, Event, RecServiceError, UnavailableError
from recservice.node import compilation
from recservice.node.node import Node
from recservice.node.service import NodeService
from recservice.node.warm_up import later_jobs
from recservice.settings.schema import Settings
from recservice.times import now_ms
from tests.matrices import clubs
from tests.support import build, eventually, flip_bit, produce, run, serialized
from tools.processes import RECSERVICE

SMALL = '[embedded_log]\ndelete_after = "0s"\n[graphs.engagements]\nmax_events = 1000\n'


@pytest.fixture
def snapshots(tmp_path):
    build(tmp_path / "snapshots", [("me", "a")])
    return tmp_path / "snapshots"


def items(client):
    found = set()
    while True:
        results = client.recommend("me", limit=10_000, exclude=found).results
        found |= {result.item for result in results}
        if len(results) < 10_000:
            return found


def publish(client, start, end, **options):
    client.publish([Event("a", n) for n in range(start, end)], **options)


def numbers(start, end):
    return set(map(str, range(start, end)))


def test_a_server_is_not_ready_until_it_has_a_snapshot(serve, tmp_path):
    (tmp_path / "snapshots").mkdir()
    server, client = serve(ready=False)
    with grpc.insecure_channel(server.address) as channel:
        check = health_pb2_grpc.HealthStub(channel).Check
        assert (
            check(health_pb2.HealthCheckRequest()).status
            == health_pb2.HealthCheckResponse.NOT_SERVING
        )
    with pytest.raises(UnavailableError, match="a snapshot in"):
        client.recommend("me")
    assert "a snapshot in" in run("status", "--server", server.address, status=1)
    build(tmp_path / "snapshots", [("me", "a")])
    assert client.wait_until_ready().snapshot.version == 1
    assert server.stop() == 0


@pytest.mark.skipif(sys.platform != "linux", reason="Only there do threads have process ids")
def test_it_stops_whichever_thread_takes_the_signal(snapshots, serve):
    server, _ = serve()
    threads = [int(each.name) for each in Path(f"/proc/{server.child.pid}/task").iterdir()]
    threads.remove(server.child.pid)
    for thread in threads:
        with suppress(ProcessLookupError):
            os.kill(thread, signal.SIGTERM)
            break
    assert server.child.wait(60) == 0


def test_serving_compiles_nothing_after_the_warm_up(snapshots, tmp_path):
    build(snapshots, [("me", "a"), ("a", "b"), ("me", "c"), ("a", "c"), *clubs(2)])
    run("derive", "who-to-follow", "--snapshots", snapshots)
    run("derive", "communities", "--snapshots", snapshots)
    run("derive", "ranker", "--snapshots", snapshots)
    script = """
import sys
from numba.core.dispatcher import Dispatcher
from recservice import AccountRecord, Client, Event, Follow, ItemRecord, recommend_query
from recservice.server.server import serving
from recservice.settings.schema import Settings

def compiled():
    modules = [m for name, m in list(sys.modules.items()) if name.startswith("recservice")]
    found = (f for m in modules for f in vars(m).values() if isinstance(f, Dispatcher))
    return {(f.__name__, signature) for f in found for signature in f.signatures}

from recservice.node.compilation import warm_up
from recservice.node.warm_up import warm_up_communities
warm_up()
warm_up_communities()
before, graphs = compiled(), {"engagements": {"max_events": 100, "reservoir": 1}}
places = {"snapshots": sys.argv[1], "data": sys.argv[2]}
for _ in range(2):  # The second time from mapped segments.
    contexts = {"blocks": {"excluding": True, "both_ways": True}}
    more = {"contexts": contexts, "catalog": {"max_items": 3}}
    settings = Settings(**places, listen="127.0.0.1:0", graphs=graphs, **more)
    with serving(settings) as server, Client(server.address) as client:
        client.wait_until_ready()
        client.add_standing_query({"name": "q", "trigger": {}, "window": "1h"})
        client.backtest({"name": "q", "trigger": {}})
        client.publish([Event("a", n // 2, "", retract=n % 3 == 0) for n in range(255)], wait=True)
        client.publish([Event("a", "text")], wait=True)
        client.recommend("me", actions=["engage"], half_life="1h", window="1h", exclude=["x"])
        client.social_proof("me", ["1", "x"], max_influencers=1)
        client.batch([recommend_query("me", action_weights={"engage": 2})])
        for n in range(3):
            client.publish_follows([Follow("me", n), Follow("me", "a", retract=n == 1)], wait=True)
        client.erase(users=["b"], items=[3], wait=True)
        client.publish([Event(1, "text", "post")], wait=True)
        cursor = client.recommend("me", limit=1, out_of_network=True, fallback=True).next_cursor
        client.recommend("me", cursor=cursor, fallback=True, influencers=["a"])
        client.backtest({"name": "q", "trigger": {}})
        list(client.subscribe("q", stop_at_end=True))
        for algorithm in ("salsa", "pagerank", "similar-to-followings", "closure", "ranker"):
            client.who_to_follow("me", algorithm=algorithm, exclude=["x"], seed=2**63, limit=1)
        client.who_to_follow("me", source="precomputed")
        for n in range(5):
            client.publish_items([ItemRecord("text", "a", tags=[str(n)]), ItemRecord(n)], wait=True)
            client.publish_accounts([AccountRecord("c", hidden=n == 1)], wait=True)
        client.publish_follows([Follow("x", "me")], context="blocks", wait=True)
        wanted = {"any_tags": ["4"], "max_age": "1h", "max_per_author": 1}
        client.recommend("me", order="newest", seen_graphs=["engagements"], fallback=True, **wanted)
        client.similar_items("text", **wanted)
        client.check_visibility("me", items=["text"], accounts=["a"])
        client.social_proof("me", accounts=["b", "c"])
        client.social_proof("me", accounts=["c"], influencers=["a"])
        client.who_to_follow("me", fallback=True, active_within="1h")
        client.similar_users("me")
        client.recommend("me", algorithm="salsa", seed=2**63, settled_overlap=1, half_life="1h")
        client.recommend("a", algorithm="salsa", reset_probability=1, out_of_network=True)
        client.similar_items(5, user="me", measure="jaccard", limit=1, seed=2**63)
        client.circle_of_trust(None, users=["me", 1], reset_probability=1)
        by = {"algorithm": "communities"}
        assert client.recommend("me", min_influencers=1, **by).results
        client.recommend("nobody", measure="cosine", window="1h", **by)
        client.similar_items("text", **by)
        client.similar_items(None, account="c", **by)
        client.who_to_follow("me", **by)
        client.similar_users(None, account="c", **by)
        client.affinity("me", items=[1, "nothing"])
        client.affinity("me", accounts=["c"])
        client.community_vector(item=1)
        client.describe_community(0)
print(sorted(map(str, compiled() - before)), len(before) > 10)
"""
    printed = subprocess.check_output(
        [sys.executable, "-c", script, snapshots, tmp_path / "data"], text=True
    )
    assert printed == "[] True\n"


def test_every_acknowledged_event_is_back_after_a_kill_in_mid_stream(serve, snapshots):
    server, client = serve(config="[graphs.engagements]\nmax_events = 20000\n")
    acknowledged = [0]

    def keep_publishing():
        with suppress(RecServiceError):
            while acknowledged[0] < 19_000:
                publish(client, acknowledged[0], acknowledged[0] + 50)
                acknowledged[0] += 50

    for enough in (3000, 9000):
        publisher = threading.Thread(target=keep_publishing)
        publisher.start()
        eventually(lambda: acknowledged[0] >= enough)  # noqa: B023
        server.kill()
        publisher.join()
        server.start()
        client.wait_until_ready()
        assert numbers(0, acknowledged[0]) <= items(client) <= numbers(0, acknowledged[0] + 50)


def test_the_log_trims_itself_and_still_mends_a_damaged_segment(serve, snapshots, tmp_path):
    server, client = serve(config=SMALL)
    for start in range(0, 5050, 50):
        publish(client, start, start + 50, wait=True)
    horizon = client.recommend("me").basis.horizon
    with closing(sqlite3.connect(tmp_path / "data" / "log.sqlite")) as log:
        eventually(
            lambda: log.execute("SELECT min(start_offset) FROM batches").fetchall() == [(4000,)]
        )
    assert server.stop() == 0
    flip_bit(sorted(tmp_path.glob("data/graphs/engagements/*.segment"))[3])
    server.start()
    assert not client.wait_until_ready().graphs[0].gaps
    assert items(client) == numbers(4000, 5050)
    assert client.recommend("me").basis.horizon == horizon
    assert "is damaged" in server.log.read_text()


def test_a_graph_with_an_age_limit_empties_by_itself(serve, snapshots):
    _, client = serve(config='[graphs.engagements]\nmax_age = "300ms"\n')
    publish(client, 0, 5, wait=True)
    eventually(lambda: client.recommend("me").basis.HasField("horizon"))
    assert items(client) == set()


def test_answers_never_fail_or_mix_versions_during_swaps(serve, snapshots):
    _, client = serve()
    client.publish(
        [Event(f"v{n}", f"from {n}") for n in range(2, 5)] + [Event("a", "from 1")], wait=True
    )

    def keep_asking():
        version = 1
        while version < 4:
            response = client.recommend("me")
            version = response.basis.snapshot
            assert [result.item for result in response.results] == [f"from {version}"]

    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(keep_asking)
        for version in range(2, 5):
            build(snapshots, [("me", f"v{version}")], keep=1)
            assert client.wait_until_ready().snapshot.version == version
        asking.result()


def test_a_damaged_version_is_refused_until_a_rollback_mends_it(serve, snapshots, tmp_path):
    server, client = serve()
    shutil.copytree(snapshots, tmp_path / "copy")
    component = build(tmp_path / "copy", [("me", "b")]).component
    flip_bit(tmp_path / "copy" / "components" / component.folder / "00000.part")
    shutil.copytree(
        tmp_path / "copy/components" / component.folder, snapshots / "components" / component.folder
    )
    (tmp_path / "copy/versions/00000002.json").rename(snapshots / "versions/00000002.json")

    [problem] = eventually(lambda: client.status().problems)
    assert "version 2: Refused" in problem
    assert "00000.part is damaged" in run("snapshots", "list", "--snapshots", snapshots)
    server.kill()
    server.start()
    assert client.wait_until_ready().snapshot.version == 1
    run("snapshots", "rollback", 1, "--snapshots", snapshots)
    eventually(lambda: (status := client.status()).snapshot.version == 3 and not status.problems)


def test_a_snapshot_folder_that_is_built_anew_is_followed(serve, snapshots):
    build(snapshots, [("me", "a")])
    _, client = serve()
    shutil.rmtree(snapshots)
    build(snapshots, [("me", "a"), ("me", "b")])
    assert client.wait_until_ready().snapshot.contexts[0].edges == 2


def test_a_build_that_dies_changes_nothing_and_is_cleaned_up(snapshots):
    with subprocess.Popen(
        [*RECSERVICE, "build", "-", "--out", snapshots], stdin=subprocess.PIPE
    ) as dying:
        eventually(lambda: list(snapshots.glob("components/*/*/spill")))
        dying.kill()
    assert [
        v["version"]
        for v in json.loads(run("snapshots", "list", "--snapshots", snapshots, "--json"))
    ] == [1]
    run("snapshots", "prune", "--snapshots", snapshots)
    assert len(list(snapshots.glob("components/*"))) == 1


def test_two_servers_share_neither_a_folder_nor_a_port(serve, snapshots, tmp_path):
    server, _ = serve()
    flags = ["serve", "--snapshots", snapshots, "--listen", server.address, "--data"]
    assert "Another server is using" in run(*flags, tmp_path / "data", status=1)
    assert f"Cannot listen on {server.address}" in run(*flags, tmp_path / "other", status=1)


def test_bad_records_on_kafka_are_set_aside_once_and_stop_nothing(serve, snapshots, kafka, topic):
    server, client = serve("--kafka", kafka, config=f'[graphs.engagements]\ntopic = "{topic}"')
    values = [serialized("a", "1"), *[b"\x1b[2J junk"] * 300, None, b'{"user": "a", "item": 2}']
    produce(kafka, topic, values, partition=0)
    for _ in range(2):
        client.publish([], wait=True)
        assert items(client) == {"1", "2"}
        assert client.status().graphs[0].bad_records == 301
        server.kill()
        server.start()
        client.wait_until_ready()
    assert [(r.offset, r.value) for r in client.list_bad_records(limit=2)] == [
        (301, b""),
        (300, values[1]),
    ]
    assert r"\x1b[2J junk" in run("bad-records", "--server", server.address)
    assert 1 <= server.log.read_text().count("Bad record") <= 6


def test_every_node_reads_every_partition_even_those_added_later(serve, snapshots, kafka, topic):
    config = f'topic_partitions = 2\n[graphs.engagements]\ntopic = "{topic}"'
    clients = [serve("--kafka", kafka, config=config, data=data)[1] for data in ("one", "two")]
    admin = AdminClient({"bootstrap.servers": kafka})
    admin.create_partitions([NewPartitions(topic, 4)])[topic].result()
    for partition in range(4):
        produce(kafka, topic, [serialized("a", str(partition))], partition=partition)
    assert eventually(lambda: all(items(client) == numbers(0, 4) for client in clients))


def test_a_gap_is_reported_and_a_changed_log_is_refused(serve, snapshots, tmp_path, kafka):
    server, client = serve(config=SMALL)
    eventually((tmp_path / "data/graphs/engagements/checkpoint.json").exists)
    publish(client, 0, 10, wait=True)
    publish(client, 10, 20, wait=True)
    server.kill()
    with closing(sqlite3.connect(tmp_path / "data" / "log.sqlite")) as log, log:
        log.execute("DELETE FROM batches WHERE start_offset = 0")
    server.start()
    [gap] = client.wait_until_ready().graphs[0].gaps
    assert (gap.wanted_offset, gap.resumed_offset, items(client)) == (0, 10, numbers(10, 20))
    assert client.recommend("me").basis.horizon.ToMilliseconds() > now_ms()  # By the skew.
    assert "offset 0 was gone" in run("status", "--server", server.address)
    server.stop()
    places = ["--snapshots", snapshots, "--data", tmp_path / "data", "--listen", server.address]
    assert "in the embedded log" in run("serve", *places, "--kafka", kafka, status=1)


def test_queries_go_on_while_the_broker_is_away_and_say_so(serve, snapshots, own_broker):
    server, client = serve("--kafka", own_broker.address)
    publish(client, 0, 10, wait=True)
    own_broker.stop()
    stopped_ms = now_ms()
    with Client(server.address, timeout_s=600) as patient, ThreadPoolExecutor(40) as pool:
        stuck = [pool.submit(publish, patient, 0, 1) for _ in range(40)]
        with (
            Client(server.address, timeout_s=3) as hasty,
            pytest.raises((UnavailableError, DeadlineError)),
        ):
            publish(hasty, 0, 1)
        assert items(client) == numbers(0, 10)
        assert not any(call.done() for call in stuck)
        patient.close()
    assert own_broker.address in eventually(lambda: client.status().problems)[0]
    assert client.recommend("me").basis.fresh_as_of.ToMilliseconds() <= stopped_ms

    own_broker.start()
    eventually(lambda: not client.status().problems)
    publish(client, 10, 20, wait=True)
    assert items(client) == numbers(0, 20)
    assert not client.status().graphs[0].gaps
    assert server.stop() == 0


def test_a_log_restored_from_a_backup_loses_nothing_that_comes_after(serve, snapshots, tmp_path):
    server, client = serve(config=SMALL)
    publish(client, 0, 10)
    server.stop()
    backup = (tmp_path / "data/log.sqlite").read_bytes()
    server.start()
    client.wait_until_ready()
    publish(client, 10, 3000, wait=True)
    server.stop()
    (tmp_path / "data/log.sqlite").write_bytes(backup)
    server.start()
    assert client.wait_until_ready().graphs[0].gaps[0].wanted_offset == 3000
    publish(client, 5000, 5150, wait=True)
    eventually(lambda: list(tmp_path.glob("data/graphs/engagements/*30-100.segment")))
    server.kill()
    server.start()
    client.wait_until_ready()
    assert numbers(5000, 5150) | numbers(2500, 3000) <= items(client)


def test_a_topic_made_anew_is_read_from_its_start(serve, snapshots, kafka, topic):
    config = f'topic_partitions = 1\n[graphs.engagements]\ntopic = "{topic}"'
    server, client = serve("--kafka", kafka, config=config)
    publish(client, 0, 100, wait=True)
    server.stop()
    admin = AdminClient({"bootstrap.servers": kafka})
    admin.delete_topics([topic])[topic].result()
    eventually(lambda: not admin.create_topics([NewTopic(topic, 1)])[topic].exception())
    produce(kafka, topic, [serialized("a", str(n)) for n in range(100, 150)])
    server.start()
    [gap] = client.wait_until_ready().graphs[0].gaps
    assert (gap.wanted_offset, gap.resumed_offset, items(client)) == (100, 0, numbers(0, 150))


def test_a_longer_log_in_the_old_ones_place_is_read_from_its_start(serve, snapshots, tmp_path):
    for data, start, end in (("other", 100, 250), ("data", 0, 100)):
        server, client = serve(data=data)
        publish(client, start, end, wait=True)
        server.stop()
    shutil.copy(tmp_path / "other/log.sqlite", tmp_path / "data")
    server.start()
    [gap] = client.wait_until_ready().graphs[0].gaps
    assert (gap.wanted_offset, gap.resumed_offset, items(client)) == (100, 0, numbers(0, 250))


def test_an_open_transaction_holds_up_a_wait_but_not_a_start(serve, snapshots, kafka, topic):
    config = f'topic_partitions = 1\n[graphs.engagements]\ntopic = "{topic}"'
    server, client = serve("--kafka", kafka, config=config)
    other = Producer({"bootstrap.servers": kafka, "transactional.id": topic})
    other.init_transactions(30)
    other.begin_transaction()
    other.produce(topic, serialized("a", "1"))
    other.flush(30)
    with Client(server.address, timeout_s=1) as hasty, pytest.raises(DeadlineError):
        publish(hasty, 0, 1, wait=True)
    server.stop()
    server.start()
    client.wait_until_ready()
    assert "delivers none" in eventually(lambda: client.status().problems)[0]
    other.commit_transaction(30)
    client.publish([], wait=True)
    assert items(client) == {"0", "1"}


def test_a_stop_does_not_wait_for_the_compiler(serve, snapshots, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    server, client = serve(ready=False)
    assert "kernels to compile" in client.status().waiting_for[0]
    assert server.stop() == 0
    assert not list(tmp_path.glob("cache/**/*_count_and_choose*.nbc"))


def test_a_first_start_answers_before_it_is_ready(snapshots, tmp_path, monkeypatch):
    may_go_on, jobs = threading.Event(), later_jobs()
    monkeypatch.setattr(compilation, "later_jobs", lambda: {"held": may_go_on.wait} | jobs)
    monkeypatch.setattr(compilation, "CACHE_FOLDER", None)  # This leaves no claims in the cache.
    settings = Settings(snapshots=snapshots, data=tmp_path / "data")
    with closing(Node(settings)) as node:
        calls, ready = NodeService(node).calls, threading.Event()
        node.start("", ready.set)

        def answers():
            with suppress(UnavailableError):
                return calls["Recommend"](b"\x0a\x02me", math.inf)

        eventually(answers)
        assert "kernels to compile" in node.status().waiting_for[0]
        assert (node.status().ready, ready.is_set()) == (False, False)
        may_go_on.set()
        assert ready.wait(300)

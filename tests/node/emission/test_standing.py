"""Standing queries on a real server on either log, and on a cluster."""

import asyncio
import itertools
import json
import math
import shutil
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import confluent_kafka
import pytest

from recservice import AlreadyExistsError, AsyncClient, Event, InvalidInputError, NotFoundError
from recservice.cluster.coordinator import Change, Folder
from recservice.cluster.local import LocalCoordinator
from recservice.limits import MAX_STANDING_QUERIES
from recservice.log.kafka import KafkaLog
from recservice.node import service
from recservice.node.node import running
from recservice.settings.schema import Settings
from recservice.standing.backtest import backtest_share
from recservice.v1.events_pb2 import PublishRequest
from recservice.v1.standing_pb2 import BacktestRequest, Candidate
from recservice.v1.status_pb2 import StatusResponse
from tests.support import build, eventually, own_topics, produce, run, serialized

EXAMPLES = Path(__file__).parents[3] / "examples" / "standing"
LIVE = {"name": "live", "trigger": {"actions": ["live"]}}
THREE = {"name": "three", "min_influencers": 3, "trigger": {"actions": ["like"]}}
FOLLOWS = [("me", "a"), ("me", "b"), ("me", "c"), ("me", "d"), ("you", "a")]


@pytest.fixture(params=["embedded", "kafka", "proxy"])
def start(request, serve, tmp_path):
    """Builds a snapshot and starts a server on it, or a cluster."""
    flags = ["--kafka", request.getfixturevalue("kafka")] if request.param == "kafka" else []

    def start(follows=FOLLOWS):
        build(tmp_path / "snapshots", follows)
        if request.param == "proxy":
            return request.getfixturevalue("cluster")(nodes=2, config=own_topics())
        return serve(*flags, config=own_topics())

    return start


def settled(client, name):
    """The registration, once all that is in the logs has been evaluated and delivered."""
    for graph in ("engagements", "posts"):
        client.publish([], graph=graph, wait=True)
    eventually(lambda: not client.get_standing_query(name).lag, 120)
    return client.get_standing_query(name)


def emitted(client, name, **options):
    settled(client, name)
    responses = client.subscribe(name, stop_at_end=True, **options)
    return [candidate for response in responses for candidate in response.candidates]


def pairs(client, name, **options):
    return sorted((c.user, c.item) for c in emitted(client, name, **options))


def test_registering_is_harmless_twice_and_a_change_must_be_meant(start):
    _, client = start()
    assert client.add_standing_query(LIVE).changed
    assert not client.add_standing_query(
        LIVE | {"context": "follows", "min_influencers": 1}
    ).changed
    with pytest.raises(AlreadyExistsError, match="--replace"):
        client.add_standing_query(LIVE | {"skip_seen": True})
    assert client.add_standing_query(LIVE | {"skip_seen": True}, replace=True).changed
    with pytest.raises(InvalidInputError, match=r"trigger\.graph: there is no 'g'"):
        client.add_standing_query({"name": "other", "trigger": {"graph": "g"}})
    assert [(r.query.name, r.query.skip_seen) for r in client.list_standing_queries()] == [
        ("live", True)
    ]

    stream = client.subscribe("live")
    next(stream)
    client.remove_standing_query("live")
    with pytest.raises(NotFoundError, match="The server has: none"):
        next(stream)


def test_only_events_logged_after_registration_fire_but_earlier_ones_count(start, tmp_path):
    _, client = start()
    client.publish(
        [Event(who, "old", "like") for who in "abc"] + [Event(who, "new", "like") for who in "ab"]
    )
    client.add_standing_query(THREE)
    client.publish(
        [Event("d", "old", "like"), Event("c", "new", "like"), Event("d", "new", "like")]
    )
    assert pairs(client, "three") == [("me", "new")]

    build(tmp_path / "snapshots", [*FOLLOWS, ("you", "b"), ("you", "c")])
    eventually(lambda: client.status().snapshot.version == 2)
    client.publish([Event("a", "new", "like")] + [Event(who, "newer", "like") for who in "abc"])
    assert pairs(client, "three") == [("me", "new"), ("me", "newer"), ("you", "newer")]
    registration = settled(client, "three")
    assert (registration.events_seen, registration.candidates_emitted) == (7, 3)


def test_a_pattern_spans_graphs_whichever_event_comes_last(start):
    _, client = start()
    require = [{"who": "user", "actions": ["like"]}, {"who": "influencer", "graph": "posts"}]
    client.add_standing_query(
        {"name": "talk", "trigger": {"who": "anyone", "actions": ["reply"]}, "require": require}
    )
    deeds = [
        ("posts", "b", "post"),
        ("engagements", "me", "like"),
        ("engagements", "stranger", "reply"),
    ]
    for last in range(3):
        for graph, who, action in (*deeds[last + 1 :], *deeds[: last + 1]):
            client.publish(
                [Event(who, last, action, datetime(2020, 1, 1, tzinfo=UTC))], graph=graph
            )
    assert pairs(client, "talk") == [("me", "0"), ("me", "1"), ("me", "2")]


def test_a_subscription_follows_live_and_goes_on_from_its_cursor(start):
    _, client = start()
    client.add_standing_query(LIVE)
    client.add_standing_query(THREE)
    client.publish([Event("b", "first", "live")])
    settled(client, "live")
    stream = client.subscribe("live", only_new=True)
    assert not next(stream).candidates
    client.publish([Event("b", "second", "live")])
    response = next(stream)
    assert [(c.item, c.influencers[0].user) for c in response.candidates] == [("second", "b")]
    client.publish([Event("b", "third", "live")])
    assert pairs(client, "live", cursor=response.next_cursor) == [("me", "third")]
    for name, cursor in (("three", response.next_cursor), ("live", "nonsense"), ("live", "W10=")):
        with pytest.raises(InvalidInputError, match="cursor"):
            next(client.subscribe(name, cursor=cursor))


def test_the_asyncio_client_has_standing_queries_too(start):
    async def use(address):
        async with AsyncClient(address) as client:
            await client.add_standing_query(LIVE)
            await client.publish([Event("b", "show", "live")], wait=True)
            async for response in client.subscribe("live"):
                if response.candidates:
                    break
            assert list(response.candidates) == list((await client.backtest(LIVE)).examples)
            assert (await client.get_standing_query("live")).query.name == "live"
            await client.remove_standing_query("live")
            assert await client.list_standing_queries() == []

    asyncio.run(use(start()[1].address))


def test_a_restart_keeps_the_query_and_repeats_nothing(start):
    server, client = start()
    client.add_standing_query(THREE)
    for round_ in range(3):
        client.publish(
            [Event(who, round_, "like") for who in "abc"] + [Event("d", round_ - 1, "like")]
        )
        assert server.stop() == 0
        server.start()
        client.wait_until_ready()
    assert pairs(client, "three") == [("me", "0"), ("me", "1"), ("me", "2")]
    assert settled(client, "three").candidates_emitted == 3


def test_a_kill_in_mid_fan_out_loses_nothing(start):
    fans = [str(n) for n in range(10_000)]
    server, client = start([(fan, "star") for fan in fans])
    client.add_standing_query(LIVE | {"output": {"format": "protobuf"}})
    for attempt in range(5):  # On a busy machine, the fan-out may be over before the kill.
        shows, stream = (
            [f"{attempt}.{n}" for n in range(15)],
            client.subscribe("live", only_new=True),
        )
        cursor = next(stream).next_cursor
        client.publish([Event("star", show, "live") for show in shows])
        assert next(stream).candidates
        server.kill()
        server.start()
        client.wait_until_ready()
        candidates = emitted(client, "live", cursor=cursor)
        assert {(c.user, c.item) for c in candidates} == set(itertools.product(fans, shows))
        assert len({c.id for c in candidates}) == 150_000
        if len(candidates) > 150_000:  # Repeats: it was mid-way.
            return
    pytest.fail("Every kill came too late.")


def test_a_replay_that_interleaves_partitions_otherwise_loses_nothing(
    serve, tmp_path, kafka, topic
):
    """Two likes of each item come before a crash, on one partition, and the third on the others."""
    build(tmp_path / "snapshots", FOLLOWS)
    server, client = serve("--kafka", kafka, config=own_topics(topic))
    client.add_standing_query(THREE)
    items, events = [str(n) for n in range(900)], f"{topic}.engagements"
    produce(
        kafka,
        events,
        [serialized(who, item, "like") for item in items for who in "ab"],
        partition=2,
    )
    settled(client, "three")
    eventually(lambda: "1800" in (tmp_path / "data" / "coordination.json").read_text())
    server.kill()
    for number, partition in enumerate((0, 1, 3)):
        produce(
            kafka,
            events,
            [serialized("c", item, "like") for item in items[number::3]],
            partition=partition,
        )
    server.start()
    client.wait_until_ready()
    assert pairs(client, "three") == [("me", item) for item in sorted(items)]


def test_a_move_to_another_log_emits_none_of_its_history_and_loses_nothing_after(
    serve, tmp_path, kafka, topic
):
    build(tmp_path / "snapshots", FOLLOWS)
    server, client = serve(config=own_topics(topic))
    client.add_standing_query(LIVE)
    client.publish([Event("nobody", n) for n in range(100)], wait=True)
    server.stop()
    shutil.rmtree(tmp_path / "data" / "graphs")
    with closing(KafkaLog(kafka, {}, 2)) as log:
        log.open_topic(f"{topic}.engagements")
    produce(kafka, f"{topic}.engagements", [serialized("b", "old", "live")], partition=1)
    _, client = serve("--kafka", kafka, config=own_topics(topic))
    client.publish([Event("b", "new", "live")])
    assert pairs(client, "live") == [("me", "new")]


@pytest.mark.parametrize("format_", ["json", "protobuf"])
def test_records_on_kafka_are_keyed_and_placed_by_user(serve, tmp_path, kafka, topic, format_):
    build(tmp_path / "snapshots", [(f"fan {n}", "a") for n in range(50)])
    _, client = serve("--kafka", kafka, config=own_topics(topic))
    output = client.add_standing_query(
        LIVE | {"output": {"format": format_}}
    ).registration.query.output
    consumer = confluent_kafka.Consumer({"bootstrap.servers": kafka, "group.id": topic})
    with closing(consumer):
        assert len(consumer.list_topics(timeout=30).topics[output.topic].partitions) == 4
        client.publish([Event("a", "show", "live")])
        consumer.assign([confluent_kafka.TopicPartition(output.topic, p, 0) for p in range(4)])
        records = consumer.consume(50, 60)
    for record in records:
        value = record.value()
        user = json.loads(value)["user"] if format_ == "json" else Candidate.FromString(value).user
        assert (record.key(), record.partition()) == (
            user.encode(),
            confluent_kafka.murmur2(user.encode(), 4),
        )
    assert len({record.key() for record in records}) == 50


@pytest.mark.parametrize("fault", ["frozen", "killed"])
def test_a_broker_that_goes_away_in_mid_fan_out_costs_no_candidate(
    serve, tmp_path, own_broker, fault
):
    fans = [str(n) for n in range(10_000)]
    build(tmp_path / "snapshots", [(fan, "star") for fan in fans])
    config = '[kafka_settings]\n"message.timeout.ms" = 1000\n' + own_topics("t")
    _, client = serve("--kafka", own_broker.address, config=config)
    client.add_standing_query(LIVE | {"output": {"format": "protobuf"}})
    client.publish([Event("star", show, "live") for show in range(15)], wait=True)
    own_broker.freeze() if fault == "frozen" else own_broker.kill()
    eventually(lambda: any("standing query live" in p for p in client.status().problems))
    assert len(client.recommend("7").results) == 15
    assert client.get_standing_query("live").lag > 0
    own_broker.thaw() if fault == "frozen" else own_broker.start()
    eventually(lambda: not client.status().problems)
    assert len({(c.user, c.item) for c in emitted(client, "live")}) == 150_000


def test_a_query_pauses_while_its_context_is_gone_and_then_makes_up_for_it(serve, tmp_path):
    build(tmp_path / "snapshots", FOLLOWS)
    build(tmp_path / "snapshots", [("me", "z")], context="friends")
    _, client = serve(config=own_topics())
    client.add_standing_query(LIVE | {"context": "friends"})
    run("snapshots", "rollback", 1, "--snapshots", tmp_path / "snapshots")
    eventually(lambda: client.status().snapshot.version == 3)
    client.publish([Event("z", "show", "live")])
    assert "no context 'friends'" in eventually(lambda: client.status().problems)[0]
    run("snapshots", "rollback", 2, "--snapshots", tmp_path / "snapshots")
    assert pairs(client, "live") == [("me", "show")]
    eventually(lambda: not client.status().problems)


def test_a_query_of_a_later_release_pauses_alone_and_their_number_is_bounded(serve, tmp_path):
    build(tmp_path / "snapshots", FOLLOWS)
    server, client = serve(config=own_topics())
    client.add_standing_query(THREE)
    server.stop()
    coordinator = LocalCoordinator(tmp_path / "data" / "coordination.json")
    fields, version, _ = coordinator.read(Folder.QUERIES)["three"]
    fields["query"]["novelty"] = True
    coordinator.commit(Change(Folder.QUERIES, "three", fields, version))
    server.start()
    client.wait_until_ready()
    client.add_standing_query(LIVE)
    client.publish([Event("b", "show", "live")] + [Event(who, "hit", "like") for who in "abc"])
    assert pairs(client, "live") == [("me", "show")]
    assert "a later release" in client.status().problems[0]
    assert client.get_standing_query("three").candidates_emitted == 0
    for number in range(MAX_STANDING_QUERIES - 2):
        client.add_standing_query(LIVE | {"name": f"q{number}"})
    with pytest.raises(InvalidInputError, match="the most allowed"):
        client.add_standing_query(LIVE | {"name": "more"})


def test_old_candidates_leave_the_embedded_log_and_a_late_reader_is_told(serve, tmp_path):
    build(tmp_path / "snapshots", FOLLOWS)
    _, client = serve(config=own_topics("t") + 'max_kept = 1\n[embedded_log]\ndelete_after = "0s"')
    client.add_standing_query(LIVE)
    cursor = next(client.subscribe("live")).next_cursor
    for show in "123":
        client.publish([Event("b", show, "live")])
        settled(client, "live")
    eventually(lambda: pairs(client, "live") == [("me", "3")])
    gaps = [
        gap
        for response in client.subscribe("live", cursor=cursor, stop_at_end=True)
        for gap in response.gaps
    ]
    assert [(gap.wanted_offset, gap.resumed_offset) for gap in gaps] == [(0, 2)]


def test_the_examples_from_the_command_line(serve, tmp_path, monkeypatch):
    build(tmp_path / "snapshots", FOLLOWS)
    server, client = serve(config="[graphs.posts]")
    monkeypatch.setenv("RECSERVICE_SERVER", server.address)
    for example in EXAMPLES.iterdir():
        assert f"{example.stem} is active" in run("standing", "add", example)
    rows = [
        "b,show,live,1000", "b,post,post,1000", "me,post,like,1001", "stranger,post,reply,1002",
        "c,post,reply,1003", "a,hit,like,1000", "b,hit,repost,1300", "c,hit,like,1600",
    ]  # fmt: skip
    run("publish", "-", input="\n".join(["user,item,action,time", *rows]))
    for name, told in {
        "goes-live": "Tell me of show: b (live, 1970-01-01T00:16:40Z)\n",
        "friend-replies": "Tell me of post: c (reply, 1970-01-01T00:16:43Z)\n",
        "conversation": "Tell me of post: stranger (reply, 1970-01-01T00:16:42Z)\n",
    }.items():
        settled(client, name)
        assert run("standing", "tail", name, "--stop-at-end") == told
    settled(client, "popular-with-friends")
    popular = json.loads(run("standing", "tail", "popular-with-friends", "--stop-at-end", "--json"))
    assert [proof["user"] for proof in popular["influencers"]] == ["c", "b", "a"]

    tried = run("standing", "backtest", EXAMPLES / "popular-with-friends.toml")
    assert "Over 8 events, popular-with-friends would have made 1 candidate for 1 user" in tried
    assert "1970-01-01T00:26:00Z  1           ####" in tried
    assert "Tell me of hit: c (like" in tried
    assert 'window = "600s"' in run("standing", "show", "popular-with-friends")
    run("standing", "remove", "conversation")
    listed = json.loads(run("standing", "list", "--json"))
    assert [(r["events_seen"], r["candidates_emitted"]) for r in listed] == [("8", "1")] * 3


def test_status_shows_how_far_a_backtest_has_come(tmp_path, monkeypatch):
    build(tmp_path / "snapshots", [("me", "a")])
    settings = Settings(snapshots=tmp_path / "snapshots", data=tmp_path / "data")
    with running(settings) as node:
        calls, shown = service.NodeService(node).calls, []

        def backtests():
            status = StatusResponse.FromString(calls["Status"](b"", math.inf))
            return [(each.name, each.fraction_done) for each in status.backtests]

        def watched(*arguments):
            *others, on_progress = arguments
            return backtest_share(*others, lambda f: (on_progress(f), shown.extend(backtests())))

        monkeypatch.setattr(service, "backtest_share", watched)
        events = PublishRequest(events=[{"user": "a", "item": "b"}], wait=True)
        calls["Publish"](events.SerializeToString(), math.inf)
        request = BacktestRequest(query={"name": "q", "trigger": {}})
        calls["Backtest"](request.SerializeToString(), math.inf)
        assert (shown == sorted(shown), shown[-1], backtests()) == (True, ("q", 1), [])

"""The API of a real server on either log, and of a proxy in front of three nodes."""

import asyncio
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from recservice import (
    AsyncClient,
    Client,
    DeadlineError,
    Event,
    InvalidInputError,
    NotFoundError,
    UnavailableError,
    recommend_query,
    social_proof_query,
)
from recservice.limits import MAX_BATCH
from recservice.times import now_ms
from recservice.v1.queries_pb2 import Query
from tests.oracle import plain
from tests.support import build, eventually, own_topics
from tools.cluster import Cluster
from tools.processes import free_port, start_server

THEN = datetime(2020, 1, 1, tzinfo=UTC)
THEN_MS = 1_577_836_800_000


@pytest.fixture(scope="module", params=["embedded", "kafka", "proxy"])
def client(request, tmp_path_factory):
    folder, kind = tmp_path_factory.mktemp("api"), request.param
    snapshots, config = folder / "snapshots", own_topics(graphs=("engagements", "scratch"))
    build(snapshots, [("me", "a"), ("me", "b", 2.0), ("7", "8")])
    build(snapshots, [("me", "c")], context="friends")
    with ExitStack() as started:
        if kind == "proxy":
            services = map(request.getfixturevalue, ("kafka", "zookeeper"))
            cluster = started.enter_context(Cluster(folder, snapshots, *services, config))
            for _ in range(3):
                cluster.add_node()
            server = cluster.add_proxy()
        else:
            (folder / "settings.toml").write_text(config)
            flags = ["--config", folder / "settings.toml"]
            flags += ["--kafka", request.getfixturevalue("kafka")] if kind == "kafka" else []
            server = started.enter_context(start_server(snapshots, folder / "data", *flags))
        client = started.enter_context(Client(server.address))
        cluster.wait_until_settled(client) if kind == "proxy" else client.wait_until_ready()
        events = [("a", "x", "like"), ("b", "x", "reply"), ("a", "y", "like"), ("c", "z", "like")]
        client.publish([Event(*event, THEN) for event in events], wait=True)
        yield client


def test_recommend_gives_scores_reasons_and_its_basis(client):
    response = client.recommend("me")
    assert plain(response) == [
        ("x", 2, [("b", "reply", THEN_MS), ("a", "like", THEN_MS)], 3),
        ("y", 1, [("a", "like", THEN_MS)], 1),
    ]
    assert response.basis.snapshot == 2
    assert response.basis.newest_event.ToDatetime(UTC) == THEN
    assert not response.basis.HasField("horizon")


def test_freshness_advances_though_no_events_come(client):
    asked_ms = now_ms()
    eventually(lambda: client.recommend("me").basis.fresh_as_of.ToMilliseconds() > asked_ms)


def test_social_proof_answers_in_the_order_asked(client):
    response = client.social_proof("me", ["z", "x", "z"], context="friends", proof_limit=0)
    assert plain(response) == [("z", 1, []), ("x", 0, []), ("z", 1, [])]


def test_graphs_are_separate_and_events_are_stamped_when_published(client):
    before_ms = now_ms()
    assert client.publish([Event(8, 9)], graph="scratch", wait=True) == 1
    [(item, _, [(user, action, time_ms)], _)] = plain(
        client.recommend(7, graph="scratch", window="1m")
    )
    assert (item, user, action) == ("9", "8", "engage")
    assert before_ms <= time_ms <= now_ms()
    assert not client.recommend(7).results


def test_events_without_times_take_effect_in_their_order(client):
    like, unlike = Event("a", "toggled"), Event("a", "toggled", retract=True)
    for events, count in (([like, unlike, like], 1), ([unlike, like, unlike], 0)):
        client.publish(events, graph="scratch", wait=True)
        assert client.social_proof("me", ["toggled"], graph="scratch").results[0].count == count


def test_a_large_publish_and_a_large_answer_get_through(client):
    events = (Event("c", f"{n:0500}") for n in range(45_000))
    assert client.publish(events, graph="scratch", wait=True) == 45_000
    response = client.recommend("me", context="friends", graph="scratch", limit=10_000)
    assert (len(response.results), response.ByteSize() > 2**22) == (10_000, True)


def test_one_invalid_event_keeps_the_others_out(client):
    tomorrow = datetime.now(UTC) + timedelta(days=1)
    with pytest.raises(InvalidInputError, match=r"events\[1\]: time lies further in the future"):
        client.publish([Event("a", "never"), Event("a", "b", time=tomorrow)])
    client.publish([], wait=True)
    assert client.social_proof("me", ["never"]).results[0].count == 0


def test_unknown_names_list_the_known_ones(client):
    assert not client.recommend("nobody").results
    with pytest.raises(NotFoundError, match="has: follows, friends"):
        client.recommend("me", context="foes")
    with pytest.raises(NotFoundError, match="has: engagements, scratch"):
        client.publish([], graph="other")


def test_each_query_of_a_batch_succeeds_or_fails_by_itself(client):
    queries = [recommend_query("me"), recommend_query("me", graph="no"), Query()]
    results = client.batch(
        [*queries, social_proof_query("me", ["x"] * 50), recommend_query("nobody")]
    )
    assert [result.index for result in results] == [0, 1, 2, 3, 4]
    assert results[0].recommend.results == client.recommend("me").results
    assert [result.error.code for result in results] == [0, 5, 3, 0, 0]
    assert [proof.count for proof in results[3].social_proof.results] == [2] * 50
    assert results[4].recommend.basis.snapshot == 2


def test_a_deadline_is_heeded_and_the_server_goes_on(client):
    with Client(client.address, timeout_s=0.02) as hasty, pytest.raises(DeadlineError):
        hasty.batch([social_proof_query("me", ["x"] * 20)] * MAX_BATCH)
    assert client.recommend("me").results


@pytest.mark.parametrize("method", ["Recommend", "SocialProof", "Batch", "Publish", "Status"])
def test_bytes_that_are_no_request_are_an_invalid_argument(client, method):
    with pytest.raises(InvalidInputError, match=f"not a valid {method}Request"):
        client.call(method, b"\x0a\xff")


def test_status_describes_the_snapshot_and_the_graphs(client):
    # Nodes may still be busy with an abandoned batch, and too slow for a proxy's Status.
    status = eventually(lambda: not ((got := client.status()).waiting_for or got.problems) and got)
    assert status.ready
    assert [(c.name, c.users, c.edges) for c in status.snapshot.contexts] == [
        ("follows", 2, 3),
        ("friends", 1, 1),
    ]
    assert (status.graphs[0].name, status.graphs[0].events) == ("engagements", 4)


def test_health_and_reflection_are_offered(client):
    with grpc.insecure_channel(client.address) as channel:
        request = health_pb2.HealthCheckRequest(service="recservice.v1.RecService")
        assert health_pb2_grpc.HealthStub(channel).Check(request).status == 1
        assert request.service in ProtoReflectionDescriptorDatabase(channel).get_services()


def test_the_asyncio_client_does_all_that_the_blocking_one_does(client):
    async def use():
        async with AsyncClient(client.address) as other:
            assert (await other.wait_until_ready()).ready
            assert (await other.status()).ready
            assert await other.publish([Event("b", "w")], graph="scratch", wait=True) == 1
            recommended, proved, [batched] = await asyncio.gather(
                other.recommend("me", limit=1),
                other.social_proof("me", ["w"], graph="scratch"),
                other.batch([recommend_query("me", limit=1)]),
            )
            assert (
                recommended.results
                == batched.recommend.results
                == client.recommend("me", limit=1).results
            )
            assert proved.results[0].count == 1
            assert await other.list_bad_records() == []
            with pytest.raises(NotFoundError):
                await other.recommend("me", graph="no")

    asyncio.run(use())


def test_the_client_explains_mistakes_and_an_absent_server():
    with Client(f"127.0.0.1:{free_port()}") as client:
        with pytest.raises(InvalidInputError, match="items takes a list"):
            client.social_proof("me", "one item")
        with pytest.raises(InvalidInputError, match="None is not an id"):
            client.recommend(None)
        with pytest.raises(InvalidInputError, match="time must be a datetime, not 0"):
            client.publish([Event("a", "b", time=0)])
        with pytest.raises(InvalidInputError, match="'60' is not a span"):
            client.recommend("me", window=60)
        with pytest.raises(InvalidInputError, match="out of range"):
            client.list_bad_records(limit=10**11)
        with pytest.raises(UnavailableError, match="No server answers at 127"):
            client.status()
        with pytest.raises(DeadlineError, match="No server answered"):
            client.wait_until_ready(0.1)

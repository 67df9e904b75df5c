"""Walks and what is derived from them, on a real server and on a cluster."""

import asyncio
import json
import random

import pytest

from recservice import (
    AsyncClient,
    Event,
    Follow,
    InvalidInputError,
    NotFoundError,
    UnavailableError,
    circle_of_trust_query,
    recommend_query,
    similar_users_query,
    who_to_follow_query,
)
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.kernels.ids import partition_of
from recservice.v1.accounts_pb2 import SOURCE_ON_DEMAND, SOURCE_PRECOMPUTED
from recservice.v1.answers_pb2 import ALGORITHM_SALSA
from tests.support import build, eventually, own_topics, run

RANDOM = random.Random(0)
USERS = [str(n) if n % 2 else f"é{n}" for n in range(60)]
FOLLOWS = [tuple(RANDOM.sample(USERS, 2)) for _ in range(400)]
FOLLOWS += [("me", "a"), ("me", "b"), ("a", "star"), ("b", "star"), ("a", "odd")]
FOLLOWS += [("a", "twin"), ("twin", "a"), ("twin", "b")]


@pytest.fixture(autouse=True)
def snapshots(tmp_path):
    build(tmp_path / "snapshots", FOLLOWS, partitions=4)
    return tmp_path / "snapshots"


def accounts(response):
    return [result.user for result in response.results]


def test_the_commands_and_clients_give_reasons_and_heed_live_follows(serve, monkeypatch):
    server, client = serve()
    monkeypatch.setenv("RECSERVICE_SERVER", server.address)
    assert run(
        "who-to-follow", "me", "--algorithm", "common-neighbours", "--limit", 1
    ).splitlines() == [
        "ACCOUNT  SCORE  BECAUSE",
        "star     2      followed by a and b",
    ]
    assert "also follows a and b" in run("similar-users", "me")
    found = json.loads(run("circle-of-trust", "a", "b", "--steps", 500, "--seed", 3, "--json"))
    assert found["results"][0]["user"] == "star"
    response = client.who_to_follow("me")
    assert (response.source, response.results[0].algorithm) == (SOURCE_ON_DEMAND, ALGORITHM_SALSA)

    assert not client.who_to_follow("new").results
    client.publish_follows([Follow("new", "b"), Follow("me", "star")], wait=True)
    client.erase(users=["odd"], wait=True)
    assert accounts(client.who_to_follow("new", algorithm="pagerank")) == ["star"]
    assert accounts(client.who_to_follow("me", algorithm="common-neighbours")) == ["twin"]

    async def ask():
        async with AsyncClient(server.address) as other:
            calls = other.who_to_follow, other.similar_users, other.circle_of_trust
            return [await call("1", seed=2) for call in calls]

    queries = (
        make("1", seed=2)
        for make in (who_to_follow_query, similar_users_query, circle_of_trust_query)
    )
    assert [getattr(r, r.WhichOneof("outcome")) for r in client.batch(queries)] == asyncio.run(
        ask()
    )
    with pytest.raises(InvalidInputError, match="is none of: salsa, pagerank"):
        client.who_to_follow("me", algorithm="best")
    with pytest.raises(NotFoundError, match="derive who-to-follow"):
        client.who_to_follow("me", source="precomputed")


def test_what_is_derived_equals_what_is_asked_and_goes_stale(serve, snapshots):
    server, client = serve()
    assert "for 64 users" in run("derive", "circle-of-trust", "--snapshots", snapshots)
    for cores in (1, 2):
        run("derive", "who-to-follow", "--snapshots", snapshots, "--cores", cores)
    one, two = (SnapshotStore(snapshots).manifest(n).components[-1] for n in (3, 4))
    assert (one.checksums, one.kind) == (two.checksums, "suggestions")
    eventually(lambda: client.status().snapshot.version == 4)
    for user in [*USERS, "me", "star"]:
        stored = client.who_to_follow(user, source="precomputed", limit=50)
        assert stored.source == SOURCE_PRECOMPUTED
        assert stored.results == client.who_to_follow(user, limit=50).results

    client.add_standing_query({"name": "near", "context": "circle-of-trust", "trigger": {}})
    client.publish([Event("star", "news")], wait=True)
    circle = {r.user: r.score for r in client.circle_of_trust("me").results}
    [result] = client.recommend("me", context="circle-of-trust").results
    assert result.score == pytest.approx(circle["star"] / max(circle.values()), abs=0.001)
    assert any(c.user == "me" for page in client.subscribe("near") for c in page.candidates)

    client.publish_follows([Follow("me", "odd")], wait=True)
    client.erase(users=["b"], wait=True)
    left = client.who_to_follow("me", source="precomputed").results
    assert {r.user: (r.count, [p.user for p in r.influencers]) for r in left} == {
        "star": (1, ["a"]),
        "twin": (1, ["a"]),
    }
    with pytest.raises(NotFoundError, match="are by ALGORITHM_SALSA"):
        client.who_to_follow("me", source="precomputed", algorithm="closure")

    assert "stale" not in run("status", "--server", server.address)
    build(snapshots, FOLLOWS)
    eventually(lambda: [each.stale for each in client.status().snapshot.derived] == [True, True])
    assert "It is stale" in run("status", "--server", server.address)
    derive = ["derive", "circle-of-trust", "--snapshots", snapshots]
    assert "was built from a file" in run(*derive, "--name", "follows", status=1)
    assert "is itself derived" in run(*derive, "--context", "circle-of-trust", status=1)
    assert "It has: circle-of-trust, follows" in run(*derive, "--context", "no", status=1)
    assert [each.name for each in build(snapshots, FOLLOWS, partitions=2).manifest.components] == [
        "follows"
    ]


def test_a_cluster_walks_on_a_whole_node_and_else_serves_what_is_precomputed(cluster, snapshots):
    running, client = cluster(nodes=2, config="replicas = 1\n" + own_topics(graphs=["engagements"]))
    # For a moment, the first node still has what it has handed over.
    eventually(lambda: client.batch([who_to_follow_query("me")])[0].HasField("error"))
    with pytest.raises(UnavailableError, match="node --whole"):
        client.who_to_follow("me")
    failed, other = client.batch([similar_users_query("me"), recommend_query("me")])
    assert ("node --whole" in failed.error.message, other.HasField("recommend")) == (True, True)
    run("derive", "who-to-follow", "--snapshots", snapshots)
    eventually(lambda: client.status().snapshot.version == 2)
    stored = client.batch(map(who_to_follow_query, USERS))
    assert {result.who_to_follow.source for result in stored} == {SOURCE_PRECOMPUTED}

    whole = running.add_node("--whole")
    assert [n.address for n in running.wait_until_settled(client).cluster.nodes if n.whole] == [
        whole.address
    ]
    client.publish_follows([Follow("new", "b")], wait=True)
    assert accounts(client.circle_of_trust("new")) == ["b", "star"]
    for asked, before in zip(client.batch(map(who_to_follow_query, USERS)), stored, strict=True):
        assert asked.who_to_follow.source == SOURCE_ON_DEMAND
        assert asked.who_to_follow.results == before.who_to_follow.results

    own = next(n.partitions for n in client.status().cluster.nodes if n.whole)
    elsewhere = next(user for user in USERS if partition_of(user.encode(), 4) not in own)
    whole.kill()
    [at_once] = client.batch([who_to_follow_query(elsewhere)])
    assert at_once.who_to_follow.results
    running.wait_until_settled(client)
    assert client.who_to_follow("me").source == SOURCE_PRECOMPUTED

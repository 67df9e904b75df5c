"""Communities on a real server and on a cluster."""

import asyncio
import json
from datetime import UTC, datetime, timedelta

import pytest

from recservice import (
    AsyncClient,
    Event,
    Follow,
    InvalidInputError,
    NotFoundError,
    affinity_query,
    community_vector_query,
    describe_community_query,
    recommend_query,
    similar_users_query,
    who_to_follow_query,
)
from tests.matrices import clubs
from tests.support import build, eventually, run

BY = {"algorithm": "communities"}
NOON = datetime(2020, 1, 1, 12, tzinfo=UTC)
EVENTS = [
    Event(f"fan-{club}-{fan}", f"post-{club}-{post}", "like", NOON)
    for club in range(3)
    for post in range(3)
    for fan in range(1, 5 - post)
]
POSTS = ["post-0-0", "post-0-1", "post-0-2"]


@pytest.fixture(autouse=True)
def snapshots(tmp_path):
    build(tmp_path / "snapshots", clubs(3), partitions=4)
    return tmp_path / "snapshots"


def derive(snapshots, *flags):
    return run("derive", "communities", "--snapshots", snapshots, "--communities", 3, *flags)


def items(response):
    return [result.item for result in response.results]


def weight(client, item, **options):
    return sum(each.weight for each in client.community_vector(item=item, **options).results)


def test_the_commands_and_clients(serve, snapshots, monkeypatch):
    assert "precision 1.00, recall 1.00 and F1 1.00" in derive(snapshots)
    report = json.loads(derive(snapshots, "--json"))
    assert report["continued"]
    [own] = [each["community"] for each in report["found"] if "star-0" in each["accounts"][0]]
    server, client = serve()
    monkeypatch.setenv("RECSERVICE_SERVER", server.address)
    client.publish(EVENTS, wait=True)
    by, because = ("--algorithm", "communities"), f"community {own} (100%)"
    assert run("recommend", "fan-0-0", *by, "--limit", 1).splitlines() == [
        "ITEM      SCORE  BECAUSE",
        f"post-0-0  4      {because}",
    ]
    assert because in run("similar-items", "post-0-0", *by)
    assert "post-0-0" in run("similar-items", "--account", "star-0-1", *by)
    assert run("who-to-follow", "fan-0-0", *by).count("star-0-") == 3
    assert run("similar-users", "--account", "star-0-0", *by).count("star-0-") == 7
    scored = run("affinity", "fan-0-0", "--item", "post-0-1", "--item", "post-1-1")
    assert scored.split() == ["ITEM", "SCORE", "post-0-1", "1", "post-1-1", "0"]
    assert run("community-vector", "--item", "post-0-1").split()[2:] == [str(own), "3"]
    described = run("describe-community", own)
    assert ("8 members" in described, described.count("star-0"), described.count("post-0")) == (
        1,
        8,
        3,
    )
    assert "of vectors" in run("status")
    assert "go up to 2" in run("describe-community", 3, status=1)

    async def ask():
        async with AsyncClient(server.address) as other:
            return (
                (await other.affinity("fan-0-0", accounts=["star-0-0", "star-1-0"])).scores,
                (await other.community_vector(user="fan-0-0")).results[0].community,
                (await other.describe_community(own)).members,
            )

    assert asyncio.run(ask()) == ([1, 0], own, 8)


def test_vectors_heed_every_kind_of_change_and_come_back(serve, snapshots):
    derive(snapshots)
    config = '[graphs.topics]\nhalf_life = "30d"\n[graphs.plain]\nitem_vectors = false\n'
    server, client = serve(config=config)
    client.publish(EVENTS * 2, wait=True)
    assert weight(client, "post-0-0") == 4
    client.publish([Event("fan-0-9", "post-0-0", "like", NOON - timedelta(hours=8))], wait=True)
    assert weight(client, "post-0-0") == pytest.approx(4.5)
    client.publish([Event("fan-0-4", "post-0-0", "like", NOON, retract=True)], wait=True)
    client.erase(users=["fan-0-3"], items=["post-0-2"], wait=True)
    assert [weight(client, post) for post in POSTS] == pytest.approx([2.5, 2, 0])
    client.publish_follows([Follow("newcomer", "star-0-0")], wait=True)
    assert items(client.recommend("newcomer", **BY)) == POSTS[:2]

    month = [Event(f"fan-0-{n}", "chess", time=NOON - timedelta(30 * n)) for n in range(2)]
    client.publish(month, graph="topics", wait=True)
    assert weight(client, "chess", graph="topics") == pytest.approx(1.5)
    assert sorted(items(client.similar_items("chess", item_graph="topics", **BY))) == POSTS[:2]
    with pytest.raises(InvalidInputError, match="item_vectors off"):
        client.recommend("newcomer", graph="plain", **BY)
    assert client.describe_community(0, graph="plain").accounts

    before = client.recommend("newcomer", **BY).results
    server.stop()
    assert serve(config=config)[1].recommend("newcomer", **BY).results == before


def test_models_come_change_and_serve_side_by_side(serve, snapshots):
    _, client = serve()
    client.publish(EVENTS, wait=True)
    with pytest.raises(NotFoundError, match="derive communities"):
        client.recommend("fan-0-0", **BY)
    with pytest.raises(InvalidInputError, match="model needs the algorithm communities"):
        client.recommend("fan-0-0", model="default")
    derive(snapshots)
    assert "Snapshot version 2" in run("status", "--wait", "--server", client.address)
    assert items(client.recommend("fan-0-0", **BY)) == POSTS

    derive(snapshots, "--name", "old")
    build(
        snapshots, [*clubs(3), *((f"fan-0-{n}", "star-1-0", 1000) for n in (1, 2, 3))], partitions=4
    )
    derive(snapshots, "--threshold", 0.4)

    def is_swapped():  # No answer is missing meanwhile.
        return client.recommend("fan-0-0", **BY).basis.snapshot == 5

    eventually(is_swapped)
    assert "post-0-0" in items(client.recommend("fan-1-0", **BY))
    assert "post-0-0" not in items(client.recommend("fan-1-0", model="old", **BY))
    with pytest.raises(NotFoundError, match="default, old"):
        client.affinity("fan-0-0", model="new")


def test_any_cluster_answers_as_one_process_does(cluster, serve, snapshots):
    derive(snapshots)
    fans = [f"fan-{club}-{n}" for club in range(3) for n in (0, 7)]
    queries = [
        *(recommend_query(fan, **BY) for fan in fans),
        *(who_to_follow_query(fan, **BY) for fan in fans),
        *(affinity_query(fan, items=POSTS) for fan in fans),
        similar_users_query(None, account="star-1-1", **BY),
        community_vector_query(item="post-0-0"),
        describe_community_query(1),
    ]

    def answers(client):
        client.publish(EVENTS, wait=True)
        responses = [getattr(each, each.WhichOneof("outcome")) for each in client.batch(queries)]
        responses += [client.describe_community(0), client.who_to_follow("fan-2-2", **BY)]
        for response in responses:
            response.ClearField("basis")
            assert response.ByteSize()
        return responses

    assert answers(cluster(nodes=3)[1]) == answers(serve()[1])

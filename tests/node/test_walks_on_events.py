"""SALSA and SimilarItems on a real server and on a cluster."""

import asyncio
import json

import pytest

from recservice import AsyncClient, Event, InvalidInputError, recommend_query, similar_items_query
from tests.support import build, eventually, run

EVENTS = [Event(user, item) for user, item in ("ax", "ay", "bx", "by", "bz", "cz", "cw")]


@pytest.fixture(autouse=True)
def _snapshots(tmp_path):
    build(tmp_path / "snapshots", [("new", "a")], partitions=4)


def items(response):
    return [result.item for result in response.results]


def test_the_commands_and_clients_agree_and_heed_retractions_and_erasures(serve, monkeypatch):
    server, client = serve()
    monkeypatch.setenv("RECSERVICE_SERVER", server.address)
    client.publish(EVENTS, wait=True)
    before = client.status().graphs[0].size_bytes
    assert items(client.recommend("a", algorithm="salsa")) == ["z", "w"]
    assert client.status().graphs[0].size_bytes > before
    assert set(items(client.recommend("new", algorithm="salsa", length=1))) == {"x", "y"}
    found = json.loads(run("recommend", "a", "--algorithm", "salsa", "--length", 3, "--json"))
    assert [(r["item"], r["influencers"][0]["user"]) for r in found["results"]] == [("z", "b")]
    lines = run("similar-items", "x", "--measure", "jaccard").splitlines()
    assert [line.split()[:2] for line in lines[1:]] == [["y", "1"], ["z", "0.3333"]]

    async def ask():
        async with AsyncClient(server.address) as other:
            return [await other.recommend("a", algorithm="salsa"), await other.similar_items("x")]

    walks, alike = client.batch([recommend_query("a", algorithm="salsa"), similar_items_query("x")])
    assert [each.results for each in asyncio.run(ask())] == [
        walks.recommend.results,
        alike.similar_items.results,
    ]
    client.publish([Event("c", "z", retract=True)], wait=True)
    assert items(client.recommend("a", algorithm="salsa")) == ["z"]
    client.erase(users=["b"], wait=True)
    assert items(client.similar_items("x")) == ["y"]
    with pytest.raises(InvalidInputError, match="needs the algorithm salsa"):
        client.recommend("a", walks=5)


def test_a_graph_keeps_a_sampled_item_side_if_told_to(serve):
    config = "[graphs.engagements]\nitem_side = true\nreservoir = 5\n[graphs.plain]\n"
    _, client = serve(config=config)
    events = [Event(user, item) for user in range(100) for item in "xy"]
    for graph in ("engagements", "plain"):
        client.publish(events, graph=graph, wait=True)
    eventually(lambda: len({graph.size_bytes for graph in client.status().graphs}) == 2)
    sampled, full = (client.similar_items("x", graph=name) for name in ("engagements", "plain"))
    assert (sampled.truncated, sampled.results[0].count) == (True, 5)
    assert (full.truncated, full.results[0].count) == (False, 100)


def test_any_node_of_a_cluster_walks_on_events(cluster):
    _, client = cluster(nodes=2)
    client.publish(EVENTS, wait=True)
    assert items(client.recommend("a", algorithm="salsa")) == ["z", "w"]
    assert items(client.similar_items("x")) == ["y", "z"]
    asked = client.batch(similar_items_query("x", user=user) for user in (None, "a", "c"))
    assert [items(result.similar_items) for result in asked] == [["y", "z"], ["z"], ["y"]]

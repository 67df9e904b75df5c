"""The ranker, variants, blends and experiments."""

import json
import math
import random
from collections import Counter
from functools import partial

import numpy as np
import pytest

from recservice import Event, Follow, InvalidInputError, NotFoundError
from recservice.algorithms.ranking.account_signals import _Graph
from recservice.algorithms.walks.subgraph import FollowSubgraph
from recservice.errors import DeadlineError
from recservice.offline.derive.component import DeriveOptions
from recservice.offline.derive.ranker_job import RankerJob, derive_ranker
from recservice.queries.blends import BlendSource, assigned, blend
from recservice.settings.loading import load_settings
from recservice.v1.accounts_pb2 import WhoToFollowRequest, WhoToFollowResponse
from recservice.v1.answers_pb2 import ALGORITHM_RANKER
from tests.matrices import clubs
from tests.support import build, eventually, own_topics, run

FOLLOWS = clubs(4) + [(star, fan) for fan, star in clubs(4, 1)[::4]]
BLENDS = """
[blends.home]
of = "items"
sources = [
    {half_life = "1h", weight = 2}, {algorithm = "salsa", walks = 500}, {algorithm = "communities"}
]
[blends.plain]
of = "items"
sources = [{}]
[blends.people]
of = "accounts"
sources = [{algorithm = "pagerank"}, {algorithm = "communities"}]
[experiments.trial]
blends = {home = 1, plain = 1}
"""


@pytest.fixture
def snapshots(tmp_path):
    build(tmp_path / "snapshots", FOLLOWS, partitions=4)
    return tmp_path / "snapshots"


def accounts(response):
    return [result.user for result in response.results]


def variants(response):
    return {result.variant for result in response.results}


def test_the_fit_is_a_ridge_regression():
    rng = np.random.default_rng(0)
    edges, scales = np.zeros((20, 20)), rng.random(20)
    edges[:6, 6:] = rng.random((6, 14)) < 0.5
    graph = _Graph(FollowSubgraph(np.zeros((20, 3)), *map(np.copy, edges.nonzero()), None, False))
    rows = (edges * scales[:, None])[1:]
    mix = np.linalg.solve(rows @ rows.T + 2 * np.eye(19), rows @ edges[0])
    assert graph.fit(edges[0], scales, 2) == pytest.approx(mix @ rows, abs=1e-5)


def test_the_ranker_learns_what_this_graph_is_like_and_only_from_the_rest(tmp_path):
    rng, options = random.Random(0), DeriveOptions(str(tmp_path), "follows", "follows")
    pairs = [tuple(map(str, rng.sample(range(400), 2))) for _ in range(2500)]

    def learn(follows):
        build(tmp_path, follows, partitions=2)
        report, learned = derive_ranker(RankerJob(), options, map)
        assert (
            report.component.checksums
            == derive_ranker(RankerJob(), options, map)[0].component.checksums
        )
        ranker = learned.ranker
        odds = ranker.weights * np.arcsinh(1 / ranker.scales)
        return sum(w for name, w in zip(ranker.features, odds, strict=True) if "back" in name)

    reversed_ = [pair[::-1] for pair in pairs]
    assert learn(pairs + reversed_[:2000]) > 5 + abs(learn(pairs))
    assert learn(pairs + reversed_) == 0  # Undirected, where no candidate can follow the user.
    build(tmp_path, [("a", "b"), ("a", "c")])
    with pytest.raises(InvalidInputError, match="too little to learn"):
        derive_ranker(RankerJob(), options, map)


def test_once_it_is_there_it_is_the_default_on_demand_and_precomputed(serve, snapshots):
    _, client = serve(config="[contexts.blocks]\nexcluding = true")
    assert variants(client.who_to_follow("fan-0-0")) == {"salsa"}
    with pytest.raises(NotFoundError, match="derive ranker"):
        client.who_to_follow("fan-0-0", algorithm="ranker")
    run("derive", "communities", "--snapshots", snapshots)
    assert "with the model default" in run("derive", "ranker", "--snapshots", snapshots)
    run("derive", "who-to-follow", "--snapshots", snapshots)
    eventually(lambda: client.status().snapshot.version == 4, 120)
    live, stored = (client.who_to_follow("fan-0-0", source=s) for s in (None, "precomputed"))
    assert list(live.results) == list(stored.results)
    assert (live.results[0].algorithm, variants(live)) == (ALGORITHM_RANKER, {"ranker"})
    first, second, third, *_ = best = accounts(live)
    assert {first, second, third} == {f"star-0-{n}" for n in range(8)} - {
        star for fan, star in FOLLOWS if fan == "fan-0-0"
    }
    page = client.who_to_follow("fan-0-0", limit=2)
    assert accounts(client.who_to_follow("fan-0-0", limit=2, cursor=page.next_cursor)) == best[2:4]
    client.publish_follows([Follow("fan-0-0", first)], wait=True)
    client.publish_follows([Follow("fan-0-0", second)], context="blocks", wait=True)
    client.erase(users=[third], wait=True)
    assert not {first, second, third} & {*accounts(client.who_to_follow("fan-0-0"))}
    assert not client.who_to_follow("nobody").results


def test_variants_blends_and_experiments(serve, snapshots):
    server, client = serve(config=BLENDS)
    client.publish([Event(u, f"post-{n % 50}") for n, (u, _) in enumerate(FOLLOWS)], wait=True)
    assert variants(client.recommend("fan-0-0", limit=7, exclude=["x"], seed=1)) == {"influencers"}
    assert variants(client.recommend("nobody", fallback=True)) == {"popular"}
    alike = client.similar_items("post-1", algorithm="shared-users")
    assert (variants(alike), alike.results) == (
        {"shared-users"},
        client.similar_items("post-1").results,
    )
    [decayed] = variants(client.recommend("fan-0-0", half_life="1h"))
    assert variants(client.recommend("fan-1-1", half_life="60m")) == {decayed}
    assert variants(client.recommend("fan-0-0", half_life="2h")) != {decayed}

    first = client.recommend("fan-0-0", blend="home", limit=6)
    assert Counter(r.variant.split("-")[0] for r in first.results) == {
        "home/influencers": 4,
        "home/salsa": 2,
    }
    assert f"home/{decayed}" in variants(first)
    assert [
        "Source 3" in each and "derive communities" in each for each in first.blended.failures
    ] == [1]
    rest = client.recommend(
        "fan-0-0", blend="home", limit=99, cursor=first.next_cursor, fallback=True
    )
    items = [result.item for result in (*first.results, *rest.results)]
    assert len(items) == len({*items}) == 45
    assert [r.popular for r in rest.results] == sorted(r.popular for r in rest.results)

    for user in ("fan-0-0", "fan-0-1", "fan-0-2", "fan-0-3"):
        used = client.recommend(user, blend="trial").blended.blend
        assert used == assigned("trial", {"home": 1, "plain": 1}, user)
    printed = run("who-to-follow", "fan-0-0", "--blend", "people", "--server", server.address)
    assert "By the blend people.\nSource 2" in printed
    for options, error, message in (
        ({"blend": "people"}, InvalidInputError, "is of accounts"),
        ({"blend": "home", "algorithm": "salsa"}, InvalidInputError, "cannot be combined"),
        ({"blend": "home", "context": "none"}, NotFoundError, "no context"),
        ({"blend": "none"}, NotFoundError, "home, people, plain, trial"),
    ):
        with pytest.raises(error, match=message):
            client.recommend("fan-0-0", **options)


def test_a_blend_in_a_cluster_does_without_its_walks(cluster, snapshots):
    run("derive", "communities", "--snapshots", snapshots)
    _, client = cluster(nodes=3, config=own_topics(graphs=["engagements"]) + BLENDS)
    ask = partial(client.who_to_follow, "fan-0-0", blend="people")
    # Some node may still map every partition, so one answer says nothing of the next.
    response = eventually(lambda: (got := ask()).blended.failures and got)
    assert variants(response) == {"people/communities"}
    assert "whole graph" in response.blended.failures[0]


def test_a_slow_source_leaves_time_for_the_others():
    clock = [0.0]

    def answer(request, until):
        if request.hubs:
            clock.append(until)
            raise DeadlineError("Too slow.")
        assert clock[-1] < until
        return WhoToFollowResponse(results=[{"user": "a"}]).SerializeToString()

    sources = [BlendSource(WhoToFollowRequest(hubs=hubs), 1) for hubs in (1, 0)]
    data = blend("b", sources, WhoToFollowRequest(), answer, 2, lambda: clock[-1])
    assert accounts(WhoToFollowResponse.FromString(data)) == ["a"]


def test_assignment_is_by_share_stable_and_moves_few():
    users, shares = list(map(str, range(6000))), {"a": 70, "b": 20, "c": 10, "off": 0}
    before = [assigned("one", shares, user) for user in users]
    assert {n: c / 60 for n, c in Counter(before).items()} == pytest.approx(
        {"a": 70, "b": 20, "c": 10}, abs=2
    )
    after = [assigned("one", shares | {"c": 30}, user) for user in users]
    assert {new for old, new in zip(before, after, strict=True) if old != new} == {"c"}
    both = sum(
        old == "b" == assigned("two", shares, u) for u, old in zip(users, before, strict=True)
    )
    assert math.isclose(both, 6000 * 0.2**2, rel_tol=0.25)


@pytest.mark.parametrize(
    ("sources", "more", "message"),
    [
        ([{"algorithm": "pagerank"}], "", "blends.b: source 1: algorithm must be one of"),
        ([{}, {"halflife": "1h"}], "", "source 2: halflife is not a setting"),
        ([{"weight": 0}], "", "above zero"),
        ([{"walks": "many"}], "", "source 1"),
        ([{"walks": 9}], "", "salsa needs the algorithm salsa"),
        ([{"model": "x"}], "", "model needs the algorithm communities"),
        ([{"algorithm": "communities", "half_life": "1h"}], "", "half_life does not go with"),
        ([{"graph": "none"}], "", "no graph"),
        ([{"context": 3}], "", "source 1: context"),
        ([], "", "at least 1"),
        ([{}], "[experiments.e]\nblends = {c = 1}", "no blend c"),
        ([{}], "[experiments.b]\nblends = {b = 1}", "a name of its own"),
    ],
)
def test_wrong_blends_are_refused_at_the_start(sources, more, message, tmp_path):
    listed = json.dumps(sources).replace(":", " =")
    (tmp_path / "s.toml").write_text(f'[blends.b]\nof = "items"\nsources = {listed}\n{more}')
    with pytest.raises(InvalidInputError, match=message):
        load_settings({}, {}, tmp_path / "s.toml")

"""Random networks, in which walks must come to what matrices give."""

import random

import numpy as np
import pytest

from recservice.algorithms.walks.account_scores import CIRCLE_SHARE, SALSA_RESET, SALSA_ROUNDS
from recservice.algorithms.walks.subgraph import MAX_EDGES
from recservice.errors import DeadlineError, InvalidInputError
from recservice.graphs.network.erased import Erased
from recservice.graphs.network.live_follows import LiveFollows
from recservice.graphs.network.scope import Scope
from recservice.graphs.network.user_follows import LiveContext
from recservice.queries.common.data import QueryData
from recservice.queries.table import run_query
from recservice.v1 import accounts_pb2 as messages
from recservice.v1.answers_pb2 import Algorithm
from tests.networks import live_context, random_network
from tests.oracle import Changed, id_order
from tests.support import context_of

IDS = ["0", "7", "007", "é", str(2**63), "x" * 512, *map(str, range(100, 110)), *"abcdefgh"]
ALGORITHMS = Algorithm.keys()[1:6]


def circle(scope, **fields):
    answer = run_query(QueryData(scope), messages.CircleOfTrustRequest(**fields))
    return {r.user: r.score for r in messages.CircleOfTrustResponse.FromString(answer).results}


def suggested(scope, **fields):
    answer = run_query(QueryData(scope), messages.WhoToFollowRequest(**fields))
    return messages.WhoToFollowResponse.FromString(answer)


def of_accounts(context):
    return Scope(context, Erased.nothing(), accounts=context)


def by_rows(matrix):
    sums = matrix.sum(axis=1, keepdims=True)
    return np.divide(matrix, sums, out=np.zeros_like(matrix), where=sums > 0)


class World:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.ids = rng.sample(IDS, rng.randint(6, len(IDS)))
        weights = rng.choice([[1.0], [0.0, 0.1, 1.0, 2.5]])
        follows = [(*rng.choices(self.ids, k=2), rng.choice(weights)) for _ in range(70)]
        self.scope, self.rules = random_network(rng, follows, self.ids, self.ids, weights, True)
        self.user, self.max_follows = rng.choice(self.ids), rng.choice([4, 100])
        self.walk = {"max_follows": self.max_follows, "reset_probability": rng.choice([0.15, 0.6])}
        rules, ids = self.rules, self.ids
        self.ties = np.array([[other in rules.context[one] for other in ids] for one in ids])
        self.weights = np.array([[rules.context[a].get(b, 0.0) for b in ids] for a in ids])
        self.me = ids.index(self.user)
        self.passable = np.array([rules.hears(self.user, each) for each in ids])
        self.passable[self.me] = self.user not in rules.erased_users
        self.is_small = self.ties.sum(axis=1) <= self.max_follows
        is_open = (self.is_small | (np.arange(len(ids)) == self.me)) & self.passable
        self.edges = self.ties * np.outer(is_open, self.passable)
        self.own = self.weights[self.me] * self.edges[self.me]

    def stationary(self, seeds):
        usable = self.weights * np.outer(self.passable, self.passable)
        opening = by_rows((seeds @ by_rows(usable))[None])[0]
        onward = by_rows(self.weights) * np.outer(self.is_small, self.passable)
        onward *= 1 - self.walk["reset_probability"]
        step = onward + np.outer(1 - onward.sum(axis=1), opening)
        return opening @ np.linalg.matrix_power(step, 200)

    def salsa(self):
        found = circle(self.scope, user=self.user, walk=self.walk, limit=100)
        home = CIRCLE_SHARE * np.array([found.get(each, 0) for each in self.ids])
        home[self.me] = 1 - home.sum() if found else 1 - CIRCLE_SHARE
        weights, hub_scores = self.weights * self.edges * (home > 0)[:, None], home
        for _ in range(SALSA_ROUNDS):
            returned = hub_scores @ by_rows(weights) @ by_rows(weights.T)
            hub_scores = (1 - SALSA_RESET) * returned + SALSA_RESET * home
        shares = self.edges @ self.edges[self.me] > 0
        return hub_scores @ by_rows(weights), hub_scores * shares

    def exact(self, algorithm):
        if algorithm == "ALGORITHM_SALSA":
            return self.salsa()[0]
        if algorithm == "ALGORITHM_PAGERANK":
            found = circle(self.scope, user=self.user, walk=self.walk, limit=100)
            return np.array([found.get(each, 0) for each in self.ids])
        if algorithm == "ALGORITHM_SIMILAR_TO_FOLLOWINGS":
            others = self.passable & (np.arange(len(self.ids)) != self.me)
            followers = by_rows(1.0 * self.ties.T * others)
            return self.own @ followers @ by_rows(self.weights * self.edges)
        closes = self.ties[:, self.me] if algorithm == "ALGORITHM_CLOSURE" else 1
        return self.own @ self.edges * closes

    def check(self, results, scores, reasons):
        """`reasons[a, b]` is whether b may be named for a."""
        pairs = zip(self.ids, scores, strict=True)
        wanted = {id_: s for id_, s in pairs if s > 0 and self.rules.may_get(self.user, id_)}
        assert {r.user: r.score for r in results} == pytest.approx(wanted)
        assert [r.score for r in results] == sorted((r.score for r in results), reverse=True)
        own = self.rules.weights(self.user)
        for result in results:
            row = reasons[self.ids.index(result.user)]
            possible = {id_ for id_, is_so in zip(self.ids, row, strict=True) if is_so} - {
                self.user
            }
            first = sorted(possible & own.keys(), key=lambda id_: (-own[id_], id_order(id_)))
            named = [proof.user for proof in result.influencers]
            assert (result.count, named[: len(first)]) == (len(first), first[:3])
            assert set(named) <= possible


@pytest.mark.parametrize("seed", range(40))
def test_the_circle_converges_to_the_exact_distribution(seed):
    world = World(seed)
    users = {world.user: 1.0} if seed % 2 else {world.ids[0]: 1.0, world.ids[1]: 3.0}
    walk = world.walk | {"steps": 60_000}
    found = circle(world.scope, user=world.user, users=users, walk=walk, limit=100, seed=seed)
    exact = world.stationary(np.array([users.get(each, 0) for each in world.ids]))
    others = [i for i, each in enumerate(world.ids) if each not in {world.user, *users}]
    assert found.keys() <= {world.ids[i] for i in others if exact[i]}
    assert sum(abs(found.get(world.ids[i], 0) - exact[i]) for i in others) < 0.025


@pytest.mark.parametrize("seed", range(120))
def test_each_algorithm_gives_its_exact_scores_and_true_reasons(seed):
    world = World(seed)
    fields = {"user": world.user, "walk": world.walk, "limit": 100, "hubs": 1000}
    for algorithm in ALGORITHMS:
        results = suggested(world.scope, algorithm=algorithm, **fields).results
        world.check(results, world.exact(algorithm), world.edges.T)
        assert all(result.algorithm == Algorithm.Value(algorithm) for result in results)
    answer = run_query(QueryData(world.scope), messages.SimilarUsersRequest(**fields))
    world.check(
        messages.SimilarUsersResponse.FromString(answer).results, world.salsa()[1], world.edges
    )


def test_the_random_worlds_do_have_suggestions():
    worlds = list(map(World, range(40)))
    for algorithm in ALGORITHMS:
        found = (suggested(w.scope, user=w.user, walk=w.walk, algorithm=algorithm) for w in worlds)
        assert sum(bool(response.results) for response in found) >= 8


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_seed_fixes_the_answer_however_the_follows_are_stored(algorithm):
    rng, ids = random.Random(0), [str(n) if n % 2 else f"u{n}" for n in range(150)]
    pairs = sorted({tuple(rng.sample(ids, 2)) for _ in range(3000)})
    live = [Changed(*pair) for pair in pairs[::3]]
    rest = [pair for number, pair in enumerate(pairs) if number % 3]
    contexts = [
        LiveContext(context_of(pairs, 5), LiveFollows()),
        live_context(rest, [live], 0),
        live_context(rest + pairs[:90:3], [live[:900], live[900:], live[:7]], 0),
    ]
    fields = {"user": "1", "algorithm": algorithm, "hubs": 60, "walk": {"steps": 300}}
    one, *others = (suggested(of_accounts(each), seed=5, **fields) for each in contexts)
    assert one.results
    assert others == [one, one]
    is_random = algorithm not in ("ALGORITHM_COMMON_NEIGHBOURS", "ALGORITHM_CLOSURE")
    assert (suggested(of_accounts(contexts[0]), seed=6, **fields) != one) == is_random


def test_a_sample_of_followers_is_even():
    follows = [("me", "star")] + [
        (str(n), each) for n in range(40) for each in ("star", f"own {n}")
    ]
    scope = of_accounts(LiveContext(context_of(follows, 4), LiveFollows()))
    fields = {"user": "me", "algorithm": "ALGORITHM_SIMILAR_TO_FOLLOWINGS", "hubs": 20}
    found = [r.user for seed in range(300) for r in suggested(scope, seed=seed, **fields).results]
    times = np.unique(found, return_counts=True)[1]
    assert (len(found), len(times)) == (300 * 20, 40)
    assert 90 < times.min() <= times.max() < 210


def test_pages_pruning_bounds_and_the_deadline():
    wide = [(f"hub {n % 200}", str(n // 200 + n % 200)) for n in range(MAX_EDGES + 1000)]
    follows = (
        [("me", f"hub {n}") for n in range(200)]
        + [("few", "hub 0"), ("twin", "hub 199"), ("twin", "own")]
        + wide
    )
    scope = of_accounts(LiveContext(context_of(follows, 2), LiveFollows()))
    assert suggested(scope, user="me", algorithm="ALGORITHM_COMMON_NEIGHBOURS").truncated
    similar = suggested(scope, user="me", algorithm="ALGORITHM_SIMILAR_TO_FOLLOWINGS")
    assert [result.user for result in similar.results] == ["own"]
    whole, served, cursor = suggested(scope, user="few", limit=12, exclude=["0"]), [], ""
    for _ in range(3):
        page = suggested(scope, user="few", limit=4, exclude=["0"], cursor=cursor)
        served, cursor = served + list(page.results), page.next_cursor
    assert (served, whole.truncated) == (list(whole.results), False)
    assert circle(scope, user="few", walk={"min_visits": 100}).keys() == {"hub 0"}

    looks = []

    def check():
        looks.append(1)
        if len(looks) == 3:
            raise DeadlineError

    with pytest.raises(DeadlineError):
        run_query(
            QueryData(scope, check_deadline=check),
            messages.CircleOfTrustRequest(user="me", walk={"steps": 10**6}),
        )
    for field, wrong in {"steps": 10**6 + 1, "reset_probability": 0, "max_follows": 10**6}.items():
        with pytest.raises(InvalidInputError, match=f"walk.{field} must be"):
            circle(scope, user="me", walk={field: wrong})
    with pytest.raises(InvalidInputError, match="weight above zero"):
        circle(scope, users={"me": float("nan")})

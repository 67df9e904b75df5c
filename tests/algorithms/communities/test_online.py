"""Item vectors and the queries on them in random worlds, against dense matrices."""

import numpy as np
import pytest

from recservice.algorithms.communities import item_vector_index as items
from recservice.algorithms.communities import item_vectors as engagement
from recservice.algorithms.communities import nearest
from recservice.algorithms.communities.item_vector_index import ItemVectors
from recservice.algorithms.communities.item_vectors import (
    ITEM_TRUNCATION,
    Activity,
    ItemVectorParameters,
)
from recservice.algorithms.communities.scoring import CommunitySpace
from recservice.errors import InvalidInputError
from recservice.graphs.network.erased import Erased
from recservice.graphs.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.graphs.realtime.item_index import ItemIndexCache
from recservice.graphs.snapshot.community_model import Model
from recservice.kernels.id_set import IdSet
from recservice.kernels.ids import keys_of
from recservice.kernels.inverted_index import InvertedIndex
from recservice.kernels.names import Names
from recservice.kernels.sparse import Truncation
from recservice.kernels.vectors import VectorIndex, Vectors
from recservice.queries.common.data import QueryData
from recservice.queries.table import run_query
from recservice.v1 import accounts_pb2, communities_pb2, queries_pb2
from tests.algorithms.walks.test_on_events import filters_in, matching
from tests.matrices import dense, from_dense, hashes, truncated
from tests.oracle import Happened, Oracle, plain
from tests.queries.test_against_oracle import World
from tests.support import add, texts

WIDTH = 5
KEPT = Truncation(3, 0.13)
COMMUNITIES = "ALGORITHM_COMMUNITIES"


class Modelled(World):
    """With random vectors for a model, and the item vectors that should follow from them."""

    def __init__(self, seed):
        super().__init__(seed)
        rng, shape = np.random.default_rng(seed), (len(self.users), WIDTH)
        self.values = {
            name: (rng.random(shape) * (rng.random(shape) < 0.4)).astype(np.float32).astype(float)
            for name in ("members", "interests", "influences")
        }
        indexes = {
            name: VectorIndex.of(Vectors.of(hashes(self.users), from_dense(values)).non_empty())
            for name, values in self.values.items()
        }
        names = Names.of(keys_of(texts(self.users)), texts(self.users))
        leaders = InvertedIndex.of(indexes["influences"].vectors, WIDTH, 200)
        self.model = Model.of(indexes, leaders, names, KEPT)
        self.parameters = ItemVectorParameters(
            self.model.interests, WIDTH, self.span_ms * self.rng.choice([0.1, 9])
        )
        self.oracle = Oracle(self.rules, self.events)
        self.view = self.graph(self.events, len(self.events)).view
        self.vectors = ItemVectors.of(self.parameters, activity_of(self.view, self.scope))
        self.space = CommunitySpace(self.model, lambda _: self.vectors)

    def row(self, name, user):
        return self.values[name][self.users.index(user)] if user in self.users else np.zeros(WIDTH)

    def item(self, item):
        newest, total = {}, np.zeros(WIDTH)
        for event in sorted(self.oracle.live, key=lambda event: event.time_ms):
            if event.item == item not in self.rules.erased_items:
                newest[event.user] = event.time_ms
        for user in newest.keys() - self.rules.erased_users:
            age = (self.oracle.newest_ms - newest[user]) / self.parameters.half_life_ms
            total += 2**-age * self.row("interests", user)
        return truncated(total[None], ITEM_TRUNCATION)[0]

    def interest(self, user):
        rows = (w * self.row("members", other) for other, w in self.rules.weights(user).items())
        total = truncated(sum(rows, np.zeros(WIDTH))[None], KEPT)[0]
        return total / (np.linalg.norm(total) or 1)

    def influence(self, user, account):
        return self.row("influences", account) * self.rules.sees_account(user, account)

    def item_for(self, user, item):
        return self.item(item) * self.rules.sees_item(user, item)

    def seen(self, user):
        own = {item for item in self.items if self.rules.author(item) == user}
        return own | {event.item for event in self.oracle.live if event.user == user}


def activity_of(view, scope):
    """As on a node, hidden accounts count as erased."""
    erased = scope.erased._replace(users=scope.erased.users.union(scope.catalog.accounts.hidden))
    gone_items = erased.among_items(scope.of_accounts)
    return Activity(view, ItemIndexCache().view([view]), erased.users, gone_items)


def score(one, other, measure):
    lengths = np.linalg.norm(one) * np.linalg.norm(other) if measure == "MEASURE_COSINE" else 1
    return one @ other / (lengths or 1)


def check_results(results, field, target, others, measure):
    """All that have a score, the best first, each with the communities that give it."""
    expected = {name: score(target, vector, measure) for name, vector in others.items()}
    found = {getattr(result, field): result.score for result in results}
    assert found == pytest.approx({n: s for n, s in expected.items() if s}, rel=1e-5, abs=0)
    assert list(found.values()) == pytest.approx(sorted(found.values(), reverse=True), 1e-9, 0)
    for result in results:
        shares = target * others[getattr(result, field)]
        shares /= shares.sum()
        best = sorted(shares[shares > 0], reverse=True)[:3]
        assert [each.weight for each in result.communities] == pytest.approx(best, 1e-4)
        assert [shares[each.community] for each in result.communities] == pytest.approx(best, 1e-4)


def answer_in(world, request):
    return run_query(QueryData(world.scope, world.view, model_space=world.space), request)


def recommended(world, **fields):
    request = queries_pb2.RecommendRequest(algorithm=COMMUNITIES, **fields)
    answer = answer_in(world, request)
    return queries_pb2.RecommendResponse.FromString(answer)


@pytest.mark.parametrize("seed", range(60))
def test_items_for_a_user_and_like_an_item_or_an_account(seed):
    world = Modelled(seed)
    rng, vectors = world.rng, {item: world.item(item) for item in world.items}
    for user in world.users[:4]:
        filters, measure = filters_in(world), rng.choice(["MEASURE_COSINE", "MEASURE_DOT"])
        excluded, item, account = *rng.choices(world.items, k=2), rng.choice(world.users)
        allowed = {
            each: vectors[each]
            for _, each in matching(world, user, **filters)
            if world.rules.may_get(user, each) and each not in {excluded, *world.seen(user)}
        }
        fields = {"user": user, "limit": 99, "measure": measure, "exclude": [excluded], **filters}
        results = recommended(world, **fields).results
        check_results(results, "item", world.interest(user), allowed, measure)
        asked = queries_pb2.SocialProofRequest(
            user=user, items=[r.item for r in results], **filters
        )
        proven = plain(queries_pb2.RecommendResponse(results=results))
        assert [each[:3] for each in proven] == [e[:3] for e in world.oracle.social_proof(asked)]
        backed = recommended(world, min_influencers=2, **fields).results
        for result in (*results, *backed):
            result.ClearField("variant")  # It tells of min_influencers.
        assert list(backed) == [result for result in results if result.count >= 2]
        for subject, target in (
            ({"account": account}, world.influence(user, account)),
            ({"item": item}, world.item_for(user, item)),
        ):
            request = queries_pb2.SimilarItemsRequest(algorithm=COMMUNITIES, **subject, **fields)
            answer = answer_in(world, request)
            others = {name: v for name, v in allowed.items() if name != subject.get("item")}
            results = queries_pb2.SimilarItemsResponse.FromString(answer).results
            check_results(results, "item", target, others, measure)


@pytest.mark.parametrize("seed", range(40))
def test_accounts_and_affinity(seed):
    world = Modelled(seed)
    read = accounts_pb2.SimilarUsersResponse.FromString
    for user in world.users[:4]:
        measure, account = world.rng.choice(["MEASURE_COSINE", "MEASURE_DOT"]), world.users[-1]
        fields, interest = {"user": user, "measure": measure}, world.interest(user)
        allowed = {
            a: world.row("influences", a) for a in world.users if world.rules.may_get(user, a)
        }
        answer = answer_in(world, accounts_pb2.WhoToFollowRequest(algorithm=COMMUNITIES, **fields))
        check_results(read(answer).results, "user", interest, allowed, measure)
        request = accounts_pb2.SimilarUsersRequest(algorithm=COMMUNITIES, account=account, **fields)
        allowed.pop(account, None)
        results = read(answer_in(world, request)).results
        check_results(results, "user", world.influence(user, account), allowed, measure)
        accounts, listed = [*world.users, "nobody", account], [*world.items, "nothing"] * 2
        for ids, vectors in (
            ({"accounts": accounts}, [world.influence(user, each) for each in accounts]),
            ({"items": listed}, [world.item_for(user, each) for each in listed]),
        ):
            answer = answer_in(world, communities_pb2.AffinityRequest(**ids, **fields))
            assert communities_pb2.AffinityResponse.FromString(answer).scores == pytest.approx(
                [score(interest, vector, measure) for vector in vectors], rel=1e-5, abs=0
            )


@pytest.mark.parametrize("seed", range(20))
def test_both_views_agree_with_the_vectors(seed):
    world = Modelled(seed)
    user, item = world.users[0], world.items[0]
    for field, expected in (
        ({"user": user}, world.interest(user)),
        ({"account": user}, world.influence("", user)),
        ({"item": item}, world.item_for("", item)),
    ):
        request = communities_pb2.CommunityVectorRequest(**field)
        answer = answer_in(world, request)
        results = communities_pb2.CommunityVectorResponse.FromString(answer).results
        wanted = {number: value for number, value in enumerate(expected) if value}
        assert {each.community: each.weight for each in results} == pytest.approx(wanted, 1e-5, 0)
    request = communities_pb2.DescribeCommunityRequest(community=1, limit=3)
    answer = answer_in(world, request)
    response = communities_pb2.DescribeCommunityResponse.FromString(answer)
    listed = set(world.users) - world.rules.unlisted
    offered = [item for item in world.items if world.rules.may_get("", item)]
    for leaders, values in (
        (response.accounts, {each: world.influence("", each)[1] for each in listed}),
        (response.items, {each: world.item(each)[1] for each in offered}),
    ):
        best = pytest.approx(sorted(filter(None, values.values()), reverse=True)[:3], 1e-5, 0)
        assert [each.weight for each in leaders] == best == [values[each.id] for each in leaders]


@pytest.mark.parametrize("seed", range(60))
def test_updates_end_where_a_fresh_start_does(seed, monkeypatch):
    """With short lists, while segments are dropped, and users and items are erased."""
    for module, name, value in (
        (items, "TOP_PER_COMMUNITY", 2),
        (items, "_KEPT", 4),
        (items, "_ITEMS_AT_ONCE", 7),
        (engagement, "_ITEMS_AT_ONCE", 5),
        (engagement, "_EVENTS_AT_ONCE", 9),
    ):
        monkeypatch.setattr(module, name, value)
    world = Modelled(seed)
    graph = RealtimeGraph(Retention(world.rng.choice([10, 100, 1000])), GraphState({}))
    erased, everything = list(Erased.nothing()), hashes(world.items)
    vectors = ItemVectors.of(
        world.parameters, Activity(graph.view, ItemIndexCache().view([]), *erased)
    )
    for batch in world.batches(world.events):
        add(graph, batch)
        for side, ids in enumerate((world.users, world.items)):
            if world.rng.random() < 0.05:
                erased[side] = erased[side].with_ids(texts([world.rng.choice(ids)]))
        activity = Activity(graph.view, ItemIndexCache().view([graph.view]), *erased)
        vectors = vectors.updated(activity, keys_of(texts(event.item for event in batch)))
        fresh = ItemVectors.of(world.parameters, activity)
        one, other = (each.get(everything) for each in (vectors, fresh))
        assert dense(one.matrix, WIDTH) == pytest.approx(dense(other.matrix, WIDTH), 1e-6)
        assert one.exponents.tolist() == other.exponents.tolist()
        for number in range(WIDTH):
            one, other = (each.leaders.head(number, 2)["level"] for each in (vectors, fresh))
            assert one == pytest.approx(other, abs=1e-6)


def test_memory_does_not_grow_with_the_items(monkeypatch):
    monkeypatch.setattr(items, "TOP_PER_COMMUNITY", 2)
    monkeypatch.setattr(items, "_KEPT", 4)
    world, graph = Modelled(0), RealtimeGraph(Retention(), GraphState({}))
    nobody, stored = (IdSet(), IdSet()), []
    vectors = ItemVectors.of(
        world.parameters, Activity(graph.view, ItemIndexCache().view([]), *nobody)
    )
    for turn in range(100):
        batch = [Happened(user, f"{turn}-{n}", time_ms=turn) for n, user in enumerate(world.users)]
        add(graph, batch)
        activity = Activity(graph.view, ItemIndexCache().view([graph.view]), *nobody)
        vectors = vectors.updated(activity, keys_of(texts(event.item for event in batch)))
        stored.append(sum(map(len, vectors.layers)))
    assert 0 < max(stored) <= 2 * 4 * WIDTH


def test_pages_follow_on_and_say_when_the_candidates_run_out(monkeypatch):
    worlds = ((w, u) for w in map(Modelled, range(99)) for u in w.users)
    world, fields = next(
        (world, fields)
        for world, user in worlds
        if len(recommended(world, **(fields := {"user": user, "include_seen": True})).results) > 15
    )
    whole, first = recommended(world, limit=99, **fields), recommended(world, limit=4, **fields)
    rest = recommended(world, limit=99, cursor=first.next_cursor, **fields)
    assert [*first.results, *rest.results] == list(whole.results)
    assert not whole.truncated
    monkeypatch.setattr(nearest, "TOP_PER_COMMUNITY", 2)
    assert recommended(world, limit=99, **fields).truncated


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"half_life": {"seconds": 1}}, "half_life does not go with"),
        ({"action_weights": {"like": 2}}, "action_weights does not go with"),
        ({"measure": "MEASURE_JACCARD"}, "measure must be"),
    ],
)
def test_what_communities_would_ignore_is_refused(fields, message):
    with pytest.raises(InvalidInputError, match=message):
        recommended(Modelled(0), user="a", **fields)

"""SALSA and SimilarItems in random worlds, against matrices and sets."""

import math
import random
from collections import Counter, defaultdict

import numpy as np
import pytest

from recservice.algorithms.walks.neighbours import WalkGraph, draw_neighbours
from recservice.errors import DeadlineError, InvalidInputError
from recservice.graphs.realtime.event_filter import NO_MATCH, EventFilter
from recservice.graphs.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.graphs.realtime.item_index import ItemIndexCache
from recservice.kernels.compiler import INT64_MAX, INT64_MIN
from recservice.kernels.hash_table import hashes_of, keys_of_hashes
from recservice.kernels.ids import keys_of
from recservice.queries.common.data import QueryData, no_deadline
from recservice.queries.common.requester import visibility_for
from recservice.queries.items import by_salsa as salsa
from recservice.queries.table import run_query
from recservice.times import timestamp
from recservice.v1 import queries_pb2 as messages
from tests.oracle import Happened, Oracle, id_order
from tests.queries.test_against_oracle import ACTIONS, World
from tests.support import add, scope_of, texts

NO_ONE = scope_of([("someone", "else")])


def answer_from(scope, view, reservoir, check, request):
    def index_items(graph):
        return ItemIndexCache(reservoir).view([graph])

    return run_query(QueryData(scope, view, 0, check, index_items), request)


def walked(scope, view, reservoir=None, check=no_deadline, **fields):
    request = messages.RecommendRequest(algorithm="ALGORITHM_SALSA", **fields)
    return messages.RecommendResponse.FromString(
        answer_from(scope, view, reservoir, check, request)
    )


def alike(scope, view, reservoir=None, check=no_deadline, **fields):
    answer = answer_from(scope, view, reservoir, check, messages.SimilarItemsRequest(**fields))
    return messages.SimilarItemsResponse.FromString(answer)


def scores(response):
    return {result.item: result.score for result in response.results}


def view_of(pairs, max_events=10**7):
    graph = RealtimeGraph(Retention(max_events), GraphState({}))
    add(graph, [Happened(str(user), str(item)) for user, item in pairs])
    return graph.view


def filters_in(world):
    rng = world.rng
    choices = {"actions": rng.sample(ACTIONS, 3), "since": timestamp(rng.choice(world.times))}
    return {name: value for name, value in choices.items() if rng.random() < 0.3}


def matching(world, user, actions=ACTIONS, since=None):
    """For each pair of user and item that counts for the asker, its events."""
    rules, pairs = world.rules, defaultdict(list)
    for event in Oracle(rules, world.events).live:
        is_heard = rules.sees_account(user, event.user)
        is_recent = since is None or event.time_ms >= since.ToMilliseconds()
        is_wanted = event.action in actions and rules.sees_item(user, event.item)
        if is_heard and is_recent and is_wanted:
            pairs[event[:2]].append(event)
    return pairs


def by_rows(matrix):
    sums = matrix.sum(axis=-1, keepdims=True)
    return np.divide(matrix, sums, out=np.zeros_like(matrix), where=sums > 0)


def exact_visits(edges, worths, starts, length, reset):
    """The walks as they are described, a round at a time."""
    at, visits, rounds = starts, 0, (length + 1) // 2
    for _ in range(rounds):
        visits += at @ (by_rows(edges) * worths)
        at = reset * starts + (1 - reset) * at @ by_rows(edges) @ by_rows(edges.T)
    return visits / rounds


@pytest.mark.parametrize("seed", range(60))
def test_salsa_comes_to_the_exact_distribution(seed):
    world = World(seed)
    rng, users, items = world.rng, world.users, world.items
    view, user, filters = (
        world.graph(world.events, len(world.events)).view,
        users[0],
        filters_in(world),
    )
    pairs, weights = matching(world, user, **filters), {ACTIONS[0]: rng.choice([0, 1, 3])}
    worths = [
        [max((weights.get(e.action, 1) for e in pairs.get((u, i), [])), default=-1) for i in items]
        for u in users
    ]
    edges = (np.array(worths) >= 0) * 1.0
    given = rng.choice([{}, {each: rng.choice([1, 5]) for each in rng.sample(users, 3)}])
    own, context = np.arange(len(users)) == 0, world.rules.weights(user, given)
    own, others = (
        by_rows(x * edges.any(axis=1) * 1.0) for x in (own, [context.get(u, 0) for u in users])
    )
    share, length, reset = (
        rng.choice([0, 0.3, 1]),
        rng.choice([1, 2, 5, 20]),
        rng.choice([0, 0.3, 1]),
    )
    starts = (1 - share) * own + share * others if own.any() and others.any() else own + others
    visits = exact_visits(edges, np.array(worths), starts, length, reset)

    settings = {
        "walks": 60_000,
        "length": length,
        "reset_probability": reset,
        "context_share": share,
    }
    asked = {"influencers": given, "action_weights": weights, "include_seen": True, "limit": 99}
    response = walked(world.scope, view, user=user, salsa=settings, **asked, **filters)
    found = scores(response)
    for item, expected in zip(items, visits, strict=True):
        if world.rules.may_get(user, item):
            assert found.get(item, 0) == pytest.approx(expected, abs=0.001)
        else:
            assert item not in found
    for result in response.results:
        assert 0 < len(result.influencers) == min(result.count, 3)
        for proof in result.influencers:
            newest_ms = max(event.time_ms for event in pairs[proof.user, result.item])
            assert proof.time.ToMilliseconds() == newest_ms


@pytest.mark.parametrize("degree", [3, 40, 300])
def test_a_lone_walk_is_even_whatever_the_repeats_and_segments(degree):
    """One user's items, and one item's users: a third of each are repeated in every segment."""
    rng, numbers = random.Random(degree), range(degree)
    pairs = [("me", n) for n in numbers] + [(n, "hub") for n in numbers] + [("you", "hub")]
    pairs += [(n, f"own-{n}") for n in numbers]
    pairs += [pair for n in numbers[::3] for pair in [("me", n), (n, "hub")]] * 10
    rng.shuffle(pairs)
    view = view_of(pairs, len(pairs))
    both = ItemIndexCache().view([view])
    data, counts = QueryData(NO_ONE, view, index_items=lambda _: both), Counter()
    for seed in range(1500):
        for user, length in (("me", 1), ("you", 3)):
            walk = {"walks": 1, "length": length, "reset_probability": 0}
            request = messages.RecommendRequest(
                user=user, algorithm="ALGORITHM_SALSA", salsa=walk, seed=seed, include_seen=True
            )
            answer = run_query(data, request)
            counts.update(scores(messages.RecommendResponse.FromString(answer)).keys())
    for prefix in ("", "own-"):
        found = np.array([counts[f"{prefix}{n}"] for n in numbers])
        assert found.sum() > 450
        chi_square = ((found - found.mean()) ** 2 / found.mean()).sum()
        assert chi_square < degree + 4 * math.sqrt(2 * degree)
        assert found[::3].mean() == pytest.approx(found.mean(), rel=0.2)


@pytest.mark.parametrize("seed", range(30))
def test_order_repeats_and_segments_change_no_bit_of_an_answer(seed):
    world = World(seed)
    jumbled = world.events + world.rng.choices(world.events, k=100)
    world.rng.shuffle(jumbled)
    views = world.graph(world.events, 10**6).view, world.graph(jumbled, len(jumbled)).view
    for user, item in zip(world.users[:4], world.items, strict=False):
        asked = {"user": user, "seed": seed, "include_seen": True, **filters_in(world)}
        walk = {"walks": world.rng.choice([1, 9, 500]), "context_share": 0.5}
        one, other = (walked(world.scope, view, salsa=walk, **asked) for view in views)
        assert one == other
        one, other = (alike(world.scope, view, item=item, max_users=3, **asked) for view in views)
        assert one == other


def hub_events(degree):
    """The item "hub" and its users. A third of them repeat their event, and a fifth only view."""
    events = [Happened(str(n), "hub", "like" if n % 5 else "view") for n in range(degree)]
    return events + events[::3] * 2


def drawn_users(events, max_events, wanted, seeds):
    """For each seed, the users that one draw at the item "hub" takes from those who liked it."""
    graph = RealtimeGraph(Retention(max_events), GraphState({}))
    add(graph, events)
    indexed, (hub, like) = ItemIndexCache().view([graph.view]), keys_of(texts(["hub", "like"]))
    likes = EventFilter(0, INT64_MIN, INT64_MAX, np.array([like]), np.ones(1), NO_MATCH)
    walk_graph = WalkGraph(indexed.layout, visibility_for(NO_ONE, b"me"), likes)
    asked = walk_graph, True, hashes_of(np.array([hub])), np.array([wanted])
    hashes = [draw_neighbours(*asked, seed, wanted).rows["hash"] for seed in seeds]
    return keys_of_hashes(np.concatenate(hashes)).reshape(-1, wanted)


@pytest.mark.parametrize(("degree", "wanted"), [(4, 1), (500, 1), (500, 3)])
def test_a_draw_of_an_items_users_is_even(degree, wanted):
    """A long list is read by groups, and a short one is not."""
    counts = np.bincount(drawn_users(hub_events(degree), 10**6, wanted, range(40_000)).ravel())
    assert not counts[::5].any()
    found = np.delete(counts, np.s_[::5])
    assert len(found) == degree * 4 // 5
    chi_square = ((found - found.mean()) ** 2 / found.mean()).sum()
    assert chi_square < len(found) + 4 * math.sqrt(2 * len(found))


@pytest.mark.parametrize("wanted", [1, 2, 40])
def test_a_draw_at_a_popular_item_does_not_depend_on_its_groups(wanted):
    events = hub_events(3000)
    expected = drawn_users(events[:3000], 10**6, wanted, range(300))
    random.Random(wanted).shuffle(events)
    for max_events in (10**6, len(events)):
        assert (drawn_users(events, max_events, wanted, range(300)) == expected).all()


def test_a_newcomer_starts_from_their_context_and_a_seed_matters():
    view = view_of([("a", n) for n in range(50)] + [("b", n) for n in range(40, 60)])
    scope, few = scope_of([("new", "a"), ("b", "a")]), {"walks": 10}
    assert len(scores(walked(scope, view, user="new", limit=99))) == 60
    assert not walked(scope, view, user="stranger").results
    assert scores(walked(scope, view, user="b", limit=99)).keys() == set(map(str, range(40)))
    one, same, other = (walked(scope, view, user="new", salsa=few, seed=n) for n in (1, 1, 2))
    assert one == same != other


def test_a_first_event_that_leads_nowhere_does_not_empty_the_answer():
    scope, view = scope_of([("new", "old")]), view_of([("old", "x"), ("new", "first-post")])
    assert list(scores(walked(scope, view, user="new"))) == ["x"]
    assert not walked(scope, view, user="new", salsa={"context_share": 0}).results


def test_a_reservoir_that_has_lost_the_matching_users_says_so():
    graph = RealtimeGraph(Retention(), GraphState({}))
    add(graph, [Happened(str(n), "x", "view") for n in range(300)] + [Happened("p", "x", "like")])
    assert alike(NO_ONE, graph.view, reservoir=1, item="x", actions=["like"]).truncated


def test_walks_stop_early_only_once_the_results_settle():
    clear = view_of([(user, item) for user in range(30) for item in range(user % 3 + 1)])
    flat = view_of([("0", item) for item in range(20_000)])
    asked = {"user": "0", "limit": 3, "include_seen": True, "salsa": {"settled_overlap": 1}}
    settled = walked(NO_ONE, clear, **asked)
    assert (settled.walks, list(scores(settled))) == (1250, ["0", "1", "2"])
    assert sum(scores(settled).values()) == pytest.approx(1, abs=0.001)
    assert walked(NO_ONE, flat, **asked).walks == 10_000


def test_walks_are_bounded_and_heed_the_deadline(monkeypatch):
    view, looks = view_of([("a", "x"), ("b", "x"), ("b", "y")]), iter(range(5))

    def check():
        if next(looks, None) is None:
            raise DeadlineError("late")

    endless = {"walks": 1, "length": salsa.MAX_STEPS, "reset_probability": 0}
    with pytest.raises(DeadlineError):
        walked(NO_ONE, view, check=check, user="a", salsa=endless)
    with pytest.raises(DeadlineError):
        alike(NO_ONE, view, check=check, item="x")
    monkeypatch.setattr(salsa, "MAX_WORK", 10**7)
    cut = walked(NO_ONE, view, user="a", salsa=endless, include_seen=True)
    assert (cut.truncated, sum(scores(cut).values())) == (True, pytest.approx(1))
    assert not walked(NO_ONE, view, user="a").truncated
    for bad in ({"walks": 0}, {"length": 0}, {"walks": 10**6}, {"reset_probability": math.nan}):
        with pytest.raises(InvalidInputError, match=f"salsa.{next(iter(bad))}"):
            walked(NO_ONE, view, user="a", salsa=bad)


@pytest.mark.parametrize("seed", range(80))
def test_similar_items_equal_those_of_sets(seed):
    world = World(seed)
    rng, view = world.rng, world.graph(world.events, len(world.events)).view
    for item in world.items[:5]:
        user, filters = rng.choice([*world.users, ""]), filters_in(world)
        users_of = defaultdict(set)
        for actor, each in matching(world, user, **filters):
            users_of[each].add(actor)
        measure, limit, least = (
            rng.choice(["MEASURE_UNSPECIFIED", "MEASURE_COSINE", "MEASURE_JACCARD"]),
            rng.choice([1, 99]),
            rng.randint(0, 2),
        )
        hidden = {item, excluded := rng.choice(world.items)}
        hidden |= {e.item for e in Oracle(world.rules, world.events).live if e.user == user}
        hidden |= {each for each in world.items if user and world.rules.author(each) == user}
        own, expected = users_of[item], []
        for other, theirs in users_of.items():
            shared = len(own & theirs)
            if shared >= max(least, 1) and other not in hidden and world.rules.may_get(user, other):
                cosine = math.sqrt(shared**2 / (len(own) * len(theirs)))
                score = shared / len(own | theirs) if "JACCARD" in measure else cosine
                expected.append((other, shared, score))
        expected.sort(key=lambda each: (-each[2], id_order(each[0])))
        asked = {"measure": measure, "limit": limit, "min_users": least, "exclude": [excluded]}
        response = alike(world.scope, view, item=item, user=user, **asked, **filters)
        assert [(r.item, r.count, r.score) for r in response.results] == expected[:limit]
        assert not response.truncated
        for result in response.results:
            assert {proof.user for proof in result.influencers} <= own & users_of[result.item]


@pytest.fixture(scope="module")
def busy():
    """Thousands of items, whose users are ever fewer. Also each item's users."""
    rng = random.Random(0)
    pairs = [(rng.randrange(3000), int(4000 ** rng.random())) for _ in range(60_000)]
    users_of = defaultdict(set)
    for user, item in pairs:
        users_of[str(item)].add(user)
    return view_of(pairs, len(pairs)), users_of


def cosines(users_of, item):
    own = users_of[item]
    return {
        i: math.sqrt(len(own & each) ** 2 / (len(own) * len(each))) for i, each in users_of.items()
    }


@pytest.mark.parametrize("item", ["1", "30", "700"])
def test_pages_of_similar_items_skip_none_that_was_not_fully_counted(busy, item):
    view, exact = busy[0], cosines(busy[1], item)
    first = alike(NO_ONE, view, item=item)
    both = scores(first) | scores(alike(NO_ONE, view, item=item, cursor=first.next_cursor))
    assert list(both) == sorted(exact, key=lambda each: (-exact[each], int(each)))[1:41]


@pytest.mark.parametrize("sampling", [{"max_users": 600}, {"reservoir": 150}])
def test_a_sample_of_the_users_comes_close_and_says_so(busy, sampling):
    response, exact = alike(NO_ONE, busy[0], item="1", limit=5, **sampling), cosines(busy[1], "1")
    assert (response.truncated, len(response.results)) == (True, 5)
    for item, score in scores(response).items():
        assert score == pytest.approx(exact[item], rel=0.15)


def test_a_reservoir_bounds_an_items_entries_and_favours_no_one():
    pairs = [(user, f"hub-{hub}") for user in range(400) for hub in range(50)]
    pairs += [(user, hub) for user, hub in pairs if user % 2] * 3
    view = view_of(
        pairs + [(user, user) for user in range(400)] + [("me", f"hub-{n}") for n in range(50)]
    )
    small, full = (ItemIndexCache(size).index(view)[0].size_bytes for size in (20, None))
    assert small < full / 10
    walk = {"walks": 100_000, "length": 3, "reset_probability": 0}
    found = scores(walked(NO_ONE, view, 20, user="me", salsa=walk, limit=999))
    assert 340 < len(found) < 390  # Each is missing from all 50 samples 8 times in 100.
    repeating = sum(score for item, score in found.items() if int(item) % 2)
    assert repeating / sum(found.values()) == pytest.approx(0.5, abs=0.06)


def test_busy_items_with_neighbouring_hashes_are_indexed_apart():
    items = [key for key in keys_of_hashes(np.arange(20)).tolist() if key >= 0][:3]
    view = view_of((user, item) for user in range(3000) for item in items[: user % 3 + 1])
    found = alike(NO_ONE, view, item=str(items[0]))
    assert [(r.item, r.count) for r in found.results] == [
        (str(items[1]), 2000),
        (str(items[2]), 1000),
    ]

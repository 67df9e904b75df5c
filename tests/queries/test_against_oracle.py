"""Random worlds, in which the engine must give exactly the oracle's answers."""

import random
import threading
from collections import Counter
from datetime import timedelta

import pytest

from recservice.graphs.realtime.checkpoint import Checkpoint
from recservice.graphs.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.queries.common.data import QueryData
from recservice.times import timestamp
from recservice.v1.catalog_pb2 import CheckVisibilityRequest, CheckVisibilityResponse
from recservice.v1.queries_pb2 import (
    RecommendRequest,
    RecommendResponse,
    SocialProofRequest,
    SocialProofResponse,
)
from tests.networks import random_filter, random_network
from tests.oracle import Happened, Oracle, plain
from tests.support import add, scope_of, unchecked

IDS = [
    *map(str, (0, 7, 10, 2**53 + 1, 2**63 - 1, 2**63, -7)),
    *("007", "a", "ab", "B", "é", "a\0b", "№" * 170, "x" * 512),
    *(f"id-{n}" for n in range(15)),
]
ACTIONS = ["post", "reply", "5", "10", "a" * 64]


class World:
    def __init__(self, seed, size=None):
        self.rng = rng = random.Random(seed)
        self.users = rng.sample(IDS, rng.randint(3, 14))
        self.items = rng.sample(IDS, rng.randint(1, 30))
        weights = rng.choice([[1.0], [0.0, 0.1, 1.0, 2.5], [rng.random() for _ in range(40)]])
        self.follows = [
            (rng.choice(self.users), rng.choice(self.users), rng.choice(weights)) for _ in range(90)
        ]
        # From one millisecond to thousands of years, and on both sides of 1970.
        self.span_ms = rng.choice([1, 50, 10**7, 5 * 10**13])
        self.times = [rng.randint(-self.span_ms, self.span_ms) for _ in range(rng.randint(1, 40))]
        actions, retracting = rng.sample(ACTIONS, rng.randint(1, 5)), rng.choice([0, 0.1, 0.5])
        self.events = [
            Happened(
                *map(rng.choice, (self.users, self.items, actions, self.times)),
                rng.random() < retracting,
            )
            for _ in range(size or rng.randint(1, 400))
        ]
        self.scope, self.rules = random_network(rng, self.follows, self.users, self.items, weights)

    def batches(self, events):
        while events:
            size = self.rng.choice([1, 2, 7, 60])
            yield events[:size]
            events = events[size:]

    def graph(self, events, max_events):
        graph = RealtimeGraph(Retention(max_events), GraphState({}))
        for batch in self.batches(events):
            add(graph, batch)
        return graph

    def _some(self, **fields):
        return {name: value for name, value in fields.items() if self.rng.random() < 0.3}

    def _filters(self):
        rng = self.rng
        since, until = sorted(rng.choice(self.times) + rng.randint(0, 1) for _ in range(2))
        period = self._some(since=timestamp(since), until=timestamp(until))
        if not period:
            period = self._some(window=timedelta(milliseconds=rng.randint(1, self.span_ms)))
        return period | self._some(
            actions=rng.sample(ACTIONS, 2),
            max_influencers=rng.randint(0, 5),
            proof_limit=rng.choice([0, 1, 5, 2**32 - 1]),
            influencers={user: rng.choice([0, 1, 1, 2]) for user in rng.choices(self.users, k=5)},
        )

    def requests(self):
        rng = self.rng
        for user in [*self.users, "nobody"]:
            items = rng.choices([*self.items, "nothing"], k=rng.randint(0, 8))
            yield SocialProofRequest(user=user, items=items, **self._filters())
            options = self._some(
                limit=rng.choice([0, 1, 4, 2**32 - 1]),
                min_influencers=rng.randint(0, 3),
                action_weights={
                    action: rng.choice([0, 0.5, 3]) for action in rng.sample(ACTIONS, 2)
                },
                half_life=timedelta(milliseconds=rng.randint(self.span_ms // 8 + 1, self.span_ms)),
                exclude=items,
                include_seen=True,
                fallback=True,
                out_of_network=True,
                order="ORDER_NEWEST",
            )
            if self.rules.accounts is None and rng.random() < 0.5:
                options["filter"] = random_filter(rng)
            options["post_actions"] = rng.sample(ACTIONS, rng.randint(0, 2))
            yield RecommendRequest(user=user, **options, **self._filters())

    def answer(self, view, request):
        kind = RecommendResponse if isinstance(request, RecommendRequest) else SocialProofResponse
        response = kind.FromString(unchecked(QueryData(self.scope, view), request))
        for result in response.results:
            may_see = self.rules.sees_item(request.user, result.item)
            assert result.author == self.rules.author(result.item) * may_see
        return plain(response)

    def check(self, view, oracle, request):
        got = self.answer(view, request)
        if isinstance(request, SocialProofRequest):
            assert got == oracle.social_proof(request)
        elif not request.HasField("half_life"):
            assert got == oracle.recommend(request)
        else:  # Powers may differ in the last bit, and so reorder what are ties on paper.
            if request.filter.max_per_author:  # Then another order would also choose other items.
                request.filter.ClearField("max_per_author")
                got = self.answer(view, request)
            assert [r[3] for r in got] == pytest.approx([r[3] for r in oracle.recommend(request)])
            unlimited = RecommendRequest.FromString(request.SerializeToString())
            unlimited.limit = 1000
            every = {result[0]: result for result in oracle.recommend(unlimited)}
            assert got == [(*every[r[0]][:3], pytest.approx(every[r[0]][3])) for r in got]


@pytest.mark.parametrize("seed", range(250))
def test_answers_equal_the_oracles(seed):
    world = World(seed)
    view = world.graph(world.events, len(world.events) * world.rng.choice([1, 3, 100])).view
    oracle = Oracle(world.rules, world.events)
    for request in world.requests():
        world.check(view, oracle, request)


@pytest.mark.parametrize("seed", range(40))
def test_order_repeats_and_segments_change_no_bit_of_an_answer(seed):
    world = World(seed)
    jumbled = world.events + world.rng.choices(world.events, k=100)
    world.rng.shuffle(jumbled)
    one, other = world.graph(world.events, 10**6).view, world.graph(jumbled, len(jumbled)).view
    for request in world.requests():
        assert world.answer(one, request) == world.answer(other, request)


@pytest.mark.parametrize("seed", range(40))
def test_answers_are_complete_after_the_horizon(seed):
    world = World(seed, size=400)
    jitter_ms = world.span_ms // 4
    world.events.sort(key=lambda event: event.time_ms + world.rng.randint(0, jitter_ms))
    view, oracle = world.graph(world.events, 150).view, Oracle(world.rules, world.events)
    kept = sum(segment.received for segment in view.segments)
    assert 150 <= kept < 165
    assert view.horizon_ms == max(event.time_ms for event in world.events[:-kept])
    for user in world.users:
        since = timestamp(view.horizon_ms + 1)
        world.check(view, oracle, RecommendRequest(user=user, since=since, include_seen=True))


@pytest.mark.parametrize("seed", range(60))
def test_pages_repeat_nothing_and_miss_nothing_while_events_come(seed):
    world = World(seed, size=400)
    for user in world.users[:4]:
        request = RecommendRequest(user=user, limit=world.rng.randint(1, 4), fallback=seed % 2)
        if world.rules.accounts is None:
            request.MergeFrom(RecommendRequest(filter=random_filter(world.rng)))
        graph, count, served = world.graph(world.events[:100], 10**6), 100, []
        while True:
            response = RecommendResponse.FromString(
                unchecked(QueryData(world.scope, graph.view), request)
            )
            oracle = Oracle(world.rules, world.events[:count])
            assert plain(response) == oracle.recommend(request, served=served)
            assert all(result.popular != bool(result.influencers) for result in response.results)
            authors = Counter(result.author for result in response.results if result.author)
            is_capped = request.filter.max_per_author in authors.values()
            is_full = len(response.results) == request.limit
            assert bool(response.next_cursor) == (is_full or is_capped)
            if not response.next_cursor:
                break
            served += [result.item for result in response.results]
            request.cursor = response.next_cursor
            add(graph, world.events[count : (count := count + 30)])


@pytest.mark.parametrize("seed", range(60))
def test_new_events_do_not_shift_the_pages_of_a_timeline(seed):
    world = World(seed, size=300)
    oracle, now_ms = Oracle(world.rules, world.events), world.span_ms
    for user in world.users[:4]:
        fields = {"user": user, "order": "ORDER_NEWEST", "include_seen": True}
        request = RecommendRequest(**fields, limit=world.rng.randint(1, 4))
        graph, results, times_ms = world.graph(world.events, 10**6), [], []
        while not results or request.cursor:
            data = QueryData(world.scope, graph.view, now_ms + len(results))
            response = RecommendResponse.FromString(unchecked(data, request))
            if not response.results:
                break
            results += plain(response)
            times_ms += [result.time.ToMilliseconds() for result in response.results]
            request.cursor = response.next_cursor
            newer = world.rng.choices(world.events, k=20)
            add(graph, [event._replace(time_ms=now_ms + 1, retract=False) for event in newer])
        assert results == oracle.recommend(RecommendRequest(**fields, limit=1000))
        heard = [e for e in oracle.live if e.user in world.rules.weights(user)]
        assert times_ms == [max(e.time_ms for e in heard if e.item == r[0]) for r in results]


@pytest.mark.parametrize("seed", range(100))
def test_check_visibility_is_the_oracles_rule(seed):
    world = World(seed, size=1)
    rules, ids = world.rules, [*world.items, *world.users, "nothing"]
    # In these worlds every context that applies to items applies to accounts too.
    for user in [*world.users, "nobody", ""]:
        request = CheckVisibilityRequest(user=user, items=ids, accounts=ids)
        results = CheckVisibilityResponse.FromString(
            unchecked(QueryData(world.scope), request)
        ).results
        assert [(r.item, r.account, r.visible) for r in results] == [
            *((id_, "", rules.sees_item(user, id_)) for id_ in ids),
            *(("", id_, rules.sees_account(user, id_)) for id_ in ids),
        ]
        assert all(result.visible != bool(result.reason) for result in results)


@pytest.mark.parametrize("seed", range(20))
def test_a_graph_restored_from_disk_goes_on_as_the_original(seed, tmp_path):
    world = World(seed, size=400)
    original = world.graph(world.events[:307], 200)
    Checkpoint(tmp_path, "log").save(original.state, "id")
    restored = RealtimeGraph(Retention(200), Checkpoint(tmp_path, "log").load()[0])
    for graph in (original, restored):
        add(graph, world.events[307:])
    assert restored.view.horizon_ms == original.view.horizon_ms
    for request in world.requests():
        assert world.answer(restored.view, request) == world.answer(original.view, request)


@pytest.mark.parametrize("seed", range(4))
def test_while_a_writer_runs_every_answer_is_that_of_some_whole_batch(seed):
    world = World(seed, size=3000)
    graph, requests, seen = (
        RealtimeGraph(Retention(3000), GraphState({})),
        list(world.requests()),
        [],
    )
    answered = threading.Semaphore(0)

    def write():
        for batch in world.batches(world.events):
            answered.acquire(timeout=5)  # Keeps the two in step, without keeping them apart.
            add(graph, batch)

    writer = threading.Thread(target=write)
    writer.start()
    while writer.is_alive():
        view, request = graph.view, world.rng.choice(requests)
        seen.append((view, request, world.answer(view, request)))
        answered.release()
    writer.join()

    by_size = {sum(s.received for s in view.segments): (view, *rest) for view, *rest in seen}
    assert len(by_size) > 3
    for size, (view, request, answer) in by_size.items():
        assert answer == world.answer(view, request)  # Later writes have not touched the view.
        world.check(view, Oracle(world.rules, world.events[:size]), request)


@pytest.mark.parametrize("seed", range(12))
def test_a_short_page_of_many_items_begins_the_whole_list(seed):
    """Here the sieve rules out most events. For the whole list, it rules out none."""
    world = World(seed, size=1500)
    rng, span_ms = world.rng, world.span_ms
    world.items += [f"item {n}" for n in range(400)]
    world.scope, world.rules = random_network(
        rng, world.follows, world.users, world.items, [1.0, 2.0]
    )
    events = [
        event._replace(item=world.items[int(len(world.items) * rng.random() ** 3)])
        for event in world.events
    ]
    view, oracle = world.graph(events, 1500).view, Oracle(world.rules, events)
    for request in world.requests():
        if isinstance(request, SocialProofRequest):
            world.check(view, oracle, request)
            continue
        request.limit, request.fallback = 1000, False
        if rng.random() < 0.3:  # So many halvings that scores run out of range.
            request.half_life.FromMilliseconds(span_ms // 2000 + 1)
        whole = world.answer(view, request)
        if not request.HasField("half_life"):
            assert whole == oracle.recommend(request)
        for limit in (1, 2, 5, 20):
            request.limit = limit
            assert world.answer(view, request) == whole[: request.limit]


def test_a_request_that_is_asked_again_sees_the_new_time_and_the_new_events():
    scope, graph = scope_of([("a", "b")]), RealtimeGraph(Retention(10), GraphState({}))
    request = RecommendRequest(user="a", window={"seconds": 10}, half_life={"seconds": 1})

    def scores(now_ms):
        response = RecommendResponse.FromString(
            unchecked(QueryData(scope, graph.view, now_ms), request)
        )
        return {result.item: result.score for result in response.results}

    add(graph, [Happened("b", "old", "like", 50_000, False)])
    assert scores(50_000) == {"old": 1}
    add(graph, [Happened("b", "new", "like", 52_000, False)])
    assert scores(60_000) == {"new": 1, "old": 0.25}
    assert scores(60_001) == {"new": 1}

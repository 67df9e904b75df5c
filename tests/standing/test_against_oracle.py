"""Random patterns over random worlds, in which matching must fire exactly as the oracle does."""

import json
import random
from collections import Counter
from datetime import timedelta
from itertools import pairwise
from statistics import median_low

import pytest
from google.protobuf.json_format import MessageToDict

from recservice.errors import InvalidInputError
from recservice.formats.protobuf_json.converter import converter_for
from recservice.graphs.network.erased import Erased
from recservice.graphs.network.scope import Scope
from recservice.graphs.realtime.events import no_events
from recservice.graphs.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.graphs.realtime.item_index import ItemIndexCache
from recservice.kernels.ids import partition_of
from recservice.kernels.texts import texts_to_list
from recservice.limits import MAX_TIME_MS, MIN_TIME_MS
from recservice.standing import backtest, backtest_summary, matching
from recservice.standing.backtest import backtest_of, backtest_share
from recservice.standing.matching import CHUNK_CANDIDATES, Matcher, MatchTask
from recservice.standing.pattern import pattern_of
from recservice.standing.validation import AllowedNames, graphs_of, normalized
from recservice.v1.standing_pb2 import Candidate, StandingQuery
from tests.networks import live_context, random_network
from tests.oracle import Changed, Happened, StandingOracle, live_events, plain_candidate
from tests.support import add, columns_of, scope_of

AROUND = AllowedNames(["follows"], ["engagements", "other"], "out.")
IDS = [
    "0",
    "7",
    "10",
    str(2**63),
    "007",
    "é",
    'a"\\\n\0',
    "x" * 512,
    *(f"id-{n}" for n in range(8)),
]
ACTIONS = ["like", "reply", "5"]


class Engine:
    def __init__(self, query, scope, max_events=10**6):
        self.query, self.scope = normalized(query, AROUND), scope
        self.graphs = {
            name: RealtimeGraph(Retention(max_events), GraphState({})) for name in AROUND.graphs
        }
        self.held = range(scope.context.built.count)
        self._matcher, self._sides = Matcher(), ItemIndexCache()

    def _task(self):
        return MatchTask(pattern_of(self.query), self.scope, self.held)

    def views(self):
        return [self.graphs[name].view for name in graphs_of(self.query)]

    def chunks(self, graph, events):
        before, chunks = self._sides.view(self.views()), []
        if graph in graphs_of(self.query):
            number = graphs_of(self.query).index(graph)
            chunks = list(self._matcher.of_batch(self._task(), before, number, columns_of(events)))
        add(self.graphs[graph], events)
        return chunks

    def fire(self, graph, events):
        fired = []
        for chunk in self.chunks(graph, events):
            candidates = list(map(Candidate.FromString, texts_to_list(chunk.values)))
            assert [c.user.encode() for c in candidates] == texts_to_list(chunk.users)
            in_json = map(
                json.loads,
                texts_to_list(converter_for(Candidate.DESCRIPTOR).convert_each(chunk.values)),
            )
            assert list(in_json) == list(map(MessageToDict, candidates))
            fired += candidates
        return fired

    def backtest(self, limit=5, on_progress=lambda _: None):
        return backtest_share(self.query, self.scope, self.held, self.views(), limit, on_progress)

    def make_up_for(self, missed):
        """After these (graph, event) have been added."""
        by_graph = ([e for g, e in missed if g == graph] for graph in graphs_of(self.query))
        columns = [columns_of(events) if events else no_events() for events in by_graph]
        now = self._sides.view(self.views())
        chunks = self._matcher.of_missed(self._task(), now, columns)
        return [Candidate.FromString(c) for chunk in chunks for c in texts_to_list(chunk.values)]


class World:
    def __init__(self, seed, retracting=None):
        self.rng = rng = random.Random(seed)
        users, items = rng.sample(IDS, rng.randint(4, 16)), rng.sample(IDS, rng.randint(1, 4))
        self.follows = [
            (*rng.choices(users, k=2), rng.choice([1.0, 1.0, 2.0]))
            for _ in range(rng.choice([15, 200]))
        ]
        base_ms = rng.choice([0, -20, MIN_TIME_MS, MAX_TIME_MS - 10**4, rng.randrange(10**13)])
        self.step_ms = rng.choice([1, 250])
        retracting = rng.choice([0, 0.25, 0.25]) if retracting is None else retracting
        self.events = [
            (
                rng.choice(["engagements", "engagements", "other"]),
                Happened(
                    *map(rng.choice, (users, items, ACTIONS)),
                    base_ms + self.step_ms * rng.randrange(30),
                    rng.random() < retracting,
                ),
            )
            for _ in range(rng.randint(10, 90))
        ]
        self.events += rng.choices(self.events, k=10)
        rng.shuffle(self.events)
        for _ in range(int(retracting * 60)):  # Take an event back, and perhaps do it again.
            at = rng.randrange(len(self.events))
            graph, event = self.events[at]
            later = [event._replace(retract=True), event._replace(time_ms=event.time_ms + 1)]
            for follow_up in later[: rng.randint(1, 2)]:
                at = rng.randint(at + 1, min(at + 4, len(self.events)))
                self.events.insert(at, (graph, follow_up))
        self.query = self._valid_query()
        self.scope, self.rules = random_network(rng, self.follows, users, items, [1.0, 2.0])

    def _clause(self, *whos):
        rng = self.rng
        graph = rng.choice(["engagements", "engagements", "other"])
        return {
            "who": rng.choice(whos),
            "graph": graph,
            "actions": rng.sample(ACTIONS, rng.randint(0, 2)),
        }

    def _valid_query(self):
        rng = self.rng
        while True:
            query = StandingQuery(
                name="q",
                trigger=self._clause("WHO_INFLUENCER", "WHO_INFLUENCER", "WHO_ANYONE"),
                require=[
                    self._clause("WHO_USER", "WHO_INFLUENCER")
                    for _ in range(rng.choice([0, 0, 1, 2]))
                ],
                min_influencers=rng.choice([1, 1, 2, 3]),
                window=rng.choice(
                    [None, timedelta(milliseconds=self.step_ms * rng.choice([0, 3, 10]))]
                ),
                skip_seen=rng.random() < 0.3,
            )
            try:
                return normalized(query, AROUND)
            except InvalidInputError:
                continue

    def batches(self, events):
        """Runs of one graph's events, cut at random."""
        batch, cutting = [], self.rng.choice([0, 0.2, 1])
        for (graph, event), (following, _) in zip(events, [*events[1:], (None, None)], strict=True):
            batch.append(event)
            if following != graph or self.rng.random() < cutting:
                yield graph, batch
                batch = []

    def run(self, events):
        engine = Engine(self.query, self.scope, max_events=self.rng.choice([140, 10**6]))
        return engine, [c for batch in self.batches(events) for c in engine.fire(*batch)]


class CrowdedWorld(World):
    """Several influencers must act, over a time that is much longer than the window."""

    def __init__(self, seed):
        super().__init__(seed, retracting=0.1)
        rng, users = self.rng, IDS
        weights = rng.choice([[1.0], [1.0, 2.0, 3.0]])
        follows = [(*rng.choices(users, k=2), rng.choice(weights)) for _ in range(250)]
        self.scope, self.rules = random_network(rng, follows, users, IDS[:2], weights)
        window_ms = rng.choice([0, 7, 8, 50])
        # The window masks repeat after about 8 windows, and the bursts fall anywhere in that cycle.
        bursts = [rng.randrange(-2000, 2000) for _ in range(4)]
        self.events = [
            (
                "engagements",
                Happened(
                    *map(rng.choice, (users, IDS[:2], ACTIONS)),
                    rng.choice(bursts) + rng.choice([0, window_ms, rng.randint(0, 3 * window_ms)]),
                    rng.random() < 0.05,
                ),
            )
            for _ in range(70)
        ]
        query = StandingQuery(
            name="q",
            trigger={},
            min_influencers=rng.randint(2, 5),
            window=timedelta(milliseconds=window_ms),
            skip_seen=rng.random() < 0.2,
        )
        self.query = normalized(query, AROUND)


@pytest.fixture
def small_limits(seed, monkeypatch):
    """For most seeds, lower some of the limits that only large inputs would reach."""
    rng = random.Random(f"limits-{seed}")
    for module, name, values in [
        (matching, "MAX_LINKS", [2, 8]),
        (matching, "_CHUNK_COST", [0, 2000]),
        (backtest, "_GROUP_EVENTS", [1, 20]),
        (backtest_summary, "_DRAWS_AHEAD", [1, 3]),
        (backtest_summary, "_UNSUMMED_ROWS", [0, 4]),
    ]:
        if rng.random() < 0.3:
            monkeypatch.setattr(module, name, rng.choice(values))


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize("seed", range(500))
def test_each_event_fires_what_the_oracle_says_however_events_are_batched(seed):
    world = World(seed) if seed < 400 else CrowdedWorld(seed)
    if seed % 2:  # Long batches.
        world.events.sort(key=lambda pair: pair[0])
    _, candidates = world.run(world.events)
    expected = StandingOracle(world.query, world.rules).fired([[event] for event in world.events])
    assert Counter(map(plain_candidate, candidates)) == Counter(expected)
    ids = {(c.id, c.user, c.item) for c in candidates}
    assert len(ids) == len({id_ for id_, *_ in ids}) == len({(c.user, c.item) for c in candidates})


def test_the_crowded_worlds_do_fire():
    worlds = map(CrowdedWorld, range(20))
    fired = [StandingOracle(w.query, w.rules).fired([[e] for e in w.events]) for w in worlds]
    assert sum(map(bool, fired)) > 10


def test_the_random_worlds_do_fire_and_fire_anew():
    worlds = map(World, range(60))
    fired = [StandingOracle(w.query, w.rules).fired([[e] for e in w.events]) for w in worlds]
    assert sum(map(bool, fired)) > 20
    assert sum(len({c[:2] for c in each}) < len(each) for each in fired) > 2


@pytest.mark.parametrize("seed", range(60))
def test_the_candidates_do_not_depend_on_order_or_repeats(seed):
    world = World(seed, retracting=0)
    world.query.skip_seen = False
    jumbled = world.rng.sample(world.events, len(world.events))
    one, other = (sorted(c.id for c in world.run(events)[1]) for events in (world.events, jumbled))
    assert one == other == sorted(set(one))


@pytest.mark.parametrize("seed", range(40))
def test_nodes_that_share_out_the_partitions_fire_each_candidate_once(seed):
    world, fired = World(seed), []
    for held in ([1], [0, 2]):
        engine = Engine(world.query, world.scope)
        engine.held = held
        candidates = [c for batch in world.batches(world.events) for c in engine.fire(*batch)]
        assert {partition_of(c.user.encode(), 3) for c in candidates} <= set(held)
        fired += candidates
    expected = StandingOracle(world.query, world.rules).fired([[event] for event in world.events])
    assert Counter(map(plain_candidate, fired)) == Counter(expected)


@pytest.mark.parametrize("seed", range(400))
def test_a_successor_emits_what_came_to_match_since_the_progress_in_any_order(seed):
    world = World(seed)
    cut = world.rng.randrange(len(world.events))
    confirmed, missed = world.events[:cut], world.events[cut:]
    engine, _ = world.run(world.rng.sample(world.events, len(world.events)))
    got = list(map(plain_candidate, engine.make_up_for(missed)))

    oracle = StandingOracle(world.query, world.rules)
    before, now = oracle.matching(confirmed), oracle.matching(world.events)
    assert len(set(got)) == len(got)
    assert {now[pair] for pair in now.keys() - before.keys()} <= set(got) <= set(now.values())
    if not any(event.retract or (graph, event) in confirmed for graph, event in missed):
        assert len(got) == len(now.keys() - before.keys())  # Only those two can cause a repeat.


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize("seed", range(400))
def test_a_backtest_is_the_live_events_in_order_of_time(seed):
    world = World(seed) if seed < 250 else CrowdedWorld(seed)
    engine, _ = world.run(world.events)
    live = [
        (graph, event)
        for graph in AROUND.graphs
        for event in live_events([e for g, e in world.events if g == graph])
    ]
    moments = [
        [pair for pair in live if pair[1].time_ms == t]
        for t in sorted({e.time_ms for _, e in live})
    ]
    expected = StandingOracle(world.query, world.rules).fired(moments)

    shares = [
        backtest_share(engine.query, engine.scope, held, engine.views(), 1000, lambda _: None)
        for held in ([[0, 1, 2]], [[1], [0, 2]])[seed % 2]
    ]
    got = backtest_of(shares, 1000)
    assert Counter(map(plain_candidate, got.examples)) == Counter(expected)
    per_user = Counter(user for user, *_ in expected)
    assert {u.user: u.candidates for u in got.busiest_users} == per_user
    assert (got.candidates, got.users) == (len(expected), len(per_user))
    assert got.median_per_user == median_low(per_user.values() or [0])
    assert got.p99_per_user == max(per_user.values(), default=0)
    starts = [period.start.ToMilliseconds() for period in got.periods]
    in_period = Counter(max(s for s in starts if s <= candidate[2]) for candidate in expected)
    assert [period.candidates for period in got.periods] == [in_period[s] for s in starts]


@pytest.mark.usefixtures("small_limits")
@pytest.mark.parametrize("seed", range(60))
def test_a_backtest_with_a_low_limit_shows_the_first_of_all_examples_and_users(seed):
    world = CrowdedWorld(seed)
    engine, _ = world.run(world.events)
    whole, few, none = (engine.backtest(limit) for limit in (1000, 3, 0))
    for share, limit in ((few, 3), (none, 0)):
        assert list(share.examples) == whole.examples[:limit]
        assert list(share.busiest_users) == whole.busiest_users[:limit]
        assert share.candidates_by_start == whole.candidates_by_start
        assert share.users_by_candidates == whole.users_by_candidates


@pytest.mark.parametrize("min_influencers", [1, 1000])
def test_a_backtest_reports_even_progress_and_can_be_stopped(min_influencers, monkeypatch):
    monkeypatch.setattr(backtest, "_GROUP_EVENTS", 100)
    query = StandingQuery(name="q", trigger={}, min_influencers=min_influencers)
    engine, fractions = Engine(query, scope_of([("fan", "star")])), []
    add(engine.graphs["engagements"], [Happened("star", str(n)) for n in range(3000)])
    engine.backtest(on_progress=fractions.append)
    assert fractions == sorted(fractions)
    assert (fractions[0], fractions[-1]) == (0, 1)
    assert max(later - earlier for earlier, later in pairwise(fractions)) < 0.1

    def stop_halfway(fraction_done):
        if fraction_done > 0.5:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        engine.backtest(on_progress=stop_halfway)


def test_a_backtest_reports_progress_within_one_item_on_which_nothing_matches():
    require = [{"who": "WHO_USER", "actions": ["like"]}]
    trigger = {"who": "WHO_ANYONE", "actions": ["reply"]}
    engine, fractions = (
        Engine(StandingQuery(name="q", trigger=trigger, require=require), scope_of([])),
        [],
    )
    replies = [Happened(f"r{n}", "x", "reply", n) for n in range(1000)]
    likes = [Happened(str(n), "x", "like", 2000) for n in range(10_000)]
    add(engine.graphs["engagements"], replies + likes)
    assert not engine.backtest(on_progress=fractions.append).examples
    assert len(fractions) > 8


def test_a_backtest_of_no_events_is_done_at_once():
    engine, fractions = Engine(StandingQuery(name="q", trigger={}), scope_of([])), []
    assert backtest_of([engine.backtest(on_progress=fractions.append)], 5).candidates == 0
    assert fractions == [0, 1]


def test_a_large_fan_out_comes_whole_in_bounded_chunks():
    fans = [str(n) for n in range(10_000)]
    built = [(fan, "star" if int(fan) % 2 else "other") for fan in fans[:6000]]
    followed = [Changed(fan, "star") for fan in fans if int(fan) % 4 != 1 or int(fan) >= 6000]
    context = live_context(built, [followed, followed[-100:]], as_of_ms=0)
    engine = Engine(StandingQuery(name="q", trigger={}), Scope(context, Erased.nothing()))
    show, ends = (
        Happened("star", "show", time_ms=1),
        Happened("star", "show", time_ms=1, retract=True),
    )
    chunks = engine.chunks(
        "engagements", [show, ends, show._replace(time_ms=2), Happened("star", "encore")]
    )
    assert max(len(chunk.times_ms) for chunk in chunks) == CHUNK_CANDIDATES
    users = Counter(user.decode() for chunk in chunks for user in texts_to_list(chunk.users))
    assert users == dict.fromkeys(fans, 3)


def test_a_candidate_names_ten_of_many_and_its_id_is_fixed():
    require = [{"who": "WHO_USER", "actions": ["like"]}]
    engine = Engine(
        StandingQuery(name="q", trigger={"who": "WHO_ANYONE"}, require=require), scope_of([])
    )
    replies = [Happened(str(n), "x", "reply", n) for n in range(1, 200)]
    [candidate] = engine.fire("engagements", [*replies, Happened("me", "x", "like")])
    assert (candidate.count, [p.user for p in candidate.influencers]) == (
        199,
        [str(199 - n) for n in range(10)],
    )
    assert candidate.id == "80b16eaa073f447f74470f9c5fdc2be1"


def test_a_reply_to_a_viral_post_tells_only_those_who_have_not_heard():
    require = [{"who": "WHO_USER", "actions": ["like"]}]
    trigger = {"who": "WHO_ANYONE", "actions": ["reply"]}
    engine = Engine(StandingQuery(name="q", trigger=trigger, require=require), scope_of([]))
    likes = [Happened(str(n), "x", "like", 0) for n in range(210_000)]
    replies = [Happened(f"r{n}", "x", "reply", n) for n in range(5000)]
    add(engine.graphs["engagements"], [*likes, *replies, Happened("late", "x", "like", 6000)])
    fired = engine.fire("engagements", [Happened("r", "x", "reply", 7000)])
    assert [(candidate.user, candidate.count) for candidate in fired] == [("late", 5001)]

"""Live follows, blocks, erasures and pages on a real server on either log, and on a cluster."""

import asyncio
import json
import random
import time
import uuid
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic

from recservice import (
    AsyncClient,
    DeadlineError,
    Event,
    Follow,
    InvalidInputError,
    NotFoundError,
    recommend_query,
)
from recservice.log.embedded import EmbeddedLog
from recservice.times import from_ms, now_ms
from recservice.v1.events_pb2 import PublishRequest
from recservice.v1.queries_pb2 import RecommendRequest
from tests.oracle import Changed, Happened, Oracle, Rules, StandingOracle, plain, ties
from tests.support import build, eventually, own_topics, produce, run

FOLLOWS = [("me", "a"), ("me", "b"), ("you", "a")]
ANY = {"name": "any", "trigger": {}}
HOUR_MS = 3_600_000


def settings(prefix=None):
    topics = own_topics(prefix, graphs=["engagements"], contexts=["follows", "blocks"])
    return topics + '[graphs.new-follows]\ncontext = "follows"\n'


@pytest.fixture(params=["embedded", "kafka", "proxy"])
def start(request, serve, tmp_path):
    """Builds follows and blocks, and starts a server on them, or a cluster."""
    flags = ["--kafka", request.getfixturevalue("kafka")] if request.param == "kafka" else []

    def start(follows=FOLLOWS, blocks=(("you", "troll"),), **options):
        build(tmp_path / "snapshots", follows, **options)
        build(tmp_path / "snapshots", blocks, context="blocks", excluding=True, **options)
        if request.param == "proxy":
            return request.getfixturevalue("cluster")(nodes=3, config=settings())
        return serve(*flags, config=settings())

    return start


def items(client, user, **options):
    return sorted(result.item for result in client.recommend(user, **options).results)


def candidates(client, name="any"):
    for graph in ("engagements", "new-follows"):
        client.publish([], graph=graph, wait=True)
    eventually(lambda: not client.get_standing_query(name).lag)
    return [c for page in client.subscribe(name, stop_at_end=True) for c in page.candidates]


def pairs(client, name="any"):
    return sorted({(c.user, c.item) for c in candidates(client, name)})


def follows_status(client, context="follows"):
    return next(each for each in client.status().follows if each.context == context)


def test_follows_blocks_and_erasures_count_at_once_for_every_kind_of_query(start):
    _, client = start()
    client.add_standing_query(ANY)
    client.publish([Event("a", "x"), Event("b", "y"), Event("c", "z")], wait=True)

    changes = [Follow("new", "c", 2), Follow("new", "a"), Follow("me", "a", retract=True)]
    assert client.publish_follows(changes, wait=True) == 3
    assert [(r.item, r.score) for r in client.recommend("new").results] == [("z", 2), ("x", 1)]
    assert items(client, "me") == ["y"]
    before = [("me", "x"), ("me", "y"), ("you", "x")]
    assert pairs(client) == before  # A follow fires nothing, and an unfollow takes nothing back.

    client.publish_follows([Follow("new", "c")], context="blocks", wait=True)
    client.publish([Event("a", "x2"), Event("c", "z2")], wait=True)
    assert items(client, "new") == ["x", "x2"]
    assert client.social_proof("new", ["z"], influencers=["c"]).results[0].count == 0
    assert pairs(client) == sorted([*before, ("new", "x2"), ("you", "x2")])
    assert client.backtest(ANY).candidates == 5

    client.erase(users=["you", "b"], items=["x"], wait=True)
    assert (items(client, "new"), items(client, "me"), items(client, "you")) == (["x2"], [], [])
    assert items(client, None, fallback=True) == ["x2", "z", "z2"]
    client.publish([Event("b", "late"), Event("a", "x", "again")], wait=True)
    client.publish_follows([Follow("you", "c"), Follow("new", "b")], wait=True)
    assert (items(client, "new"), items(client, "you", fallback=True)) == (["x2"], [])
    assert pairs(client) == [("new", "x2")]
    status = client.status()
    assert (status.erasures.users, status.erasures.items, list(status.problems)) == (2, 1, [])
    assert [(f.context, f.excluding, f.changes) for f in status.follows] == [
        ("blocks", True, 1),
        ("follows", False, 5),
    ]

    with pytest.raises(InvalidInputError, match="blocks is excluding"):
        client.recommend("me", context="blocks")
    with pytest.raises(NotFoundError, match="The server has: blocks, follows"):
        client.publish_follows([Follow("a", "b")], context="friends")
    with pytest.raises(InvalidInputError, match=r"follows\[1\]: weight"):
        client.publish_follows([Follow("me", "c"), Follow("me", "d", -1)])
    with pytest.raises(InvalidInputError, match="not both"):
        client.call("Publish", PublishRequest(graph="engagements", context="follows"))
    with pytest.raises(InvalidInputError, match=r"items\[0\]: an id has"):
        client.erase(users=["new"], items=[""])
    assert items(client, "new") == ["x2"]


def test_a_graph_of_follows_suggests_only_accounts_that_are_news(start):
    _, client = start([("me", "a"), ("me", "b"), ("me", "known")], [("me", "troll")])
    client.add_standing_query(
        {"name": "two", "min_influencers": 2, "trigger": {"graph": "new-follows"}}
    )
    accounts = ["me", "known", "troll", "star", "gone", "7"]
    client.publish_follows([Follow(who, x) for who in "ab" for x in accounts], wait=True)
    assert items(client, "me", graph="new-follows") == ["7", "gone", "star"]
    assert pairs(client, "two") == [("me", "7"), ("me", "gone"), ("me", "star")]

    client.erase(users=["gone"], items=["7"], wait=True)  # Post 7 is not user 7.
    client.publish_follows([Follow("me", "star"), Follow("a", "7", retract=True)], wait=True)
    [result] = client.recommend("me", graph="new-follows", include_seen=True).results
    assert (result.item, [(p.user, p.action) for p in result.influencers]) == (
        "7",
        [("b", "follow")],
    )
    assert pairs(client, "two") == [("me", "7"), ("me", "star")]
    client.erase(users=["a"], wait=True)
    assert {(c.count, c.influencers[0].user) for c in candidates(client, "two")} == {(1, "b")}
    client.add_standing_query({"name": "two", "trigger": {}}, replace=True)
    assert ("me", "gone") not in pairs(client, "two")
    with pytest.raises(InvalidInputError, match="Publish to that context"):
        client.publish([Event("a", "b")], graph="new-follows")


def test_pages_own_influencers_and_the_fallback_work_on_any_replica(start):
    _, client = start()
    client.publish([Event(who, n, "like") for who in "ac" for n in range(20)], wait=True)
    served, cursor = [], None
    for page in range(100):
        response = client.recommend("me", limit=3, cursor=cursor, fallback=True)
        served += [(result.item, result.popular) for result in response.results]
        if not (cursor := response.next_cursor):
            break
        # What was served already would now come first.
        client.publish([Event("b", served[-1][0]), Event("c", f"other {page % 3}")], wait=True)
    assert served == [(str(n), False) for n in range(20)] + [(f"other {n}", True) for n in range(3)]
    assert response.HasField("popular_as_of")
    with pytest.raises(InvalidInputError, match="given out for this user"):
        client.recommend("you", cursor=client.recommend("me", limit=1).next_cursor)

    client.publish([Event("a", n, "post") for n in range(1, 20)], wait=True)
    assert items(client, "you", out_of_network=True) == ["0"]
    own = recommend_query(None, influencers={"c": 2, "a": 1}, limit=1)
    assert {r.recommend.results[0].score for r in client.batch([own] * 40)} == {3}
    assert items(client, "me", influencers=[]) == items(client, None, influencers=[]) == []
    with pytest.raises(InvalidInputError, match="user has 0 bytes"):
        client.recommend("")


def test_an_event_is_judged_with_the_changes_just_before_it_even_on_busy_topics(serve, tmp_path):
    build(tmp_path / "snapshots", [("me", "a"), *((f"old {n}", "star") for n in range(10))])
    _, client = serve(config=settings().replace('.blocks"', '.blocks"\nexcluding = true'))
    client.add_standing_query(ANY)
    client.add_standing_query({"name": "new", "trigger": {"graph": "new-follows"}})
    for n in range(10):
        for context, user in (("follows", f"new {n}"), ("blocks", f"old {n}")):
            client.publish_follows([Follow("noise", n)], context=context, wait=True)
            client.publish_follows([Follow(user, "star")], context=context)
        client.publish([Event("star", n)], wait=True)
        eventually(lambda: not client.get_standing_query("any").lag)
        client.publish_follows([Follow("me", f"x{n}"), Follow("a", f"x{n}"), Follow("a", f"y{n}")])
    users = [(f"{'new' if k <= n else 'old'} {k}", str(n)) for n in range(10) for k in range(10)]
    assert pairs(client) == sorted(users)
    assert pairs(client, "new") == [("me", f"y{n}") for n in range(10)]


def test_a_rollback_keeps_blocks_and_a_lost_log_of_erasures_is_noticed(serve, tmp_path):
    snapshots = tmp_path / "snapshots"
    build(snapshots, FOLLOWS)
    build(snapshots, [("me", "a")], context="blocks", excluding=True)
    assert "keeping blocks" in run("snapshots", "rollback", 1, "--snapshots", snapshots)
    server, client = serve(config='[graphs.visits]\ncontext = "folows"\n')
    client.publish([Event("a", "x"), Event("b", "y")], wait=True)
    assert (client.status().snapshot.version, items(client, "me")) == (3, ["y"])
    assert "There is no context folows" in str(client.status().problems)

    client.erase(items=["y"], wait=True)
    assert server.stop() == 0
    for file in (tmp_path / "data").glob("log.sqlite*"):
        file.unlink()
    server, client = serve(ready=False)
    eventually(lambda: "made anew, and had 1 erasures" in str(client.status().problems))
    assert not client.status().ready
    assert server.stop() == 0
    (tmp_path / "moved.toml").write_text('[erasures]\ntopic = "other"\n')
    flags = ["--config", "moved.toml", "--listen", "127.0.0.1:0"]
    assert "1 erasures are in recservice.erasures" in run("serve", *flags, cwd=tmp_path, status=1)


class Story:
    """Random changes to a small world, told both to a server and to the oracle."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.users = [str(n) if n % 2 else f"é {n}" for n in range(24)]
        self.start_ms = now_ms() - 10 * HOUR_MS
        self.built = {
            "follows": [(*rng.sample(self.users[4:], 2), 1.0) for _ in range(80)],
            "blocks": [(*rng.sample(self.users, 2), 1.0) for _ in range(10)],
        }
        self.as_of_ms = dict.fromkeys(self.built, self.start_ms)
        self.changes, self.erased, self.events = {"follows": [], "blocks": []}, ([], []), []
        self._rounds = 0

    def _time_ms(self):
        return self.start_ms + self.rng.randint(-1, 8) * HOUR_MS

    def ties(self, context):
        return ties(self.built[context], self.changes[context], self.as_of_ms[context])

    def rules(self):
        return Rules(self.ties("follows"), [self.ties("blocks")], *self.erased)

    def go_on(self, client):
        """Returns the events, which come last and are on new items."""
        rng, self._rounds = self.rng, self._rounds + 1
        for turn in rng.sample(["follows", "blocks", "erase"], 3):
            if turn == "erase":
                self.erased[0].append(rng.choice(self.users))
                self.erased[1].append(f"{self._rounds + rng.randint(-1, 1)}.0")
                client.erase(users=self.erased[0][-1:], items=self.erased[1][-1:], wait=True)
                continue
            known = [row[:2] for row in self.built[turn] + self.changes[turn]]
            some = rng.sample(known, 10) + [rng.sample(self.users, 2) for _ in range(15)]
            changes = [
                Changed(*pair, rng.choice([1.0, 2.0]), self._time_ms(), rng.random() < 0.4)
                for pair in rng.choices(some, k=40 if turn == "follows" else 10)
            ]
            self.changes[turn] += changes
            follows = [Follow(*c[:3], from_ms(c.time_ms), c.retract) for c in changes]
            client.publish_follows(follows, context=turn, wait=True)
        events = [
            Happened(rng.choice(self.users), f"{self._rounds}.{n % 5}", "like", self._time_ms())
            for n in range(25)
        ]
        self.events += events
        client.publish([Event(*e[:3], from_ms(e.time_ms)) for e in events], wait=True)
        return events

    def check(self, client):
        oracle = Oracle(self.rules(), self.events)
        for user in self.users:
            request = RecommendRequest(user=user, limit=100, fallback=True)
            assert plain(client.call("Recommend", request)) == oracle.recommend(request)

    def go_on_and_check(self, client):
        self.check(client)
        query, events = client.get_standing_query("any").query, self.go_on(client)
        self.check(client)
        expected = StandingOracle(query, self.rules()).matching(
            [("engagements", e) for e in events]
        )
        assert expected
        new = {event.item for event in events}
        assert {pair for pair in pairs(client) if pair[1] in new} == expected.keys()


def test_answers_equal_the_oracles_across_swaps_rollbacks_restarts_and_failovers(start, tmp_path):
    story, snapshots = Story(1), tmp_path / "snapshots"
    running, client = start(*story.built.values(), as_of_ms=story.start_ms)
    client.add_standing_query(ANY)
    story.go_on_and_check(client)

    def serves(version):
        eventually(lambda: client.status().snapshot.version == version)
        client.wait_until_ready()

    first, held = story.built["follows"], follows_status(client).changes
    as_of_ms = story.start_ms + 5 * HOUR_MS
    then = ties(
        first, [c for c in story.changes["follows"] if c.time_ms < as_of_ms], story.start_ms
    )
    rows = [(user, *pair) for user, weights in then.items() for pair in weights.items()]
    build(snapshots, rows, as_of_ms=as_of_ms)
    story.built["follows"], story.as_of_ms["follows"] = rows, as_of_ms
    serves(3)
    eventually(lambda: 0 < follows_status(client).changes < held)
    earlier = len(story.changes["follows"])
    story.go_on_and_check(client)
    too_old = sum(change.time_ms < as_of_ms for change in story.changes["follows"][earlier:])
    assert follows_status(client).too_old == too_old > 0
    eventually(lambda: f"{too_old} came after the build" in str(client.status().problems))

    run("snapshots", "rollback", 2, "--snapshots", snapshots)
    story.built["follows"], story.as_of_ms["follows"] = first, story.start_ms
    serves(4)
    story.go_on_and_check(client)

    if client.status().cluster.nodes:
        running.nodes[0].kill()
        story.go_on_and_check(client)
        running.add_node()
        running.nodes[1].kill()
        running.wait_until_settled(client)
    else:
        running.kill()
        running.start()
        client.wait_until_ready()
    story.go_on_and_check(client)


def test_a_full_context_warns_first_loses_nothing_and_goes_on_after_a_build(serve, tmp_path):
    build(tmp_path / "snapshots", FOLLOWS)
    server, client = serve(config="[contexts.follows]\nmax_changes = 10\n")
    client.publish([Event("a", "x")])
    earlier = datetime.now(UTC) - timedelta(hours=1)
    client.publish_follows([Follow(n, "a", time=earlier) for n in range(5)], wait=True)
    eventually(lambda: "holds 5 live follows, and stops reading at 10" in str(client.status()))

    client.publish_follows([Follow(n, "a") for n in range(5, 14)])
    eventually(lambda: "Later ones wait in the log" in str(client.status()))
    with pytest.raises(DeadlineError, match="is full"):
        client.publish_follows([], wait=True)
    server.kill()
    server.start()
    client.wait_until_ready()
    assert (items(client, 9), items(client, 13), follows_status(client).lag) == (["x"], [], 4)

    build(tmp_path / "snapshots", [(str(n), "a") for n in range(5)], as_of_ms=now_ms() - 600_000)
    eventually(lambda: items(client, 13))
    assert (items(client, 0), follows_status(client).changes) == (["x"], 9)


def test_the_embedded_log_keeps_what_a_rollback_needs_and_says_if_it_has_not(serve, tmp_path):
    snapshots, topic = tmp_path / "snapshots", "recservice.contexts.follows"
    build(snapshots, FOLLOWS)
    config = '[embedded_log]\ndelete_after = "0s"\n[contexts.follows]\nmax_skew = "1s"\n'
    server, client = serve(config=config)
    for n in range(3):
        client.publish_follows([Follow(n, "a")], wait=True)
    published_ms = now_ms()
    eventually(lambda: now_ms() > published_ms + 1100)

    def first_kept():
        with closing(EmbeddedLog(tmp_path / "data/log.sqlite", read_only=True)) as log:
            log.open_topic(topic)
            return log.starts(topic)[0]

    build(snapshots, FOLLOWS, as_of_ms=now_ms())
    assert client.wait_until_ready().snapshot.version == 2
    time.sleep(2)  # A trim would have happened by now.
    assert first_kept() == 0
    build(snapshots, FOLLOWS, as_of_ms=now_ms(), keep=2)
    eventually(lambda: first_kept() == 2)
    assert server.stop() == 0
    server.start()
    assert client.wait_until_ready().problems == []
    build(snapshots, FOLLOWS)
    eventually(lambda: "may no longer reach back" in str(client.status().problems))


def test_erasures_are_compacted_open_to_other_producers_and_read_by_a_new_server(
    serve, kafka, tmp_path
):
    build(tmp_path / "snapshots", FOLLOWS)
    prefix, admin = uuid.uuid4().hex, AdminClient({"bootstrap.servers": kafka})
    _, client = serve("--kafka", kafka, config=settings(prefix))
    client.publish([Event("a", 7), Event("a", "y"), Event("b", "z")], wait=True)
    for value in (b'{"item": 7}', b'{"user": "a", "item": "y"}', b"\xff"):
        produce(kafka, f"{prefix}.erasures", [value], key=value)
    produce(kafka, f"{prefix}.follows", [b'{"user": "new", "influencer": "a"}', b'{"user": "new"}'])
    eventually(lambda: items(client, "new") == ["y"])
    client.erase(users=["b"], wait=True)
    client.publish_follows([], wait=True)
    assert ["not an Erasure" in r.reason for r in client.list_bad_records(erasures=True)] == [
        True
    ] * 2
    assert [r.value for r in client.list_bad_records(context="follows")] == [b'{"user": "new"}']

    def topic_setting(name, key):
        [asked] = admin.describe_configs([ConfigResource("topic", f"{prefix}.{name}")]).values()
        return asked.result()[key].value

    assert topic_setting("erasures", "cleanup.policy") == "compact"
    assert topic_setting("follows", "retention.ms") == "-1"
    _, other = serve("--kafka", kafka, config=settings(prefix), data="other")
    assert (items(other, "me"), items(other, "new"), other.status().problems) == (["y"], ["y"], [])


def test_a_topic_that_would_forget_erasures_or_unfollows_is_a_problem(serve, kafka, tmp_path):
    build(tmp_path / "snapshots", FOLLOWS)
    prefix, admin = uuid.uuid4().hex, AdminClient({"bootstrap.servers": kafka})
    forgetful = {"cleanup.policy": "delete", "retention.ms": "86400000"}
    topics = [NewTopic(f"{prefix}.erasures", 1, config=forgetful)]
    topics.append(NewTopic(f"{prefix}.follows", 1, config={"cleanup.policy": "compact"}))
    for created in admin.create_topics(topics).values():
        created.result()
    _, client = serve("--kafka", kafka, config=settings(prefix))
    eventually(lambda: "Set its cleanup.policy to compact" in str(client.status().problems))
    eventually(lambda: "an unfollow may be gone" in str(client.status().problems))


def test_the_commands_and_the_asyncio_client(serve, tmp_path, monkeypatch):
    (tmp_path / "follows.csv").write_text("user,influencer\nme,a\nme,b\n")
    (tmp_path / "blocks.csv").write_text("user,influencer\nme,b\n")
    assert "in the future" in run("build", "-", "--as-of", "2999-01-01", status=1)
    assert "describes 2020-01-01T00:00:00Z" in run(
        "build", "follows.csv", "--as-of", "2020-01-01", cwd=tmp_path
    )
    blocks = ["build", "blocks.csv", "--context", "blocks", "--json"]
    run(*blocks, "--excluding", cwd=tmp_path)
    built = json.loads(run(*blocks, cwd=tmp_path))
    margin = datetime.now(UTC) - datetime.fromisoformat(built["as_of"])
    assert built["excluding"]
    assert timedelta(hours=24) < margin < timedelta(hours=25)
    server, client = serve(config="[contexts.mutes]\nexcluding = true\n")
    monkeypatch.setenv("RECSERVICE_SERVER", server.address)
    client.publish([Event(who, f"by {who}") for who in "abcde"], wait=True)

    rows = "me,c,2,,\nme,d,,2019-01-01,\nme,e,,,\nme,e,,,true\nme,e,,,\nme,a,,2021-01-01,true\n"
    flags = ["--context", "follows", "--columns", "user,influencer,weight,time,retract", "--wait"]
    report = json.loads(run("publish", "-", *flags, "--json", input=rows))
    assert (report["published"], report["too_old"]) == (6, 1)
    assert items(client, "me") == ["by c", "by e"]
    run("publish", "-", "--context", "mutes", "--wait", input="user,influencer\nme,e\n")
    assert "Erased 1 user and 1 item" in run("erase", "--user", "d", "--item", "by a", "--wait")
    assert "looks like follows" in run("publish", "-", input="follower,followee\na,b\n", status=1)
    assert "a context of its own" in run("build", "-", "--excluding", status=1)
    assert "Say what to erase" in run("erase", status=1)
    _, own, popular = run("recommend", "me", "--fallback", "--limit", 2).splitlines()
    assert own.startswith("by c  2      c (engage")
    assert popular == "by b  1      popular, with 1 user"
    assert "by e" in run("recommend", "--influencer", "e")
    status = run("status")
    assert "mutes (excluding)" in status
    assert "Erased: 1 user and 1 item" in status

    async def change():
        async with AsyncClient(server.address) as other:
            await other.publish_follows(
                [Follow("me", "b", retract=True)], context="blocks", wait=True
            )
            await other.erase(items=["by c"], wait=True)

    asyncio.run(change())
    assert items(client, "me") == ["by b"]

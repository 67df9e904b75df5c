"""The catalog and blocks both ways, on nodes that each hold only some of the partitions."""

import random
from collections import Counter
from itertools import permutations

import pytest
from confluent_kafka.admin import AdminClient

from recservice import (
    AccountRecord,
    Event,
    Follow,
    InvalidInputError,
    ItemRecord,
    UnavailableError,
    check_visibility_query,
    recommend_query,
    social_proof_query,
)
from recservice.kernels.ids import partition_of
from recservice.times import now_ms, timestamp
from recservice.v1.events_pb2 import PublishRequest
from tests.networks import TAGS, message_of, random_records
from tests.oracle import (
    Changed,
    Happened,
    Item,
    Oracle,
    Rules,
    StandingOracle,
    plain,
    plain_candidate,
    reversed_ties,
    ties,
)
from tests.support import build, eventually, own_catalog_topics, own_topics, produce

PARTITIONS = 6
LASTING_S = 40  # A busy machine must end no session.
USERS = [str(n) if n % 2 else f"user {n}" for n in range(24)]
PAIRS = list(permutations(USERS, 2))


def settings(prefix, replicas):
    blocks = f'[contexts.blocks]\ntopic = "{prefix}.blocks"\nexcluding = true\nboth_ways = true\n'
    topics = own_topics(prefix, ["engagements"]) + own_catalog_topics(prefix)
    return f"replicas = {replicas}\ntopic_partitions = 2\n{topics}{blocks}"


class World:
    """Random records, and what the oracle makes of those that have been published."""

    def __init__(self, seed, snapshots):
        self.rng = rng = random.Random(seed)
        self.start_ms, self.items = now_ms() - 60_000, []
        self.follows = [(*pair, rng.choice([1.0, 2.5])) for pair in rng.sample(PAIRS, 170)]
        self.built_blocks = [(*pair, 1.0) for pair in rng.sample(PAIRS, 30)]
        self.records, self.blocks, self.events, self.rounds = [], [], [], 0
        build(snapshots, self.follows, partitions=PARTITIONS)
        build(snapshots, self.built_blocks, context="blocks", as_of_ms=self.start_ms)

    def rules(self, both_ways=True):
        blocks = ties(self.built_blocks, self.blocks, self.start_ms)
        excluding = [blocks, reversed_ties(blocks)] if both_ways else [blocks]
        return Rules(ties(self.follows), excluding, records=self.records)

    def new_round(self):
        """Requests that bring new items, and change old items, accounts and blocks."""
        rng, self.rounds = self.rng, self.rounds + 1
        latest_ms = self.start_ms + 10 * self.rounds
        self.items += [f"item {self.rounds}.{n}" for n in range(15)]
        records = random_records(rng, USERS, rng.sample(self.items, 15), latest_ms)
        pairs = [row[:2] for row in rng.sample(self.built_blocks, 6)] + rng.sample(PAIRS, 10)
        blocks = [
            Changed(*pair, 1.0, latest_ms - rng.randint(0, 2), rng.random() < 0.4)
            for pair in rng.choices(pairs, k=30)
        ]
        self.records, self.blocks = self.records + records, self.blocks + blocks
        requests = [
            PublishRequest(**{"items" if isinstance(r, Item) else "accounts": [message_of(r)]})
            for r in records
        ]
        for user, other, _, time_ms, retract in blocks:
            block = {"user": user, "influencer": other, "retract": retract}
            block["time"] = timestamp(time_ms)
            requests.append(PublishRequest(context="blocks", follows=[block]))
        return requests + self.new_events(self.items)

    def new_events(self, items):
        rng = self.rng
        times_ms = (self.start_ms + len(self.events) + n for n in range(60))
        events = [Happened(rng.choice(USERS), rng.choice(items), "like", at) for at in times_ms]
        self.events += events
        return [
            PublishRequest(
                events=[{"user": user, "item": item, "action": action, "time": timestamp(at)}]
            )
            for user, item, action, at, _ in events
        ]

    def publish(self, client, requests):
        """In any order, and some of them twice."""
        jumbled = requests + self.rng.sample(requests, len(requests) // 5)
        for request in self.rng.sample(jumbled, len(jumbled)):
            client.call("Publish", request)
        client.publish_items([], wait=True)
        client.publish_accounts([], wait=True)
        client.publish_follows([], context="blocks", wait=True)
        client.publish([], wait=True)

    def check_queries(self, client):
        rules, rng = self.rules(), self.rng
        oracle = Oracle(rules, self.events)
        for user in [*USERS, "nobody"]:
            tags = {rng.choice(["any_tags", "all_tags", "no_tags"]): rng.sample(TAGS, 1)}
            feeds = [
                recommend_query(user, limit=99),
                recommend_query(user, limit=99, fallback=True, include_seen=True),
                recommend_query(user, limit=7, order="newest"),
                recommend_query(user, limit=5, max_per_author=1, **tags),
            ]
            proof = social_proof_query(user, self.items)
            check = check_visibility_query(user, items=self.items, accounts=USERS)
            *pages, proved, checked = client.batch([*feeds, proof, check])
            for query, page in zip(feeds, pages, strict=True):
                assert not page.HasField("error")
                assert plain(page.recommend) == oracle.recommend(query.recommend)
            assert plain(proved.social_proof) == oracle.social_proof(proof.social_proof)
            assert [each.visible for each in checked.check_visibility.results] == [
                *(rules.sees_item(user, item) for item in self.items),
                *(rules.sees_account(user, account) for account in USERS),
            ]
            alone = client.check_visibility(user, items=self.items, accounts=USERS)
            assert alone.results == checked.check_visibility.results

    def check_standing_query(self, client):
        """The query is new, and no restriction changes, so each candidate has one right answer."""
        name = f"round-{self.rounds}"
        client.add_standing_query({"name": name, "min_influencers": 2, "trigger": {}})
        query = client.get_standing_query(name).query
        oracle = StandingOracle(query, self.rules())
        before = oracle.matching([("engagements", event) for event in self.events])
        self.publish(client, self.new_events(self.items))
        events = [("engagements", event) for event in self.events]
        eventually(lambda: not client.get_standing_query(name).lag)
        got = [c for each in client.subscribe(name, stop_at_end=True) for c in each.candidates]
        assert got
        assert {(c.user, c.item) for c in got} == oracle.matching(events).keys() - before.keys()
        assert all(oracle.rules.hears(c.user, proof.user) for c in got for proof in c.influencers)
        client.remove_standing_query(name)

        examples = client.backtest(query, limit=1000).examples
        expected = oracle.fired([[event] for event in events])
        assert Counter(map(plain_candidate, examples)) == Counter(expected)


def holders(client):
    """For each user, the addresses of the nodes that serve them."""
    nodes = client.status().cluster.nodes
    homes = {user: partition_of(user.encode(), PARTITIONS) for user in USERS}
    return {user: {n.address for n in nodes if homes[user] in n.partitions} for user in USERS}


def test_answers_equal_the_oracles_through_a_restart_and_a_failover(cluster, tmp_path, topic):
    world = World(1, tmp_path / "snapshots")
    running, client = cluster(config=settings(topic, replicas=1), timeout_s=6)

    def play_a_round():
        world.publish(client, world.new_round())
        world.check_queries(client)
        world.check_standing_query(client)

    play_a_round()
    # The test says little unless some blocks cross nodes and count only for going both ways.
    homes, one_way, rules = holders(client), world.rules(both_ways=False), world.rules()
    crossing = {
        (blocker, user)
        for user, blocker in PAIRS
        if one_way.hears(user, blocker) != rules.hears(user, blocker)
        and not homes[user] & homes[blocker]
    }
    built = {row[:2] for row in world.built_blocks}
    assert crossing & built
    assert crossing - built

    # The node comes back with what it has saved, and has missed a round.
    restarted, killed, _ = running.nodes
    assert restarted.stop() == 0
    world.publish(client, world.new_round())
    restarted.start()
    running.wait_until_settled(client)
    world.check_queries(client)

    killed.kill()
    running.wait_until_settled(client)
    play_a_round()

    status = client.status()
    counts = {"accounts": len({r.id for r in world.records if not isinstance(r, Item)})}
    counts["items"] = len(world.rules().items)
    assert {part.name: part.records for part in status.catalog} == counts
    assert [part.topic for part in status.catalog] == [f"{topic}.accounts", f"{topic}.items"]
    assert not status.problems


def test_the_first_record_wakes_dormant_nodes_that_agree_on_its_topic(
    cluster, own_broker, tmp_path, topic
):
    """The broker is the test's own, since only nodes with the default topics are dormant."""
    build(tmp_path / "snapshots", [(user, "star") for user in USERS], partitions=PARTITIONS)
    config = "replicas = 1\n"
    running, client = cluster(2, config, kafka=own_broker.address, timeout_s=LASTING_S)
    admin = AdminClient({"bootstrap.servers": own_broker.address, "log_level": 0})
    assert not [name for name in admin.list_topics(timeout=30).topics if "catalog" in name]
    assert not client.status().catalog

    # Halfway through a rollout of other topics, a record would reach only some of the nodes.
    (tmp_path / "named.toml").write_text(config + own_catalog_topics(topic))
    named = running.add_node("--config", tmp_path / "named.toml")
    running.wait_until_settled(client)
    with pytest.raises(InvalidInputError, match=f"{topic}.items on {named.address}"):
        client.publish_items([ItemRecord("secret", hidden=True)], wait=True)
    assert f"{topic}.items on {named.address}" in str(client.status().problems)
    assert named.stop() == 0
    running.wait_until_settled(client)

    client.add_standing_query({"name": "live", "trigger": {}})
    client.publish_items([ItemRecord("secret", hidden=True)], wait=True)
    client.publish([Event("star", "secret"), Event("star", "show")], wait=True)
    eventually(lambda: not client.get_standing_query("live").lag)
    responses = client.subscribe("live", stop_at_end=True)
    assert {(c.user, c.item) for r in responses for c in r.candidates} == {
        (u, "show") for u in USERS
    }
    assert {each.item for user in USERS for each in client.recommend(user).results} == {"show"}
    assert [(part.name, part.records) for part in client.status().catalog] == [("items", 1)]

    client.publish_accounts([AccountRecord("star", hidden=True)], wait=True)
    assert not any(client.recommend(user).results for user in USERS)
    produce(own_broker.address, "recservice.catalog.accounts", [b'{"hidden": true}'])
    client.publish_accounts([], wait=True)
    assert len(client.list_bad_records(catalog="accounts")) == 1
    parts = [(part.name, part.records, part.bad_records) for part in client.status().catalog]
    assert parts == [("accounts", 1, 1), ("items", 1, 0)]


def test_an_event_never_overtakes_the_record_that_came_with_it(cluster, tmp_path, topic):
    build(tmp_path / "snapshots", [("me", "star")], partitions=PARTITIONS)
    _, client = cluster(1, settings(topic, 1), timeout_s=LASTING_S)
    client.add_standing_query({"name": "live", "trigger": {}})
    for n in range(40):
        record, event = {"id": str(n), "hidden": n < 39}, {"user": "star", "item": str(n)}
        client.call("Publish", PublishRequest(items=[record], events=[event]))
    client.publish([], wait=True)
    eventually(lambda: not client.get_standing_query("live").lag)
    responses = client.subscribe("live", stop_at_end=True)
    assert [each.item for response in responses for each in response.candidates] == ["39"]


def test_the_most_followed_need_no_whole_node_but_the_followers_of_an_account_do(
    cluster, tmp_path, topic
):
    # Star n has 24 - 4n followers, in all partitions.
    follows = [(user, f"star {n}") for n in range(5) for user in USERS[4 * n :]]
    build(
        tmp_path / "snapshots", [*follows, *(("me", u) for u in USERS[:6])], partitions=PARTITIONS
    )
    running, client = cluster(2, settings(topic, replicas=1), timeout_s=LASTING_S)
    client.publish_accounts(
        [AccountRecord("star 1", unlisted=True), AccountRecord("star 3", hidden=True)], wait=True
    )
    client.publish_follows(
        [Follow("star 2", "shunned"), Follow("5", "me")], context="blocks", wait=True
    )
    newcomers = [f"newcomer {n}" for n in range(30)]
    assert len({partition_of(each.encode(), PARTITIONS) for each in newcomers}) == PARTITIONS

    def suggested(user, limit):
        results = client.who_to_follow(user, fallback=True, limit=limit).results
        return tuple((each.user, each.count) for each in results)

    def check_fallback(expected):
        assert {suggested(user, 3) for user in newcomers} == {expected}
        assert suggested("shunned", 2) == expected[::2]

    # The first node to join has had every partition, and unmaps those that it gave up a bit later.
    stars = ["star 0", "star 1", "star 2", "star 3"]
    proofs = [social_proof_query(user, accounts=stars) for user in newcomers]
    eventually(lambda: all(each.HasField("error") for each in client.batch(proofs)))
    check_fallback((("star 0", 24), ("star 2", 16), ("star 4", 8)))
    # Half of these follow that star in the snapshot already, so they add nothing.
    live = [Follow(user, "star 4") for user in USERS[12:20]]
    client.publish_follows([*live, Follow(USERS[-1], "star 0", retract=True)], wait=True)
    check_fallback(with_live := (("star 0", 23), ("star 2", 16), ("star 4", 12)))
    with pytest.raises(UnavailableError, match="node --whole"):
        client.social_proof("me", accounts=stars)
    walk, point = client.batch([social_proof_query("me", accounts=stars), recommend_query("me")])
    assert ("node --whole" in walk.error.message, point.HasField("error")) == (True, False)

    running.add_node("--whole")
    eventually(lambda: any(node.whole for node in running.wait_until_settled(client).cluster.nodes))
    check_fallback(with_live)
    # "me" follows the first six users, and the sixth has blocked "me".
    alone = client.social_proof("me", accounts=stars)
    assert [each.count for each in alone.results] == [5, 1, 0, 0]
    [batched] = client.batch([social_proof_query("me", accounts=stars)])
    assert batched.social_proof.results == alone.results

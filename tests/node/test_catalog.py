"""What an app sees once it publishes records, on a real server and through a proxy."""

import uuid
from datetime import UTC, datetime, timedelta

import pytest

from recservice import AccountRecord, Event, Follow, InvalidInputError, ItemRecord, NotFoundError
from recservice.v1.catalog_pb2 import Reason
from recservice.v1.events_pb2 import PublishRequest
from tests.support import build, eventually, own_topics

FOLLOWS = [
    *(("ann", each) for each in ("bob", "cy", "sus", "loud", "quiet")),
    *(("bob", each) for each in ("priv", "ann", "shy", "meh", "gone")),
    *(("cy", "shy"), ("troll", "ann"), ("pest", "bob"), ("priv", "shy")),
]
CONTEXTS = {
    "blocks": "both_ways = true",
    "dismissed": 'excluding = true\napplies_to = ["accounts"]',
    "silenced": 'excluding = true\napplies_to = ["notifications"]',
}
NOW = datetime.now(UTC)


def settings(catalog=""):
    prefix = uuid.uuid4().hex
    config = own_topics(prefix, ["engagements", "views", "hashtags"], ["follows", *CONTEXTS])
    for name, keys in CONTEXTS.items():
        config = config.replace(f"[contexts.{name}]", f"[contexts.{name}]\n{keys}")
    config = config.replace("[graphs.hashtags]", "[graphs.hashtags]\ncatalog = false")
    parts = (f'[catalog.{part}]\ntopic = "{prefix}.{part}"\n' for part in ("items", "accounts"))
    return f"{config}[catalog]\n{catalog}\n{''.join(parts)}"


@pytest.fixture
def start(request, serve, tmp_path):
    build(tmp_path / "snapshots", FOLLOWS, partitions=4)
    build(tmp_path / "snapshots", [("ann", "troll")], context="blocks", excluding=True)

    def start(catalog=""):
        if getattr(request, "param", "") == "proxy":
            client = request.getfixturevalue("cluster")(nodes=3, config=settings(catalog))[1]
        else:
            client = serve(config=settings(catalog))[1]
        client.add_standing_query({"name": "any", "trigger": {}})
        return client

    return start


def post(client, author, *ids, **fields):
    client.publish_items([ItemRecord(id_, author, **fields) for id_ in ids], wait=True)
    for id_ in ids:
        client.publish([Event(author, id_, "post")], wait=True)


def items(client, user, **options):
    return [result.item for result in client.recommend(user, **options).results]


def accounts(client, user, **options):
    return [result.user for result in client.who_to_follow(user, **options).results]


def notified(client):
    client.publish([], wait=True)
    eventually(lambda: not client.get_standing_query("any").lag)
    pages = client.subscribe("any", stop_at_end=True)
    return {(each.user, each.item) for page in pages for each in page.candidates}


def why(client, user, **options):
    results = client.check_visibility(user, **options).results
    assert all(result.visible != bool(result.reason) for result in results)
    return [f"{Reason.Name(r.reason).removeprefix('REASON_')} {r.context}".strip() for r in results]


@pytest.mark.parametrize("start", ["serve", "proxy"], indirect=True)
def test_blocks_erasures_audiences_and_suspensions_reach_through_a_friends_like(start):
    client = start()
    client.publish_follows([Follow("ann", "pest")], context="blocks", wait=True)
    client.publish_accounts([AccountRecord("sus", hidden=True)], wait=True)
    client.erase(users=["eve"], wait=True)
    post(client, "troll", "t1", "t2")
    post(client, "eve", "e2")
    post(client, "sus", "s1", "s2")
    post(client, "priv", "secret", audience="followers")
    post(client, "ann", "mine")
    client.publish(
        [Event("bob", each, "like") for each in ("t1", "e2", "s2", "secret", "mine")], wait=True
    )

    assert items(client, "ann", fallback=True) == items(client, "ann", algorithm="salsa") == []
    assert items(client, "troll", fallback=True) == []
    assert items(client, "pest") == ["t1"]
    assert items(client, None, fallback=True) == ["mine", "t1", "t2"]
    assert items(client, "bob", include_seen=True) == ["mine", "secret"]
    proofs = client.social_proof("ann", ["t1", "secret", "mine"]).results
    assert [(r.count, r.author) for r in proofs] == [(0, ""), (0, ""), (1, "ann")]
    assert notified(client) == {("bob", "secret"), ("bob", "mine"), ("ann", "mine"), ("pest", "t1")}
    assert client.backtest({"name": "any", "trigger": {}}).candidates == 4

    asked = ["t1", "e2", "s1", "secret", "mine", "unknown"]
    assert why(client, "ann", items=asked, accounts=["pest", "eve", "sus", "ann"]) == [
        *("EXCLUDED_BY_USER blocks", "AUTHOR_ERASED", "AUTHOR_HIDDEN", "FOLLOWERS_ONLY"),
        *(
            "UNSPECIFIED",
            "UNSPECIFIED",
            "EXCLUDED_BY_USER blocks",
            "ERASED",
            "HIDDEN",
            "UNSPECIFIED",
        ),
    ]
    for blocked in ("troll", "pest"):
        assert (
            why(client, blocked, items=["mine"], accounts=["ann"]) == ["EXCLUDES_USER blocks"] * 2
        )
    assert why(client, "sus", items=["s1"]) + why(client, "eve", items=["mine"]) == [
        "USER_HIDDEN",
        "USER_ERASED",
    ]

    client.publish_accounts([AccountRecord("sus")], wait=True)
    assert [(r.item, r.author) for r in client.recommend("ann").results] == [
        ("s2", "sus"),
        ("s1", "sus"),
    ]
    assert len(notified(client)) == 4  # Unhiding emits nothing.
    client.publish_follows([Follow("ann", "priv")], wait=True)
    assert "secret" in items(client, "ann", influencers=["bob"])
    assert [(each.name, each.records) for each in client.status().catalog] == [
        ("accounts", 1),
        ("items", 7),
    ]
    assert not client.status().problems


def test_if_both_block_and_one_unblocks_the_others_block_stands(start):
    client = start()
    client.publish_follows([Follow("troll", "ann")], context="blocks", wait=True)
    client.publish_follows([Follow("ann", "troll", retract=True)], context="blocks", wait=True)
    assert why(client, "ann", accounts=["troll"]) == ["EXCLUDES_USER blocks"]
    client.publish_follows([Follow("troll", "ann", retract=True)], context="blocks", wait=True)
    assert (
        why(client, "ann", accounts=["troll"])
        == why(client, "troll", accounts=["ann"])
        == ["UNSPECIFIED"]
    )


def test_filters_caps_timelines_and_what_was_seen(start):
    client = start()
    tags = {"p1": ["de", "sport"], "p2": ["en", "sport"], "p3": ["en", "news"]}
    month_ago = NOW - timedelta(days=30)
    client.publish_items([ItemRecord(id_, tags=each) for id_, each in tags.items()], wait=True)
    client.publish_items([ItemRecord("old", created=month_ago)], wait=True)
    client.publish([Event("bob", id_, "like") for id_ in (*tags, "old", "no record")], wait=True)
    assert items(client, "ann", all_tags=["en", "sport"]) == ["p2"]
    assert items(client, "ann", any_tags=["de", "news"]) == ["p1", "p3"]
    assert items(client, "ann", no_tags=["sport"], fallback=True) == ["no record", "old", "p3"]
    assert items(client, "ann", max_age="1d") == ["p1", "p2", "p3"]
    assert [r.item for r in client.similar_items("p1", any_tags=["news"]).results] == ["p3"]

    post(client, "quiet", "q1")
    post(client, "loud", "l1", "l2", "l3")
    timeline = {"order": "newest", "actions": ["post", "repost"]}
    page = client.recommend("ann", limit=3, max_per_author=2, **timeline)
    assert [result.item for result in page.results] == ["l3", "l2", "q1"]
    short = client.recommend("ann", max_per_author=2, **timeline)
    assert items(client, "ann", cursor=short.next_cursor, **timeline) == ["l1"]
    post(client, "quiet", "q2")
    assert items(client, "ann", cursor=page.next_cursor, **timeline) == ["l1"]
    client.publish([Event("cy", "q1", "repost")], wait=True)
    assert items(client, "ann", **timeline) == ["q1", "q2", "l3", "l2", "l1"]

    client.publish([Event("ann", "q1", "view")], graph="views", wait=True)
    assert items(client, "ann", limit=1, seen_graphs=["views"], **timeline) == ["q2"]
    assert items(client, "ann", limit=1, seen_graphs=["views"], include_seen=True, **timeline) == [
        "q1"
    ]
    assert client.social_proof("bob", ["q1"]).results[0].count == 0


def test_items_without_a_record_can_be_hidden_except_in_a_graph_outside_the_catalog(start):
    client = start('unknown = "hide"')
    client.publish([Event("bob", "x")], wait=True)
    client.publish([Event("bob", "x")], graph="hashtags", wait=True)
    assert (items(client, "ann"), why(client, "ann", items=["x"])) == ([], ["NO_RECORD"])
    client.publish_items([ItemRecord("x")], wait=True)
    assert items(client, "ann") == ["x"]
    client.publish_items(
        [ItemRecord("x"), ItemRecord("x", hidden=True), ItemRecord("x")], wait=True
    )
    assert items(client, "ann") == ["x"]
    client.publish_items([ItemRecord("x", hidden=True)], wait=True)
    assert (items(client, "ann"), items(client, "ann", graph="hashtags")) == ([], ["x"])
    with pytest.raises(InvalidInputError, match="catalog = false"):
        client.recommend("ann", graph="hashtags", any_tags=["a"])


def test_profiles_dismissals_and_sign_up(start):
    client = start()
    [proof, none] = client.social_proof("ann", accounts=["shy", "troll"]).results
    assert (proof.item, proof.count, [p.user for p in proof.influencers]) == (
        "shy",
        2,
        ["bob", "cy"],
    )
    assert none.count == 0
    [given] = client.social_proof(
        None, accounts=["shy"], influencers={"priv": 2, "cy": 1, "x": 1}
    ).results
    assert [each.user for each in given.influencers] == ["priv", "cy"]
    assert sorted(accounts(client, "ann")) == ["gone", "meh", "priv", "shy"]
    assert "ann" in accounts(client, "pest")
    client.publish_follows([Follow("ann", "pest")], context="blocks", wait=True)
    assert "ann" not in accounts(client, "pest", fallback=True)

    client.publish_follows([Follow("ann", "meh")], context="dismissed", wait=True)
    client.publish_follows([Follow("ann", "bob")], context="silenced", wait=True)
    client.publish_accounts([AccountRecord("shy", unlisted=True)], wait=True)
    client.publish(
        [Event("gone", "g", time=NOW - timedelta(days=1000)), Event("priv", "p")], wait=True
    )
    assert accounts(client, "ann", active_within="30d") == ["priv"]
    assert client.social_proof("ann", accounts=["shy"]).results[0].count == 2
    client.publish_follows([Follow("ann", "meh")], wait=True)
    post(client, "meh", "m")
    post(client, "bob", "b")
    assert items(client, "ann") == ["b", "m"]
    assert {item for user, item in notified(client) if user == "ann"} == {"m"}
    assert why(client, "ann", items=["b", "m"], for_notifications=True) == [
        "EXCLUDED_BY_USER silenced",
        "UNSPECIFIED",
    ]

    assert accounts(client, "new") == []
    live = [Follow("x", "star"), Follow("y", "star"), Follow("z", "star"), Follow("pest", "bob")]
    client.publish_follows([*live, Follow("troll", "ann", retract=True)], wait=True)
    page = client.who_to_follow("new", fallback=True, limit=3)
    assert [(r.count, r.popular) for r in page.results] == [(3, True), (2, True), (2, True)]
    first = [result.user for result in page.results]
    assert (first[0], sorted(first[1:])) == ("star", ["bob", "meh"])
    rest = accounts(client, "new", fallback=True, cursor=page.next_cursor)
    assert sorted(rest) == ["ann", "cy", "gone", "loud", "priv", "quiet", "sus"]
    assert accounts(client, "ann", fallback=True, active_within="30d") == ["priv"]


def test_what_is_wrong_is_named_and_nothing_of_its_call_is_published(start):
    client = start()
    for record, message in (
        (ItemRecord("x", "a" * 513), r"items\[1\]: author 'aaa"),
        (ItemRecord("x", tags=["fine", "t" * 129]), r"the tag 'ttt"),
        (ItemRecord("x", tags=[""]), r"the tag ''"),
        (ItemRecord("x", tags=list(map(str, range(65)))), "more than 64 tags"),
        (ItemRecord("x", audience="friends"), "audience: 'friends' is none of"),
        (ItemRecord("x", audience="followers"), "it has no author"),
        (ItemRecord("x", tags="lang:fi"), "tags takes a list"),
        (ItemRecord(""), "id is not"),
        (ItemRecord("x", time=NOW + timedelta(days=1)), "max_skew"),
    ):
        with pytest.raises(InvalidInputError, match=message):
            client.publish_items([ItemRecord("good"), record])
    together = {"items": [{"id": "x", "author": "bob"}], "accounts": [{"id": "cy"}], "wait": True}
    with pytest.raises(InvalidInputError, match=r"events\[0\]"):
        client.call("Publish", PublishRequest(**together, events=[{"user": "bob"}]))
    with pytest.raises(InvalidInputError, match="audience 7 is neither"):
        client.call("Publish", PublishRequest(items=[{"id": "x", "audience": 7}]))
    client.publish_items([], wait=True)
    assert [part.records for part in client.status().catalog] == [0, 0]
    request = PublishRequest(**together, events=[{"user": "bob", "item": "x"}])
    assert client.call("Publish", request).count == 3
    assert client.recommend("ann").results[0].author == "bob"

    for options, message in (
        ({"any_tags": ["t" * 129]}, "filter.any_tags: 'ttt"),
        ({"no_tags": list(map(str, range(257)))}, "filter.no_tags: 257"),
        ({"max_per_author": 0}, "max_per_author must be 1"),
        ({"max_age": timedelta(0)}, "filter.max_age must be longer"),
        ({"order": "newest", "algorithm": "salsa"}, "a timeline needs"),
    ):
        with pytest.raises(InvalidInputError, match=message):
            client.recommend("ann", **options)
    with pytest.raises(NotFoundError, match="no graph 'clicks'"):
        client.recommend("ann", seen_graphs=["clicks"])
    with pytest.raises(InvalidInputError, match="items cannot be combined with accounts"):
        client.social_proof("ann", ["x"], accounts=["bob"])
    with pytest.raises(InvalidInputError, match="graph needs active_within"):
        client.who_to_follow("ann", graph="views")

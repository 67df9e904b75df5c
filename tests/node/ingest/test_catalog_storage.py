"""The catalog through restarts, at its bound, and after losses. It never shows too much."""

import json
import random
import shutil
import sqlite3
from contextlib import closing

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient

from recservice import AccountRecord, ItemRecord
from recservice.times import from_ms, now_ms
from recservice.v1.events_pb2 import PublishRequest
from recservice.v1.queries_pb2 import RecommendRequest
from tests.networks import message_of, random_filter, random_records
from tests.node.kafka.support import items, problem, publish
from tests.oracle import Changed, Happened, Item, Oracle, Rules, plain, reversed_ties, ties
from tests.support import (
    build,
    create_topic,
    delete_topic,
    eventually,
    flip_bit,
    own_catalog_topics,
    own_topics,
    produce,
    run,
)


@pytest.fixture(autouse=True)
def _snapshot(tmp_path):
    build(tmp_path / "snapshots", [("me", "a")], as_of_ms=0)


def checked(tmp_path, status):
    flags = "--listen", "127.0.0.1:0", "--config", "settings.toml", "--check"
    return " ".join(run("serve", *flags, cwd=tmp_path, status=status).split())


def delete_from_log(tmp_path, part):
    with closing(sqlite3.connect(tmp_path / "data/log.sqlite")) as log, log:
        log.execute("DELETE FROM batches WHERE topic = ?", [f"recservice.catalog.{part}"])


def format_version(tmp_path):
    return json.loads((tmp_path / "data/coordination.json").read_text())["format_version"]


def test_a_server_without_records_has_no_catalog_and_the_first_record_raises_the_format(
    serve, tmp_path
):
    _, client = serve()
    publish(client, 0, 2, wait=True)
    client.add_standing_query({"name": "q", "trigger": {}})
    assert (list(client.status().catalog), format_version(tmp_path)) == ([], 1)
    client.publish_items([ItemRecord(0, hidden=True)])
    assert format_version(tmp_path) == 2
    eventually(lambda: items(client) == [1])
    assert [part.name for part in client.status().catalog] == ["items"]


def test_a_start_reads_the_saved_records_and_only_the_rest_of_the_log(serve, tmp_path):
    server, client = serve()
    publish(client, 0, 4, wait=True)
    client.publish_items([ItemRecord(0, hidden=True), ItemRecord(1, "sus")], wait=True)
    client.publish_accounts([AccountRecord("sus", hidden=True)], wait=True)
    server.stop()
    for part in ("items", "accounts"):
        delete_from_log(tmp_path, part)
    server, client = serve()
    assert (items(client), client.status().problems) == ([2, 3], [])
    client.publish_items([ItemRecord(2, hidden=True)])
    server.kill()
    assert items(serve()[1]) == [3]


@pytest.mark.parametrize("file", ["*.piece", "checkpoint.json"])
def test_damaged_files_are_made_again_from_the_log(serve, tmp_path, file):
    server, client = serve()
    publish(client, 0, 2, wait=True)
    client.publish_items([ItemRecord(0, hidden=True)], wait=True)
    server.stop()
    flip_bit(next((tmp_path / "data/catalog/items").glob(file)), at=100)
    _, client = serve()
    assert (items(client), client.status().problems) == ([1], [])


def test_lost_item_records_hide_their_items_and_lost_account_records_stop_the_server(
    serve, tmp_path
):
    server, client = serve()
    publish(client, 0, 3, wait=True)
    client.publish_items([ItemRecord(0, hidden=True), ItemRecord(1)], wait=True)
    client.publish_accounts([AccountRecord("sus", hidden=True)], wait=True)
    server.stop()
    shutil.rmtree(tmp_path / "data/catalog/items")
    delete_from_log(tmp_path, "items")
    server, client = serve()
    assert "every item that has no record is hidden" in problem(client, "dropped records")
    client.publish_items([ItemRecord(1)], wait=True)
    assert items(client) == [1]
    server.stop()
    checked(tmp_path, status=0)
    shutil.rmtree(tmp_path / "data/catalog/accounts")
    delete_from_log(tmp_path, "accounts")
    assert "Hidden accounts might come back" in checked(tmp_path, status=1)
    for _ in range(2):
        server, client = serve(ready=False)
        assert "Hidden accounts might come back" in problem(client, "missing records")
        assert not client.status().ready
        server.stop()


def test_at_the_bound_the_oldest_records_go_and_unknown_items_are_hidden(serve, tmp_path):
    def records(numbers, **fields):
        return [ItemRecord(n, time=from_ms(start_ms + n), **fields) for n in numbers]

    start_ms, bound = now_ms() - 1000, "[catalog]\nmax_items = {}\n"
    server, client = serve(config=bound.format(20))
    publish(client, 0, 30, wait=True)
    client.publish_items([*records([1], hidden=True), *records(range(2, 17))], wait=True)
    client.publish_accounts(map(AccountRecord, range(100)), wait=True)
    assert "Above 20 it drops the oldest" in problem(client, "room in")
    assert items(client) == [0, *range(2, 30)]
    client.publish_items(records(range(17, 23)), wait=True)
    client.publish_items(
        [ItemRecord(1, time=from_ms(start_ms))], wait=True
    )  # It lost to the hidden one.
    assert items(client) == list(range(5, 23))
    parts = {part.name: part for part in client.status().catalog}
    assert (parts["items"].records, parts["items"].hides_unknown) == (18, True)
    assert (parts["items"].horizon.ToMilliseconds(), parts["accounts"].records) == (
        start_ms + 4,
        100,
    )
    problem(client, "dropped records")
    server.stop()
    server, client = serve(config=bound.format(20))
    assert items(client) == list(range(5, 23))
    server.stop()
    _, client = serve(config=bound.format(1000))  # The low bound was a mistake.
    assert (items(client), client.status().problems) == ([0, *range(2, 30)], [])


@pytest.mark.parametrize(
    ("on", "off"),
    [
        ('[catalog]\nunknown = "hide"', '[catalog]\nunknown = "show"'),
        (
            "[contexts.blocks]\nexcluding = true\nboth_ways = true",
            "[contexts.blocks]\nexcluding = true\nboth_ways = false",
        ),
    ],
)
def test_a_restriction_outlives_forgotten_settings_until_it_is_lifted_on_purpose(
    serve, tmp_path, on, off
):
    serve(config=on)[0].stop()
    assert format_version(tmp_path) == 2
    forgotten = on.rpartition("\n")[0]
    (tmp_path / "settings.toml").write_text(forgotten)
    assert "more would be shown" in checked(tmp_path, status=1)
    flags = "--listen", "127.0.0.1:0", "--config", "settings.toml"
    assert "more would be shown" in " ".join(run("serve", *flags, cwd=tmp_path, status=1).split())
    serve(config=off)[0].stop()
    serve(config=forgotten)


def test_both_ways_is_refused_for_a_context_that_is_not_excluding(serve):
    _, client = serve(config="[contexts.follows]\nboth_ways = true", ready=False)
    assert "only for an excluding context" in problem(client, "Refused")


def test_records_on_kafka_and_a_topic_whose_start_is_gone(serve, kafka, topic):
    config = own_topics(graphs=["engagements"]) + f'[catalog.items]\ntopic = "{topic}"\n'
    config += f'[catalog.accounts]\ntopic = "{topic}.accounts"\n'
    create_topic(kafka, topic, config={"retention.ms": "86400000"})
    server, client = serve("--kafka", kafka, config=config)
    publish(client, 0, 4, wait=True)
    produce(kafka, topic, [b'{"id": 0, "hidden": true}', b'{"id": 1, "audience": "friends"}'])
    client.publish_items([], wait=True)
    assert items(client) == [2, 3]
    assert "'friends' is neither" in client.list_bad_records(catalog="items")[0].reason
    assert "deletes old records" in problem(client, "keeping catalog items")
    server.stop()
    produce(kafka, topic, [b'{"id": 2}'])
    produce(kafka, topic, [b'{"id": 3}'], timestamp=now_ms() + 5)
    admin = AdminClient({"bootstrap.servers": kafka})
    [deleted] = admin.delete_records([TopicPartition(topic, 0, 2)]).values()
    deleted.result()
    _, client = serve("--kafka", kafka, config=config, data="new")
    assert items(client) == [3]
    problem(client, "dropped records")


def test_records_that_outlive_their_topic_are_kept_through_a_change_of_mapping(
    serve, kafka, topic, tmp_path
):
    config = own_topics(graphs=["engagements"]) + own_catalog_topics(topic)
    server, client = serve("--kafka", kafka, config=config)
    publish(client, 0, 3, wait=True)
    client.publish_items([ItemRecord(0, hidden=True)], wait=True)
    server.stop()
    delete_topic(kafka, f"{topic}.items")
    server, client = serve("--kafka", kafka, config=config)
    client.publish_items([ItemRecord(1, hidden=True)], wait=True)
    server.stop()
    for _ in range(2):
        mapped = config + '[catalog.items.mapping]\nid = "key"\n'
        server, client = serve("--kafka", kafka, config=mapped)
        assert items(client) == [2]
        assert "as the old mapping read them" in problem(client, "mapping of catalog items")
        server.stop()
    flip_bit(next((tmp_path / "data/catalog/items").glob("*.piece")), at=100)
    assert items(serve("--kafka", kafka, config=config)[1]) == []


@pytest.mark.parametrize("seed", range(3))
def test_any_order_and_a_crash_give_the_oracles_answers(serve, tmp_path, seed):
    rng, at_ms = random.Random(seed), now_ms() - 10**6
    users, ids = [f"u{n}" for n in range(10)], [rng.choice(["", "p"]) + str(n) for n in range(60)]
    follows, built = ([(*rng.sample(users, 2), 1.0) for _ in range(n)] for n in (50, 2))
    build(tmp_path / "snapshots", follows, as_of_ms=0)
    build(tmp_path / "snapshots", built, context="blocks", excluding=True, as_of_ms=0)
    records = random_records(rng, users, ids, at_ms)
    pairs = [*(pair[:2] for pair in built), *(rng.sample(users, 2) for _ in range(3))]
    changes = [Changed(*rng.choice(pairs), 1.0, at_ms + n, rng.random() < 0.4) for n in range(8)]
    events = [Happened(rng.choice(users), rng.choice(ids), "like", at_ms + n) for n in range(200)]
    requests = [
        *(
            PublishRequest(**{"items" if isinstance(r, Item) else "accounts": [message_of(r)]})
            for r in records
        ),
        *(PublishRequest(context="blocks", follows=[_fields(c, "influencer")]) for c in changes),
        *(PublishRequest(events=[_fields(event, "item", "action")]) for event in events),
    ]
    config = "[contexts.blocks]\nboth_ways = true\n"
    server, client = serve(config=config)
    for number, request in enumerate(rng.sample(requests, len(requests)) + requests[:20]):
        client.call("Publish", request)
        if number == 200:
            server.kill()
            server, client = serve(config=config)
    for wait in ({"catalog": "items"}, {"catalog": "accounts"}, {"context": "blocks"}, {}):
        client.call("Publish", PublishRequest(**wait, wait=True))
    blocks = ties(built, changes)
    oracle = Oracle(Rules(ties(follows), [blocks, reversed_ties(blocks)], records=records), events)
    for user in users * 5:
        wanted = {key: value for key, value in random_filter(rng).items() if key != "max_age"}
        order = rng.choice(["ORDER_SCORE", "ORDER_NEWEST"])
        request = RecommendRequest(user=user, limit=5, filter=wanted, order=order, fallback=True)
        assert plain(client.call("Recommend", request)) == oracle.recommend(request)


def _fields(record, *names):
    fields = {name: getattr(record, name) for name in ("user", "retract", *names)}
    return fields | {"time": from_ms(record.time_ms)}

"""The shipped Debezium settings, on a real server, with made-up change events."""

import json
import tomllib
from pathlib import Path

import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from recservice import Event, InvalidInputError
from tests.manual import blocks
from tests.support import build, eventually, produce, run

EXAMPLES = Path(__file__).parents[3] / "examples/topics"
EXPORTED_MS = 1_769_851_800_000  # 2026-01-31T09:30:00Z, when the examples begin.
POST = str(2**53 + 1)


def changes(table):
    lines = (EXAMPLES / f"{table}.jsonl").read_bytes().splitlines()
    return [None if line == b"null" else line for line in lines]


def test_two_tables_feed_a_context_and_two_graphs(serve, kafka, topic, tmp_path):
    admin = AdminClient({"bootstrap.servers": kafka})
    tables = [NewTopic(f"{topic}.{table}", 2) for table in ("follows", "likes")]
    for created in admin.create_topics(tables).values():
        created.result()
    build(tmp_path / "snapshots", [("1", "2")], as_of_ms=EXPORTED_MS)
    config = (EXAMPLES / "debezium.toml").read_text().replace("app.public", topic)
    _, client = serve("--kafka", kafka, config=f'{config}[erasures]\ntopic = "{topic}.erasures"\n')

    def liked(graph):
        return {result.item: result.count for result in client.recommend(1, graph=graph).results}

    produce(kafka, f"{topic}.likes", changes("likes"))
    eventually(lambda: liked("engagements") == {POST: 1})  # 501 was soft-deleted.
    assert liked("comments") == {}

    *follows, unfollow, tombstone = changes("follows")
    produce(kafka, f"{topic}.follows", follows)
    eventually(lambda: liked("engagements") == {POST: 2, "503": 1})  # 502 was deleted.
    eventually(lambda: liked("comments") == {"77": 1})

    produce(kafka, f"{topic}.follows", [tombstone, unfollow])
    eventually(lambda: liked("engagements") == {POST: 2})

    status = client.status()
    assert [graph.bad_records for graph in status.graphs] == [0, 0]
    assert not status.problems
    with pytest.raises(InvalidInputError, match="mapping"):
        client.publish([Event("1", "2")])


def test_the_manual_teaches_the_shipped_mappings():
    shipped = [tomllib.loads(file.read_text()) for file in EXAMPLES.rglob("*.toml")]
    taught = [tomllib.loads(block.text) for block in blocks("toml", "debezium.md")]
    assert taught
    for [(kind, tables)] in (settings.items() for settings in taught):
        assert any(tables.items() <= other.get(kind, {}).items() for other in shipped)


def test_preview_prints_an_alarm(tmp_path):
    truncate = {"op": "t", "source": {"table": "likes", "ts_ms": EXPORTED_MS}}
    (tmp_path / "records").write_text(json.dumps(truncate))
    command = "preview", tmp_path / "records", "--config", EXAMPLES / "debezium.toml"
    assert "\n  alarm: TRUNCATE emptied likes" in run(*command)
    [record] = json.loads(run(*command, "--json"))
    assert record["alarms"][0].startswith("TRUNCATE emptied likes")

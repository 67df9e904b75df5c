import json
import re
import tomllib
from pathlib import Path

import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from tests.support import produce, run, serialized

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples/topics"
MANUAL = (ROOT / "docs/topics.md").read_text()


def blocks(language):
    return re.findall(f"```{language}\n(.*?)```", MANUAL, re.DOTALL)


def previewed(*args, **options):
    return json.loads(run("preview", *args, "--json", **options))


def test_the_manual_shows_what_the_command_prints():
    commands = [block for block in blocks("sh") if block.startswith("recservice preview")]
    assert len(commands) == 2
    assert [run(*command.split()[1:], cwd=ROOT) for command in commands] == blocks("text")


def test_the_mappings_taught_are_the_ones_shipped():
    shipped = [tomllib.loads(file.read_text())["graphs"] for file in EXAMPLES.glob("*.toml")]
    taught = [tomllib.loads(block)["graphs"] for block in blocks("toml")]
    assert taught
    for graphs in taught:
        assert any(graphs.items() <= other.items() for other in shipped)


def test_a_delete_is_an_unfollow_dated_by_the_change():
    flags = "--config", EXAMPLES / "debezium.toml", "--context", "follows"
    read, created, *_, deleted, tombstone = previewed(EXAMPLES / "follows.jsonl", *flags)
    usual = {"user": "1", "weight": 1}
    assert "filtered out" in read["skipped"]
    assert created["follows"] == [
        usual | {"influencer": "3", "time": "2026-01-31T09:31:00Z", "retract": False}
    ]
    assert deleted["follows"] == [
        usual | {"influencer": "4", "time": "2026-01-31T09:34:00Z", "retract": True}
    ]
    assert (tombstone["line"], tombstone["skipped"]) == (6, "it is a tombstone")


def test_accounts_are_shown_with_their_state():
    lines = '{"id": "ada", "unlisted": true, "time": 1}\n{"id": 2, "author": 3, "time": 1}\n'
    good, bad = previewed("-", "--catalog", "accounts", input=lines)
    usual = {"time": "1970-01-01T00:00:01Z", "sequence": None}
    assert good["accounts"] == [usual | {"id": "ada", "unlisted": True, "hidden": False}]
    assert bad["accounts"] == [usual | {"id": "2", "unlisted": False, "hidden": True}]
    assert "may be an ItemRecord" in bad["bad"]


def test_the_catalogs_alarms_are_shown():
    flags = "--config", EXAMPLES / "debezium/catalog.toml", "--catalog", "items"
    truncate = '{"op": "t", "before": null, "after": null, "source": {"table": "posts"}}'
    [shown] = previewed("-", *flags, input=truncate)
    assert "TRUNCATE emptied posts" in shown["alarms"][0]


def test_standard_input_is_read_up_to_the_limit_and_printed_safely():
    lines = '{"user": "\\u001b[2J", "item": 1, "time": 1}\r\n\x1b[2J\n{"user": 1, "item": 1}\n'
    assert run("preview", "-", "--limit", 2, input=lines).splitlines()[1:] == [
        "  user=\\x1b[2J  item=1  action=engage  time=1970-01-01T00:00:01Z",
        "line 2: \\x1b[2J",
        "  bad: it is not an Event in protobuf or JSON",
        "2 records: 1 event, 0 skipped, 1 bad.",
    ]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ([], "pass --kafka"),
        (["missing.jsonl"], "missing.jsonl"),
        (["-", "--graph", "other"], "no graph 'other'"),
        (["-", "--graph", "a", "--context", "b"], "not both"),
        (["-", "--catalog", "items", "--graph", "a"], "without --graph"),
        (["--catalog", "accounts"], "--kafka to read recservice.catalog.accounts"),
    ],
)
def test_a_mistake_is_explained(args, message):
    assert message in run("preview", *args, status=1, input="")


def test_a_topic_shows_its_last_records_and_is_never_created(kafka, topic, tmp_path):
    (tmp_path / "settings.toml").write_text(f'[graphs.engagements]\ntopic = "{topic}"')
    flags = "--config", tmp_path / "settings.toml", "--kafka", kafka
    admin = AdminClient({"bootstrap.servers": kafka})
    assert topic in run("preview", *flags, status=1)
    assert topic not in admin.list_topics(timeout=30).topics

    admin.create_topics([NewTopic(topic, 2)])[topic].result()
    assert previewed(*flags) == []
    for partition in (0, 1):
        values = [serialized("ada", f"{partition}.{n}") for n in range(10 - 9 * partition)]
        produce(kafka, topic, values, partition=partition, timestamp=10**12 + partition)
    shown = previewed(*flags, "--limit", 3)
    assert [(r["partition"], r["offset"], r["events"][0]["item"]) for r in shown] == [
        (0, 8, "0.8"),
        (0, 9, "0.9"),
        (1, 0, "1.0"),
    ]

"""Avro from confluent-kafka's serializer, through Apache Kafka and Apicurio, into a real server."""

import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from uuid import UUID

import pytest
from confluent_kafka.admin import AdminClient, NewTopic
from confluent_kafka.schema_registry import Schema, SchemaReference
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from recservice.errors import UnavailableError
from recservice.formats.mapping.parsers.schema_registry import SchemaRegistry
from tests.fake_registry import header, record
from tests.support import build, eventually, produce, run
from tools.servers.registry import Registry

ACCOUNT = record("acme.Account", id="long")
AT = {"type": "long", "logicalType": "timestamp-micros"}
LIKE = record("acme.Like", by="acme.Account", post="int", at=AT, client="string")
# Since the first version, `by` was renamed, `post` promoted, `client` removed and `kind` added.
LATER_LIKE = record("acme.Like", liker="acme.Account", post="long", at=AT, kind="string")
LATER_LIKE["fields"][0]["aliases"] = ["by"]
LATER_LIKE["fields"][3]["default"] = "like"
MOMENT = datetime(2026, 1, 31, 9, 30, tzinfo=UTC)

SETTINGS = """
kafka = "{kafka}"
schema_registry = "{url}"
erasures.topic = "{topic}.erasures"

[graphs.engagements]
topic = "{topic}"
mapping = {{ user = "by.id", item = "post", time = "at", action_from = "kind", action = "like" }}

[contexts.follows]
topic = "{topic}.follows"
mapping = {{ user = "user", influencer = "influencer", weight = "weight" }}
"""


@pytest.fixture
def registry(tmp_path):
    with Registry(tmp_path) as running:
        running.register("account", ACCOUNT)
        yield running


@pytest.fixture
def settings(kafka, registry, topic):
    admin = AdminClient({"bootstrap.servers": kafka})
    topics = [NewTopic(name, 1) for name in (topic, f"{topic}.follows")]
    for created in admin.create_topics(topics).values():
        created.result()
    return SETTINGS.format(kafka=kafka, url=registry.url, topic=topic)


@pytest.fixture
def client(serve, settings, tmp_path):
    build(tmp_path / "snapshots", [("1", "2")])
    return serve(config=settings)[1]


def serialize(registry, topic, schema, value):
    """The serializer registers the schema, as it does in a producer."""
    refers = "acme.Account" in json.dumps(schema)
    references = [SchemaReference("acme.Account", "account", 1)] if refers else []
    with registry.client() as own:
        serializer = AvroSerializer(own, Schema(json.dumps(schema), "AVRO", references))
        return serializer(value, SerializationContext(topic, MessageField.VALUE))


def like(registry, topic, post, user=2):
    value = {"by": {"id": user}, "post": post, "at": MOMENT, "client": "web"}
    return serialize(registry, topic, LIKE, value)


def later_like(registry, topic, post):
    value = {"liker": {"id": 2}, "post": post, "at": MOMENT + timedelta(hours=1), "kind": "save"}
    return serialize(registry, topic, LATER_LIKE, value)


def liked(client, user=1):
    return {result.item for result in client.recommend(user).results}


def has_problem(client, words):
    return any(words in str(problem) for problem in client.status().problems)


def bad_records(client):
    return sum(graph.bad_records for graph in client.status().graphs)


def test_a_graph_and_a_context_read_references_and_both_versions(client, kafka, registry, topic):
    values = [like(registry, topic, 10), later_like(registry, topic, 2**53 + 1)]
    produce(kafka, topic, [*values, values[0][:-2], None, like(registry, topic, 11, user=3)])
    eventually(lambda: liked(client) == {"10", str(2**53 + 1)})
    eventually(lambda: bad_records(client) == 1)

    user = UUID("f81d4fae-7dec-11d0-a765-00a0c91e6bf6")
    schema = record(
        "Follow",
        user={"type": "string", "logicalType": "uuid"},
        influencer={"type": "bytes", "logicalType": "decimal", "precision": 20},
        weight={"type": "bytes", "logicalType": "decimal", "precision": 4, "scale": 2},
    )
    follow = {"user": user, "influencer": Decimal(3), "weight": Decimal("0.25")}
    produce(kafka, f"{topic}.follows", [serialize(registry, f"{topic}.follows", schema, follow)])
    eventually(lambda: liked(client, str(user)) == {"11"})


def test_preview_reads_avro_from_kafka(settings, kafka, registry, topic, tmp_path):
    produce(kafka, topic, [like(registry, topic, 10), later_like(registry, topic, 11)])
    (tmp_path / "settings.toml").write_text(settings)
    printed = run("preview", "--config", tmp_path / "settings.toml")
    assert "user=2  item=10  action=like  time=2026-01-31T09:30:00Z" in printed
    assert "user=2  item=11  action=save  time=2026-01-31T10:30:00Z" in printed


def test_the_probe_tells_the_registry_from_a_wrong_url(registry):
    SchemaRegistry(registry.url, {}).probe()
    with pytest.raises(UnavailableError, match="HTTP 404"):
        SchemaRegistry(f"http://{registry.address}", {}).probe()


def test_reading_waits_while_the_registry_is_frozen(client, kafka, registry, topic):
    known = [like(registry, topic, post) for post in (10, 11, 13)]
    new = later_like(registry, topic, 12)
    produce(kafka, topic, known[:1])
    eventually(lambda: liked(client) == {"10"})

    registry.freeze()
    produce(kafka, topic, known[1:2])
    eventually(lambda: liked(client) == {"10", "11"})
    produce(kafka, topic, [new, known[2]])
    eventually(lambda: has_problem(client, "did not answer"))
    assert liked(client) == {"10", "11"}

    registry.thaw()
    eventually(lambda: liked(client) == {"10", "11", "12", "13"})
    eventually(lambda: not client.status().problems)
    assert bad_records(client) == 0


def test_reading_waits_for_a_killed_registry_to_get_its_schemas_back(
    client, kafka, registry, topic
):
    value = like(registry, topic, 10)
    registry.kill()
    produce(kafka, topic, [value])
    eventually(lambda: has_problem(client, "cannot be reached"))

    registry.start()
    eventually(lambda: has_problem(client, "has no schema"))
    registry.register("account", ACCOUNT)
    assert like(registry, topic, 10) == value  # The schema has its old id again.
    eventually(lambda: liked(client) == {"10"})
    assert bad_records(client) == 0


def test_a_record_with_an_unknown_id_is_set_aside_after_the_wait(client, kafka, registry, topic):
    produce(kafka, topic, [header(999) + b"junk", like(registry, topic, 10)])
    eventually(lambda: has_problem(client, "has no schema 999"))
    eventually(lambda: liked(client) == {"10"}, seconds=120)
    eventually(lambda: bad_records(client) == 1)

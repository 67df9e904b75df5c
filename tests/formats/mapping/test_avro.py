"""What a mapping makes of Avro records."""

import itertools
import json
from datetime import UTC, datetime
from uuid import UUID

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recservice.formats.decoding import Decoder
from recservice.formats.mapping.parsers.avro import AvroReader
from recservice.formats.mapping.parsers.avro_limits import MAX_VALUES
from recservice.formats.mapping.parsers.schema_registry import SchemaRegistry
from recservice.formats.mapping.settings import FieldMapping
from recservice.formats.mapping.values import BadRecordError, as_time_ms
from recservice.formats.preview import explain
from recservice.kernels.texts import texts_from_list
from recservice.limits import MAX_TIME_MS, MIN_TIME_MS
from recservice.times import to_ms
from tests.fake_registry import FakeRegistry, avro, header, record

LOGGED_MS = MAX_TIME_MS
LIKE = record(u="string", i="long")
NODE = record("Node", next=["null", "Node"])


@pytest.fixture
def registry():
    with FakeRegistry() as fake:
        yield fake


def decoder_for(registry, **mapping):
    follows = "influencer" in mapping
    mapping = {"user": "u"} | ({} if follows else {"item": "i"}) | mapping
    return Decoder(0, follows, FieldMapping(**mapping), SchemaRegistry(registry.url, {}))


def read(registry, value, **mapping):
    return explain(decoder_for(registry, **mapping), value, LOGGED_MS)


def reader(schema):
    return AvroReader(7, json.dumps(schema), [])


def converted(kind, raw):
    """Written without its logical type, so that the writer converts nothing."""
    plain = {key: value for key, value in kind.items() if key != "logicalType"}
    return reader(record(x=kind)).read(avro(record(x=plain), {"x": raw}))["x"]


def array(items):
    return {"type": "array", "items": items}


def long(number):
    return avro("long", number)


def test_one_batch_may_mix_avro_json_and_tombstones(registry):
    values = [
        registry.add(LIKE) + avro(LIKE, {"u": "ada", "i": 2**63 - 1}),
        registry.add({"type": "object"}, kind="JSON") + b'{"u": "bob", "i": 2}',
        b'{"u": "cy", "i": 3}',
        b"",
        registry.add("message A {}", kind="PROTOBUF") + b"\0\x08\x01",
        b"\0\0\0",
    ]
    decoder = decoder_for(registry)
    decoded = decoder.decode(texts_from_list(values), np.arange(len(values)))
    assert decoded.logged_ms.tolist() == [0, 1, 2]
    assert decoded.reasons.keys() == {4, 5}
    assert "PROTOBUF, not Avro or JSON. Set descriptor_set" in decoded.reasons[4]
    assert explain(decoder, values[0], 0).events[0][:2] == ("ada", str(2**63 - 1))


@pytest.mark.parametrize(("number", "first_byte"), [(-62, b"{"), (0, b"\0"), (1, b"\2")])
def test_a_body_may_begin_like_json_or_like_message_indexes(registry, number, first_byte):
    schema = record(i="long", u="string")
    body = avro(schema, {"i": number, "u": "ada"})
    assert body.startswith(first_byte)
    assert read(registry, registry.add(schema) + body).events[0][:2] == ("ada", str(number))


def test_an_empty_body_is_no_tombstone(registry):
    assert read(registry, registry.add(record(u="null", i="null"))).bad == "it has no i"
    assert "cut short" in read(registry, registry.add(LIKE)).bad


def test_without_a_registry_the_reason_names_the_setting():
    decoder = Decoder(0, False, FieldMapping(user="u", item="i"))
    value = header(1) + avro(LIKE, {"u": "ada", "i": 1})
    assert "needs the setting schema_registry" in explain(decoder, value, 0).bad


@pytest.mark.parametrize(
    ("key", "name", "per_ms"),
    [
        *(
            ("logicalType", f"{local}timestamp-{unit}", per_ms)
            for local in ("", "local-")
            for unit, per_ms in (("millis", 1), ("micros", 1000), ("nanos", 10**6))
        ),
        ("connect.name", "org.apache.kafka.connect.data.Timestamp", 1),
        ("connect.name", "io.debezium.time.Timestamp", 1),
        ("connect.name", "io.debezium.time.MicroTimestamp", 1000),
        ("connect.name", "io.debezium.time.NanoTimestamp", 10**6),
    ],
)
def test_a_timestamp_of_any_size_is_read_in_its_own_unit(key, name, per_ms):
    sizes = [10**power + step for power in range(19) for step in (-1, 0, 1)] + [2**63 - 1]
    for size, sign in itertools.product(sizes, (1, -1)):
        expected = min(max(sign * size // per_ms, MIN_TIME_MS - 1), MAX_TIME_MS + 1)
        assert as_time_ms(converted({"type": "long", key: name}, sign * size), "x") == expected


@pytest.mark.parametrize(
    "marks", [{"logicalType": "date"}, {"connect.name": "io.debezium.time.Date"}]
)
def test_a_date_is_its_midnight_in_utc(marks):
    kind = {"type": "int"} | marks
    assert converted(kind, 20_484) == "2026-01-31"
    assert as_time_ms(converted(kind, -1), "x") == -86_400_000
    assert as_time_ms(converted(kind, 2**31 - 1), "x") > MAX_TIME_MS


@pytest.mark.parametrize(
    ("unscaled", "scale", "expected"),
    [
        (10**37 + 1, 0, 10**37 + 1),
        (700, 2, 7),
        (0, 9, 0),
        (-50, 2, "-0.5"),
        (10**29 + 1, 10, "10000000000000000000.0000000001"),
        (7, -2, 700),
        (1, 35, 1e-35),
    ],
)
def test_decimals_of_every_spelling_are_exact(unscaled, scale, expected):
    raw = unscaled.to_bytes(16, signed=True)
    decimal = {"logicalType": "decimal", "precision": 38, "scale": scale}
    connect = {
        "connect.name": "org.apache.kafka.connect.data.Decimal",
        "connect.parameters": {"scale": str(scale)},
    }
    variable = record("Variable", scale="int", value="bytes")
    variable["connect.name"] = "io.debezium.data.VariableScaleDecimal"
    for value in (
        converted({"type": "bytes"} | decimal, raw),
        converted({"type": "fixed", "name": "F", "size": 16} | decimal, raw),
        converted({"type": "bytes"} | connect, raw),
        converted(variable, {"scale": scale, "value": raw}),
    ):
        assert (type(value), value) == (type(expected), expected)


def test_a_decimal_of_absurd_size_stays_binary():
    kind = {"type": "bytes", "logicalType": "decimal"}
    assert converted(kind, b"\1" * 100_000) == b"\1" * 100_000
    assert converted(kind | {"scale": 2**31 - 1}, b"\1") == b"\1"


def test_a_uuid_is_the_same_text_from_a_string_and_from_a_fixed():
    id_ = UUID("f81d4fae-7dec-11d0-a765-00a0c91e6bf6")
    fixed = {"type": "fixed", "name": "F", "size": 16, "logicalType": "uuid"}
    assert converted(fixed, id_.bytes) == str(id_)
    assert converted({"type": "string", "logicalType": "uuid"}, str(id_)) == str(id_)


@pytest.mark.parametrize(
    ("kind", "raw"),
    [
        ({"type": "int", "logicalType": "time-millis"}, 34_200_000),
        ({"type": "long", "connect.name": "io.debezium.time.MicroTime"}, 34_200_000_000),
    ],
)
def test_a_time_of_day_cannot_pass_for_a_moment(kind, raw):
    assert converted(kind, raw) == "9:30:00"
    with pytest.raises(BadRecordError):
        as_time_ms(converted(kind, raw), "x")


@pytest.mark.parametrize("name", ["timestamp-millis", "decimal", "unheard-of"])
def test_other_logical_types_and_misplaced_ones_are_their_plain_type(name):
    assert converted({"type": "int", "logicalType": name}, 5) == 5


def test_a_follow_from_a_decimal_id_a_decimal_weight_and_a_time_near_1970(registry):
    def decimal(scale):
        return {"type": "bytes", "logicalType": "decimal", "precision": 30, "scale": scale}

    at = {"type": "long", "logicalType": "timestamp-micros"}
    schema = record(u=decimal(0), i="int", w=["null", decimal(2)], at=at)
    moment = datetime(1970, 1, 2, tzinfo=UTC)
    body = avro(schema, {"u": (2**70).to_bytes(10), "i": 2, "w": b"\x19", "at": moment})
    outcome = read(registry, registry.add(schema) + body, influencer="i", weight="w", time="at")
    assert outcome.events == [(str(2**70), "2", "follow", 0.25, to_ms(moment), False)]


def test_each_branch_of_a_union_keeps_its_own_meaning():
    branches = ["null", {"type": "int", "logicalType": "date"}, "long"]
    read_union = reader(record(x=array(branches))).read
    body = long(3) + long(0) + long(1) + long(1) + long(2) + long(1) + long(0)
    assert read_union(body) == {"x": [None, "1970-01-02", 1]}


def test_enums_maps_lists_and_a_named_type_used_twice(registry):
    kind = {"type": "enum", "name": "Kind", "symbols": ["like", "share"]}
    schema = record(
        author=record("Account", id="long"),
        mentions=array({"type": "Account"}),
        kind=kind,
        labels={"type": "map", "values": "boolean"},
    ) | {"namespace": "acme"}
    body = long(1) + long(2) + long(5) + long(6) + long(0) + long(1) + b"\2\x08open\1\0"
    mapping = {"user": "author.id", "item": "mentions[].id", "action_from": "kind"}
    outcome = read(registry, registry.add(schema) + body, **mapping, only_if={"labels.open": True})
    assert [event[:3] for event in outcome.events] == [("1", "5", "share"), ("1", "6", "share")]


def test_references_are_followed_and_each_is_fetched_once(registry):
    registry.add(record("acme.Account", id="string"), "account")
    registry.add(record("acme.Like", u="Account", i="long"), "like", ["account"])
    registry.add(record("acme.Share", i="string", u="Account"), "share", ["account"])
    framed = registry.add(["null", "acme.Like", "acme.Share", "long"], None, ["like", "share"])
    decoder = decoder_for(registry, user="u.id")
    bodies = b"\2\6ada\x0e", b"\4\2x\6bob", b"\0", b"\6\2"
    like, share, null, number = (explain(decoder, framed + body, 0) for body in bodies)
    assert [like.events[0][:2], share.events[0][:2]] == [("ada", "7"), ("bob", "x")]
    assert "tombstone" in null.skipped
    assert "not an Avro record" in number.bad
    assert registry.requests.count("/subjects/account/versions/1") == 1


def test_versions_of_a_schema_give_the_same_events_in_any_order(registry):
    first = record(u="string", i="int", removed="double")
    second = record(kind="string", i="long", user_id="string")
    second["fields"][0]["default"] = "share"
    second["fields"][2]["aliases"] = ["u", "i"]  # A field is still called i, so that one wins.
    values = {
        registry.add(first) + avro(first, {"u": "ada", "i": 1, "removed": 0}): ("ada", "1", "like"),
        registry.add(second) + b"\x08save\4\6bob": ("bob", "2", "save"),
    }
    for user, order in itertools.product(("u", "user_id | u"), itertools.permutations(values)):
        decoder = decoder_for(registry, user=user, action_from="kind", action="like")
        for value in order:
            assert explain(decoder, value, 0).events[0][:3] == values[value]


def test_a_default_of_the_wrong_type_does_not_matter():
    schema = record(x="long")
    schema["fields"][0]["default"] = None
    assert reader(schema).read(b"\2") == {"x": 1}


@pytest.mark.parametrize(
    "schema",
    [record(x="Missing"), {"type": "record"}, 5, {"type": "fixed", "name": "F", "size": -1}],
)
def test_an_invalid_schema_makes_a_bad_record(registry, schema):
    assert "schema 1 is not valid Avro" in read(registry, registry.add(schema) + b"\0").bad


def test_a_recursive_schema_is_read():
    assert reader(NODE).read(b"\2\2\0") == {"next": {"next": {"next": None}}}


def doubling(levels):
    """Each level holds the one below twice, and none takes a byte."""
    schema = record("Level0")
    for level in range(levels):
        schema = record(f"Level{level + 1}", left=schema, right=f"Level{level}")
    return schema


HOSTILE = {
    "deep nesting": (NODE, b"\2" * 1_000_000 + b"\0", "levels deep"),
    "endless nesting": (record("Loop", x="Loop"), b"", "levels deep"),
    "many nulls": (record(x=array("null")), long(2**62) + b"\0", "values"),
    "many empty records": (record(x=array(record("E"))), long(-(2**62)) + b"\0\0", "values"),
    "many blocks": (record(x=array("null")), long(1000) * 10_000 + b"\0", "values"),
    "many small values": (
        record(x=array("int")),
        long(MAX_VALUES) + bytes(MAX_VALUES + 1),
        "values",
    ),
    "a schema that doubles": (doubling(60), b"", "values"),
    "a huge count": (record(x=array("int")), long(2**62) + b"\0", "damaged"),
    "a huge length": (LIKE, long(2**62) + b"ada", "damaged"),
    "a negative length": (LIKE, long(-1) + b"ada", "damaged"),
    "no such branch": (record(x=["null", "int"]), long(2**40), "damaged"),
    "not UTF-8": (LIKE, b"\2\xff\2", "damaged"),
    "too long": (LIKE, b"\2a\2\2", "left over"),
}


@pytest.mark.parametrize("case", HOSTILE)
def test_a_hostile_body_is_a_bad_record(case):
    schema, body, reason = HOSTILE[case]
    with pytest.raises(BadRecordError, match=reason):
        reader(schema).read(body)


EVERYTHING = record(
    "All",
    flag="boolean",
    sizes=array(["float", "double", "int"]),
    names={"type": "map", "values": ["string", "bytes"]},
    kind={"type": "enum", "name": "Kind", "symbols": ["a", "b"]},
    pair={"type": "fixed", "name": "Pair", "size": 2},
    more=["null", "All"],
)
SAMPLE = {"flag": True, "sizes": [0.5, 7], "names": {"é": b"x"}, "kind": "b", "pair": b"ab"}
NESTED = SAMPLE | {"more": SAMPLE | {"more": None}}


def test_the_check_of_limits_passes_every_type_and_refuses_every_truncation():
    body, read_all = avro(EVERYTHING, NESTED), reader(EVERYTHING).read
    assert read_all(body) == NESTED
    for size in range(len(body)):
        with pytest.raises(BadRecordError, match="cut short"):
            read_all(body[:size])


def test_blocks_may_state_their_size():
    schema = record("Tree", x=array("int"), more=["null", "Tree"])
    body = long(-2) + long(2) + b"\2\4" + long(1) + b"\6" + long(0) + b"\0"
    assert reader(schema).read(body) == {"x": [1, 2, 3], "more": None}


@given(st.booleans(), st.integers(0, 40), st.binary(min_size=1, max_size=12))
def test_damage_raises_nothing_but_a_bad_record(is_recursive, at, damage):
    schema = EVERYTHING if is_recursive else EVERYTHING | {"fields": EVERYTHING["fields"][:-1]}
    body = avro(schema, NESTED)
    try:
        fields = reader(schema).read(body[:at] + damage + body[at + len(damage) :])
    except BadRecordError:
        return
    assert fields.keys() >= SAMPLE.keys()

"""A team's own records, read as items and accounts. Most tests look for a way to fail open."""

import tomllib
from pathlib import Path

import pytest
from google.protobuf import text_format
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.message_factory import GetMessages
from hypothesis import given
from hypothesis import strategies as st

from recservice.errors import InvalidInputError
from recservice.formats.catalog_decoding import CatalogDecoder
from recservice.formats.mapping.catalog_settings import CatalogMapping
from recservice.formats.mapping.parsers.schema_registry import SchemaRegistry
from tests import fake_registry
from tests.formats.catalog_records import LOGGED, NOW, SKEW_MS, decode, only_record, outcome, state

RECIPE = Path(__file__).parents[3] / "examples/topics/debezium"
HOUR_AGO = NOW - 3_600_000


def shipped(file, part):
    return tomllib.loads((RECIPE / file).read_text())["catalog"][part]["mapping"]


WHOLE, FLAT = shipped("catalog.toml", "items"), shipped("flattened-catalog.toml", "items")
PLAIN = {"id": "id", "author": "by.id", "time": "at"}


def items(mapping, registry=None, **changes):
    return CatalogDecoder("items", SKEW_MS, CatalogMapping(**mapping | changes), registry)


def accounts(mapping):
    return CatalogDecoder("accounts", SKEW_MS, CatalogMapping(**mapping))


def plain(**changed):
    return {"id": 7, "by": {"id": "ada"}, "at": NOW} | changed


def post(**changed):
    usual = {"id": 7, "author_id": 3, "visibility": "public", "language": "fi", "hashtags": None}
    return usual | {"created_at": HOUR_AGO, "deleted_at": None, "version": 1} | changed


def key_only():
    """A deleted row, as a table without REPLICA IDENTITY FULL sends it."""
    return post(author_id=0, visibility="", language=None, created_at=0, version=0)


def whole(op, before=None, after=None, at=NOW, lsn=100, table="posts"):
    source = {"ts_ms": at, "table": table, "lsn": lsn}
    return {"before": before, "after": after, "source": source, "op": op, "ts_ms": at + 100}


def flat(op, before=None, after=None, at=NOW, lsn=100, table="posts"):
    added = {"__op": op, "__table": table, "__lsn": lsn, "__ts_ms": at + 100}
    return (after or before) | added | {"__source_ts_ms": at, "__deleted": str(op == "d").lower()}


def alarms(decoder, *records):
    return " ".join(alarm.message for alarm in decode(decoder, *records).alarms)


class Shape:
    """Whole or flattened records. In a mapping's keys and values, `$x` stands for the column x."""

    def __init__(self, mapping, change, row, op, table):
        self.mapping, self.change, self._row, self.op, self.table = mapping, change, row, op, table
        self.insert = change("c", after=post(), lsn=50)

    def items(self, **changes):
        return items(self.mapping, **self._spelled(changes))

    def _spelled(self, value):
        if isinstance(value, dict):
            return {self._spelled(key): self._spelled(each) for key, each in value.items()}
        return value.replace("$", self._row) if isinstance(value, str) else value


SHAPES = {
    "whole": Shape(WHOLE, whole, "after.", "op", "source.table"),
    "flattened": Shape(FLAT, flat, "", "__op", "__table"),
}


@pytest.fixture(params=SHAPES)
def shape(request):
    return SHAPES[request.param]


@pytest.mark.parametrize(
    ("tags", "fields", "read"),
    [
        ("a", {"a": "x"}, ["x"]),
        ("a", {"a": ["x", 2, None, ""]}, ["x", "2"]),
        (["a", "b | c", "d"], {"a": False, "c": "y"}, ["false", "y"]),
        (
            {"lang:": "a", "#": ["b[]", "c"]},
            {"a": "fi", "b": ["x"], "c": 1},
            ["lang:fi", "#x", "#1"],
        ),
        ("a[].name", {"a": [{"name": "x"}, {}, None]}, ["x"]),
        ({"lang:": "a"}, {"a": ""}, []),
    ],
)
def test_tags(tags, fields, read):
    assert only_record(items(PLAIN, tags=tags), plain(**fields)).tags == read


@pytest.mark.parametrize(
    ("value", "wanted"),
    [("everyone", "shown"), ("followers", "restricted"), (1, "restricted"), (True, "hidden")],
)
def test_audiences_are_renamed(value, wanted):
    decoder = items(PLAIN, audience="to", rename_audiences={"1": "followers", "true": "hidden"})
    assert not outcome(decoder, plain(to=value)).bad
    assert state(decoder, plain(to=value)) == wanted


@pytest.mark.parametrize(
    ("key", "wanted"), [("hidden", "hidden"), ("unlisted", "restricted")], ids=lambda key: key
)
def test_flags_and_their_conditions(key, wanted):
    decoder = accounts(
        {"id": "id", key: "flag", f"{key}_if": {"state": ["banned", 2], "bot": True}}
    )
    for on in ({"flag": True}, {"flag": "2026-01-31"}, {"state": "2"}, {"state": 1, "bot": True}):
        assert state(decoder, plain(**on)) == wanted
    for off in ({}, *({"flag": each, "state": ""} for each in (None, False, 0, "", "false"))):
        assert state(decoder, plain(**off)) == "shown"


@pytest.mark.parametrize(
    ("mapping", "fields", "reason"),
    [
        ({}, {"by": None}, "it has no by.id"),
        ({}, {"by": {"id": ""}}, "it has no by.id"),
        ({}, {"by": {"id": 1.5}}, "by.id is a floating-point number"),
        ({}, {"by": {"id": "x" * 513}}, "author 'xxx"),
        ({}, {"at": None}, "it has no at"),
        ({}, {"at": "noon"}, "at is not an ISO 8601 time"),
        ({}, {"at": NOW + 10**7}, "max_skew"),
        ({"audience": "to"}, {}, "it has no to"),
        ({"audience": "to"}, {"to": "friends"}, "to 'friends' is neither everyone nor followers"),
        ({"created": "made"}, {"made": []}, "made is not an ISO 8601 time"),
        ({"tags": "a[]"}, {"a": "{nsfw}"}, "a is not a list"),
        ({"tags": "a"}, {"a": [{"name": "x"}]}, "a is an object"),
        ({"tags": "a"}, {"a": [None] * 9 + ["x"] * 65}, "more than 64 tags"),
        ({"tags": {"lang:": "a"}}, {"a": "y" * 124}, "the tag 'lang:yyy"),
        ({"tags": "a"}, {"a": ["__debezium_unavailable_value"]}, "REPLICA IDENTITY FULL"),
        ({"hidden_if": {"flags": "spam"}}, {"flags": ["spam"]}, "flags is a list"),
        ({"sequence": "n"}, {"n": None}, "it has no n"),
        ({"sequence": "n"}, {"n": "0/16B3748"}, "n is not an integer"),
        ({"sequence": "n", "retract_if_set": "gone"}, {"n": None, "gone": 1}, "it has no n"),
    ],
)
def test_a_bad_record_hides_a_good_one_of_the_same_time(mapping, fields, reason):
    decoder, good = items(PLAIN | mapping), plain(to="everyone", n=5)
    bad = plain(n=6) | fields
    assert reason in outcome(decoder, bad).bad
    assert (state(decoder, good), state(decoder, good, bad)) == ("shown", "hidden")


def test_a_record_without_an_id_gives_nothing():
    assert outcome(items(PLAIN), plain(id=None)) == ([], "", "it has no id")
    assert outcome(items(PLAIN), b"[7]") == ([], "", "it is not a JSON object")


def test_a_hidden_record_needs_no_author_or_audience():
    decoder = items(PLAIN, audience="to", hidden="gone")
    assert only_record(decoder, {"id": 7, "at": NOW, "gone": True}).hidden


def test_a_topic_of_several_kinds_is_filtered_but_its_deletions_are_read():
    only_if = {"entity": "post", "type": "created", "status": "live"}
    decoder = items(PLAIN, only_if=only_if, retract_if={"type": "deleted"})
    created = plain(**only_if)
    assert "only_if, on type" in outcome(decoder, created | {"type": "liked"}).skipped
    assert state(decoder, created, {"id": 7, "entity": "post", "type": "deleted"}) == "hidden"
    assert state(decoder, created, {"id": 7, "entity": "poll", "type": "deleted"}) == "shown"


@pytest.mark.parametrize(("time", "gone_ms"), [("at", NOW - 1), ("at", NOW + 1), (None, NOW)])
def test_retract_time_never_dates_a_deletion_before_its_row(time, gone_ms):
    decoder = items(PLAIN, time=time, retract_if_set="gone", retract_time="gone")
    assert state(decoder, plain(), plain(gone=gone_ms)) == "hidden"
    assert only_record(decoder, plain(gone=gone_ms)).time_ms == (
        max(NOW, gone_ms) if time else LOGGED
    )


def test_an_insert_is_read_in_full(shape):
    row = post(visibility="followers", hashtags=["herons"])
    read = only_record(shape.items(), shape.change("c", after=row, lsn=2**53 + 1))
    assert read == ("7", "3", HOUR_AGO, ["lang:fi", "#herons"], False, True, NOW, 2**53 + 1)


@pytest.mark.parametrize("old", [post(), key_only()], ids=["whole row", "only the key"])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"retract_if": {}},
        {"sequence": None},
        {"sequence": "$version"},
        {"time": None},
        {"time": "$created_at"},
        {"time": "$created_at", "sequence": "$version"},
        {"only_if": {"$visibility": "public"}},
        {"skip_if": {"$visibility": ""}},
    ],
    ids=str,
)
def test_a_delete_wins_over_its_row(shape, changes, old):
    decoder, delete = shape.items(**changes), shape.change("d", old)
    assert state(decoder, shape.insert) == "shown"
    assert state(decoder, shape.insert, delete) == "hidden"
    assert not outcome(decoder, delete).bad
    assert not alarms(decoder, shape.insert, delete)


def test_no_condition_on_the_operation_skips_a_change(shape):
    decoder = shape.items(only_if={shape.op: "c"})
    assert state(decoder, shape.insert, shape.change("d", post())) == "hidden"
    restricted = post(visibility="followers")
    assert state(decoder, shape.insert, shape.change("u", post(), restricted)) == "restricted"
    assert state(decoder, shape.change("r", after=restricted)) == "restricted"


def test_another_table_is_skipped(shape):
    decoder = shape.items(only_if={shape.table: "posts"})
    other = shape.change("d", post(), table="polls")
    assert state(decoder, shape.insert, other) == "shown"
    assert not alarms(decoder, shape.change("c", after={"id": 7}, table="polls"))


@pytest.mark.parametrize("old", [post(), None], ids=["old row", "no old row"])
@pytest.mark.parametrize(
    ("changes", "after"),
    [
        ({}, {"deleted_at": NOW}),
        ({}, {"visibility": "direct"}),
        ({"only_if": {"$language": "fi"}}, {"language": "sv"}),
        ({"only_if": {"$language": "fi"}}, {"language": None}),
        ({"skip_if": {"$language": "sv"}}, {"language": "sv"}),
        ({"hidden": None, "retract_if_set": "$deleted_at"}, {"deleted_at": NOW}),
    ],
    ids=str,
)
def test_an_update_hides_a_row_and_another_restores_it(shape, changes, after, old):
    decoder, hide = shape.items(**changes), shape.change("u", old, post(**after))
    restore = shape.change("u", old and post(**after), post(), lsn=101)
    assert state(decoder, shape.insert, hide) == "hidden"
    assert state(decoder, shape.insert, hide, restore) == "shown"
    assert not alarms(decoder, shape.insert, hide, restore)


def test_a_soft_delete_that_keeps_the_rows_version_wins(shape):
    decoder = shape.items(sequence="$version", hidden=None, retract_if_set="$deleted_at")
    assert state(decoder, shape.insert, shape.change("u", post(), post(deleted_at=1))) == "hidden"


def test_an_update_that_hides_a_row_and_moves_its_time_back_wins():
    hide = whole("u", post(), post(deleted_at=NOW, created_at=HOUR_AGO - 1))
    assert state(items(WHOLE, time="after.created_at"), SHAPES["whole"].insert, hide) == "hidden"


def test_a_change_of_key_is_a_delete_and_an_insert_of_which_the_insert_wins(shape):
    delete, insert = shape.change("d", post()), shape.change("c", after=post())
    assert state(shape.items(), delete, insert) == "shown"
    assert state(shape.items(time="$created_at"), delete, insert) == "shown"
    assert state(shape.items(sequence=None), delete, insert) == "hidden"


def test_an_update_of_the_id_hides_the_old_id():
    decoder, insert = items(WHOLE, id="after.id | before.id"), SHAPES["whole"].insert
    moved, nulled = whole("u", post(), post(id=8)), whole("u", post(), post(id=None))
    assert [(r.id, r.hidden) for r in outcome(decoder, moved).records] == [
        ("8", False),
        ("7", True),
    ]
    assert state(decoder, insert, moved) == state(decoder, insert, nulled) == "hidden"
    assert "it has no after.id" in outcome(decoder, nulled).bad


def test_a_nulled_column_does_not_fall_back_to_its_old_value():
    def both(column):
        return f"after.{column} | before.{column}"

    paths = {"hidden": both("deleted_at"), "tags": both("language"), "audience": both("to.kind")}
    decoder, public = items(WHOLE | paths), {"kind": "public"}
    read = only_record(decoder, whole("u", post(deleted_at=1), post(language=None, to=public)))
    assert (read.hidden, read.tags) == (False, [])
    for to in (None, {}):
        assert state(decoder, whole("u", post(to=public), post(to=to))) == "hidden"


def test_an_envelope_with_operations_of_its_own_can_retract():
    decoder = items(WHOLE, id="after.id | before.id", retract_if={"op": "DELETE"})
    assert state(decoder, whole("INSERT", after=post(), lsn=1), whole("DELETE", post())) == "hidden"


def test_a_change_wins_over_the_snapshot_before_it_although_that_is_dated_later(shape):
    row = shape.change("r", after=post(), at=NOW + 70, lsn=50)
    assert state(shape.items(), row, shape.change("d", post())) == "hidden"
    assert only_record(shape.items(time="$created_at"), row).time_ms == HOUR_AGO


def test_a_new_snapshot_replaces_old_records_and_raises_an_alarm(shape):
    old = shape.change("c", after=post(), at=NOW - 60_000)
    row = shape.change("r", after=post(deleted_at=NOW))
    assert state(shape.items(), old, row) == "hidden"
    assert not alarms(shape.items(), row)
    assert "new snapshot of posts" in alarms(shape.items(), old, row)


def test_a_truncate_raises_an_alarm():
    [alarm] = decode(items(WHOLE), whole("t")).alarms
    assert ("TRUNCATE emptied posts" in alarm.message, alarm.time_ms) == (True, NOW)
    assert outcome(items(WHOLE), whole("t")) == ([], "it is a TRUNCATE, which names no rows", "")


@pytest.mark.parametrize("tombstone", [b"", b"null"])
def test_a_tombstone_raises_an_alarm_unless_the_mapping_reads_deletes(tombstone):
    assert outcome(items(PLAIN), tombstone) == ([], "it is a tombstone", "")
    assert "came as a tombstone" in alarms(items(PLAIN), tombstone)
    assert not alarms(items(WHOLE), tombstone) + alarms(items(FLAT), tombstone)


@pytest.mark.parametrize("filler", [None, "", 0])
def test_a_delete_without_its_id_raises_an_alarm(shape, filler):
    assert "REPLICA IDENTITY FULL" in alarms(shape.items(), shape.change("d", post(id=filler)))


@pytest.mark.parametrize(
    "changes", [{"hidden": "$gone"}, {"hidden_if": {"$gone": 1}}, {"retract_if_set": "$gone"}]
)
def test_a_misnamed_column_that_should_hide_raises_an_alarm(shape, changes):
    assert "has no column for" in alarms(shape.items(**changes), shape.insert)


def test_records_of_the_other_shape_raise_an_alarm():
    assert "has flattened" in alarms(items(WHOLE), SHAPES["flattened"].insert)
    assert "has no __deleted" in alarms(items(FLAT), post())


@pytest.mark.parametrize(
    ("changes", "row", "setting"),
    [
        ({}, post(author_id="A/k="), "decimal.handling.mode"),
        ({"time": "$created_at"}, post(created_at=20_484), "time.precision.mode"),
    ],
)
def test_an_encoded_column_hides_its_row(shape, changes, row, setting):
    decoder, update = shape.items(**changes), shape.change("u", post(), row)
    assert setting in outcome(decoder, update).bad
    assert setting in alarms(decoder, update)
    assert state(decoder, shape.insert, update) == "hidden"


@pytest.mark.parametrize(
    ("file", "change"), [("catalog.toml", whole), ("flattened-catalog.toml", flat)]
)
def test_the_recipe_for_users(file, change):
    decoder = accounts(shipped(file, "accounts"))
    user = {"id": 7, "suspended_at": None, "discoverable": True}
    assert state(decoder, change("c", after=user)) == "shown"
    assert state(decoder, change("c", after=user | {"discoverable": False})) == "restricted"
    assert state(decoder, change("c", after=user | {"suspended_at": NOW})) == "hidden"
    assert state(decoder, change("d", user)) == "hidden"


def test_avro_records_of_debezium():
    record = fake_registry.record
    micros = {"type": "long", "logicalType": "timestamp-micros"}
    row = record(
        "Row",
        id="long",
        author_id="long",
        visibility={"type": "enum", "name": "Visibility", "symbols": ["public", "followers"]},
        language=["null", "string"],
        hashtags=["null", {"type": "array", "items": "string"}],
        created_at=micros,
        deleted_at=["null", micros],
    )
    source = record("Source", ts_ms="long", lsn="long")
    schema = record(before=["null", row], after=["null", "Row"], source=source, op="string")
    written = post(visibility="followers", hashtags=["herons"], created_at=5000)
    with fake_registry.FakeRegistry() as registry:
        decoder, header = items(WHOLE, SchemaRegistry(registry.url, {})), registry.add(schema)
        insert, delete = (
            header + fake_registry.avro(schema, change)
            for change in (whole("c", after=written), whole("d", written, lsn=101))
        )
        read = only_record(decoder, insert)
        assert read == ("7", "3", 5, ["lang:fi", "#herons"], False, True, NOW, 100)
        assert state(decoder, insert, delete) == "hidden"


SCHEMA = """
name: "change.proto" package: "acme" syntax: "proto3"
enum_type { name: "To" value { name: "UNSET" number: 0 } value { name: "FANS" number: 1 } }
message_type {
  name: "Row"
  field { name: "id" number: 1 type: TYPE_UINT64 }
  field { name: "by" number: 2 type: TYPE_STRING }
  field { name: "tags" number: 3 label: LABEL_REPEATED type: TYPE_STRING }
  field { name: "to" number: 4 type: TYPE_ENUM type_name: ".acme.To" }
  field { name: "removed_by" number: 5 type: TYPE_STRING }
}
message_type {
  name: "Change"
  field { name: "before" number: 1 type: TYPE_MESSAGE type_name: ".acme.Row" }
  field { name: "after" number: 2 type: TYPE_MESSAGE type_name: ".acme.Row" }
  field { name: "op" number: 3 type: TYPE_STRING }
}
"""
FILE = text_format.Parse(SCHEMA, FileDescriptorProto())
MESSAGES = GetMessages([FILE])


@pytest.fixture
def descriptors(tmp_path):
    (tmp_path / "acme.binpb").write_bytes(FileDescriptorSet(file=[FILE]).SerializeToString())
    return {"descriptor_set": tmp_path / "acme.binpb"}


def test_a_teams_own_protobuf(descriptors):
    def row(**fields):
        return MESSAGES["acme.Row"](id=7, tags=["a"], **fields).SerializeToString()

    mapping = {
        "id": "id",
        "author": "by",
        "tags": "tags[]",
        "audience": "to",
        "message": "acme.Row",
    }
    decoder = items(mapping | descriptors, rename_audiences={"FANS": "followers"})
    read = only_record(decoder, row(by="ada", to=1))
    assert read == ("7", "ada", LOGGED, ["a"], False, True, LOGGED, None)
    for bad, reason in (row(by="ada"), "'UNSET'"), (row(by="ada", to=9), "to 9"), (row(to=1), "by"):
        assert (reason in outcome(decoder, bad).bad, state(decoder, bad)) == (True, "hidden")
    with pytest.raises(InvalidInputError, match="has no field gone"):
        items(mapping | descriptors, hidden="gone")


@pytest.mark.parametrize("id_", ["after.id", "after.id | before.id"])
def test_a_delete_in_protobuf_is_read_although_the_mapping_does_not_name_op(descriptors, id_):
    decoder = items(descriptors, message="acme.Change", id=id_, hidden="after.removed_by")
    insert = MESSAGES["acme.Change"](op="c", after={"id": 7}).SerializeToString()
    delete = MESSAGES["acme.Change"](op="d", before={"id": 7}).SerializeToString()
    assert (state(decoder, insert), state(decoder, insert, delete)) == ("shown", "hidden")
    assert not alarms(decoder, insert, delete)


@pytest.mark.parametrize(
    ("part", "mapping", "message"),
    [
        ("accounts", {"author": "a"}, "accounts has no author"),
        ("items", {"unlisted_if": {"a": 1}}, "items has no unlisted_if"),
        ("items", {"audience": "a"}, "audience needs author"),
        ("items", {"rename_audiences": {"a": "hidden"}}, "rename_audiences needs audience"),
    ],
)
def test_a_mapping_that_does_not_fit_is_refused(part, mapping, message):
    with pytest.raises(InvalidInputError, match=message):
        CatalogMapping(id="id", **mapping).check_for(part)


ANY_VALUE = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("id"), inner),
    max_leaves=3,
)


@given(
    st.sampled_from(list(SHAPES.values())),
    st.dictionaries(st.sampled_from(sorted(post().keys() - {"id"})), ANY_VALUE, max_size=3),
)
def test_whatever_a_row_holds_its_delete_hides_it_and_so_does_a_bad_update(shape, columns):
    decoder = shape.items(only_if={"$language": "fi"})
    assert state(decoder, shape.insert, shape.change("d", post(**columns))) == "hidden"
    update = shape.change("u", post(), post(**columns))
    read = outcome(decoder, update)
    assert not read.skipped
    assert not read.bad or state(decoder, shape.insert, update) == "hidden"

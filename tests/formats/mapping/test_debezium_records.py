"""Debezium's records, in the shapes that Debezium 3.7 sends, read through several mappings."""

import json
import tomllib
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recservice.errors import InvalidInputError
from recservice.formats.decoding import Decoder
from recservice.formats.mapping.settings import FieldMapping
from recservice.formats.preview import alarms_of, explain
from recservice.kernels.texts import texts_from_list

EXAMPLES = Path(__file__).parents[3] / "examples/topics"
NOW = 1_800_000_000_000
HOUR_AGO = NOW - 3_600_000
LOGGED = NOW + 500


def shipped(file, kind, name):
    return tomllib.loads((EXAMPLES / file).read_text())[kind][name]["mapping"]


BLOCKS = shipped("debezium/blocks.toml", "contexts", "blocks")
LIKES = shipped("debezium.toml", "graphs", "engagements")
FLAT_BLOCKS = shipped("debezium/flattened.toml", "contexts", "blocks")
FLAT_LIKES = shipped("debezium/flattened.toml", "graphs", "engagements")
# As the recipe of release 0.1 has it.
LIKES_DATED_BY_COMMIT = LIKES | {
    "time": "after.created_at",
    "retract_time": "after.deleted_at | before.deleted_at | source.ts_ms",
}
BARE_FLAT_BLOCKS = {"user": "blocker_id", "influencer": "blocked_id"}


def block(blocker=1, blocked=2, **more):
    return {"id": 9, "blocker_id": blocker, "blocked_id": blocked, **more}


def like(**changed):
    usual = {"id": 9, "user_id": 1, "target_type": "post", "target_id": 7}
    return usual | {"created_at": HOUR_AGO * 1000, "deleted_at": None} | changed


def change(op, before=None, after=None, at=NOW, **source):
    source = {"ts_ms": at, "snapshot": None, "table": "things", "lsn": 100} | source
    return {"before": before, "after": after, "source": source, "op": op, "ts_ms": at + 100}


def flat(op, row, at=NOW):
    added = {"__op": op, "__table": "things", "__lsn": 100, "__ts_ms": at + 100}
    return row | added | {"__source_ts_ms": at, "__deleted": str(op == "d").lower()}


def decoder_of(mapping):
    return Decoder(300_000, "influencer" in mapping, FieldMapping.model_validate(mapping))


def decode(decoder, *records):
    values = texts_from_list([json.dumps(record).encode() for record in records])
    return decoder.decode(values, np.full(len(records), LOGGED))


def outcome(mapping, record):
    return explain(decoder_of(mapping), json.dumps(record).encode(), LOGGED)


def read(mapping, record):
    """Each event as `+user item` or `-user item`, with its time."""
    found = outcome(mapping, record)
    assert not found.bad
    return {f"{'+-'[e.retract]}{e.user} {e.item}": e.time_ms for e in found.events}


def alarm_text(mapping, record):
    alarms = alarms_of(decoder_of(mapping), json.dumps(record).encode(), LOGGED)
    return " ".join(alarm.message for alarm in alarms)


def test_each_follow_keeps_its_sequence_whatever_is_dropped_around_it():
    records = [
        change("c", after=block(), lsn=2**53 + 1),
        change("c", after=block(1, 1), lsn=2),
        change("c", after=block(1, ""), lsn=3),
        None,
        change("u", block(1, 2), block(1, 3), lsn="5"),
    ]
    assert decode(decoder_of(BLOCKS), *records).sequences.tolist() == [2**53 + 1, 5, 5]
    assert decode(decoder_of(BLOCKS | {"sequence": None}), *records).sequences is None


@pytest.mark.parametrize("lsn", [None, 1.5, True, "0/16B3748", 2**63, -(2**63)])
def test_a_sequence_is_an_integer(lsn):
    assert "source.lsn" in outcome(BLOCKS, change("c", after=block(), lsn=lsn)).bad


def test_a_graph_has_no_sequence():
    with pytest.raises(InvalidInputError, match="only follows are ordered"):
        FieldMapping.model_validate(LIKES | {"sequence": "source.lsn"}).check_for(follows=False)


@pytest.mark.parametrize(
    ("after", "events"),
    [
        (block(1, 42), ["+1 42", "-1 2"]),
        (block(5, 2), ["+5 2", "-1 2"]),
        (block(2, 1), ["+2 1", "-1 2"]),
        (block(1, 2, id=10), ["+1 2"]),
        (block(1, 1), ["-1 2"]),
        (block(1, None), ["-1 2"]),
    ],
)
def test_an_update_retracts_the_pair_that_it_leaves(after, events):
    assert read(BLOCKS, change("u", block(), after)) == dict.fromkeys(events, NOW)


@pytest.mark.parametrize(
    ("before", "after", "events"),
    [
        ({}, {"target_id": 8}, {"+1 8", "-1 7"}),
        ({}, {"target_type": "comment"}, {"-1 7"}),
        ({}, {"target_type": None}, {"-1 7"}),
        ({"target_type": "comment"}, {}, {"+1 7"}),
        ({}, {"target_id": 8, "deleted_at": NOW}, {"-1 8", "-1 7"}),
        ({"deleted_at": NOW}, {"target_id": 8}, {"+1 8"}),
        ({"target_id": None}, {}, {"+1 7"}),
        ({"target_id": ""}, {}, {"+1 7"}),
        ({"target_id": 8, "created_at": NOW * 2}, {}, {"+1 7"}),
    ],
)
@pytest.mark.parametrize("mapping", [LIKES, LIKES_DATED_BY_COMMIT])
def test_an_update_retracts_only_what_the_old_like_meant(mapping, before, after, events):
    assert set(read(mapping, change("u", like(**before), like(**after)))) == events


def test_an_update_retracts_an_old_action_and_the_items_that_left_a_list():
    mapping = {"user": "after.u", "item": "after.tags[]", "action_from": "after.kind"}
    old = {"u": 1, "tags": ["a", "b"], "kind": "like"}

    def retracted(**changed):
        events = outcome(mapping, change("u", old, old | changed)).events
        return [(event.item, event.action) for event in events if event.retract]

    assert retracted(tags=["b", "c"]) == [("a", "like")]
    assert retracted(tags=[]) == retracted(kind="love") == [("a", "like"), ("b", "like")]


def test_an_update_that_cannot_be_read_lifts_no_block():
    record = change("u", block(weight=1), block(weight="high"))
    decoded = decode(decoder_of(BLOCKS | {"weight": "after.weight"}), record)
    assert (len(decoded.weights), list(decoded.reasons)) == (0, [0])


def test_a_follow_that_an_update_ends_is_dated_by_the_update():
    record = change("u", block(at=HOUR_AGO), block(1, 3, at=NOW))
    assert read(BLOCKS | {"time": "after.at | before.at"}, record) == {"+1 3": NOW, "-1 2": NOW}


def test_the_recipes_date_a_delete_by_its_row_so_that_a_new_row_lives():
    assert read(LIKES, change("d", like())) == {"-1 7": HOUR_AGO}
    assert read(LIKES, change("u", like(), like(deleted_at=NOW))) == {"-1 7": HOUR_AGO}
    assert read(FLAT_LIKES, flat("d", like())) == {"-1 7": HOUR_AGO}


AHEAD = like(created_at=NOW + 2000)


@pytest.mark.parametrize(
    ("record", "event"),
    [
        (change("d", AHEAD), "-1 7"),
        (change("u", AHEAD, AHEAD | {"deleted_at": NOW}), "-1 7"),
        (change("u", AHEAD, like(deleted_at=NOW)), "-1 7"),
        (change("r", None, AHEAD | {"deleted_at": NOW}), "-1 7"),
        (change("u", AHEAD, like(target_id=8)), "-1 7"),
    ],
)
@pytest.mark.parametrize("mapping", [LIKES, LIKES_DATED_BY_COMMIT])
def test_a_retraction_is_never_dated_before_its_row(mapping, record, event):
    assert read(mapping, record)[event] == NOW + 2000


EPOCH = "1970-01-01T00:00:00.000000Z"
ACCEPTED = BLOCKS | {"only_if": {"after.state | before.state": "accepted"}}


@pytest.mark.parametrize(
    ("mapping", "record"),
    [
        (BLOCKS, change("d", block(0, 0))),
        (BLOCKS, change("d", block("", ""))),
        (BLOCKS, change("d", block("0", "0"))),
        (BLOCKS, change("d", block(None, None))),
        (BLOCKS, change("d", {"id": 9})),
        (BLOCKS, change("d", None)),
        (BLOCKS, change("d", block(1, 0, created_at=EPOCH))),
        (BLOCKS, change("u", None, block())),
        (BLOCKS, change("u", block(0, 0), block())),
        (ACCEPTED, change("d", block(state=""))),
        (ACCEPTED, change("d", {"blocker_id": 1, "blocked_id": 2, "state": None, "at": 0})),
        (LIKES, change("d", like(user_id=0, target_id=0, target_type="", created_at=0))),
        (LIKES, change("d", like(user_id=0, target_id=0, target_type=""))),
        (LIKES, change("d", like(created_at=EPOCH))),
        (LIKES, change("d", like(created_at=None))),
        (LIKES_DATED_BY_COMMIT, change("d", like(user_id=0, target_id=0, created_at=0))),
        (FLAT_BLOCKS, flat("d", block(0, 0))),
        (FLAT_LIKES, flat("d", like(user_id=0, target_id=0, target_type="", created_at=0))),
    ],
)
def test_an_old_row_that_is_not_whole_names_replica_identity(mapping, record):
    assert "ALTER TABLE things REPLICA IDENTITY FULL" in alarm_text(mapping, record)


OF_ONE_TABLE = BLOCKS | {"only_if": BLOCKS["only_if"] | {"source.table": "blocks"}}


@pytest.mark.parametrize(
    ("mapping", "record"),
    [
        (BLOCKS, change("d", block())),
        (BLOCKS, change("d", block(0, 5, note=None, seen=False))),
        (BLOCKS, change("d", block(1, None))),
        (BLOCKS, change("r", None, block(), snapshot="incremental")),
        (BLOCKS, {"op": "m", "source": {"ts_ms": NOW}, "message": {}}),
        (BLOCKS, None),
        (ACCEPTED, change("d", block(state=None, flags=0))),
        (OF_ONE_TABLE, change("t")),
        (OF_ONE_TABLE, change("d", {"id": 9})),
        (OF_ONE_TABLE, change("r", None, block())),
        (BLOCKS | {"only_if": {}}, change("r", None, block())),
        (BLOCKS | {"only_if": {"op": ["c", "d"]}}, change("u", None, block())),
        (LIKES, change("d", like(user_id=0, target_id=0))),
        (LIKES, change("d", like(target_type="draft", created_at=None))),
        (LIKES, change("r", None, like())),
        ({"user": "after.user_id", "item": "after.target_id"}, change("u", None, like())),
        (FLAT_BLOCKS, flat("d", block())),
        (FLAT_BLOCKS, None),
        (FLAT_LIKES, flat("r", like())),
        (BARE_FLAT_BLOCKS, block(0, 0)),
        ({"user": "user_id", "item": "target_id"}, None),
    ],
)
def test_a_healthy_topic_raises_no_alarm(mapping, record):
    assert not alarm_text(mapping, record)


@pytest.mark.parametrize("mapping", [BLOCKS, LIKES])
def test_a_batch_gives_its_latest_truncate(mapping):
    records = (change("t", at=at) for at in (NOW - 2, NOW, NOW - 1))
    [alarm] = decode(decoder_of(mapping), *records).alarms
    assert (alarm.time_ms, "TRUNCATE emptied things" in alarm.message) == (NOW, True)


@pytest.mark.parametrize(
    ("mapping", "record"), [(BLOCKS, change("r", None, block())), (FLAT_BLOCKS, flat("r", block()))]
)
def test_a_snapshot_that_a_context_skips_concerns_only_builds_before_it(mapping, record):
    [alarm] = decode(decoder_of(mapping), record).alarms
    assert (alarm.time_ms, alarm.concerns_graphs) == (NOW - 1, False)
    assert "replication slot" in alarm.message


@pytest.mark.parametrize("flattened", [False, True])
def test_a_graph_tells_a_new_snapshot_from_the_first_in_any_order(flattened):
    decoder = decoder_of(FLAT_LIKES if flattened else LIKES)

    def alarms(op, at):
        record = flat(op, like(), at) if flattened else change(op, None, like(), at)
        return decode(decoder, record).alarms

    assert not alarms("c", NOW - 5)
    assert not alarms("r", NOW - 9)
    [alarm] = alarms("r", NOW)
    assert alarm.concerns_graphs
    assert "new snapshot of things" in alarm.message


@pytest.mark.parametrize(
    ("mapping", "record", "advice"),
    [
        (BLOCKS, block(), "has flattened"),
        (LIKES, flat("c", like()), "has flattened"),
        (FLAT_BLOCKS, change("c", None, block()), "has no __deleted"),
        (FLAT_LIKES, like(), "delete.tombstone.handling.mode"),
        (BARE_FLAT_BLOCKS, None, "delete.tombstone.handling.mode"),
        (BARE_FLAT_BLOCKS, block(__op="c"), "delete.tombstone.handling.mode"),
        (BARE_FLAT_BLOCKS | {"retract_if": {"__op": "d"}}, block(__op="c"), "has no __deleted"),
        (BARE_FLAT_BLOCKS, flat("d", block()), "retract_if = { __deleted = true }"),
    ],
)
def test_a_wrongly_flattened_topic_raises_an_alarm(mapping, record, advice):
    assert advice in alarm_text(mapping, record)


def test_an_alarm_without_a_time_of_its_own_is_dated_by_the_log():
    [alarm] = decode(decoder_of(BARE_FLAT_BLOCKS), None).alarms
    assert alarm.time_ms == LOGGED


def test_retract_if_set_on_the_deleted_flag_is_warned_of_and_spares_live_rows():
    mapping = BARE_FLAT_BLOCKS | {"retract_if_set": "__deleted"}
    assert "retract_if = { __deleted = true }" in alarm_text(mapping, flat("c", block()))
    assert [list(read(mapping, flat(op, block()))) for op in "cd"] == [["+1 2"], ["-1 2"]]


CONNECT, DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium."
VARIABLE_SCALE = {"type": "struct", "name": DEBEZIUM + "data.VariableScaleDecimal"}


def time_type(name):
    kind = "string" if "Iso" in name else "int32" if "Date" in name else "int64"
    return {"type": kind, "name": name}


def typed(column, schema, value):
    row = {"type": "struct", "field": "after", "fields": [schema | {"field": column}]}
    payload = change("c", None, like(**{column: value}))
    return {"schema": {"type": "struct", "fields": [row]}, "payload": payload}


def decimal(scale):
    return {"type": "bytes", "name": CONNECT + "Decimal", "parameters": {"scale": str(scale)}}


@pytest.mark.parametrize(
    ("schema", "value", "item"),
    [
        (decimal(0), "A/k=", "1017"),
        (decimal(0), "AYag", "100000"),
        (decimal(0), "AP//////////", str(2**64 - 1)),
        (decimal(0), "/w==", "-1"),
        (decimal(2), "A/k=", "10.17"),
        (decimal(2), "AYag", "1000"),
        (decimal(-1), "A/k=", "10170"),
        (decimal(0), 1017, "1017"),
        (VARIABLE_SCALE, {"scale": 0, "value": "A/k="}, "1017"),
        ({"type": "string"}, "A/k=", "A/k="),
    ],
)
def test_a_decimal_is_read_by_its_schema(schema, value, item):
    assert list(read(LIKES, typed("target_id", schema, value))) == [f"+1 {item}"]


def test_decimals_in_a_list_are_read_by_their_schema():
    record = typed("ids", {"type": "array", "items": decimal(0)}, ["A/k=", "BQ=="])
    assert list(read(LIKES | {"item": "after.ids[]"}, record)) == ["+1 1017", "+1 5"]


@pytest.mark.parametrize(
    ("name", "value", "time_ms"),
    [
        (CONNECT + "Date", 20484, 20484 * 86_400_000),
        (DEBEZIUM + "time.Date", -1, -86_400_000),
        (DEBEZIUM + "time.IsoDate", "2026-01-31Z", 20484 * 86_400_000),
        (CONNECT + "Timestamp", 5000, 5000),
        (DEBEZIUM + "time.Timestamp", NOW, NOW),
        (DEBEZIUM + "time.MicroTimestamp", 5_000_999, 5000),
        (DEBEZIUM + "time.NanoTimestamp", 5 * 10**9, 5000),
    ],
)
def test_a_time_is_read_by_its_schema(name, value, time_ms):
    assert read(LIKES, typed("created_at", time_type(name), value)) == {"+1 7": time_ms}


@pytest.mark.parametrize(
    ("column", "schema", "value"),
    [
        ("created_at", time_type(DEBEZIUM + "time.MicroTime"), 34_200_000_000),
        ("target_id", decimal(0), "not base64"),
        ("target_id", decimal(10**9), "A/k="),
    ],
)
def test_a_value_that_its_schema_cannot_explain_is_bad_only_if_it_is_read(column, schema, value):
    assert column in outcome(LIKES, typed(column, schema, value)).bad
    assert read(LIKES, typed("other", schema, value))


@pytest.mark.parametrize("value", ["x" * 100, [0] * 20])
def test_a_timestamp_that_is_no_number_is_not_multiplied(value):
    record = typed("other", time_type(DEBEZIUM + "time.Timestamp"), value)
    read(LIKES, record)  # The first call may compile.
    tracemalloc.start()
    try:
        assert read(LIKES, record)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("mapping", "record", "setting"),
    [
        (LIKES, change("c", None, like(target_id="A/k=")), "decimal.handling.mode"),
        (LIKES, change("d", like(user_id="QQ==")), "decimal.handling.mode"),
        (LIKES, change("c", None, like(user_id=1017.0)), "decimal.handling.mode"),
        (FLAT_BLOCKS, flat("c", block({"scale": 0, "value": "A/k="})), "decimal.handling.mode"),
        (FLAT_BLOCKS | {"weight": "w"}, flat("c", block(w="Mg==")), "decimal.handling.mode"),
        (LIKES, change("c", None, like(created_at=20484)), "time.precision.mode"),
        (FLAT_LIKES, flat("c", like(created_at=20484)), "time.precision.mode"),
    ],
)
def test_without_a_schema_the_connectors_setting_is_named(mapping, record, setting):
    assert setting in outcome(mapping, record).bad
    assert setting in alarm_text(mapping, record)


@pytest.mark.parametrize("id_", ["VXNlcjoxMg==", "j8atlDFdSnSxqrxDm4v2yA==", "a=b", "otto", "é="])
def test_other_ids_are_not_taken_for_decimals(id_):
    assert list(read(LIKES, change("c", None, like(target_id=id_)))) == [f"+1 {id_}"]


def test_records_that_are_not_debeziums_are_not_suspected():
    mapping = {"user": "u", "item": "i", "time": "t"}
    assert read(mapping, {"u": 1, "i": "A/k=", "t": 20484}) == {"+1 A/k=": 20_484_000}


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "d", "A/k="]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from([*like(), "ts_ms", "scale", "value", "name"]), inner)
    ),
    max_leaves=6,
)
FIELDS = st.sampled_from([*change("c"), *flat("c", like())])


@given(
    st.sampled_from("crudt"),
    st.dictionaries(FIELDS, ANY_JSON, max_size=3),
    st.dictionaries(st.sampled_from(list(like())), ANY_JSON, max_size=2),
    st.sampled_from(
        [decimal(0), VARIABLE_SCALE, time_type(CONNECT + "Date"), {"fields": [1, {"name": []}]}]
    ),
)
def test_any_damaged_change_has_exactly_one_outcome(op, fields, columns, schema):
    whole = change(op, like(**columns), like(target_id=8)) | fields
    with_schema = typed("target_id", schema, columns.get("target_id"))
    for record in (whole, flat(op, like(**columns)) | fields, with_schema):
        for mapping in (LIKES, LIKES_DATED_BY_COMMIT, FLAT_LIKES, BLOCKS):
            assert sum(map(bool, outcome(mapping, record))) == 1

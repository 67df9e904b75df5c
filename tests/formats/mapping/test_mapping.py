import json
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from recservice.errors import InvalidInputError
from recservice.formats.decoding import Decoder
from recservice.formats.mapping.settings import FieldMapping
from recservice.formats.preview import explain
from recservice.kernels.ids import keys_of
from recservice.kernels.texts import texts_from_list
from tests.support import texts

LOGGED_MS = 1_800_000_000_000
HEADER = b"\0\0\0\0\7"
FLAT = 'user = "u"\nitem = "i"\n'
LIST = 'user = "u"\nitem = "tags[]"\n'


def mapping_of(toml):
    return FieldMapping.model_validate(tomllib.loads(toml))


def read(toml, record):
    mapping = mapping_of(toml)
    value = record if isinstance(record, bytes) else json.dumps(record).encode()
    return explain(Decoder(0, bool(mapping.influencer), mapping), value, LOGGED_MS)


def only(toml, **fields):
    [event] = read(toml, {"u": "ada", "i": "post"} | fields).events
    return event


def test_what_is_not_mapped_has_its_default():
    assert only(FLAT) == ("ada", "post", "engage", 1, LOGGED_MS, False)


@pytest.mark.parametrize("id_", [2**53 + 1, 2**63, 2**70, -1, 0, "007", 'é"\n'])
def test_ids_are_kept_exactly(id_):
    assert only(FLAT, u=id_, i=id_)[:2] == (str(id_), str(id_))


@pytest.mark.parametrize("after", [None, {}, {"id": None}, "text", [{"id": 1}]])
def test_the_first_alternative_that_is_there_counts(after):
    toml = 'user = "after.id | before.id | u"\nitem = "i"'
    assert only(toml, after=after, before={"id": 0}).user == "0"


@pytest.mark.parametrize(
    ("path", "tags", "items"),
    [
        ("tags[]", ["a", 2, None], ["a", "2"]),
        ("tags[].x.id", [{"x": {"id": "a"}}, {"y": 1}, 5, {"x": {"id": "b"}}], ["a", "b"]),
        ("other[] | tags", "a", ["a"]),
        ("tags[]", list(range(1000)), list(map(str, range(1000)))),
    ],
)
def test_a_list_gives_an_event_for_each_item(path, tags, items):
    found = read(f'user = "u"\nitem = "{path}"', {"u": "ada", "tags": tags})
    assert [event[:2] for event in found.events] == [("ada", item) for item in items]


def test_an_action_is_a_constant_or_from_a_field():
    toml = FLAT + 'action = "view"\naction_from = "kind"\nrename_actions = { 3 = "repost" }'
    actions = [only(toml, kind=kind).action for kind in ("like", 3, None)]
    assert actions == ["like", "repost", "view"]


def test_a_renamed_action_can_retract_its_opposite():
    toml = FLAT + 'action_from = "k"\nrename_actions.unlike = "like"\nretract_if.k = "unlike"'
    assert only(toml, k="unlike") == only(toml, k="like")._replace(retract=True)


@pytest.mark.parametrize(
    ("fields", "passes"),
    [
        ({"op": "c", "source": {"shard": 1}}, True),
        ({"op": "r", "source": {"shard": "1"}, "bot": False}, True),
        ({"op": "t", "source": {"shard": 1}}, False),
        ({"op": ["c"], "source": {"shard": 1}}, False),
        ({"op": "c", "source": {"shard": True}}, False),
        ({"op": "c"}, False),
        ({"op": "c", "source": {"shard": 1}, "bot": True}, False),
        ({"op": "c", "source": {"shard": 1}, "old": {"bot": "true"}}, False),
        ({"op": "t", "u": 1.5}, False),
    ],
)
def test_a_record_that_is_filtered_out_is_not_bad(fields, passes):
    toml = FLAT + 'only_if = { op = ["c", "r"], source.shard = 1 }\nskip_if."bot | old.bot" = true'
    found = read(toml, {"u": "ada", "i": "post"} | fields)
    assert (len(found.events), "filtered out" in found.skipped) == (passes, not passes)
    assert not found.bad


@pytest.mark.parametrize(
    ("fields", "retract"),
    [({"op": "d"}, True), ({"op": "u"}, False)]
    + [({"gone": value}, True) for value in (True, 1, "2026-01-31")]
    + [({"gone": value}, False) for value in (None, False, 0, "")],
)
def test_a_retraction_has_its_own_time(fields, retract):
    toml = FLAT + 'time = "a"\nretract_time = "b"\nretract_if.op = "d"\nretract_if_set = "gone"'
    event = only(toml, a=1, b=2, **fields)
    assert (event.retract, event.time_ms) == (retract, 2000 if retract else 1000)


@pytest.mark.parametrize(
    "time",
    [
        "2026-01-31T09:30:00.123Z",
        "2026-01-31T10:30:00.123999999+01:00",
        "2026-01-31 09:30:00.123",
        1769851800.123,
        "1769851800.1239",
        1769851800123,
        "1769851800123",
        1769851800123999,
        1769851800123999999,
    ],
)
def test_times_are_iso_or_epoch_in_any_unit(time):
    assert only(FLAT + 'time = "t"', t=time).time_ms == 1769851800123


def test_a_time_before_1970_is_rounded_down():
    assert only(FLAT + 'time = "t"', t=-0.0005).time_ms == -1


@pytest.mark.parametrize(("weight", "read_as"), [(None, 1), (0, 0), (0.5, 0.5), ("2.50", 2.5)])
def test_a_follow_has_a_weight(weight, read_as):
    event = only('user = "u"\ninfluencer = "i"\nweight = "w"', w=weight)
    assert (event.action, event.weight) == ("follow", read_as)


@pytest.mark.parametrize(
    "value",
    [
        b' {"u": 1, "i": 2}\n',
        b'{"schema": {"type": "struct"}, "payload": {"u": 1, "i": 2}}',
        b'{"schema": null, "payload": {"u": 1, "i": 2}}',
        b'{"schema": {}, "payload": {"u": 3, "i": 4}, "u": 1, "i": 2}',
        HEADER + b'{"u": 1, "i": 2}',
    ],
)
def test_an_envelope_or_a_header_is_taken_off(value):
    assert [event[:2] for event in read(FLAT, value).events] == [("1", "2")]


@pytest.mark.parametrize(
    ("toml", "record", "why"),
    [
        (FLAT, b"", "it is a tombstone"),
        (FLAT, b"null", "it is a tombstone"),
        (FLAT, {"schema": None, "payload": None}, "it is a tombstone"),
        (LIST, {"u": 1}, "it has nothing in tags[]"),
        (LIST, {"u": 1, "tags": []}, "it has nothing in tags[]"),
        ('user = "u"\ninfluencer = "i"', {"u": 1, "i": "1"}, "it is a self-follow"),
    ],
)
def test_some_records_give_nothing_and_are_not_bad(toml, record, why):
    assert read(toml, record) == ([], why, "")


TIMED, WEIGHTED = FLAT + 'time = "t"', 'user = "u"\ninfluencer = "i"\nweight = "w"'


@pytest.mark.parametrize(
    ("toml", "record", "reason"),
    [
        (FLAT, {"i": 1}, "it has no u"),
        ('user = "u"\nitem = "a.b | c"', {"u": 1}, "it has no a.b or c"),
        (FLAT, {"u": 1.0, "i": 1}, "u is a floating-point number"),
        (FLAT, {"u": True, "i": 1}, "u is true or false"),
        (FLAT, {"u": 1, "i": [1]}, "i is a list"),
        (FLAT, {"u": "", "i": 1}, "user is missing"),
        (FLAT, {"u": "é" * 300, "i": 1}, "longer than 512 bytes"),
        (FLAT, b'{"i": 1, "u": %s}' % (b"9" * 4300), "longer than 512 bytes"),
        (FLAT, b'{"i": 1, "u": %s}' % (b"9" * 100_000), "not JSON"),
        (FLAT, b'{"i": 1, "u": "\\ud800"}', "not JSON"),
        (FLAT, b'{"i": 1, "u": "\xff"}', "not JSON"),
        (FLAT, b"[" * 100_000, "not JSON"),
        (FLAT, b"[]", "not a JSON object"),
        (FLAT, {"u": 1, "i": 1, "x": "x" * 2**22}, "larger than"),
        (FLAT, HEADER + b"\x0aheron", "may be Avro"),
        (FLAT + 'action_from = "a"', {"u": 1, "i": 1}, "it has no a"),
        (FLAT + 'action_from = "a"', {"u": 1, "i": 1, "a": "a" * 65}, "longer than 64 bytes"),
        (LIST, {"u": 1, "tags": "a"}, "tags is not a list"),
        (LIST, {"u": 1, "tags": [1] * 1001}, "more than 1000"),
        (LIST, {"u": 1, "tags": ["a", {}]}, "tags[] is an object"),
        (LIST, {"u": 1, "tags": ["a", "", "b"]}, "item is missing"),
        (LIST, {"u": "u" * 2**21, "tags": [1] * 1000}, "longer than 512 bytes"),
        (TIMED, {"u": 1, "i": 1}, "it has no t"),
        (TIMED, {"u": 1, "i": 1, "t": "soon"}, "t is not an ISO 8601 time"),
        (TIMED, {"u": 1, "i": 1, "t": True}, "t is not an ISO 8601 time"),
        (TIMED, {"u": 1, "i": 1, "t": float("nan")}, "t is not an ISO 8601 time"),
        (TIMED, {"u": 1, "i": 1, "t": -(10**400)}, "years 1 to 9999"),
        (TIMED, {"u": 1, "i": 1, "t": 1e308}, "years 1 to 9999"),
        (TIMED, {"u": 1, "i": 1, "t": "0001-01-01T00:00:00+01:00"}, "years 1 to 9999"),
        (TIMED, {"u": 1, "i": 1, "t": LOGGED_MS + 1}, "max_skew"),
        (WEIGHTED, {"u": 1, "i": 2, "w": "high"}, "w is not a number"),
        (WEIGHTED, {"u": 1, "i": 2, "w": -1}, "weight is negative or not finite"),
        (WEIGHTED, {"u": 1, "i": 2, "w": 10**400}, "weight is negative or not finite"),
    ],
    ids=lambda value: repr(value)[-24:],
)
def test_a_bad_record_gives_a_reason_and_no_event(toml, record, reason):
    found = read(toml, record)
    assert not found.events
    assert reason in found.bad


@pytest.mark.parametrize("count", [0, 1, 200])
def test_a_batch_keeps_its_order_and_log_times_however_its_lists_grow(count):
    tags = [[f"t{n}.{k}" for k in range(n * 5)] + [""] * (n % 7 == 3) for n in range(count)]
    values = [json.dumps({"u": n, "tags": tags[n]}).encode() for n in range(count)]
    found = Decoder(0, False, mapping_of(LIST)).decode(texts_from_list(values), np.arange(count))
    good = [(n, tag) for n in range(count) if n % 7 != 3 for tag in tags[n]]
    assert sorted(found.reasons) == list(range(3, count, 7))
    assert found.events.users.tolist() == found.logged_ms.tolist() == [n for n, _ in good]
    assert found.events.items.tolist() == keys_of(texts(tag for _, tag in good)).tolist()
    assert len(found.events.names.entries()[0]) == len(good) + bool(good)
    assert len(found.weights) == len(good)


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("x"), inner),
)


@given(st.dictionaries(st.sampled_from("uiatwr"), ANY_JSON), st.booleans())
def test_any_record_has_exactly_one_outcome(fields, follows):
    own = 'influencer = "i[].x | i"\nweight = "w"' if follows else 'item = "i"\naction_from = "a"'
    toml = f'{own}\nuser = "u.x | u"\ntime = "t"\nretract_if_set = "r"\nskip_if.r = 1'
    found = read(toml, {"u": 1, "i": [{"x": 2}] if follows else 2, "a": "a", "t": 1} | fields)
    assert sum(map(bool, found)) == 1


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ('item = "i"', "user"),
        (FLAT + 'colour = "c"', "colour"),
        (FLAT + 'time = "a..b"', "not a path"),
        (FLAT + 'time = "a |"', "not a path"),
        (FLAT + 'time = "a[0]"', "not a path"),
        (FLAT + 'time = "a[]"', "only item, influencer and tags"),
        ('user = "u"\nitem = "a[].b[]"', "at most one list"),
        (FLAT + 'action = ""', "1 to 64 bytes"),
        (FLAT + 'only_if = "op"', "table of paths and values"),
        (FLAT + "only_if.op = []", "op needs a string"),
        (FLAT + "only_if.a.b = 1.5", "a.b needs a string"),
        (FLAT + 'message = "a.B"', "both descriptor_set and message"),
        (FLAT + 'rename_actions.a = "b"', "needs action_from"),
        (FLAT + 'retract_time = "t"', "needs retract_if"),
    ],
)
def test_a_wrong_mapping_is_refused(toml, message):
    with pytest.raises(ValidationError, match=message):
        mapping_of(toml)


@pytest.mark.parametrize(
    ("toml", "follows", "message"),
    [
        (FLAT, True, "context has no item"),
        (WEIGHTED + '\naction = "a"', True, "context has no action"),
        ('user = "u"', True, "context needs influencer"),
        (WEIGHTED, False, "graph has no influencer"),
        (FLAT + 'weight = "w"', False, "graph has no weight"),
        ('user = "u"', False, "graph needs item"),
    ],
)
def test_a_mapping_must_fit_its_graph_or_context(toml, follows, message):
    with pytest.raises(InvalidInputError, match=message):
        mapping_of(toml).check_for(follows)


def test_a_mapping_survives_json():
    mapping = mapping_of(FLAT + 'only_if.a.b = [1, true]\ndescriptor_set = "d"\nmessage = "M"')
    assert FieldMapping.model_validate_json(mapping.model_dump_json()) == mapping

import json
import math
import random

import numpy as np
import pytest
from google.protobuf.json_format import MessageToJson
from hypothesis import given
from hypothesis import strategies as st

from recservice.errors import InvalidInputError
from recservice.formats.decoding import Decoder
from recservice.formats.events.encoding import (
    EventColumns,
    FollowColumns,
    encode_events,
    encode_follows,
    records_in_request,
)
from recservice.formats.events.general_json import json_to_protobuf
from recservice.formats.events.parsing import Fault, _parse, parse_events
from recservice.formats.framing import unframed
from recservice.kernels.ids import keys_of
from recservice.kernels.texts import texts_from_list, texts_to_list
from recservice.limits import MAX_TIME_MS, MIN_TIME_MS
from recservice.times import from_ms, timestamp
from recservice.v1.events_pb2 import Event, Follow, PublishRequest
from tests.support import serialized, texts

LOGGED_MS = 1_800_000_000_000
IDS = st.text(min_size=1, max_size=128)
EVENTS = st.tuples(
    IDS, IDS, st.text(max_size=16), st.integers(MIN_TIME_MS, MAX_TIME_MS), st.booleans()
)
FOLLOWS = st.tuples(
    IDS,
    IDS,
    st.floats(0, allow_infinity=False),
    st.integers(MIN_TIME_MS, MAX_TIME_MS),
    st.booleans(),
).filter(lambda row: row[0] != row[1])
HEADER = b"\0\0\1\x7b\x80"


def decoded(values, logged_ms=LOGGED_MS, skew_ms=10**15):
    events, weights, _, reasons, *_ = Decoder(skew_ms).decode(
        texts_from_list(values), np.full(len(values), logged_ms)
    )
    assert weights.tolist() == [1] * len(events.users)
    return list(zip(*(column.tolist() for column in events[:5]), strict=True)), reasons


def decoded_follows(values, skew_ms=10**15):
    events, weights, _, reasons, *_ = Decoder(skew_ms, follows=True).decode(
        texts_from_list(values), np.full(len(values), LOGGED_MS)
    )
    columns = (column.tolist() for column in (*events[:5], weights))
    return list(zip(*columns, strict=True)), reasons


def faults_in_kernel(values, follows):
    logged_ms = np.full(len(values), LOGGED_MS)
    return parse_events(unframed(texts_from_list(values)), logged_ms, 10**15, follows)[1].faults


def follow(user, influencer, weight=None, time_ms=None, retract=False):
    fields = {"weight": weight, "time": timestamp(time_ms), "retract": retract}
    return Follow(user=user, influencer=influencer, **fields).SerializeToString()


def expected_follow(user, influencer, weight=None, time_ms=LOGGED_MS, retract=False):
    return *expected(user, influencer, "follow", time_ms, retract), 1 if weight is None else weight


def expected(user, item, action, time_ms, retract):
    return *keys_of(texts([user, item, action or "engage"])).tolist(), time_ms, retract


@given(st.lists(st.tuples(EVENTS, st.booleans())))
def test_protobuf_and_json_from_the_library_decode_alike_in_any_mix(rows):
    values = [
        MessageToJson(Event.FromString(serialized(*event))).encode()
        if as_json
        else serialized(*event)
        for event, as_json in rows
    ]
    assert decoded(values) == ([expected(*event) for event, _ in rows], {})


@given(st.lists(EVENTS, min_size=1))
def test_encoded_events_are_a_request_that_the_library_reads(events):
    *ids, times_ms, retracts = zip(*events, strict=True)
    encoded = encode_events(EventColumns(*map(texts, ids), np.array(times_ms), np.array(retracts)))
    request = PublishRequest(graph="g").SerializeToString() + encoded.data.tobytes()
    wanted = [Event.FromString(serialized(*event)) for event in events]
    assert list(PublishRequest.FromString(request).events) == wanted
    found = records_in_request(request, PublishRequest.EVENTS_FIELD_NUMBER, len(events))
    assert texts_to_list(found) == texts_to_list(encoded)


def test_whatever_mangled_record_is_accepted_means_what_the_library_says():
    rng, values = random.Random(1), []
    for _ in range(20_000):
        value = bytearray(serialized("ada", "é№", "like", rng.randrange(-(10**13), 10**13), True))
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(value))
            value[at : at + rng.randint(0, 2)] = rng.randbytes(rng.randint(0, 2))
        values.append(bytes(value))
    events, reasons = decoded(values)
    accepted = [value for i, value in enumerate(values) if i not in reasons]
    assert 500 < len(accepted) < 15_000
    for value, got in zip(accepted, events, strict=True):
        event = Event.FromString(value)
        time_ms = event.time.ToMilliseconds() if event.HasField("time") else LOGGED_MS
        assert got == expected(event.user, event.item, event.action, time_ms, event.retract)


@pytest.mark.parametrize(
    ("fields", "meaning"),
    [
        ({"user": 2**70, "item": -1, "extra": {"a": []}}, (str(2**70), "-1", "", LOGGED_MS, False)),
        ({"action": None, "time": None, "retract": None}, ("u", "i", "", LOGGED_MS, False)),
        ({"time": "1970-01-01T01:00:00.0019+01:00"}, ("u", "i", "", 1, False)),
        ({"time": "1969-12-31 23:59:59.9995"}, ("u", "i", "", -1, False)),
        ({"time": 1_700_000_000.25}, ("u", "i", "", 1_700_000_000_250, False)),
        ({"time": 1_700_000_000_123}, ("u", "i", "", 1_700_000_000_123, False)),
    ],
)
def test_json_takes_the_usual_spellings(fields, meaning):
    value = json.dumps({"user": "u", "item": "i"} | fields).encode()
    assert decoded([value]) == ([expected(*meaning)], {})


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (b"", "user is missing"),
        (b"plain text", "not an Event"),
        (serialized("u", "i")[:-1], "not an Event"),
        (serialized("u", ""), "item is missing"),
        (serialized("u" * 513, "i"), "longer than 512 bytes"),
        (serialized("u", "i", "a" * 65), "longer than 64 bytes"),
        (serialized("u", "?").replace(b"?", b"\xff"), "not UTF-8"),
        (serialized("u", "i", time_ms=MAX_TIME_MS + 1), "years 1 to 9999"),
        (serialized("u", "i", time_ms=LOGGED_MS + 1001), "max_skew"),
        (b'{"user": "u"', "JSON"),
        (b'{"user": "u"}', "item"),
        (b'{"user": 1.5, "item": "i"}', "user"),
        (b'{"user": true, "item": "i"}', "user"),
        (b'{"user": "\\ud800", "item": "i"}', "JSON"),
        (b'{"user": "u", "item": "i", "time": "soon"}', "time"),
        (b'{"user": "u", "item": "i", "time": "0001-01-01T00:00:00+01:00"}', "time"),
        (b'{"user": "u", "item": "i", "retract": "no"}', "retract"),
        (b'{"a":' * 5000, "JSON"),
        (follow("u", "v", 2), "looks like a Follow"),
        (b'{"user": "u", "influencer": "v"}', "looks like a Follow"),
        (b'{"user": "u", "influencer": "v", "x": []}', "looks like a Follow"),
        (HEADER + b"\x0aheron\x08post", "may be Avro"),
        (HEADER + b"\x02\x06ada\x02\x08post", "may be Avro"),
        (HEADER + b"\x54", "may be Avro"),
        (HEADER + b"\x02\x80", "may be Avro"),
        (HEADER + b'{"user": "u"', "JSON"),
        (HEADER, "not an Event"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_a_bad_record_gets_its_reason_and_spares_its_neighbours(value, reason):
    good = serialized("u", "i", time_ms=LOGGED_MS + 1000)
    events, reasons = decoded([good, value, good], skew_ms=1000)
    assert (len(events), list(reasons)) == (2, [1])
    assert reason in reasons[1]


def test_a_record_without_a_timestamp_needs_a_time_of_its_own():
    events, reasons = decoded([serialized("u", "i"), serialized("u", "i", time_ms=5)], logged_ms=-1)
    assert events == [expected("u", "i", "", 5, False)]
    assert reasons == {0: "neither the event nor its record has a time"}


@pytest.mark.parametrize("follows", [False, True])
def test_the_kernel_reads_plain_json_exactly_as_the_library_does(follows):
    rng, values = random.Random(2), []
    for _ in range(40_000):
        moment = from_ms(rng.randrange(MIN_TIME_MS, MAX_TIME_MS)).isoformat()
        fields = {
            "user": rng.choice(["é", 0, 2**64, "", "007"]),
            "influencer" if follows else "item": "i",
            "weight": rng.choice([3, round(rng.uniform(0, 99), rng.randint(0, 16))]),
            "action": rng.choice(["like", "like", 5, None]),
            "time": rng.choice([moment, moment[:-6] + "Z", 2 * 10**10 + rng.randint(-1, 1), 0]),
            "retract": rng.choice([True, False, None]),
            rng.choice(["users", "retraction", "influencers", "influenc"]): rng.choice(
                ["y", 1.5, None]
            ),
        }
        text = list(json.dumps(fields, ensure_ascii=False, indent=rng.choice([None, 1])))
        for _ in range(rng.randint(0, 2)):
            at = rng.randrange(1, len(text))
            text[at : at + rng.randint(0, 1)] = rng.choices(
                '0123456789 ",:}\\.-Ze\t', k=rng.randint(0, 1)
            )
        values.append("".join(text).encode())
    assert 4000 < np.count_nonzero(faults_in_kernel(values, follows) == 0) < 30_000
    read = decoded_follows if follows else decoded
    events, reasons = read(values)
    their_events, their_reasons = read(
        texts_to_list(json_to_protobuf(texts_from_list(values), follows)[0])
    )
    assert [values[i] for i in reasons.keys() ^ their_reasons.keys()] == []
    assert events == their_events


@given(st.lists(st.tuples(FOLLOWS, st.booleans())))
def test_follows_in_protobuf_and_json_decode_alike_in_any_mix(rows):
    values = [
        MessageToJson(Follow.FromString(follow(*row))).encode() if as_json else follow(*row)
        for row, as_json in rows
    ]
    assert decoded_follows(values) == ([expected_follow(*row) for row, _ in rows], {})


@given(st.lists(FOLLOWS, min_size=1))
def test_encoded_follows_are_a_request_that_the_library_reads(rows):
    users, influencers, *rest = zip(*rows, strict=True)
    encoded = encode_follows(FollowColumns(texts(users), texts(influencers), *map(np.array, rest)))
    request = PublishRequest(context="c").SerializeToString() + encoded.data.tobytes()
    wanted = [Follow.FromString(follow(*row)) for row in rows]
    assert list(PublishRequest.FromString(request).follows) == wanted
    found = records_in_request(request, PublishRequest.FOLLOWS_FIELD_NUMBER, len(rows))
    assert texts_to_list(found) == texts_to_list(encoded)


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (b"plain text", "not a Follow"),
        (follow("u", "v", 2)[:-1], "not a Follow"),
        (follow("u", "v") + b"\x30\x01", "not a Follow"),
        (follow("u", ""), "influencer is missing"),
        (follow("u", "v", -1), "weight is negative or not finite"),
        (follow("u", "v", math.nan), "weight is negative or not finite"),
        (follow("u", "v", math.inf), "weight is negative or not finite"),
        (follow("u", "v", time_ms=LOGGED_MS + 1), "context's max_skew"),
        (serialized("u", "i", "like"), "looks like an Event"),
        (b'{"user": "u", "item": "i"}', "looks like an Event"),
        (b'{"user": "u", "item": "i", "x": []}', "looks like an Event"),
        (b'{"user": "u", "influencers": "v"}', "influencer is missing"),
        (b'{"user": "u", "influencer": 1.0}', "influencer"),
        (b'{"user": "u", "influencer": "v", "weight": -0.5}', "weight is negative"),
        (b'{"user": "u", "influencer": "v", "weight": 1e999}', "weight"),
        (b'{"user": "u", "influencer": "v", "weight": 1%s}' % (b"0" * 400), "weight"),
        (b'{"user": "u", "influencer": "v", "weight": "high"}', "weight"),
        (b'{"user": "u", "influencer": "v", "weight": true}', "weight"),
    ],
    ids=lambda value: repr(value[-30:]),
)
def test_a_bad_follow_gets_its_reason(value, reason):
    follows, reasons = decoded_follows([follow("a", "b"), value], skew_ms=0)
    assert (follows, list(reasons)) == ([expected_follow("a", "b")], [1])
    assert reason in reasons[1]


def test_a_self_follow_is_dropped_but_not_bad():
    values = [follow("a", "a"), b'{"user": 7, "influencer": "7"}', follow("a", "ab")]
    assert decoded_follows(values) == ([expected_follow("a", "ab")], {})
    assert decoded([serialized("a", "a")]) == ([expected("a", "a", "", LOGGED_MS, False)], {})


def test_a_weight_is_never_negative_zero():
    values = [follow("a", "b", -0.0), b'{"user": "a", "influencer": "b", "weight": -0.0}']
    assert [str(row[-1]) for row in decoded_follows(values)[0]] == ["0.0", "0.0"]


def test_each_event_has_the_log_time_of_its_record():
    values = [serialized("u", "i", time_ms=1), b"bad", b'{"user": "u", "item": "i", "x": []}']
    found = Decoder(0).decode(texts_from_list(values), np.array([10, 20, 30]))
    assert (found.events.times_ms.tolist(), found.logged_ms.tolist()) == ([1, 30], [10, 30])


@pytest.mark.parametrize(
    "value",
    [
        b'{"user": "u", "influencer": "v", "weight": 0.25}',
        HEADER + b'{"user": "u", "influencer": "v", "weight": 0.25}',
        HEADER + b"\0" + follow("u", "v", 0.25),
        HEADER + b"\2\2" + follow("u", "v", 0.25),
        HEADER + b"\6\0\x80\1\4" + follow("u", "v", 0.25),
    ],
    ids=["bare", "json", "first message", "second message", "nested message"],
)
def test_flat_and_framed_records_are_read_in_the_kernel(value):
    assert faults_in_kernel([value], True).tolist() == [Fault.NONE]
    assert decoded_follows([value]) == ([expected_follow("u", "v", 0.25)], {})


def test_framed_json_need_not_be_flat():
    value = HEADER + b'{"user": "u", "item": "i", "x": {}}'
    assert decoded([value]) == ([expected("u", "i", "", LOGGED_MS, False)], {})


@given(st.lists(st.binary(max_size=12)))
def test_noise_after_a_header_is_bad_and_stays_within_its_record(tails):
    values = [HEADER + tail for tail in tails]
    assert list(decoded(values)[1]) == list(range(len(values)))


@pytest.mark.parametrize(
    ("follows", "values", "message"),
    [
        (False, [serialized("u", "i"), serialized("u", "")], r"events\[1\]: item is missing"),
        (False, [serialized("u", "i") + b"\x7a\x80\x80\x04" + bytes(2**16)], "larger than 65536"),
        (True, [follow("u", "u"), follow("u", "v", -1), b""], r"follows\[1\]: weight"),
    ],
)
def test_a_request_is_refused_for_its_first_bad_record(follows, values, message):
    with pytest.raises(InvalidInputError, match=message):
        Decoder(0, follows).check_all(texts_from_list(values), LOGGED_MS)


def test_events_and_follows_share_one_compiled_parser():
    decoded([b"bad", b'{"x": []}'])
    decoded_follows([b"bad", b'{"x": []}'])
    Decoder(0, follows=True).check_all(texts_from_list([follow("u", "v")]), LOGGED_MS)
    assert len(_parse.signatures) == 1

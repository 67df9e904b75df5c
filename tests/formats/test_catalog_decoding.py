"""RecService's own records of items and accounts, in protobuf and in JSON."""

import pytest
from google.protobuf import json_format

from recservice.errors import InvalidInputError
from recservice.formats.catalog.parsing import RecordFault, parse_records
from recservice.formats.catalog_decoding import CatalogDecoder
from recservice.formats.preview import ReadRecord
from recservice.kernels.texts import texts_from_list
from recservice.limits import MAX_ID_BYTES, MAX_TAG_BYTES, MAX_TAGS
from recservice.times import timestamp
from recservice.v1.catalog_pb2 import AccountRecord, ItemRecord
from tests.formats.catalog_records import LOGGED, NOW, SKEW_MS, decode, only_record, outcome, state

ITEMS, ACCOUNTS = CatalogDecoder("items", SKEW_MS), CatalogDecoder("accounts", SKEW_MS)
HEADER = b"\0\0\0\0\7"
FORMATS = {
    "protobuf": lambda message: message.SerializeToString(),
    "framed protobuf": lambda message: HEADER + b"\0" + message.SerializeToString(),
    "JSON": lambda message: json_format.MessageToJson(message).encode(),
    "framed JSON": lambda message: HEADER + json_format.MessageToJson(message).encode(),
    "indented JSON": lambda message: b"  " + json_format.MessageToJson(message).encode(),
}


def item(**fields):
    return ItemRecord(**{"id": "7", "time": timestamp(NOW)} | fields).SerializeToString()


def hiding(time_ms):
    return [ReadRecord("7", None, time_ms, [], True, False, time_ms, None)]


@pytest.mark.parametrize("written", FORMATS.values(), ids=FORMATS)
def test_every_field_is_read(written):
    times = {"created": timestamp(5), "time": timestamp(NOW)}
    post = ItemRecord(id="é", author="ada", tags=["a", "12"], audience=2, **times)
    assert only_record(ITEMS, written(post)) == ("é", "ada", 5, ["a", "12"], False, True, NOW, None)
    bare = only_record(ITEMS, written(ItemRecord(id="007", hidden=True)))
    assert bare == ("007", None, LOGGED, [], True, False, LOGGED, None)
    for hidden, unlisted in (True, False), (False, True):
        account = AccountRecord(id="ada", hidden=hidden, unlisted=unlisted, time=timestamp(NOW))
        read = only_record(ACCOUNTS, written(account))
        assert (read.hidden, read.restricted, read.time_ms) == (hidden, unlisted, NOW)


def test_json_may_have_numbers_nulls_and_unknown_fields():
    record = {"id": 2**64, "author": 3, "tags": [4, True, None, ""], "time": NOW, "created": None}
    read = only_record(ITEMS, record | {"audience": "followers", "hidden": None, "text": "hi"})
    assert read == (str(2**64), "3", NOW, ["4", "true"], False, True, NOW, None)
    assert only_record(ITEMS, {"id": 7, "tags": "one"}).tags == ["one"]


def test_a_record_at_every_limit_is_good():
    tags = [f"{n:0{MAX_TAG_BYTES}}" for n in range(MAX_TAGS)]
    longest = {"id": "i" * MAX_ID_BYTES, "author": "a" * MAX_ID_BYTES, "tags": tags}
    for record in (item(**longest, time=timestamp(LOGGED + SKEW_MS)), longest):
        assert only_record(ITEMS, record).tags == tags


YEAR_10000 = {"seconds": 253_402_300_800}
# The fault, the record, a part of the reason, and the time as of which the record hides its id.
FAULTS = [
    (RecordFault.MALFORMED, b"\xff", "not an ItemRecord", None),
    (RecordFault.MALFORMED, item()[:2], "not an ItemRecord", None),
    (RecordFault.MALFORMED, item(tags=["a"], hidden=True)[:-1], "not an ItemRecord", LOGGED),
    (RecordFault.OTHER_KIND, item() + b"\x40\1", "may be an AccountRecord", None),
    (RecordFault.BAD_ID, b"", "id is not 1 to 512 bytes", None),
    (RecordFault.BAD_ID, item(id="i" * 513), "id is not 1 to 512 bytes", None),
    (RecordFault.BAD_ID, b"\n\1\xff", "of UTF-8", None),
    (RecordFault.BAD_AUTHOR, item(author="x" * 513), f"author '{'x' * 80}'...", NOW),
    (RecordFault.BAD_AUTHOR, item() + b"\x12\2a\xff", "author 'a\ufffd'", NOW),
    (RecordFault.BAD_TAG, item(tags=["a", "y" * 129]), "the tag 'yyy", NOW),
    (RecordFault.BAD_TAG, item(tags=["a", ""]), "the tag ''", NOW),
    (RecordFault.TOO_MANY_TAGS, item(tags=["a"] * 65), "more than 64 tags", NOW),
    (RecordFault.BAD_AUDIENCE, item(author="ada", audience=9), "audience 9", NOW),
    (RecordFault.BAD_AUDIENCE, item(author="ada", audience=-1), "audience -1", NOW),
    (RecordFault.NO_AUTHOR, item(audience=2), "has no author", NOW),
    (RecordFault.BAD_CREATED, item(created=YEAR_10000), "created is not in the years", NOW),
    (RecordFault.BAD_TIME, item(time=YEAR_10000), "time is not in the years", LOGGED),
    (RecordFault.FUTURE, item(time=timestamp(LOGGED + SKEW_MS + 1)), "max_skew", LOGGED),
]


@pytest.mark.parametrize(("fault", "record", "reason", "time_ms"), FAULTS)
def test_a_bad_record_says_why_and_hides_its_id(fault, record, reason, time_ms):
    logged_ms = decode(ITEMS, item()).logged_ms
    assert parse_records(texts_from_list([record]), logged_ms, SKEW_MS, False).faults == [fault]
    read = outcome(ITEMS, record)
    assert reason in read.bad
    assert read.records == (hiding(time_ms) if time_ms else [])


def test_a_record_needs_a_time_of_its_own_or_from_the_log():
    assert {fault for fault, *_ in FAULTS} == {*RecordFault} - {0, RecordFault.NO_TIME}
    assert not outcome(ITEMS, item(), -1).bad
    read = outcome(ITEMS, item(time=None), -1)
    assert (read.records, "has a time" in read.bad) == ([], True)
    assert not outcome(ITEMS, item()[:-1], -1).records


@pytest.mark.parametrize(
    ("fields", "reason", "time_ms"),
    [
        ({"author": 1.5}, "author is a floating-point number", NOW),
        ({"author": "x" * 600}, "author 'xxx", NOW),
        ({"tags": [["a"]]}, "tags is a list", NOW),
        ({"tags": {"lang": "fi"}}, "tags is an object", NOW),
        ({"tags": ["y" * 129]}, "the tag 'yyy", NOW),
        ({"tags": [None] * 9 + ["a"] * 65}, "more than 64 tags", NOW),
        ({"audience": "friends"}, "audience 'friends'", NOW),
        ({"audience": ""}, "audience ''", NOW),
        ({"audience": False}, "audience False", NOW),
        ({"audience": "followers"}, "has no author", NOW),
        ({"created": "noon"}, "created is not an ISO 8601 time", NOW),
        ({"unlisted": False}, "may be an AccountRecord", NOW),
        ({"time": "noon"}, "time is not an ISO 8601 time", LOGGED),
        ({"time": 10**30}, "time is not in the years", LOGGED),
        ({"time": -(10**30)}, "time is not in the years", LOGGED),
        ({"time": NOW + 10**7}, "max_skew", LOGGED),
    ],
)
def test_bad_json_says_why_and_hides_its_id(fields, reason, time_ms):
    read = outcome(ITEMS, {"id": 7, "time": NOW} | fields)
    assert reason in read.bad
    assert read.records == hiding(time_ms)


@pytest.mark.parametrize(
    ("record", "reason"),
    [
        (b'{"id": 7', "it is not JSON"),
        (b" [7]", "it has no id"),
        ({"item": 7}, "it has no id"),
        ({"id": 7.0}, "id is a floating-point number"),
        ({"id": ""}, "id is not 1 to 512 bytes"),
        ({"id": "i" * 600, "audience": "friends"}, "audience 'friends'"),
    ],
)
def test_json_without_an_id_gives_nothing(record, reason):
    read = outcome(ITEMS, record)
    assert (read.records, reason in read.bad) == ([], True)


@pytest.mark.parametrize("record", [item(author="ada"), {"id": 7, "author": "ada", "time": NOW}])
def test_an_item_on_the_topic_of_accounts_does_not_restore_an_account(record):
    assert "may be an ItemRecord" in outcome(ACCOUNTS, record).bad
    assert state(ACCOUNTS, {"id": 7, "hidden": True, "time": NOW - 1}, record) == "hidden"


def test_a_later_record_replaces_a_bad_one():
    good, bad = item(), item(audience=9)
    assert state(ITEMS, good, bad) == "hidden"
    assert state(ITEMS, good, bad, item(time=timestamp(NOW + 1))) == "shown"


def test_the_records_of_a_mixed_batch_keep_their_own_tags_and_reasons():
    decoded = decode(
        ITEMS,
        {"id": 1, "tags": [11, 12]},
        item(id="", tags=["20"]),
        b"{",
        item(id="4", tags=["40", ""]),
        {"id": 5, "tags": [50], "audience": "followers"},
        item(id="6", tags=["60"]),
    )
    records, bounds = decoded.records, decoded.records.tag_bounds
    tags = {
        id_: records.tags[bounds[i] : bounds[i + 1]].tolist() for i, id_ in enumerate(records.ids)
    }
    assert tags == {1: [11, 12], 4: [], 5: [], 6: [60]}
    assert decoded.reasons.keys() == {1, 2, 3, 4}
    assert "no author" in decoded.reasons[4]
    assert not len(decode(ITEMS).records.ids)


def test_publishing_names_the_first_bad_record():
    assert ITEMS.check_all(texts_from_list([item()]), LOGGED).tolist() == [NOW]
    with pytest.raises(InvalidInputError, match=r"items\[1\]: audience 9 .* Nothing was published"):
        ITEMS.check_all(texts_from_list([item(), item(audience=9), b""]), LOGGED)

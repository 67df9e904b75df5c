import random

import pytest
from google.protobuf import text_format, timestamp_pb2
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.message_factory import GetMessages

from recservice.errors import InvalidInputError
from recservice.formats.decoding import Decoder
from recservice.formats.mapping.settings import FieldMapping
from recservice.formats.preview import explain

LOGGED_MS = 1_800_000_000_000
HEADER = b"\0\0\0\0\7"
SCHEMA = """
name: "post.proto" package: "acme" syntax: "proto3" dependency: "google/protobuf/timestamp.proto"
enum_type { name: "Kind" value { name: "POSTED" number: 0 } value { name: "DELETED" number: 1 } }
message_type { name: "Tag" field { name: "text" number: 1 type: TYPE_STRING } }
message_type {
  name: "Post"
  field { name: "author" number: 1 type: TYPE_UINT64 }
  field { name: "tags" number: 2 label: LABEL_REPEATED type: TYPE_MESSAGE type_name: ".acme.Tag" }
  field { name: "kind" number: 3 type: TYPE_ENUM type_name: ".acme.Kind" }
  field { name: "at" number: 4 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }
  field { name: "alias" number: 5 type: TYPE_STRING }
  field { name: "raw" number: 6 type: TYPE_BYTES }
  field {
    name: "labels" number: 7 label: LABEL_REPEATED
    type: TYPE_MESSAGE type_name: ".acme.Post.LabelsEntry"
  }
  nested_type {
    name: "LabelsEntry" options { map_entry: true }
    field { name: "key" number: 1 type: TYPE_STRING }
    field { name: "value" number: 2 type: TYPE_STRING }
  }
}
"""
FILES = [
    FileDescriptorProto.FromString(timestamp_pb2.DESCRIPTOR.serialized_pb),
    text_format.Parse(SCHEMA, FileDescriptorProto()),
]
Post = GetMessages(FILES)["acme.Post"]
MAPPING = {
    "message": "acme.Post",
    "user": "alias | author",
    "item": "tags[].text",
    "time": "at",
    "retract_if": {"kind": "DELETED"},
    "skip_if": {"labels.env": "test"},
}


@pytest.fixture
def decoder(tmp_path):
    def make(files=FILES, **changes):
        (tmp_path / "acme.binpb").write_bytes(FileDescriptorSet(file=files).SerializeToString())
        mapping = FieldMapping.model_validate(MAPPING | {"descriptor_set": "acme.binpb"} | changes)
        mapping = mapping.model_copy(update={"descriptor_set": tmp_path / mapping.descriptor_set})
        return Decoder(0, False, mapping)

    return make


def post(**fields):
    usual = {"author": 2**64 - 1, "tags": [{"text": "a"}], "at": {"seconds": 1, "nanos": 5_999_999}}
    return Post(**usual | fields).SerializeToString()


@pytest.mark.parametrize("header", [b"", HEADER + b"\0", HEADER + b"\2\2"])
def test_a_teams_message_is_read_framed_or_not(decoder, header):
    found = explain(decoder(), header + post(tags=[{"text": "a"}, {}, {"text": "b"}]), LOGGED_MS)
    assert found.events == [(str(2**64 - 1), tag, "engage", 1, 1005, False) for tag in "ab"]


def test_enums_go_by_name_and_maps_by_key(decoder):
    [event] = explain(decoder(), post(alias="ada", kind="DELETED"), LOGGED_MS).events
    assert (event.user, event.retract) == ("ada", True)
    assert "filtered out" in explain(decoder(), post(labels={"env": "test"}), LOGGED_MS).skipped


@pytest.mark.parametrize(
    ("changes", "value", "reason"),
    [
        ({}, post()[:-1], "not a valid acme.Post"),
        ({}, post(at={"seconds": 2**60}), "not a valid acme.Post"),
        ({}, post(at=None), "it has no at"),
        ({}, HEADER + b"\x0aheron", "may be Avro"),
        ({"user": "raw"}, post(raw=b"a"), "raw is binary"),
    ],
)
def test_a_bad_message_gets_its_reason(decoder, changes, value, reason):
    assert reason in explain(decoder(**changes), value, LOGGED_MS).bad


def test_a_mangled_message_has_exactly_one_outcome(decoder):
    rng, reading = random.Random(1), decoder()
    for _ in range(2000):
        value = bytearray(post(alias="é", labels={"env": "live"}))
        at = rng.randrange(len(value))
        value[at : at + rng.randint(0, 2)] = rng.randbytes(rng.randint(0, 2))
        assert sum(map(bool, explain(reading, bytes(value), LOGGED_MS))) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"descriptor_set": "other"}, "cannot be read"),
        ({"descriptor_set": __file__}, "not a whole descriptor set"),
        ({"files": FILES[1:]}, "--include_imports"),
        ({"message": "Post"}, "no message Post. It has: acme.Tag, acme.Post."),
        ({"user": "writer"}, "acme.Post has no field writer. It has: author, tags"),
        ({"user": "author.id"}, "author is no message"),
        ({"item": "tags.text"}, r"Write it as tags\[\]"),
        ({"item": "alias[]"}, "alias is no list"),
    ],
)
def test_a_mapping_that_does_not_fit_its_descriptors_is_refused_at_once(decoder, changes, message):
    with pytest.raises(InvalidInputError, match=message):
        decoder(**changes)

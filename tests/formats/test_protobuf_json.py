"""The kernel's JSON is held to that of protobuf's own converter."""

import json
import math
import random

import pytest
from google.protobuf.message_factory import GetMessageClass

from recservice.errors import InvalidInputError
from recservice.formats.protobuf_json import converter
from recservice.formats.protobuf_json.converter import JsonConverter, converter_for
from recservice.formats.protobuf_json.schema import fields_of
from recservice.kernels.texts import texts_from_list, texts_to_list
from recservice.limits import MAX_TIME_MS, MIN_TIME_MS
from recservice.node.calls import PUBLIC
from recservice.queries.table import QUERIES
from recservice.v1.queries_pb2 import BatchResponse, RecommendResponse
from recservice.v1.standing_pb2 import Candidate

VALUES = {
    "STRING": ["", "a", "100%", "%s %r", 'q"\\', "\0\n\x1f\x7f", "é€😀", "x" * 300, "\1" * 300],
    "BOOL": [False, True],
    "INT32": [0, 1, -1, 2**31 - 1, -(2**31)],
    "UINT32": [0, 9, 10, 2**32 - 1],
    "INT64": [0, -10, 2**63 - 1, -(2**63)],
    "UINT64": [0, 99, 2**63, 2**64 - 1],
    "DOUBLE": [0.0, -0.0, 1.0, 0.1, 1e22, 5e-324, 1.7e308, 1 / 3, math.inf, -math.inf, math.nan],
    "ENUM": [0, 1, 2, 77, -3],
    "BYTES": [b"", b"\xff\0"],
}


def value_for(field, draw):
    [kind] = [name for name in VALUES if getattr(field, f"TYPE_{name}") == field.type]
    return draw.choice(VALUES[kind])


def filled(message, draw):
    if message.DESCRIPTOR.name == "Timestamp":
        first, last = MIN_TIME_MS // 1000, MAX_TIME_MS // 1000
        message.seconds = draw.choice([0, first, last, draw.randint(first, last)])
        message.nanos = draw.choice([0, 1, 1000, 120_000_000, 999_999_999])
        return message
    message.SetInParent()
    if message.DESCRIPTOR.name == "Duration":
        return message
    for field in message.DESCRIPTOR.fields:
        part = getattr(message, field.name)
        for _ in range(draw.choice([0, 1, 3] if field.is_repeated else [0, 1, 1])):
            if field.message_type and field.message_type.GetOptions().map_entry:
                part["key"] = value_for(field.message_type.fields[1], draw)
            elif field.message_type:
                filled(part.add() if field.is_repeated else part, draw)
            elif field.is_repeated:
                part.append(value_for(field, draw))
            else:
                setattr(message, field.name, value_for(field, draw))
    return message


def random_message(descriptor, draw):
    return filled(GetMessageClass(descriptor)(), draw)


def canonical(fields):
    """Unlike a comparison of values, this tells 1 from 1.0 and true, and 0.0 from -0.0."""
    return json.dumps(fields, sort_keys=True)


@pytest.mark.parametrize("method", list(PUBLIC.methods), ids=lambda method: method.name)
def test_every_response_has_the_fields_and_values_that_protobuf_gives_it(method, monkeypatch):
    draw, own = random.Random(method.name), JsonConverter(method.output_type)
    if method.name in {*QUERIES, "Batch", "Subscribe"}:
        monkeypatch.setattr(own, "convert_slowly", None)  # These must all be quick.
    for _ in range(200):
        message = random_message(method.output_type, draw)
        converted = json.loads(own.convert(message.SerializeToString()))
        assert canonical(converted) == canonical(fields_of(message))


def test_concatenated_messages_are_merged():
    draw, descriptor = random.Random(1), RecommendResponse.DESCRIPTOR
    for _ in range(300):
        parts = [random_message(descriptor, draw) for _ in range(2)]
        if draw.random() < 0.5:
            parts[1] = RecommendResponse(results=parts[1].results)
        data = b"".join(part.SerializeToString() for part in parts)
        converted = json.loads(converter_for(descriptor).convert(data))
        assert canonical(converted) == canonical(fields_of(RecommendResponse.FromString(data)))


@pytest.mark.parametrize("descriptor", [Candidate.DESCRIPTOR, RecommendResponse.DESCRIPTOR])
def test_many_messages_convert_as_each_does(descriptor):
    draw, own = random.Random(2), converter_for(descriptor)
    for count in (0, 1, 50):
        messages = [random_message(descriptor, draw).SerializeToString() for _ in range(count)]
        converted = own.convert_each(texts_from_list(messages))
        assert texts_to_list(converted) == list(map(own.convert, messages))


def test_the_buffer_grows_up_to_the_limit(monkeypatch):
    response = BatchResponse(results=[{"recommend": {"results": [{}] * 1000}}])
    own, data = converter_for(BatchResponse.DESCRIPTOR), response.SerializeToString()
    assert json.loads(own.convert(data)) == fields_of(response)
    monkeypatch.setattr(converter, "MAX_JSON_BYTES", 50_000)
    with pytest.raises(InvalidInputError, match="over the limit of 50,000 bytes of JSON"):
        own.convert(data)

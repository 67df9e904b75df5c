"""Serializes columns as ItemRecord and AccountRecord messages."""

from collections.abc import Sequence
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from recservice.formats.events.encoding import NO_TIME
from recservice.kernels import wire
from recservice.kernels.compiler import I64, U8, Flags, kernel
from recservice.kernels.texts import Texts, texts_from_list, texts_from_spans
from recservice.v1.catalog_pb2 import AccountRecord, ItemRecord
from recservice.v1.events_pb2 import PublishRequest

# The fields that both messages have carry the same numbers in each.
ID, AUTHOR, CREATED, TAGS, AUDIENCE, IS_HIDDEN, DATED = (
    field.number for field in ItemRecord.DESCRIPTOR.fields
)
UNLISTED = AccountRecord.UNLISTED_FIELD_NUMBER


class RecordColumns(NamedTuple):
    """Records of either kind. A field that the kind lacks is left empty, zero or NO_TIME."""

    ids: Texts
    authors: Texts
    created_ms: I64  # Or NO_TIME.
    tags: Texts
    tag_bounds: I64  # Record `i` has the tags from `tag_bounds[i]` up to `tag_bounds[i + 1]`.
    audiences: I64  # Values of the enum Audience.
    hidden: Flags
    times_ms: I64  # Or NO_TIME.
    unlisted: Flags


class RecordRow(NamedTuple):
    """One record of either kind."""

    id: bytes
    author: bytes = b""
    created_ms: int = NO_TIME
    tags: Sequence[bytes] = ()
    audience: int = 0
    hidden: bool = False
    time_ms: int = NO_TIME
    unlisted: bool = False


def columns_of_rows(rows: Sequence[RecordRow]) -> RecordColumns:
    columns = zip(*rows, strict=True) if rows else [()] * len(RecordRow._fields)
    ids, authors, created_ms, tags, audiences, hidden, times_ms, unlisted = columns
    return RecordColumns(
        texts_from_list(ids),
        texts_from_list(authors),
        np.array(created_ms, np.int64),
        texts_from_list(list(chain.from_iterable(tags))),
        np.fromiter(accumulate(map(len, tags), initial=0), np.int64),
        np.array(audiences, np.int64),
        np.array(hidden, np.bool_),
        np.array(times_ms, np.int64),
        np.array(unlisted, np.bool_),
    )


def encode_records(columns: RecordColumns, part: str) -> Texts:
    """One serialized record for each row. Their `data` is a whole PublishRequest.

    `part` is "items" or "accounts".
    """
    field = PublishRequest.DESCRIPTOR.fields_by_name[part].number
    return texts_from_spans(*_encode(columns, field))


@kernel
def _encode(columns: RecordColumns, field: int) -> tuple[U8, I64, I64]:
    """The bytes of a PublishRequest, and the start and end offset of each message in them."""
    ids, authors, created_ms, tags, tag_bounds, audiences, hidden, times_ms, unlisted = columns
    room = len(times_ms) * (2 * wire.MAX_TIMESTAMP_BYTES + 20)
    for texts in (ids, authors, tags):
        for i in range(len(texts.starts)):
            room += texts.ends[i] - texts.starts[i] + 6
    out, at = np.empty(room, np.uint8), 0
    starts, ends = np.empty(len(times_ms), np.int64), np.empty(len(times_ms), np.int64)
    for i in range(len(times_ms)):
        start = wire.begin_message(out, at, field)
        at = wire.put_text(out, start, ID, ids, i)
        if authors.starts[i] < authors.ends[i]:
            at = wire.put_text(out, at, AUTHOR, authors, i)
        if created_ms[i] != NO_TIME:
            at = wire.put_timestamp(out, at, CREATED, created_ms[i])
        for tag in range(tag_bounds[i], tag_bounds[i + 1]):
            at = wire.put_text(out, at, TAGS, tags, tag)
        at = wire.put_number(out, at, AUDIENCE, audiences[i])
        at = wire.put_number(out, at, IS_HIDDEN, int(hidden[i]))
        if times_ms[i] != NO_TIME:
            at = wire.put_timestamp(out, at, DATED, times_ms[i])
        at = wire.put_number(out, at, UNLISTED, int(unlisted[i]))
        ends[i] = wire.end_message(out, start, at)
        starts[i], at = ends[i] - (at - start), ends[i]
    return out[:at], starts, ends

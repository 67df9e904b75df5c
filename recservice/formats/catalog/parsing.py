"""Parses a batch of serialized ItemRecords or AccountRecords into columns, and validates each."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from recservice.formats.catalog.encoding import (
    AUDIENCE,
    AUTHOR,
    CREATED,
    DATED,
    ID,
    IS_HIDDEN,
    TAGS,
    UNLISTED,
)
from recservice.formats.events.encoding import NO_TIME
from recservice.formats.events.parsing import NO_TIMESTAMP
from recservice.graphs.catalog.records import HIDDEN, RESTRICTED
from recservice.kernels import wire
from recservice.kernels.compiler import I64, U8, kernel, step
from recservice.kernels.texts import Texts, is_utf8, text_at
from recservice.limits import MAX_ID_BYTES, MAX_TAG_BYTES, MAX_TAGS, MAX_TIME_MS
from recservice.v1.catalog_pb2 import AUDIENCE_FOLLOWERS


class RecordFault(IntEnum):
    """What is wrong with a record. From BAD_AUTHOR on, it is still clear which id it is about."""

    NONE = 0
    MALFORMED = 1
    OTHER_KIND = 2
    BAD_ID = 3
    NO_TIME = 4
    BAD_AUTHOR = 5
    BAD_TAG = 6
    TOO_MANY_TAGS = 7
    BAD_AUDIENCE = 8
    NO_AUTHOR = 9
    BAD_CREATED = 10
    BAD_TIME = 11
    FUTURE = 12


class ParsedRecords(NamedTuple):
    """The columns of a parsed batch, with an entry for every record, good or bad."""

    ids: Texts
    authors: Texts
    tags: Texts
    tag_bounds: I64  # Record `i` has the tags from `tag_bounds[i]` up to `tag_bounds[i + 1]`.
    created_ms: I64
    times_ms: I64  # If the record's own time is bad, this is when it was logged.
    flags: I64
    faults: I64
    culprits: I64  # For BAD_TAG, the tag's index. For BAD_AUDIENCE, the audience's number.


def reason_for_record(parsed: ParsedRecords, i: int, of_accounts: bool) -> str:
    """Why record `i` is bad. The reason quotes the value that is at fault."""
    own, other = ("AccountRecord", "ItemRecord") if of_accounts else ("ItemRecord", "AccountRecord")
    fault, culprit = RecordFault(parsed.faults[i]), int(parsed.culprits[i])
    if fault is RecordFault.BAD_AUTHOR:
        return f"author {_quoted(parsed.authors, i)} is not up to {MAX_ID_BYTES} bytes of UTF-8"
    if fault is RecordFault.BAD_TAG:
        return f"the tag {_quoted(parsed.tags, culprit)} is not 1 to {MAX_TAG_BYTES} bytes of UTF-8"
    return {
        RecordFault.MALFORMED: f"it is not an {own} in protobuf or JSON",
        RecordFault.OTHER_KIND: f"it has a field that an {own} lacks, so it may be an {other}",
        RecordFault.BAD_ID: f"id is not 1 to {MAX_ID_BYTES} bytes of UTF-8",
        RecordFault.NO_TIME: "neither the record nor its entry in the log has a time",
        RecordFault.TOO_MANY_TAGS: f"it has more than {MAX_TAGS} tags",
        RecordFault.BAD_AUDIENCE: f"audience {culprit} is neither everyone nor followers",
        RecordFault.NO_AUTHOR: "its audience is followers, but it has no author",
        RecordFault.BAD_CREATED: "created is not in the years 1 to 9999",
        RecordFault.BAD_TIME: "time is not in the years 1 to 9999",
        RecordFault.FUTURE: "time lies further in the future than the catalog's max_skew allows",
    }[fault]


def _quoted(texts: Texts, index: int) -> str:
    text = text_at(texts, index).decode(errors="replace")
    return repr(text[:80]) + "..." * (len(text) > 80)


@step
def _is_text(texts: Texts, i: int, least: int, most: int) -> bool:
    start, end = texts.starts[i], texts.ends[i]
    return bool(least <= end - start <= most) and is_utf8(texts.data, start, end)


@step
def _tag_count(values: Texts) -> int:
    count = 0
    for i in range(len(values.starts)):
        at = values.starts[i]
        while at < values.ends[i]:
            tag, _, at = wire.read_field(values.data, at, values.ends[i])
            count += tag == wire.tag_of(TAGS, wire.LENGTH)
    return count


@step
def _read_fields(
    data: U8, at: int, limit: int, of_accounts: bool, parsed: ParsedRecords, i: int
) -> RecordFault:
    """Fill in record `i`, and put its audience in `culprits`."""
    while at < limit:
        tag, value, at = wire.read_field(data, at, limit)
        number = tag >> 3
        if (AUTHOR <= number <= AUDIENCE) if of_accounts else number == UNLISTED:
            return RecordFault.OTHER_KIND
        if tag == wire.tag_of(ID, wire.LENGTH):
            parsed.ids.starts[i], parsed.ids.ends[i] = value, at
        elif tag == wire.tag_of(AUTHOR, wire.LENGTH):
            parsed.authors.starts[i], parsed.authors.ends[i] = value, at
        elif tag == wire.tag_of(TAGS, wire.LENGTH):
            index = parsed.tag_bounds[i + 1]
            parsed.tags.starts[index], parsed.tags.ends[index] = value, at
            parsed.tag_bounds[i + 1] += 1
        elif tag == wire.tag_of(CREATED, wire.LENGTH) and parsed.created_ms[i] == NO_TIME:
            parsed.created_ms[i] = wire.read_timestamp(data, value, at)
        elif tag == wire.tag_of(DATED, wire.LENGTH) and parsed.times_ms[i] == NO_TIME:
            parsed.times_ms[i] = wire.read_timestamp(data, value, at)
        elif tag == wire.tag_of(AUDIENCE, wire.VARINT):
            parsed.culprits[i] = value
        elif tag == wire.tag_of(IS_HIDDEN, wire.VARINT):
            parsed.flags[i] = parsed.flags[i] & ~HIDDEN | HIDDEN * (value != 0)
        elif tag == wire.tag_of(UNLISTED, wire.VARINT):
            parsed.flags[i] = parsed.flags[i] & ~RESTRICTED | RESTRICTED * (value != 0)
        elif number <= UNLISTED:
            # The field cannot be read, has the wrong wire type, or is a time that came before.
            return RecordFault.MALFORMED
    return RecordFault.NONE


@step
def _check_time(parsed: ParsedRecords, i: int, logged_ms: int, skew_ms: int) -> RecordFault:
    """Also replaces a time that is missing or bad with the time of logging."""
    time_ms, fault = parsed.times_ms[i], RecordFault.NONE
    if time_ms > MAX_TIME_MS:
        fault = RecordFault.BAD_TIME
    elif time_ms != NO_TIME and logged_ms != NO_TIMESTAMP and time_ms - skew_ms > logged_ms:
        fault = RecordFault.FUTURE
    if time_ms == NO_TIME or fault != RecordFault.NONE:
        parsed.times_ms[i] = logged_ms
        if not NO_TIMESTAMP < logged_ms <= MAX_TIME_MS:
            return RecordFault.NO_TIME
    return fault


@step
def _check_content(parsed: ParsedRecords, i: int) -> RecordFault:
    audience, first_tag, tags_end = (
        parsed.culprits[i],
        parsed.tag_bounds[i],
        parsed.tag_bounds[i + 1],
    )
    if not _is_text(parsed.authors, i, 0, MAX_ID_BYTES):
        return RecordFault.BAD_AUTHOR
    if tags_end - first_tag > MAX_TAGS:
        return RecordFault.TOO_MANY_TAGS
    for tag in range(first_tag, tags_end):
        if not _is_text(parsed.tags, tag, 1, MAX_TAG_BYTES):
            parsed.culprits[i] = tag
            return RecordFault.BAD_TAG
    if not 0 <= audience <= AUDIENCE_FOLLOWERS:
        return RecordFault.BAD_AUDIENCE
    if audience == AUDIENCE_FOLLOWERS:
        parsed.flags[i] |= RESTRICTED
        if parsed.authors.starts[i] == parsed.authors.ends[i] and not parsed.flags[i] & HIDDEN:
            return RecordFault.NO_AUTHOR
    return RecordFault.BAD_CREATED if parsed.created_ms[i] > MAX_TIME_MS else RecordFault.NONE


@kernel
def _no_texts(data: U8, count: int) -> Texts:
    return Texts(data, np.zeros(count, np.int64), np.zeros(count, np.int64))


@kernel
def parse_records(values: Texts, logged_ms: I64, skew_ms: int, of_accounts: bool) -> ParsedRecords:
    data, count = values.data, len(values.starts)
    parsed = ParsedRecords(
        _no_texts(data, count),
        _no_texts(data, count),
        _no_texts(data, _tag_count(values)),
        np.zeros(count + 1, np.int64),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
        np.zeros(count, np.int64),
        np.empty(count, np.int64),
        np.zeros(count, np.int64),
    )
    for i in range(count):
        parsed.tag_bounds[i + 1] = parsed.tag_bounds[i]
        parsed.created_ms[i] = parsed.times_ms[i] = NO_TIME
        fault = _read_fields(data, values.starts[i], values.ends[i], of_accounts, parsed, i)
        if fault == RecordFault.NONE and not _is_text(parsed.ids, i, 1, MAX_ID_BYTES):
            fault = RecordFault.BAD_ID
        if fault == RecordFault.NONE:
            fault = _check_time(parsed, i, logged_ms[i], skew_ms)
        if fault == RecordFault.NONE:
            fault = _check_content(parsed, i)
        if parsed.created_ms[i] == NO_TIME:
            parsed.created_ms[i] = parsed.times_ms[i]
        parsed.faults[i] = fault.value
    return parsed

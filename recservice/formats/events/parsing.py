"""Parses a batch of serialized events or follows into columns, and validates each record.

A follow is read as an event whose item is the influencer.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from recservice.formats.events import fast_json
from recservice.formats.events.encoding import NO_TIME
from recservice.kernels import wire
from recservice.kernels.compiler import F64, I64, U8, Flags, kernel, step
from recservice.kernels.texts import Texts, is_utf8
from recservice.limits import (
    DEFAULT_ACTION,
    FOLLOW_ACTION,
    MAX_ACTION_BYTES,
    MAX_ID_BYTES,
    MAX_TIME_MS,
    MIN_TIME_MS,
)
from recservice.v1.events_pb2 import Event, Follow

NO_TIMESTAMP = -1  # The timestamp that Kafka reports for a record that has none.
_USER, _ITEM, _ACTION = Event.USER_FIELD_NUMBER, Event.ITEM_FIELD_NUMBER, Event.ACTION_FIELD_NUMBER
_TIME, _RETRACT = Event.TIME_FIELD_NUMBER, Event.RETRACT_FIELD_NUMBER
_WEIGHT = Follow.WEIGHT_FIELD_NUMBER
_USER_NAME, _ITEM_NAME, _ACTION_NAME, _TIME_NAME, _RETRACT_NAME, _WEIGHT_NAME = map(
    fast_json.word, ("user", "item", "action", "time", "retract", "weight")
)
_INFLUENCER_NAME, _INFLUENCER_REST = map(fast_json.word, ("influenc", "er"))


class Fault(IntEnum):
    """Why a record gives no event."""

    NONE = 0
    MALFORMED = 1
    USER_SIZE = 2
    ITEM_SIZE = 3
    ACTION_SIZE = 4
    NOT_UTF8 = 5
    TIME_RANGE = 6
    NO_TIME = 7
    FUTURE = 8
    WEIGHT = 9
    OTHER_KIND = 10
    SELF_FOLLOW = 11
    """The record is skipped, but does not count as bad."""
    UNUSUAL_JSON = 12
    """The record is not plain JSON, and may yet be valid: `general_json.py` has to read it."""


_EVENT_REASONS: dict[int, str] = {
    Fault.MALFORMED: "it is not an Event in protobuf or JSON",
    Fault.USER_SIZE: f"user is missing or longer than {MAX_ID_BYTES} bytes",
    Fault.ITEM_SIZE: f"item is missing or longer than {MAX_ID_BYTES} bytes",
    Fault.ACTION_SIZE: f"action is longer than {MAX_ACTION_BYTES} bytes",
    Fault.NOT_UTF8: "user, item or action is not UTF-8",
    Fault.TIME_RANGE: "time is not in the years 1 to 9999",
    Fault.NO_TIME: "neither the event nor its record has a time",
    Fault.FUTURE: "time lies further in the future than the graph's max_skew allows",
    Fault.OTHER_KIND: "it looks like a Follow, but this topic is for events",
    Fault.UNUSUAL_JSON: "it is not in protobuf",
}
_FOLLOW_REASONS = _EVENT_REASONS | {
    Fault.MALFORMED: "it is not a Follow in protobuf or JSON",
    Fault.ITEM_SIZE: f"influencer is missing or longer than {MAX_ID_BYTES} bytes",
    Fault.NOT_UTF8: "user or influencer is not UTF-8",
    Fault.NO_TIME: "neither the follow nor its record has a time",
    Fault.FUTURE: "time lies further in the future than the context's max_skew allows",
    Fault.WEIGHT: "weight is negative or not finite",
    Fault.OTHER_KIND: "it looks like an Event, but this topic is for follows",
}


def reason_for(fault: int, follows: bool) -> str:
    return (_FOLLOW_REASONS if follows else _EVENT_REASONS)[fault]


class Parsed(NamedTuple):
    """The columns of a parsed batch, with an entry for every record, good or bad.

    `starts` and `ends` have the shape (3, records), with rows for the user, the item and the
    action. So record `i` has its user at `data[starts[0, i]:ends[0, i]]`. A record takes 73 bytes.
    Only `parse_events` writes the arrays.
    """

    starts: I64
    ends: I64
    times_ms: I64
    retracts: Flags
    weights: F64
    faults: I64


def parse_events(values: Texts, logged_ms: I64, skew_ms: int, follows: bool) -> tuple[U8, Parsed]:
    """The bytes that the ids' offsets point into, and the parsed columns.

    The bytes are `values.data`, followed by the default action if any record has no action.
    """
    count, size = len(values.starts), len(values.data)
    starts, ends = np.zeros((2, 3, count), np.int64)
    times_ms, faults = np.empty((2, count), np.int64)
    parsed = Parsed(starts, ends, times_ms, np.zeros(count, np.bool_), np.ones(count), faults)
    _parse(values, logged_ms, skew_ms, follows, parsed)
    unnamed = starts[2] == ends[2]
    if not unnamed.any():
        return values.data, parsed
    default = np.frombuffer((FOLLOW_ACTION if follows else DEFAULT_ACTION).encode(), np.uint8)
    starts[2, unnamed], ends[2, unnamed] = size, size + len(default)
    return np.concatenate([values.data, default]), parsed


@step
def _read_protobuf(data: U8, at: int, limit: int, follows: bool, parsed: Parsed, i: int) -> Fault:
    while at < limit:
        tag, value, at = wire.read_field(data, at, limit)
        is_text = _USER <= tag >> 3 <= _ACTION and tag & 7 == wire.LENGTH
        is_weight = tag >> 3 == _WEIGHT and tag & 7 == wire.FIXED64
        if (is_text and tag >> 3 == _ACTION) if follows else is_weight:
            return Fault.OTHER_KIND
        if is_text:
            field = (tag >> 3) - _USER
            if not is_utf8(data, parsed.starts[field, i], parsed.ends[field, i]):
                return Fault.NOT_UTF8  # The field is repeated, and its earlier value is invalid.
            parsed.starts[field, i], parsed.ends[field, i] = value, at
        elif is_weight:
            parsed.weights[i] = (
                wire.read_double(data, value) + 0.0
            )  # Adding zero turns -0.0 into 0.0.
        elif tag == wire.tag_of(_TIME, wire.LENGTH):
            # No encoder writes two times, which protobuf would merge.
            if parsed.times_ms[i] != NO_TIME:
                return Fault.MALFORMED
            parsed.times_ms[i] = wire.read_timestamp(data, value, at)
        elif tag == wire.tag_of(_RETRACT, wire.VARINT):
            parsed.retracts[i] = value != 0
        elif tag >> 3 <= (_WEIGHT if follows else _RETRACT):
            # The field cannot be read, or is a known field of the wrong wire type.
            return Fault.MALFORMED
    return Fault.NONE


@step
def _read_json(data: U8, at: int, limit: int, follows: bool, parsed: Parsed, i: int) -> Fault:
    plain, has_other = is_utf8(data, at, limit), False
    while plain and at < limit:
        member = fast_json.read_member(data, at, limit)
        name, kind, at = member.name, member.kind, member.next
        is_influencer = name == _INFLUENCER_NAME and member.name_rest == _INFLUENCER_REST
        is_item = is_influencer if follows else name == _ITEM_NAME
        is_action = name == _ACTION_NAME and not follows
        if name == _USER_NAME or is_item or is_action:
            field = is_item + 2 * is_action
            parsed.starts[field, i], parsed.ends[field, i] = member.start, member.end
            plain = kind == fast_json.STRING or (kind == fast_json.INTEGER and field < 2)
        elif name == _TIME_NAME:
            parsed.times_ms[i] = fast_json.read_time(data, member)
            plain = parsed.times_ms[i] != fast_json.NOT_A_TIME
        elif name == _RETRACT_NAME:
            parsed.retracts[i], plain = kind == fast_json.TRUE, kind >= fast_json.TRUE
        elif name == _WEIGHT_NAME and follows:
            parsed.weights[i] = fast_json.read_number(data, member)
            plain = parsed.weights[i] != fast_json.NOT_A_NUMBER
        else:
            has_other |= is_influencer or name == _ITEM_NAME
            plain = kind != fast_json.NOT_PLAIN
    if not plain:
        return Fault.UNUSUAL_JSON
    return Fault.OTHER_KIND if has_other and not parsed.ends[1, i] else Fault.NONE


@step
def _item_is_user(data: U8, parsed: Parsed, i: int) -> bool:
    user, item = parsed.starts[0, i], parsed.starts[1, i]
    while user < parsed.ends[0, i] and item < parsed.ends[1, i] and data[user] == data[item]:
        user, item = user + 1, item + 1
    return bool(user == parsed.ends[0, i] and item == parsed.ends[1, i])


@kernel
def _parse(values: Texts, logged_ms: I64, skew_ms: int, follows: bool, parsed: Parsed) -> None:
    data = values.data
    starts, ends, times_ms, _, weights, faults = parsed
    for i in range(len(faults)):
        at, limit, times_ms[i] = values.starts[i], values.ends[i], NO_TIME
        if at < limit and data[at] == ord("{"):
            fault = _read_json(data, at, limit, follows, parsed, i)
        else:
            fault = _read_protobuf(data, at, limit, follows, parsed, i)
        has_time, is_stamped = times_ms[i] != NO_TIME, logged_ms[i] != NO_TIMESTAMP
        times_ms[i] = times_ms[i] if has_time else logged_ms[i]
        readable = True
        for field in range(3):
            readable &= is_utf8(data, starts[field, i], ends[field, i])

        if fault != Fault.NONE:
            faults[i] = fault
        elif not 0 < ends[0, i] - starts[0, i] <= MAX_ID_BYTES:
            faults[i] = Fault.USER_SIZE
        elif not 0 < ends[1, i] - starts[1, i] <= MAX_ID_BYTES:
            faults[i] = Fault.ITEM_SIZE
        elif ends[2, i] - starts[2, i] > MAX_ACTION_BYTES:
            faults[i] = Fault.ACTION_SIZE
        elif not readable:
            faults[i] = Fault.NOT_UTF8
        elif not 0 <= weights[i] < np.inf:
            faults[i] = Fault.WEIGHT
        elif not MIN_TIME_MS <= times_ms[i] <= MAX_TIME_MS:
            faults[i] = Fault.TIME_RANGE
        elif not (has_time or is_stamped):
            faults[i] = Fault.NO_TIME
        elif is_stamped and times_ms[i] - skew_ms > logged_ms[i]:
            faults[i] = Fault.FUTURE
        elif follows and _item_is_user(data, parsed, i):
            faults[i] = Fault.SELF_FOLLOW
        else:
            faults[i] = Fault.NONE

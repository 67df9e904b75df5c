"""Serializes columns as `Event` and `Follow` messages, and finds those in a PublishRequest."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from recservice.kernels import wire
from recservice.kernels.compiler import F64, I64, INT64_MIN, U8, Flags, kernel
from recservice.kernels.texts import Texts, texts_from_arrow, texts_from_spans
from recservice.v1.events_pb2 import Event, Follow, PublishRequest

if TYPE_CHECKING:
    import pyarrow as pa

NO_TIME = INT64_MIN

_EVENTS, _FOLLOWS = PublishRequest.EVENTS_FIELD_NUMBER, PublishRequest.FOLLOWS_FIELD_NUMBER
# A Follow has the same field numbers as an Event, with the influencer in place of the item.
_USER = Event.USER_FIELD_NUMBER  # The item and the action have the next two numbers.
_ACTION, _WEIGHT = Event.ACTION_FIELD_NUMBER, Follow.WEIGHT_FIELD_NUMBER
_TIME, _RETRACT = Event.TIME_FIELD_NUMBER, Event.RETRACT_FIELD_NUMBER


class EventColumns(NamedTuple):
    users: Texts
    items: Texts
    actions: Texts
    times_ms: I64  # Or NO_TIME.
    retracts: Flags


class FollowColumns(NamedTuple):
    users: Texts
    influencers: Texts
    weights: F64
    times_ms: I64  # Or NO_TIME.
    retracts: Flags


def id_columns(batch: pa.RecordBatch) -> tuple[str, ...]:
    """The names of the columns that a retraction must share with the row that it cancels."""
    return ("user", "item", "action") if "item" in batch.schema.names else ("user", "influencer")


def encode_batch(batch: pa.RecordBatch, times_ms: I64) -> bytes:
    """A batch of staged events or follows, serialized as the fields of a PublishRequest."""
    users, others, *actions = (texts_from_arrow(batch[name]) for name in id_columns(batch))
    retracts = batch["retract"].to_numpy(zero_copy_only=False, writable=True)
    if actions:
        encoded = encode_events(EventColumns(users, others, actions[0], times_ms, retracts))
    else:
        weights = np.array(batch["weight"], np.float64)
        encoded = encode_follows(FollowColumns(users, others, weights, times_ms, retracts))
    return encoded.data.tobytes()


def encode_events(columns: EventColumns) -> Texts:
    """One serialized Event for each row. Their `data` is a whole PublishRequest."""
    return texts_from_spans(*_encode(columns, np.zeros(0), False))


def encode_follows(columns: FollowColumns) -> Texts:
    """One serialized Follow for each row. Their `data` is a whole PublishRequest."""
    users, influencers, weights, times_ms, retracts = columns
    no_actions = Texts(users.data, users.starts, users.starts)
    events = EventColumns(users, influencers, no_actions, times_ms, retracts)
    return texts_from_spans(*_encode(events, np.array(weights, np.float64), True))


@kernel
def _encode(columns: EventColumns, weights: F64, follows: bool) -> tuple[U8, I64, I64]:
    """The bytes of a PublishRequest, and the start and end offset of each message in them."""
    users, items, actions, times_ms, retracts = columns
    room = len(times_ms) * (wire.MAX_TIMESTAMP_BYTES + 40)
    for texts in (users, items, actions):
        for i in range(len(times_ms)):
            room += texts.ends[i] - texts.starts[i]
    out, at = np.empty(room, np.uint8), 0
    starts, ends = np.empty(len(times_ms), np.int64), np.empty(len(times_ms), np.int64)
    for i in range(len(times_ms)):
        at = start = wire.begin_message(out, at, _FOLLOWS if follows else _EVENTS)
        for field, texts in enumerate((users, items, actions)):
            if not (follows and _USER + field == _ACTION):
                at = wire.put_text(out, at, _USER + field, texts, i)
        if times_ms[i] != NO_TIME:
            at = wire.put_timestamp(out, at, _TIME, times_ms[i])
        at = wire.put_number(out, at, _RETRACT, int(retracts[i]))
        if follows:
            at = wire.put_double(out, at, _WEIGHT, weights[i])
        ends[i] = wire.end_message(out, start, at)
        starts[i], at = ends[i] - (at - start), ends[i]
    return out[:at], starts, ends


def records_in_request(request: bytes, field_number: int, count: int) -> Texts:
    """The serialized messages in a repeated field of a request, without copying them.

    The request must be well formed, and the field must have exactly `count` messages.
    """
    return wire.fields_in(np.frombuffer(request, np.uint8), field_number, count)

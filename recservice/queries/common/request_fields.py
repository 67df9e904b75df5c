"""Checking the fields that several queries share, and converting them for kernels."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from google.protobuf.duration_pb2 import Duration
from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp

from recservice.errors import InvalidInputError
from recservice.graphs.realtime.event_filter import NO_MATCH, EventFilter
from recservice.kernels.compiler import F64, I64, INT64_MAX, INT64_MIN
from recservice.kernels.ids import keys_of
from recservice.kernels.texts import texts_from_list
from recservice.limits import MAX_ID_BYTES, MAX_TIME_MS, MIN_TIME_MS
from recservice.v1.answers_pb2 import Measure
from recservice.v1.queries_pb2 import RecommendRequest, SocialProofRequest

PointRequest = RecommendRequest | SocialProofRequest


DEFAULT_LIMIT = 20
DEFAULT_PROOF_LIMIT = 3

_NO_ACTIONS = np.zeros(0, np.int64), np.zeros(0, np.float64), 1.0


def event_filter_of(request: Any, now_ms: int, action_weights: Mapping[str, float]) -> EventFilter:
    """From the fields `actions`, `since`, `until`, `window` and `proof_limit` of any request."""
    has = request.HasField
    since_ms = _time_ms("since", request.since) if has("since") else INT64_MIN
    until_ms = _time_ms("until", request.until) if has("until") else INT64_MAX
    if since_ms > until_ms:
        raise InvalidInputError("since lies after until.")
    if has("window"):
        if has("since") or has("until"):
            raise InvalidInputError("window cannot be combined with since or until.")
        since_ms = now_ms - math.floor(span_ms("window", request.window))
    return EventFilter(
        request.proof_limit if has("proof_limit") else DEFAULT_PROOF_LIMIT,
        since_ms,
        until_ms,
        *_actions(request.actions, action_weights),
    )


def measure_of(request: Any, default: int, choices: Collection[int]) -> int:
    if request.measure and request.measure not in choices:
        raise InvalidInputError(f"measure must be {' or '.join(map(Measure.Name, choices))}.")
    return int(request.measure or default)


def within[Number: (int, float)](field: str, value: Number, least: int, most: int) -> Number:
    if not least <= value <= most:
        raise InvalidInputError(f"{field} must be from {least} to {most:,}.")
    return value


def limit_of(request: Any) -> int:
    return int(request.limit) if request.HasField("limit") else DEFAULT_LIMIT


def _actions(actions: Sequence[str], weights: Mapping[str, float]) -> tuple[I64, F64, float]:
    """The keys of the listed actions, the worth of each, and the worth of any other action."""
    if not actions and not weights:
        return _NO_ACTIONS
    for action, weight in weights.items():
        if not 0 <= weight < math.inf:
            raise InvalidInputError(
                f"action_weights: {action!r} has {weight}. A weight is finite and not negative."
            )
    worths = {action: weights.get(action, 1.0) for action in actions or weights}
    return action_keys(worths), np.array(list(worths.values())), NO_MATCH if actions else 1.0


def action_keys(actions: Iterable[str]) -> I64:
    return keys_of(texts_from_list([action.encode() for action in actions]))


def _time_ms(field: str, time: Timestamp) -> int:
    """Events have whole milliseconds, so rounding up keeps `since <= time < until` exact."""
    if not (MIN_TIME_MS <= time.seconds * 1000 <= MAX_TIME_MS and 0 <= time.nanos < 10**9):
        raise InvalidInputError(f"{field} is not a time in the years 1 to 9999.")
    return time.seconds * 1000 - (-time.nanos // 10**6)


def span_ms(field: str, span: Duration) -> float:
    length_ms = span.seconds * 1000 + span.nanos / 10**6
    if not 0 < length_ms <= MAX_TIME_MS - MIN_TIME_MS:
        raise InvalidInputError(f"{field} must be longer than zero, and at most 10,000 years.")
    return length_ms


def checked_id(field: str, id_: str) -> bytes:
    text = id_.encode()
    if not 0 < len(text) <= MAX_ID_BYTES:
        raise InvalidInputError(f"{field} has {len(text)} bytes. An id has 1 to {MAX_ID_BYTES}.")
    return text


def keys_for(field: str, ids: Iterable[str]) -> I64:
    return keys_of(texts_from_list([checked_id(field, id_) for id_ in ids]))


def key_for(field: str, id_: str) -> I64:
    """The id's key, in an array of length one."""
    return keys_for(field, [id_])


def refuse(request: Message, fields: Collection[str], why: str) -> None:
    """Raise InvalidInputError if the request sets any of these fields."""
    for field, _ in request.ListFields():
        if field.name in fields:
            raise InvalidInputError(f"{field.name} {why}.")

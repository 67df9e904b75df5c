"""A result's `variant`, which names its algorithm and parameters, as in `salsa-3fa91c07`."""

import json
from functools import lru_cache
from typing import Any

import numpy as np
import xxhash
from google.protobuf.json_format import MessageToDict

from recservice.kernels import wire
from recservice.kernels.compiler import U8, kernel
from recservice.v1.answers_pb2 import Algorithm
from recservice.v1.queries_pb2 import Recommendation, RecommendResponse

POPULAR = "popular"

# These fields say who asks, or which part of an answer they want. All others are parameters.
_NOT_PARAMETERS = (
    *("user", "item", "account", "influencers", "exclude", "since", "until"),
    *("limit", "cursor", "proof_limit", "seed", "fallback", "algorithm", "source", "blend"),
    *("filter", "seen_graphs", "active_within"),
)
_RESULT = RecommendResponse.RESULTS_FIELD_NUMBER << 3 | wire.LENGTH


@lru_cache(maxsize=32)
def name_of(algorithm: int) -> str:
    return Algorithm.Name(algorithm).removeprefix("ALGORITHM_").lower().replace("_", "-")


def parameters_of(request: Any) -> str:
    """The suffix after the algorithm's name. It is empty if the request sets no parameter."""
    given = [field for field, _ in request.ListFields()]
    if all(field.name in _NOT_PARAMETERS for field in given):
        return ""
    kind: Any = type(request)
    bare = kind()
    bare.CopyFrom(request)
    for field in given:
        if field.name in _NOT_PARAMETERS:
            bare.ClearField(field.name)
    return _digest(kind, bare.SerializeToString())


@lru_cache(maxsize=256)
def _digest(kind: Any, data: bytes) -> str:
    """It hashes the JSON form, since protobuf's bytes may differ between library versions."""
    fields = json.dumps(MessageToDict(kind.FromString(data)), sort_keys=True)
    return "-" + xxhash.xxh32_hexdigest(fields.encode())


def variant_with(algorithm: int, parameters: str) -> bytes:
    """A result's `variant`, as a serialized field."""
    variant = name_of(algorithm) + parameters
    return wire.as_field(Recommendation.VARIANT_FIELD_NUMBER, variant.encode())


def variant_of(algorithm: int, request: Any) -> bytes:
    return variant_with(algorithm, parameters_of(request))


def with_variant(answer: bytes, variant: bytes) -> bytes:
    """A serialized response, in which each result that has no `variant` has this one."""
    return _prepend_to_results(
        np.frombuffer(answer, np.uint8), np.frombuffer(variant, np.uint8)
    ).tobytes()


@kernel
def _prepend_to_results(answer: U8, field: U8) -> U8:
    """Put a field first in each result. The last value of a field wins, so a result's own stays."""
    room = wire.field_count(answer) * (len(field) + 1)
    out, at, size = np.empty(len(answer) + room, np.uint8), 0, 0
    while at < len(answer):
        tag, first, end = wire.read_field(answer, at, len(answer))
        start = size
        if tag == _RESULT:
            at, start = first, wire.begin_message(out, size, _RESULT >> 3)
            size = wire.put_raw(out, start, field, 0, len(field))
        size = wire.put_raw(out, size, answer, at, end)
        at, size = end, wire.end_message(out, start, size) if tag == _RESULT else size
    return out[:size]

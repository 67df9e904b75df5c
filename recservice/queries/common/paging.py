"""Cursors for long lists. A cursor has the keys of all results so far, so servers keep nothing."""

import base64
from contextlib import suppress

import numpy as np
import xxhash

from recservice.errors import InvalidInputError
from recservice.kernels.compiler import I64
from recservice.kernels.wire import as_field
from recservice.v1.queries_pb2 import RecommendResponse

MAX_SERVED = 5000

_VERSION = b"\x01"
_NOTHING = np.zeros(0, np.int64)


def _cursor_for(subject: bytes, served: I64) -> bytes:
    keys = served.tobytes()
    return base64.urlsafe_b64encode(_VERSION + xxhash.xxh32_digest(subject + keys) + keys)


def next_page(subject: bytes, served: I64, shown: I64, limit: int) -> bytes:
    """The serialized field `next_cursor` after a full page, or `truncated` if no more would fit.

    These two fields have the same numbers in every response.
    """
    if not 0 < limit == len(shown):
        return b""
    if len(served) + limit > MAX_SERVED:
        return RecommendResponse(truncated=True).SerializeToString()
    cursor = _cursor_for(subject, np.concatenate((served, shown)) if len(served) else shown)
    return as_field(RecommendResponse.NEXT_CURSOR_FIELD_NUMBER, cursor)


def served_before(subject: bytes, cursor: str) -> I64:
    """The keys in a cursor. Its checksum covers `subject`, which says whose list it is."""
    if not cursor:
        return _NOTHING
    with suppress(ValueError):
        served = np.frombuffer(base64.urlsafe_b64decode(cursor), np.int64, offset=5).copy()
        if len(served) <= MAX_SERVED and _cursor_for(subject, served) == cursor.encode():
            return served
    raise InvalidInputError(
        "cursor: it is not a next_cursor that was given out for this user, or it is from a later "
        "release. Leave it out to start afresh."
    )

"""Cursors for long lists. A cursor has the keys of all results so far, so servers keep nothing."""

import base64
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xxhash

from recservice.errors import InvalidInputError
from recservice.kernels.compiler import I64
from recservice.kernels.wire import as_field
from recservice.v1.queries_pb2 import RecommendResponse

MAX_SERVED = 5000

# A cursor of version 2 has `until_ms` before the keys. Any other cursor is still of version 1.
_PLAIN, _WITH_UNTIL = b"\x01", b"\x02"
_HEADER_BYTES = 5  # The version and the checksum.


class Cursor(NamedTuple):
    served: I64
    """The keys of the results of the earlier pages."""
    until_ms: int | None = None
    """For a timeline: later pages ignore the events from this time on."""

    def encode(self, subject: bytes) -> bytes:
        version, body = _PLAIN, self.served.tobytes()
        if self.until_ms is not None:
            version, body = _WITH_UNTIL, np.int64(self.until_ms).tobytes() + body
        return base64.urlsafe_b64encode(version + xxhash.xxh32_digest(subject + body) + body)


_FIRST_PAGE = Cursor(np.zeros(0, np.int64))


def next_page(
    subject: bytes,
    served: I64,
    shown: I64,
    limit: int,
    until_ms: int | None = None,
    is_capped: bool = False,
) -> bytes:
    """The serialized field `next_cursor` if there may be more, or `truncated` if no more would fit.

    There may be more after a full page, and after one on which an author has reached the cap
    (`is_capped`). The two fields have the same numbers in every response.
    """
    if not (0 < limit == len(shown) or is_capped):
        return b""
    if len(served) + len(shown) > MAX_SERVED:
        return RecommendResponse(truncated=True).SerializeToString()
    cursor = Cursor(np.concatenate((served, shown)) if len(served) else shown, until_ms)
    return as_field(RecommendResponse.NEXT_CURSOR_FIELD_NUMBER, cursor.encode(subject))


def cursor_of(subject: bytes, text: str) -> Cursor:
    """A request's cursor. Its checksum covers `subject`, which says whose list it is."""
    if not text:
        return _FIRST_PAGE
    with suppress(ValueError, IndexError):
        data = base64.urlsafe_b64decode(text)
        numbers = np.frombuffer(data, np.int64, offset=_HEADER_BYTES).copy()
        cursor = (
            Cursor(numbers[1:], int(numbers[0])) if data[:1] == _WITH_UNTIL else Cursor(numbers)
        )
        if len(cursor.served) <= MAX_SERVED and cursor.encode(subject) == text.encode():
            return cursor
    raise InvalidInputError(
        "cursor: it is not a next_cursor that was given out for this user, or it is from a later "
        "release. Leave it out to start afresh."
    )

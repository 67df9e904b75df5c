"""The limits on a request before it is parsed. docs/limits.md lists them with all the others."""

import numpy as np

from recservice import limits
from recservice.kernels.wire import field_count
from recservice.limits import within_limit

READ_TIMEOUT_S = 30
"""How long a request may take to arrive, once its call has begun."""

_WRITES = ("Publish", "Erase")
_OTHER_FIELDS = 4  # A request has at most this many fields besides its records.


def check_bytes(method: str, data: bytes) -> None:
    """Call this before parsing, since a parsed request takes many times its serialized size."""
    if method not in _WRITES:
        within_limit("Bytes in a request", len(data), limits.MAX_QUERY_BYTES)
    elif len(data) > limits.MAX_RECORDS:  # A shorter request cannot hold too many records.
        records = field_count(np.frombuffer(data, np.uint8))
        if records > limits.MAX_RECORDS + _OTHER_FIELDS:
            within_limit("Records in a call", records, limits.MAX_RECORDS)

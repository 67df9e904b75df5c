"""The limits on a request before it is parsed. docs/limits.md lists them with all the others."""

import numpy as np

from recservice import limits
from recservice.kernels.wire import field_count
from recservice.limits import within_limit

READ_TIMEOUT_S = 30
"""How long a request may take to arrive, once its call has begun."""

_MAX_BYTES = {
    **dict.fromkeys(("Publish", "Erase"), limits.MAX_REQUEST_BYTES),
    **dict.fromkeys(
        ("AddStandingQuery", "Backtest", "BacktestShare"), limits.MAX_STANDING_QUERY_BYTES
    ),
}
# For each request that is a list of messages: what an error calls them, and the most that it holds.
_MAX_ENTRIES = {
    **dict.fromkeys(("Publish", "Erase"), ("Records in a call", limits.MAX_RECORDS)),
    **dict.fromkeys(("Batch", "BatchShare"), ("Queries in a batch", limits.MAX_BATCH)),
}
_OTHER_FIELDS = 4  # Such a request has at most this many fields besides its list.
_OBJECTS_PER_QUERY = 10  # In JSON, no query has more objects than this.


def check_bytes(method: str, data: bytes) -> None:
    """Call this before parsing, since an empty message takes 2 bytes, and 100 once it is parsed."""
    within_limit("Bytes in a request", len(data), _MAX_BYTES.get(method, limits.MAX_QUERY_BYTES))
    if method in _MAX_ENTRIES:
        what, most = _MAX_ENTRIES[method]
        if len(data) > most:  # A shorter request cannot hold too many.
            entries = field_count(np.frombuffer(data, np.uint8))
            if entries > most + _OTHER_FIELDS:
                within_limit(what, entries, most)


def max_json_objects(method: str) -> int:
    """No valid request has more objects than this. Like messages, they are costly to parse."""
    return limits.MAX_RECORDS + 1 if method == "Publish" else limits.MAX_BATCH * _OBJECTS_PER_QUERY

"""The limits on a request's size. docs/limits.md lists them with all the others."""

from typing import Any

import numpy as np

from recservice import limits
from recservice.errors import InvalidInputError
from recservice.kernels.wire import field_count
from recservice.queries.common.request_fields import DEFAULT_LIMIT

READ_S = 30
"""For a request to arrive in, once its call has begun."""

_WRITES = ("Publish", "Erase")
_OTHER_FIELDS = 3  # Beside a request's records.
_LISTS = {
    **dict.fromkeys(("items", "accounts", "exclude", "influencers"), limits.MAX_LISTED_IDS),
    **dict.fromkeys(("actions", "action_weights", "post_actions"), limits.MAX_LISTED_ACTIONS),
}


def within_limit(what: str, amount: int, most: int) -> None:
    if amount > most:
        raise InvalidInputError(f"{what}: {amount:,} is over the limit of {most:,}.")


def check_bytes(method: str, data: bytes) -> None:
    """Before it is parsed, which takes many times its size."""
    if method not in _WRITES:
        within_limit("Bytes in a request", len(data), limits.MAX_QUERY_BYTES)
    elif len(data) > limits.MAX_RECORDS:
        records = field_count(np.frombuffer(data, np.uint8))
        if records > limits.MAX_RECORDS + _OTHER_FIELDS:
            within_limit("Records in a call", records, limits.MAX_RECORDS)


def check_query(request: Any) -> None:
    results, proofs = DEFAULT_LIMIT, 0
    for field, value in request.ListFields():
        if (name := field.name) in _LISTS:
            within_limit(f"Entries in {name}", len(value), _LISTS[name])
            results = len(value) if name == "items" else results
        elif name == "limit":
            within_limit("limit", results := value, limits.MAX_RESULTS)
        elif name == "proof_limit":
            proofs = value
    within_limit("Results times proof_limit", results * proofs, limits.MAX_PROOFS)

"""The checks that every query's request passes before its algorithm sees it."""

from collections.abc import Mapping
from typing import Any

from recservice import limits
from recservice.errors import InvalidInputError
from recservice.limits import within_limit
from recservice.queries.common.request_fields import DEFAULT_LIMIT

_MAX_ENTRIES = {
    **dict.fromkeys(("items", "accounts", "exclude", "influencers"), limits.MAX_LISTED_IDS),
    **dict.fromkeys(("actions", "action_weights", "post_actions"), limits.MAX_LISTED_ACTIONS),
    "seen_graphs": limits.MAX_SEEN_GRAPHS,
}


def check_fields(request: Any, refusals: Mapping[str, str]) -> None:
    """Raise InvalidInputError if the request is too large, or sets a field in `refusals`.

    A field that the algorithm would ignore is refused, since it is more likely a mistake.
    """
    results, proofs = DEFAULT_LIMIT, 0
    for field, value in request.ListFields():
        if (name := field.name) in refusals:
            raise InvalidInputError(f"{name} {refusals[name]}.")
        if name in _MAX_ENTRIES:
            within_limit(f"Entries in {name}", len(value), _MAX_ENTRIES[name])
            results = len(value) if name in ("items", "accounts") else results
        elif name == "limit":
            within_limit("limit", results := value, limits.MAX_RESULTS)
        elif name == "proof_limit":
            proofs = value
    within_limit("Results times proof_limit", results * proofs, limits.MAX_PROOFS)

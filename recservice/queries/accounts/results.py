"""Writing suggested accounts as a page of a response."""

from typing import Any

from recservice.algorithms.walks.top_accounts import Suggestions
from recservice.algorithms.walks.vertices import KEY, names_of
from recservice.kernels.compiler import I64
from recservice.limits import FOLLOW_ACTION
from recservice.queries.common.paging import next_page
from recservice.v1.accounts_pb2 import WhoToFollowResponse


def write_page(found: Suggestions, algorithm: Any, user: bytes, served: I64, limit: int) -> bytes:
    """The serialized results and cursor. Their field numbers are the same in every response."""
    response = WhoToFollowResponse()
    rows = zip(names_of(found.accounts), found.scores.tolist(), found.counts.tolist(), strict=True)
    results = [
        response.results.add(user=name, score=score, count=count, algorithm=algorithm)
        for name, score, count in rows
    ]
    for name, rank in zip(names_of(found.named), found.named_for.tolist(), strict=True):
        results[rank].influencers.add(user=name, action=FOLLOW_ACTION)
    return response.SerializeToString() + next_page(user, served, found.accounts[:, KEY], limit)

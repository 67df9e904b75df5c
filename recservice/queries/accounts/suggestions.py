"""Choosing the best accounts and their reasons, and writing them as a page."""

from typing import Any, NamedTuple

import numpy as np

from recservice.algorithms.walks.account_scores import ScoredAccounts
from recservice.algorithms.walks.vertices import KEY, names_of
from recservice.graphs.visibility import Visibility, may_offer
from recservice.kernels.compiler import F64, I64, kernel
from recservice.kernels.grouping import ranks_within
from recservice.limits import FOLLOW_ACTION
from recservice.queries.common.paging import next_page
from recservice.v1.accounts_pb2 import WhoToFollowResponse


class Suggestions(NamedTuple):
    """The best first. Those named for account `i` are the `named` whose `named_for` is `i`."""

    accounts: I64
    scores: F64
    counts: I64
    named: I64
    named_for: I64


@kernel
def first_offerable(visibility: Visibility, keys: I64, limit: int) -> I64:
    """Their places."""
    places, count = np.empty(min(limit, len(keys)), np.int64), 0
    for i in range(len(keys)):
        if count < len(places) and may_offer(visibility, keys[i]):
            places[count], count = i, count + 1
    return places[:count]


def best_of(visibility: Visibility, scored: ScoredAccounts, left_out: I64, limit: int) -> I64:
    """Places among the vertices. Ties break by key."""
    scores, keys = scored.scores, scored.follows.vertices[:, KEY]
    rows = np.flatnonzero((scores > 0) & ~np.isin(keys, left_out))
    wanted = limit + scored.influencers + 1
    while True:  # Sorting only the likely ones. Few others are ruled out.
        floor = np.partition(scores[rows], -wanted)[-wanted] if wanted < len(rows) else 0
        likely = rows[scores[rows] >= floor]
        likely = likely[np.lexsort((keys[likely], -scores[likely]))]
        chosen = likely[first_offerable(visibility, keys[likely], limit)]
        if len(chosen) == limit or len(likely) == len(rows):
            return np.asarray(chosen)
        wanted *= 4


def with_reasons(
    scored: ScoredAccounts, chosen: I64, own: I64, other: I64, proof_limit: int
) -> Suggestions:
    """Some edges are the reasons: each has an `own` end at an account, and names its `other`."""
    vertices = scored.follows.vertices
    ranks = np.full(len(vertices), -1)
    ranks[chosen] = np.arange(len(chosen))
    edges = np.flatnonzero((ranks[own] >= 0) & (other > 0))
    edges = edges[np.lexsort((other[edges], ranks[own[edges]]))]
    named_for, named = ranks[own[edges]], other[edges]
    counts = np.bincount(named_for[named <= scored.influencers], minlength=len(chosen))
    shown = ranks_within(named_for) < proof_limit
    return Suggestions(
        vertices[chosen], scored.scores[chosen], counts, vertices[named[shown]], named_for[shown]
    )


def write_page(found: Suggestions, algorithm: Any, user: bytes, served: I64, limit: int) -> bytes:
    """The results and the cursor. Every response with accounts has the same numbers for them."""
    response = WhoToFollowResponse()
    rows = zip(names_of(found.accounts), found.scores.tolist(), found.counts.tolist(), strict=True)
    results = [
        response.results.add(user=name, score=score, count=count, algorithm=algorithm)
        for name, score, count in rows
    ]
    for name, rank in zip(names_of(found.named), found.named_for.tolist(), strict=True):
        results[rank].influencers.add(user=name, action=FOLLOW_ACTION)
    return response.SerializeToString() + next_page(user, served, found.accounts[:, KEY], limit)

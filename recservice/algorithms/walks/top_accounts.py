"""Choosing the accounts with the best scores, and the reasons for each."""

from typing import NamedTuple

import numpy as np

from recservice.algorithms.walks.account_scores import ScoredAccounts
from recservice.algorithms.walks.vertices import KEY
from recservice.graphs.visibility import Visibility, first_offerable
from recservice.kernels.compiler import F64, I64
from recservice.kernels.grouping import ranks_within


class Suggestions(NamedTuple):
    """The best first. Those named for account `i` are the `named` whose `named_for` is `i`."""

    accounts: I64
    scores: F64
    counts: I64
    named: I64
    named_for: I64


def best_of(visibility: Visibility, scored: ScoredAccounts, left_out: I64, limit: int) -> I64:
    """Places among the vertices. Ties break by key."""
    scores, keys = scored.scores, scored.follows.vertices[:, KEY]
    rows = np.flatnonzero((scores > 0) & ~np.isin(keys, left_out))
    wanted = limit + scored.influencers + 1
    while True:  # Sorting only the likely ones. Few others are ruled out.
        floor = np.partition(scores[rows], -wanted)[-wanted] if wanted < len(rows) else 0
        shortlist = rows[scores[rows] >= floor]
        shortlist = shortlist[np.lexsort((keys[shortlist], -scores[shortlist]))]
        chosen = shortlist[first_offerable(visibility, keys[shortlist], limit)]
        if len(chosen) == limit or len(shortlist) == len(rows):
            return np.asarray(chosen)
        wanted *= 4


def with_reasons(
    scored: ScoredAccounts, chosen: I64, result_ends: I64, reason_ends: I64, proof_limit: int
) -> Suggestions:
    """Some edges are the reasons: each has an `result_ends` end at an account, and names its `reason_ends`."""
    vertices = scored.follows.vertices
    ranks = np.full(len(vertices), -1)
    ranks[chosen] = np.arange(len(chosen))
    edges = np.flatnonzero((ranks[result_ends] >= 0) & (reason_ends > 0))
    edges = edges[np.lexsort((reason_ends[edges], ranks[result_ends[edges]]))]
    named_for, named = ranks[result_ends[edges]], reason_ends[edges]
    counts = np.bincount(named_for[named <= scored.influencers], minlength=len(chosen))
    shown = ranks_within(named_for) < proof_limit
    return Suggestions(
        vertices[chosen], scored.scores[chosen], counts, vertices[named[shown]], named_for[shown]
    )

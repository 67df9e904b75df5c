"""Choosing the accounts with the best scores, and the reasons for each."""

from typing import NamedTuple

import numpy as np

from recservice.algorithms.walks.account_scores import ScoredAccounts
from recservice.algorithms.walks.vertices import KEY
from recservice.graphs.visibility import Visibility, first_offerable
from recservice.kernels.compiler import F64, I64
from recservice.kernels.grouping import ranks_within


class Suggestions(NamedTuple):
    """The chosen accounts, the best first, and the accounts that are named as their reasons."""

    accounts: I64  # Vertices.
    scores: F64
    counts: I64  # For each account, how many of the user's influencers are reasons for it.
    named: I64  # The vertices that are named as reasons.
    named_for: I64  # For each row of `named`, the row of `accounts` that it is a reason for.


def top_vertices(visibility: Visibility, scored: ScoredAccounts, left_out: I64, limit: int) -> I64:
    """The indexes of the `limit` best vertices that may be offered to the user, the best first.

    `left_out` has the keys of accounts to skip. Ties break by key.
    """
    scores, keys = scored.scores, scored.follows.vertices[:, KEY]
    rows = np.flatnonzero((scores > 0) & ~np.isin(keys, left_out))
    wanted = limit + scored.influencers + 1
    # Sort only a shortlist, found by quickselect. Few accounts are ruled out besides the user and
    # their influencers, so the shortlist rarely has to grow.
    while True:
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
    """The `chosen` vertices, each with up to `proof_limit` reasons.

    Edge `i` makes vertex `reason_ends[i]` a reason for vertex `result_ends[i]`. Reasons are named
    in the order of the vertices, so the strongest influencers come first. The user is never named.
    """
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

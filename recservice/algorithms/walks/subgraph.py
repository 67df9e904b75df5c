"""The follows of some accounts, copied out of the network into a small graph of plain arrays."""

from typing import NamedTuple

import numpy as np

from recservice.algorithms.walks.vertices import (
    distinct_vertices,
    follows_of_account,
    id_at,
    put_vertex,
)
from recservice.graphs.influencers import change_count, current_influencers
from recservice.graphs.network.live_follows import ID_BUFFER_BYTES
from recservice.graphs.network.user_follows import UserFollows, id_in_follows
from recservice.graphs.visibility import Visibility, may_visit
from recservice.kernels.compiler import F64, I64, kernel, step
from recservice.kernels.hash_table import find

MAX_EDGES = 500_000  # The most follows that one subgraph holds.

# How many more live changes than `max_follows` an account may have and still be listed.
_SPARE_CHANGES = 1000


class FollowSubgraph(NamedTuple):
    """An edge list: edge `i` leads from `vertices[sources[i]]` to `vertices[targets[i]]`.

    A vertex and an edge each take 24 bytes. It belongs to one query, and is not changed once built.
    """

    vertices: I64
    sources: I64
    targets: I64
    weights: F64
    truncated: bool  # Whether follows were left out because there were more than `MAX_EDGES`.

    def shares(self, ends: I64, weights: F64) -> F64:
        """Each edge's share of the total weight at one of its ends.

        `ends` is the edges' sources or their targets, and so chooses which end.
        """
        totals = np.bincount(ends, weights, len(self.vertices))[ends]
        return np.divide(weights, totals, out=np.zeros(len(ends)), where=totals > 0)

    def spread(self, scores: F64, origins: I64, shares: F64, ends: I64) -> F64:
        """For each vertex, the sum of the scores that it receives in one pass over the edges.

        Edge `i` carries `shares[i]` of the score of `origins[i]` to `ends[i]`.
        """
        return np.bincount(ends, scores[origins] * shares, len(self.vertices)).astype(np.float64)


@kernel
def sum_along_edges(values: F64, origins: I64, ends: I64) -> F64:
    """For each vertex, the sum of `values[origins[i]]` over the edges `i` that end there."""
    sums = np.zeros(len(values))
    for edge in range(len(origins)):
        sums[ends[edge]] += values[origins[edge]]
    return sums


def follow_subgraph_of(
    visibility: Visibility, known: I64, rows: I64, max_follows: int, uncapped: int = 0
) -> FollowSubgraph:
    """The subgraph of the follows of the accounts `known[rows]`.

    The `known` vertices must be distinct. They keep their indexes, and newly found accounts come
    after them. At `MAX_EDGES`, the last of `rows` lose their edges first. An account that follows
    more than `max_follows` gets no edges, unless it is among the first `uncapped` of `rows`.
    """
    found, sources, weights, is_cut = _list_follows(visibility, known[rows], max_follows, uncapped)
    vertices, indexes = distinct_vertices(np.concatenate([known, found]))
    return FollowSubgraph(vertices, rows[sources], indexes[len(known) :], weights, is_cut)


@step
def surely_follows_more_than(user_follows: UserFollows, max_follows: int) -> bool:
    """A cheap test that rules an account out before its follows are listed.

    It also rules out an account with far more live changes than `max_follows`, whatever they add up
    to. That bounds the work of listing the accounts that pass.
    """
    built, changes = find(user_follows.built.users, user_follows.user), change_count(user_follows)
    return built.end - built.start - changes > max_follows or changes > max_follows + _SPARE_CHANGES


@kernel
def _list_follows(
    visibility: Visibility, accounts: I64, max_follows: int, uncapped: int
) -> tuple[I64, I64, F64, bool]:
    """Returns each edge's target vertex, source row and weight, and whether edges were cut off."""
    found, sources = np.empty((MAX_EDGES, 3), np.int64), np.empty(MAX_EDGES, np.int64)
    weights, id_buffer = np.empty(MAX_EDGES, np.float64), np.empty(ID_BUFFER_BYTES, np.uint8)
    count, is_cut = 0, False
    for source in range(len(accounts)):
        account, is_capped = id_at(accounts, source), source >= uncapped
        user_follows = follows_of_account(visibility.scope, account, id_buffer)
        if is_cut or not may_visit(visibility, account.key):
            continue
        if is_capped and surely_follows_more_than(user_follows, max_follows):
            continue
        keys, own_weights = current_influencers(user_follows, MAX_EDGES - count + 1)
        for i in range(0 if is_capped and len(keys) > max_follows else len(keys)):
            is_cut |= count == MAX_EDGES
            if not is_cut and may_visit(visibility, keys[i]):
                put_vertex(found, count, id_in_follows(user_follows, keys[i]))
                sources[count], weights[count] = source, own_weights[i]
                count += 1
    return found[:count], sources[:count], weights[:count], is_cut

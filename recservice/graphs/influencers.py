"""A user's influencers as they stand now: by falling weight, then by id."""

from typing import NamedTuple

import numpy as np

from recservice.graphs.network.live_follows import piece_at
from recservice.graphs.network.user_follows import (
    Ties,
    has_changes,
    id_among,
    is_followed_by,
    is_unchanged,
)
from recservice.graphs.realtime.edges import action_at, target_at
from recservice.graphs.snapshot.context import Influencers, influencers_of
from recservice.graphs.visibility import Viewpoint, may_hear, own_ties, prefetch_account
from recservice.kernels.compiler import INT64_MAX, ZERO, kernel, step
from recservice.kernels.hash_table import find, hash_of, key_of
from recservice.kernels.names import sorts_before
from recservice.kernels.top_k import top_by


class _Listed(NamedTuple):
    ties: Ties
    found: Influencers


@kernel
def _sorts_before(ties: Ties, key: int, other: int) -> bool:
    return sorts_before(id_among(ties, key), id_among(ties, other))


@step
def _is_listed_first(listed: _Listed, one: int, other: int) -> bool:
    keys, weights = listed.found
    if weights[one] != weights[other]:
        return bool(weights[one] > weights[other])
    return _sorts_before(listed.ties, keys[one], keys[other])


_offer_follow, _sort_follows = top_by(_is_listed_first)


@step
def change_count(ties: Ties) -> int:
    count = 0
    for number in range(ties.changed_in.start, ties.changed_in.end):
        run = find(piece_at(ties.pieces, number).edges.table, ties.user)
        count += run.end - run.start
    return count


@step
def _list_live_follows(ties: Ties, found: Influencers, count: int) -> int:
    for number in range(ties.changed_in.start, ties.changed_in.end):
        edges = piece_at(ties.pieces, number).edges
        run = find(edges.table, ties.user)
        for edge in range(run.start, run.end):
            found.keys[count] = key_of(target_at(edges, edge))
            found.weights[count] = np.int64(action_at(edges, edge)).view(np.float64)
            count += is_followed_by(ties, target_at(edges, edge), number)
    return count


@kernel
def _with_changes(ties: Ties, built: Influencers) -> Influencers:
    """List what is unchanged, then the live follows; sort those; and merge the two."""
    room, kept = len(built.keys) + change_count(ties), ZERO
    found = Influencers(np.empty(room, np.int64), np.empty(room, np.float64))
    for i in range(len(built.keys)):
        found.keys[kept], found.weights[kept] = built.keys[i], built.weights[i]
        kept += is_unchanged(ties, hash_of(built.keys[i]))
    count, listed = _list_live_follows(ties, found, kept), _Listed(ties, found)

    live, size = np.empty(count - kept, np.int64), ZERO
    for i in range(kept, count):
        size = _offer_follow(listed, live, size, i)
    _sort_follows(listed, live, size)

    merged, old = Influencers(np.empty(count, np.int64), np.empty(count, np.float64)), ZERO
    for i in range(count):
        is_old = i - old == size or (old < kept and _is_listed_first(listed, old, live[i - old]))
        chosen = old if is_old else live[i - old]
        merged.keys[i], merged.weights[i] = found.keys[chosen], found.weights[chosen]
        old += is_old
    return merged


@kernel
def current_influencers(ties: Ties, limit: int) -> Influencers:
    """The strongest, up to `limit`, whether or not anyone may hear of them."""
    if not has_changes(ties):
        return influencers_of(ties.built, key_of(ties.user), limit)
    built = influencers_of(ties.built, key_of(ties.user), INT64_MAX + ZERO)
    keys, weights = _with_changes(ties, built)
    return Influencers(keys[:limit], weights[:limit])


@kernel
def _heard(viewpoint: Viewpoint, found: Influencers, limit: int) -> Influencers:
    size, count = min(len(found.keys), limit), 0
    keys, weights = np.empty(size, np.int64), np.empty(size, np.float64)
    for i in range(size):
        prefetch_account(viewpoint, hash_of(found.keys[i]))
    for i in range(len(found.keys)):
        if count < size and may_hear(viewpoint, hash_of(found.keys[i])):
            keys[count], weights[count] = found.keys[i], found.weights[i]
            count += 1
    return Influencers(keys[:count], weights[:count])


@kernel
def influencers_for(viewpoint: Viewpoint, given: Influencers, limit: int) -> Influencers:
    """The strongest, up to `limit`. If any are `given`, in order, they replace the context's."""
    if len(given.keys):
        return _heard(viewpoint, given, limit)
    found = current_influencers(own_ties(viewpoint), limit)
    heard = _heard(viewpoint, found, limit)
    if len(heard.keys) < len(found.keys) == limit:  # Others move up.
        return _heard(viewpoint, current_influencers(own_ties(viewpoint), INT64_MAX + ZERO), limit)
    return heard

"""Listing a user's current influencers: the accounts whose events count for that user.

The list is the user's follows in the snapshot, with live follows and unfollows applied. It is
sorted by falling weight, then by id. Queries call `influencers_for`.
"""

from typing import NamedTuple

import numpy as np

from recservice.graphs.network.live_follows import piece_at
from recservice.graphs.network.user_follows import (
    UserFollows,
    follows_in_piece,
    has_changes,
    id_in_follows,
    is_unchanged,
)
from recservice.graphs.realtime.edges import action_at, target_at
from recservice.graphs.snapshot.context import Influencers, influencers_of
from recservice.graphs.visibility import (
    Visibility,
    may_see_account,
    own_user_follows,
    prefetch_account,
)
from recservice.kernels.compiler import INT64_MAX, ZERO, branchy_kernel, step
from recservice.kernels.hash_table import find, hash_of, key_of
from recservice.kernels.names import sorts_before
from recservice.kernels.top_k import top_by

NOBODY = Influencers(np.zeros(0, np.int64), np.zeros(0, np.float64))


class _SortContext(NamedTuple):
    """What `_is_listed_first` needs in order to compare two indexes into `found`."""

    user_follows: UserFollows
    found: Influencers


@branchy_kernel
def _sorts_before(user_follows: UserFollows, key: int, other: int) -> bool:
    return sorts_before(id_in_follows(user_follows, key), id_in_follows(user_follows, other))


@step
def _is_listed_first(order: _SortContext, one: int, other: int) -> bool:
    keys, weights = order.found
    if weights[one] != weights[other]:
        return bool(weights[one] > weights[other])
    return _sorts_before(order.user_follows, keys[one], keys[other])


_offer_follow, _sort_follows = top_by(_is_listed_first)


@step
def change_count(user_follows: UserFollows) -> int:
    """The number of live follows and unfollows stored for the user, including superseded ones."""
    count = 0
    for number in range(user_follows.changed_in.start, user_follows.changed_in.end):
        run = find(piece_at(user_follows.pieces, number).edges.table, user_follows.user)
        count += run.end - run.start
    return count


@step
def most_follows(user_follows: UserFollows) -> int:
    """How many follows and changes it may take to list the user's influencers."""
    start, end = find(user_follows.built.users, user_follows.user)
    return end - start + change_count(user_follows)


@step
def _list_live_follows(user_follows: UserFollows, found: Influencers, count: int) -> int:
    """Append the user's live follows that are in effect to `found`, from index `count` on.

    Returns the new count. The append is branchless: each change is written, but counted only if it
    is a follow that no other change overrides.
    """
    for number in range(user_follows.changed_in.start, user_follows.changed_in.end):
        edges = piece_at(user_follows.pieces, number).edges
        run = find(edges.table, user_follows.user)
        for edge in range(run.start, run.end):
            found.keys[count] = key_of(target_at(edges, edge))
            # A live follow keeps the bits of its weight where an event has its action.
            found.weights[count] = np.int64(action_at(edges, edge)).view(np.float64)
            count += follows_in_piece(user_follows, target_at(edges, edge), number)
    return count


@branchy_kernel
def _apply_live_follows(user_follows: UserFollows, built: Influencers) -> Influencers:
    """The user's influencers from the snapshot (`built`), with the live changes applied.

    The influencers that no change affects are already in order. So only the live follows are
    sorted, and the two lists are then merged.
    """
    capacity, kept = len(built.keys) + change_count(user_follows), ZERO
    found = Influencers(np.empty(capacity, np.int64), np.empty(capacity, np.float64))
    for i in range(len(built.keys)):
        found.keys[kept], found.weights[kept] = built.keys[i], built.weights[i]
        kept += is_unchanged(user_follows, hash_of(built.keys[i]))
    count, order = _list_live_follows(user_follows, found, kept), _SortContext(user_follows, found)

    live, size = np.empty(count - kept, np.int64), ZERO
    for i in range(kept, count):
        size = _offer_follow(order, live, size, i)
    _sort_follows(order, live, size)

    merged, old = Influencers(np.empty(count, np.int64), np.empty(count, np.float64)), ZERO
    for i in range(count):
        is_old = i - old == size or (old < kept and _is_listed_first(order, old, live[i - old]))
        chosen = old if is_old else live[i - old]
        merged.keys[i], merged.weights[i] = found.keys[chosen], found.weights[chosen]
        old += is_old
    return merged


@branchy_kernel
def current_influencers(user_follows: UserFollows, limit: int) -> Influencers:
    """The user's strongest influencers, up to `limit`, without applying blocks or erasures."""
    if not has_changes(user_follows):
        return influencers_of(user_follows.built, key_of(user_follows.user), limit)
    built = influencers_of(user_follows.built, key_of(user_follows.user), INT64_MAX + ZERO)
    keys, weights = _apply_live_follows(user_follows, built)
    return Influencers(keys[:limit], weights[:limit])


@branchy_kernel
def _visible(visibility: Visibility, found: Influencers, limit: int) -> Influencers:
    """The first `limit` influencers in `found` that pass `may_see_account`."""
    size, count = min(len(found.keys), limit), 0
    keys, weights = np.empty(size, np.int64), np.empty(size, np.float64)
    for i in range(size):
        prefetch_account(visibility, hash_of(found.keys[i]))
    for i in range(len(found.keys)):
        if count < size and may_see_account(visibility, hash_of(found.keys[i])):
            keys[count], weights[count] = found.keys[i], found.weights[i]
            count += 1
    return Influencers(keys[:count], weights[:count])


@branchy_kernel
def influencers_for(visibility: Visibility, given: Influencers, limit: int) -> Influencers:
    """The user's strongest influencers that the user may see, up to `limit`.

    If the request has `given` its own influencers, which must be sorted, they replace those of the
    context.
    """
    if len(given.keys):
        return _visible(visibility, given, limit)
    found = current_influencers(own_user_follows(visibility), limit)
    visible = _visible(visibility, found, limit)
    # If some of a full list were hidden, weaker influencers may take their places.
    if len(visible.keys) < len(found.keys) == limit:
        return _visible(
            visibility, current_influencers(own_user_follows(visibility), INT64_MAX + ZERO), limit
        )
    return visible

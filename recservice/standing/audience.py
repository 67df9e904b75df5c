"""Listing the users for whom an item's new events could make a match.

The list must have every such user. Extra users only cost time, since each is evaluated afterwards.
An actor is a user who has an event on the item.
"""

from typing import Any, NamedTuple

import numpy as np

from recservice.graphs.network.live_follows import piece_at, piece_count
from recservice.graphs.realtime.edges import target_at, time_at
from recservice.graphs.snapshot.context import ContextLayout, follower_at, prefetch_followers
from recservice.kernels.compiler import I64, ZERO, kernel, step
from recservice.kernels.grouping import number_distinct
from recservice.kernels.hash_table import contains, find, prefetch_probe, slot_for
from recservice.kernels.memory import Bytes
from recservice.standing.item_history import LONG_AGO, NEVER, ItemHistory
from recservice.standing.pattern import SEEN, TRIGGER, Pattern

# Rough costs of a look-up in a hash table and of evaluating one user. The unit is the time to read
# one entry in a list of followers.
_LOOK_UP_COST = 30
_EVALUATION_COST = 600
# The columns of a run: a range of edges in one piece of the live follows.
_PIECE, _START, _END = range(3)


class Actors(NamedTuple):
    """Three lists of the hashes of an item's actors. An actor may be in several."""

    direct: I64
    """The actors who may now match themselves, because of their own events."""
    is_direct: Any  # A flag for each row of the history, set at the first row of each direct actor.
    fresh: I64
    """The actors with a new event that may make their followers match."""
    near: I64
    """The actors whose trigger events could be part of a match with a new event."""


class LiveFollowerRuns(NamedTuple):
    """Where the transposed live follows list the followers of the fresh and of the near actors."""

    pieces: Bytes  # The layout of `LiveFollows.transposed`.
    partitions: int  # How many partitions the context has.
    fresh: I64  # Rows of _PIECE, _START and _END, as is `near`.
    near: I64


class FollowerScratch(NamedTuple):
    """One thread's working memory for `list_followers`: 12 bytes a slot, and 16 a live change."""

    counts: Any
    """An int32 for each user slot of the largest partition. All are zero between uses."""
    listed: I64
    """The output, with room for each such slot and for each live change."""


@kernel
def actors_of(pattern: Pattern, history: ItemHistory) -> Actors:
    """Sort an item's actors into the three lists. With too few near actors, `fresh` is empty."""
    rows, fresh_roles, earliest_ms, latest_ms = history.rows, 0, NEVER // 2, LONG_AGO // 2
    for number in range(1, len(rows)):
        if rows[number].live_from != LONG_AGO:
            fresh_roles |= rows[number].roles
            earliest_ms = min(earliest_ms, rows[number].time_ms - pattern.window_ms)
            latest_ms = max(latest_ms, rows[number].time_ms + pattern.window_ms)
    # A new event that meets a requirement can complete a match with triggers of any time.
    any_time = fresh_roles & pattern.by_influencer & pattern.required != 0
    anyone_fired = fresh_roles & TRIGGER & ~pattern.by_influencer != 0
    own_required = pattern.by_user & pattern.required

    lists, sizes = np.empty((3, len(rows)), np.int64), np.zeros(3, np.int64)
    listed = np.zeros((3, len(rows)), np.bool_)
    for number in range(1, len(rows)):
        row = rows[number]
        is_fresh = row.live_from != LONG_AGO
        # The actor has retracted an event that marked the item as seen, and so may match again.
        unseen = row.roles & SEEN != 0 and row.live_until != NEVER
        belongs = (
            unseen or (row.roles & own_required != 0 and (is_fresh or anyone_fired)),
            is_fresh and row.roles & pattern.by_influencer != 0,
            row.roles & TRIGGER != 0 and (any_time or earliest_ms <= row.time_ms <= latest_ms),
        )
        for kind in range(3):
            if belongs[kind] and not listed[kind, row.head]:
                lists[kind, sizes[kind]], listed[kind, row.head] = row.actor, True
                sizes[kind] += 1
    fresh = sizes[1] if sizes[2] >= pattern.min_influencers else 0
    return Actors(lists[0][: sizes[0]], listed[0], lists[1][:fresh], lists[2][: sizes[2]])


@kernel
def _live_runs(pieces: Bytes, actors: I64) -> I64:
    runs, count = np.empty((len(actors) * piece_count(pieces), 3), np.int64), 0
    for number in range(piece_count(pieces)):
        for actor in actors:
            start, end = find(piece_at(pieces, number).edges.table, actor)
            runs[count, _PIECE], runs[count, _START], runs[count, _END] = number, start, end
            count += start < end
    return runs[:count]


@step
def _can_prefilter(pattern: Pattern) -> bool:
    """Whether a user must follow several near actors to match, so that counting them can help."""
    return pattern.min_influencers > 1 and pattern.by_influencer & TRIGGER != 0


@kernel
def live_followers(
    pattern: Pattern, pieces: Bytes, partitions: int, actors: Actors
) -> LiveFollowerRuns:
    """Find the actors' live followers once, for all partitions."""
    near = actors.near[: len(actors.near) * (_can_prefilter(pattern) and len(actors.fresh) > 0)]
    return LiveFollowerRuns(
        pieces, partitions, _live_runs(pieces, actors.fresh), _live_runs(pieces, near)
    )


@step
def _count_near(
    context: ContextLayout, home: int, near: I64, live: LiveFollowerRuns, counts: Any, budget: int
) -> bool:
    """For each user whose count is not zero, add the number of near actors that they follow.

    Returns False, and changes nothing, if that would cost more than `budget`. Unfollows are
    ignored, so a count may be too high but never too low.
    """
    cost = len(near) * _LOOK_UP_COST
    for run in range(len(live.near)):
        cost += live.near[run, _END] - live.near[run, _START]
    if cost > budget:
        return False
    for actor in near:
        prefetch_probe(context.influencers, actor)
    for actor in near:
        followers = find(context.influencers, actor)
        prefetch_followers(context, followers.start)
        cost += followers.end - followers.start
    if cost > budget:
        return False
    for actor in near:
        followers = find(context.influencers, actor)
        for edge in range(followers.start, followers.end):
            slot = np.uint64(follower_at(context, edge))
            counts[slot] += counts[slot] > 0
    for run in range(len(live.near)):
        edges = piece_at(live.pieces, live.near[run, _PIECE]).edges
        for edge in range(live.near[run, _START], live.near[run, _END]):
            user = target_at(edges, edge)
            if time_at(edges, edge) % live.partitions == home and contains(context.users, user):
                counts[slot_for(context.users, user)] += counts[slot_for(context.users, user)] > 0
    return True


@kernel
def list_followers(
    pattern: Pattern,
    context: ContextLayout,
    home: int,
    actors: Actors,
    live: LiveFollowerRuns,
    scratch: FollowerScratch,
) -> tuple[int, int]:
    """List the fresh actors' followers who are in partition `home`, in `scratch.listed`.

    First come the slots of the followers that the snapshot has. Then come the hashes of the
    newcomers, who have only live follows. Returns the offsets at which the two parts end.

    Followers in the snapshot who follow too few near actors are left out, if counting those costs
    less than evaluating them all. The slots are listed by branchless append.
    """
    (counts, listed), size, newcomers = scratch, 0, len(scratch.listed)
    for actor in actors.fresh:
        followers = find(context.influencers, actor)
        for edge in range(followers.start, followers.end):
            listed[size] = slot = follower_at(context, edge)
            size += counts[slot] == 0
            counts[slot] = 1
    for run in range(len(live.fresh)):
        edges = piece_at(live.pieces, live.fresh[run, _PIECE]).edges
        for edge in range(live.fresh[run, _START], live.fresh[run, _END]):
            user = target_at(edges, edge)
            # In the transposed live follows, an edge's time encodes the follower's partition.
            if time_at(edges, edge) % live.partitions != home:
                continue
            if contains(context.users, user):
                listed[size] = slot = slot_for(context.users, user)
                size += counts[slot] == 0
                counts[slot] = 1
            else:
                newcomers -= 1
                listed[newcomers] = user
    least, budget = 0, size * _EVALUATION_COST
    if (
        size
        and _can_prefilter(pattern)
        and _count_near(context, home, actors.near, live, counts, budget)
    ):
        least = pattern.min_influencers
    kept = ZERO
    for i in range(size):
        listed[kept] = slot = listed[i]
        kept += counts[slot] > least
        counts[slot] = 0
    if newcomers == len(listed):
        return kept, kept
    firsts, _ = number_distinct(listed[newcomers:])
    for i in range(len(firsts)):
        listed[kept + i] = listed[newcomers + firsts[i]]
    return kept, kept + len(firsts)

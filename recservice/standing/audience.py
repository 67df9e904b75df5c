"""The users for whom an item's new events could make a match. Too many is only slower."""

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

# Rough costs, in steps along a list of followers.
_LOOK_UP_COST = 30
_EVALUATION_COST = 600
_PIECE, _START, _END = range(3)


class Actors(NamedTuple):
    """Hashes of some of an item's actors."""

    direct: I64
    """Those who may now match themselves. `is_direct` marks their first rows."""
    is_direct: Any
    fresh: I64
    """Those whose followers may now match."""
    near: I64
    """Those whose trigger events could share a window with what is new."""


class LiveFollowerRuns(NamedTuple):
    """Where the transposed changes list the live followers of the fresh actors, and of the near."""

    pieces: Bytes
    partitions: int
    fresh: I64
    near: I64


class FollowerScratch(NamedTuple):
    """Working memory."""

    counts: Any
    """A zero for each slot of the largest partition, between uses."""
    listed: I64
    """A place for each such slot, and for each change."""


@kernel
def actors_of(pattern: Pattern, history: ItemHistory) -> Actors:
    rows, fresh_roles, earliest_ms, latest_ms = history.rows, 0, NEVER // 2, LONG_AGO // 2
    for number in range(1, len(rows)):
        if rows[number].live_from != LONG_AGO:
            fresh_roles |= rows[number].roles
            earliest_ms = min(earliest_ms, rows[number].time_ms - pattern.window_ms)
            latest_ms = max(latest_ms, rows[number].time_ms + pattern.window_ms)
    any_time = fresh_roles & pattern.by_influencer & pattern.required != 0
    anyone_fired = fresh_roles & TRIGGER & ~pattern.by_influencer != 0
    own_required = pattern.by_user & pattern.required

    lists, sizes = np.empty((3, len(rows)), np.int64), np.zeros(3, np.int64)
    listed = np.zeros((3, len(rows)), np.bool_)
    for number in range(1, len(rows)):
        row = rows[number]
        is_fresh = row.live_from != LONG_AGO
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
    return pattern.min_influencers > 1 and pattern.by_influencer & TRIGGER != 0


@kernel
def live_followers(
    pattern: Pattern, pieces: Bytes, partitions: int, actors: Actors
) -> LiveFollowerRuns:
    near = actors.near[: len(actors.near) * (_can_prefilter(pattern) and len(actors.fresh) > 0)]
    return LiveFollowerRuns(
        pieces, partitions, _live_runs(pieces, actors.fresh), _live_runs(pieces, near)
    )


@step
def _count_near(
    context: ContextLayout, home: int, near: I64, live: LiveFollowerRuns, counts: Any, budget: int
) -> bool:
    """Add to each user who has a count the near actors that they follow, if that is affordable."""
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
    """List the fresh actors' followers in one partition: slots, and then the hashes of newcomers.

    Returns where each of the two ends. It leaves out those who follow too few near actors, where
    finding that out costs less than judging them all.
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

"""Listing the followers for whom an item's new events could make a match.

The list must have every such user. Extra users only cost time, since each is evaluated afterwards.

The actors' lists of followers are read one after another. Each edge adds a *link* to a linked list
of the actors whom that follower follows. Those short lists rule out most followers, and usually
save reading the follows of the rest, which would cost a cache miss for each follow.
"""

from typing import Any, NamedTuple

import numpy as np

from recservice.graphs.network.live_follows import piece_at, piece_count
from recservice.graphs.realtime.edges import target_at, time_at
from recservice.graphs.snapshot.context import ContextLayout, follower_at, prefetch_followers
from recservice.kernels.compiler import I64, INT64_MAX, ZERO, kernel, step
from recservice.kernels.grouping import number_distinct
from recservice.kernels.hash_table import contains, find, hash_at, prefetch_probe, slot_for
from recservice.kernels.memory import Bytes
from recservice.standing.actors import Actors, Overlap, can_prefilter, may_share_window, with_mask
from recservice.standing.pattern import Pattern

MAX_LINKS = 2**21
"""The size of `FollowerScratch.links`. It must be a power of two, and at most 2^24."""
NOT_LINKED = -1
"""In place of a user's last link, if the user has no linked list that is of use."""

# Rough costs of a look-up in a hash table and of evaluating one user by reading their follows. The
# unit is the time to read one entry in a list of followers.
LOOK_UP_COST = 30
EVALUATION_COST = 600

_ACTORS_AHEAD = 16  # How far ahead to prefetch.
_COUNT_BITS = 8
_MAX_COUNT = 2**_COUNT_BITS - 1
# The columns of a run, which is a range of one actor's followers. _ACTOR is an index in
# `Actors.rows`, and _PIECE is a piece of the live follows.
_START, _END, _ACTOR, _PIECE = range(4)


class FollowerRuns(NamedTuple):
    """Where the followers of an item's actors are listed."""

    pieces: Bytes  # The layout of `LiveFollows.transposed`.
    partitions: int  # How many partitions the context has.
    live: I64  # The runs in the live follows, which have the users of all partitions.
    built: I64  # Working memory, for the _START and _END of each actor's run in one partition.


class FollowerScratch(NamedTuple):
    """One thread's working memory: 16 bytes a slot, 24 a live change, and 8 a link."""

    states: Any
    """A uint32 for each user slot of the largest partition. All are zero between uses.

    The low bits count the user's links up to `_MAX_COUNT`, and the others number the last link.
    """
    links: I64  # Read with `link_at`.
    listed: I64
    """The output, which is users' hashes, with room for each such slot and for each live change."""
    last_links: Any  # An int32 for each user in `listed`.


class Link(NamedTuple):
    """One actor whom a user follows. Links are numbered from 1, so that 0 can end a list."""

    actor: int  # The actor's row, which is negated if the follow is not from the snapshot.
    previous: int


class _Sizes(NamedTuple):
    """How much of a `FollowerScratch` is filled."""

    users: int
    links: int


@step
def link_at(links: I64, number: int) -> Link:
    packed = links[np.uint64(number)]
    return Link(packed >> 32, packed & (2**32 - 1))


@kernel
def follower_runs(pieces: Bytes, partitions: int, actors: Actors) -> FollowerRuns:
    """Find the actors' live followers once, for all partitions."""
    hashes = actors.hashes
    runs, count = np.empty((len(hashes) * piece_count(pieces), 4), np.int64), 0
    for piece in range(piece_count(pieces)):
        for actor in range(len(hashes)):
            start, end = find(piece_at(pieces, piece).edges.table, hashes[actor])
            runs[count, _START], runs[count, _END] = start, end
            runs[count, _ACTOR], runs[count, _PIECE] = actor, piece
            count += start < end
    return FollowerRuns(pieces, partitions, runs[:count], np.empty((len(hashes), 2), np.int64))


@step
def prefetch_actors(context: ContextLayout, actors: Actors, first: int, end: int) -> None:
    """Start looking up the first few of the actors `first:end` in this partition."""
    for actor in range(first, min(first + _ACTORS_AHEAD, end)):
        prefetch_probe(context.influencers, actors.hashes[actor])


@step
def _locate_runs(
    context: ContextLayout, actors: Actors, first: int, end: int, runs: FollowerRuns
) -> int:
    """Find the runs of the actors `first:end` in one partition. Returns their number of edges."""
    edges = 0
    prefetch_actors(context, actors, first, end)
    for actor in range(first, end):
        if actor + _ACTORS_AHEAD < end:
            prefetch_probe(context.influencers, actors.hashes[actor + _ACTORS_AHEAD])
        followers = find(context.influencers, actors.hashes[actor])
        prefetch_followers(context, followers.start)
        runs.built[actor, _START], runs.built[actor, _END] = followers
        edges += followers.end - followers.start
    for run in range(len(runs.live)):
        if first <= runs.live[run, _ACTOR] < end:
            edges += runs.live[run, _END] - runs.live[run, _START]
    return edges


@step
def _add_link(
    scratch: FollowerScratch, sizes: _Sizes, slot: int, actor: int, is_fresh: bool
) -> _Sizes:
    """Link a follower to an actor. Only a fresh actor adds users to the list, by branchless append.

    When the links run out their numbers wrap around, and only the counts remain of use.
    """
    state = np.int64(scratch.states[np.uint64(slot)])
    if not (is_fresh or state):
        return sizes
    link = (sizes.links + 1) & (len(scratch.links) - 1)
    scratch.links[np.uint64(link)] = actor << 32 | state >> _COUNT_BITS
    scratch.states[np.uint64(slot)] = link << _COUNT_BITS | min(
        (state & _MAX_COUNT) + 1, _MAX_COUNT
    )
    scratch.listed[np.uint64(sizes.users)] = slot
    return _Sizes(sizes.users + (state == 0), sizes.links + 1)


@step
def _may_match(pattern: Pattern, actors: Actors, links: I64, link: int) -> bool:
    """Whether a user's linked list may have enough actors in one window."""
    overlap = Overlap(ZERO, ZERO, ZERO)
    while link:
        actor, link = link_at(links, link)
        overlap = with_mask(overlap, actors.window_masks[np.uint64(abs(actor))])
    return may_share_window(overlap, pattern.min_influencers)


@step
def _keep_possible_matches(
    pattern: Pattern,
    context: ContextLayout,
    actors: Actors,
    scratch: FollowerScratch,
    sizes: _Sizes,
    has_all_actors: bool,
) -> int:
    """Replace the listed slots with the hashes of the users who may match. Returns how many.

    `has_all_actors` says that the followers of all `actors.rows` were read. Unfollows are ignored
    here, so a count may be too high but never too low.
    """
    states, links, listed, last_links = scratch
    filters, has_links = has_all_actors and can_prefilter(pattern), sizes.links < len(links)
    least, counted = min(pattern.min_influencers, _MAX_COUNT) if filters else 1, np.uint64(0)
    for i in range(sizes.users):
        slot = np.uint64(listed[i])
        state, states[slot] = np.int64(states[slot]), 0
        listed[counted], last_links[counted] = slot, state >> _COUNT_BITS
        counted += np.uint64(state & _MAX_COUNT >= least)
    kept, is_linked = 0, has_links and (filters or (has_all_actors and actors.is_complete))
    for i in range(np.int64(counted)):
        link = int(np.int64(last_links[i]))
        listed[kept], last_links[kept] = listed[i], link if is_linked else NOT_LINKED
        kept += not (filters and has_links) or _may_match(pattern, actors, links, link)
    for i in range(kept):  # In a loop of their own, these cache misses overlap.
        listed[i] = hash_at(context.users, listed[i])
    return kept


@kernel
def list_followers(
    pattern: Pattern,
    context: ContextLayout,
    home: int,
    actors: Actors,
    runs: FollowerRuns,
    scratch: FollowerScratch,
) -> tuple[int, int]:
    """List the fresh actors' followers who are in partition `home`, in `scratch.listed`.

    Returns how many there are, and the cost of listing them. First come the followers that the
    snapshot has, and then the newcomers, who have only live follows.

    Followers in the snapshot who follow too few near actors are left out, if reading the followers
    of the near actors costs less than evaluating them all.
    """
    listed, sizes, cost, has_all_actors = scratch.listed, _Sizes(ZERO, ZERO), 0, True
    newcomers, fresh, count = len(listed), actors.fresh_count, len(actors.rows)
    for is_fresh in (True, False):  # The fresh actors, and then the other near actors.
        first, end = (ZERO, fresh) if is_fresh else (fresh, count)
        budget = INT64_MAX if is_fresh else sizes.users * EVALUATION_COST
        reading = (end - first) * LOOK_UP_COST
        if reading <= budget:
            reading += _locate_runs(context, actors, first, end, runs)
        if reading > budget:
            has_all_actors = False
            break
        cost += reading
        for actor in range(first, end):
            row = actors.rows[actor]
            prefetch_followers(context, runs.built[min(actor + _ACTORS_AHEAD, end - 1), _START])
            for edge in range(runs.built[actor, _START], runs.built[actor, _END]):
                sizes = _add_link(scratch, sizes, follower_at(context, edge), row, is_fresh)
        for run in range(len(runs.live)):
            actor, edges = (
                runs.live[run, _ACTOR],
                piece_at(runs.pieces, runs.live[run, _PIECE]).edges,
            )
            if not first <= actor < end:
                continue
            for edge in range(runs.live[run, _START], runs.live[run, _END]):
                # In the transposed live follows, an edge's time encodes the follower's partition.
                if time_at(edges, edge) % runs.partitions != home:
                    continue
                user = target_at(edges, edge)
                if contains(context.users, user):
                    slot = slot_for(context.users, user)
                    sizes = _add_link(scratch, sizes, slot, -actors.rows[actor], is_fresh)
                elif is_fresh:
                    newcomers -= 1
                    listed[newcomers] = user
    kept = _keep_possible_matches(pattern, context, actors, scratch, sizes, has_all_actors)
    if newcomers == len(listed):
        return kept, cost
    firsts, _ = number_distinct(listed[newcomers:])
    for i in range(len(firsts)):
        listed[kept + i], scratch.last_links[kept + i] = listed[newcomers + firsts[i]], NOT_LINKED
    return kept + len(firsts), cost

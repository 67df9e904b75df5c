"""Sorting an item's actors by the part that they can have in a new match.

An actor is a user who has an event on the item, and is identified by their first row in its
history. An actor is *fresh* if they have a new event that may make their followers match, and
*near* if their trigger events could be part of a match with a new event.

A *window mask* tells cheaply whether several events can lie in one window. Time is cut into
buckets of an eighth of the window, which map to the mask's 64 bits in rotation. An event sets the
bits of the buckets in which a window that contains it can end. So events that share a window share
a bit, though events that share a bit may be far apart.
"""

from typing import NamedTuple

import numpy as np

from recservice.kernels.compiler import I64, ZERO, Flags, kernel, step
from recservice.standing.item_history import LONG_AGO, NEVER, ItemHistory
from recservice.standing.pattern import SEEN, TRIGGER, Pattern

_BUCKETS_PER_WINDOW = 8
_DIRECT, _FRESH, _NEAR = range(3)


class Actors(NamedTuple):
    """The actors of one item. `is_direct` and `window_masks` are indexed by an actor's row."""

    direct: I64
    """The actors who may now match themselves, because of their own events."""
    is_direct: Flags
    rows: I64
    """The actors whose followers are read. It is empty if no follower can match.

    The fresh actors come first. If `can_prefilter`, the other near actors follow.
    """
    hashes: I64  # The hash of each actor in `rows`.
    fresh_count: int
    window_masks: I64  # The union of the masks of an actor's near trigger events.
    is_complete: bool
    """Whether `rows` has every actor whose events can play a role for their followers."""


class Overlap(NamedTuple):
    """The bits that are set in at least one, two and three of some window masks."""

    once: int
    twice: int
    thrice: int


@step
def with_mask(overlap: Overlap, mask: int) -> Overlap:
    once, twice, thrice = overlap
    return Overlap(once | mask, twice | once & mask, thrice | twice & mask)


@step
def may_share_window(overlap: Overlap, actors: int) -> bool:
    """Whether so many of the actors may have events in one window. It tests for three at most."""
    return (overlap.once if actors == 1 else overlap.twice if actors == 2 else overlap.thrice) != 0


@step
def _window_mask(time_ms: int, window_ms: int) -> int:
    bucket_ms = window_ms // _BUCKETS_PER_WINDOW + 1
    first, last = time_ms // bucket_ms, (time_ms + window_ms) // bucket_ms
    bits, shift = (2 << (last - first)) - 1, first & 63
    return bits << shift | bits >> 1 >> (63 - shift)  # Rotate left. A shift by 64 is undefined.


@step
def can_prefilter(pattern: Pattern) -> bool:
    """Whether a user must follow several near actors to match, so that counting them can help."""
    return pattern.min_influencers > 1 and pattern.by_influencer & TRIGGER != 0


@kernel
def actors_of(pattern: Pattern, history: ItemHistory) -> Actors:
    """Find the direct, the fresh and the near actors. An actor may be of several kinds."""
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
    listed, masks = np.zeros((3, len(rows)), np.bool_), np.zeros(len(rows), np.int64)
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
                lists[kind, sizes[kind]], listed[kind, row.head] = row.head, True
                sizes[kind] += 1
        if belongs[_NEAR]:
            masks[row.head] |= _window_mask(row.time_ms, pattern.window_ms)

    overlap, count = Overlap(ZERO, ZERO, ZERO), sizes[_FRESH]
    for i in range(sizes[_NEAR]):
        actor = lists[_NEAR, i]
        overlap = with_mask(overlap, masks[actor])
        if can_prefilter(pattern) and not listed[_FRESH, actor]:
            lists[_FRESH, count], listed[_FRESH, actor], count = actor, True, count + 1
    least = pattern.min_influencers
    # If even all the near actors together make no match, then no follower needs to be listed.
    if not sizes[_FRESH] or sizes[_NEAR] < least or not may_share_window(overlap, least):
        count = sizes[_FRESH] = 0
    hashes, is_complete = np.empty(count, np.int64), True
    for i in range(count):
        hashes[i] = rows[lists[_FRESH, i]].actor
    for number in range(1, len(rows)):
        if rows[number].roles & pattern.by_influencer:
            is_complete &= listed[_FRESH, rows[number].head]
    direct, fresh_and_near = lists[_DIRECT][: sizes[_DIRECT]], lists[_FRESH][:count]
    return Actors(
        direct, listed[_DIRECT], fresh_and_near, hashes, sizes[_FRESH], masks, is_complete
    )

"""An item's vector: the sum of its users' interests, each decayed from that user's newest event.

A vector is always computed afresh from the item's live events, and never adjusted. So late,
repeated, retracted and erased events leave no error behind.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from recservice.algorithms.walks.adjacency import (
    END,
    SEGMENT,
    START,
    LocatedRuns,
    locate_entries,
    prefetch_later_runs,
)
from recservice.graphs.realtime.edges import is_marked, time_at
from recservice.graphs.realtime.item_index import (
    ItemIndexedView,
    actor_at,
    edge_at,
    indexed_segment_at,
)
from recservice.graphs.realtime.view import GraphView
from recservice.kernels.compiler import I64, INT64_MIN, kernel
from recservice.kernels.grouping import number_distinct
from recservice.kernels.hash_table import contains
from recservice.kernels.id_set import IdSet
from recservice.kernels.memory import Bytes, prefetch
from recservice.kernels.sparse import Truncation, bounds_of, product, sparse
from recservice.kernels.vectors import VectorIndex, Vectors

ITEM_TRUNCATION = Truncation(32, 0.01)

_ITEMS_AT_ONCE = 4096
_EVENTS_AT_ONCE = 2**17
_AHEAD = 16  # How far ahead to prefetch.


class Activity(NamedTuple):
    """A real-time graph and the erasures, at one moment. Immutable."""

    graph: GraphView
    sides: ItemIndexedView
    """The graph with its index by item, which must have been built without a reservoir."""
    erased_users: IdSet
    erased_items: IdSet

    @property
    def size_bytes(self) -> int:
        """The size of the index by item."""
        return sum(index.size_bytes for index in self.sides.indexes)

    def is_same(self, other: Activity) -> bool:
        """Whether the graph and the erasures are the same. `sides` follows from the graph."""
        return self._replace(sides=other.sides) == other


class ItemVectorParameters(NamedTuple):
    """What an item's vector depends on, besides its events."""

    interests: VectorIndex  # Each user's vector, from the model.
    communities: int  # How many communities the model has.
    half_life_ms: float


def vectors_of(parameters: ItemVectorParameters, activity: Activity, items: I64) -> Vectors:
    """The vectors of the items with these hashes, in the same order.

    A vector's exponent is the time of the item's newest event that counts, in half-lives since
    1970.
    """
    newest_ms = activity.graph.newest_ms or 0  # An event that is dated far ahead counts as new.
    parts = (
        _sum_interests(parameters, some, owners, users, np.minimum(times_ms, newest_ms))
        for some, owners, users, times_ms in _events_of(activity, items)
    )
    return Vectors.concatenate(list(parts))


def _events_of(activity: Activity, items: I64) -> Iterator[tuple[I64, I64, I64, I64]]:
    """Yield the items in parts of bounded size, each with the result of `_live_events` for it."""
    erased = activity.erased_users.layout, activity.erased_items.layout
    for first in range(0, len(items), _ITEMS_AT_ONCE):
        block = items[first : first + _ITEMS_AT_ONCE].copy()
        located = locate_entries(activity.sides.layout, True, block)
        ends = np.flatnonzero(np.diff(np.cumsum(located.entry_counts) // _EVENTS_AT_ONCE)) + 1
        for start, end in pairwise([0, *ends, len(block)]):
            part = slice(start, end)
            some = LocatedRuns(
                located.runs, located.bounds[start : end + 1], located.entry_counts[part]
            )
            yield block[part], *_live_events(activity.sides.layout, *erased, block[part], some)


@kernel
def _live_events(
    graph: Bytes, erased_users: Bytes, erased_items: Bytes, hashes: I64, located: LocatedRuns
) -> tuple[I64, I64, I64]:
    """For each live event on these items: the item's index, the user's hash and the time.

    Retracted events, and those of erased users and items, are skipped by branchless append. The
    times are read in a second pass, so that they can be prefetched.
    """
    capacity = count = 0
    for entries in located.entry_counts:
        capacity += entries
    owners, users = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    locations = np.empty(capacity, np.int64)
    for owner in range(len(hashes)):
        if contains(erased_items, hashes[owner]):
            continue
        for run in range(located.bounds[owner], located.bounds[owner + 1]):
            prefetch_later_runs(graph, True, located.runs, run)
            number = located.runs[run, SEGMENT]
            segment, _, items, _ = indexed_segment_at(graph, number)
            for entry in range(located.runs[run, START], located.runs[run, END]):
                user, edge = actor_at(items, entry), edge_at(items, entry)
                owners[count], users[count], locations[count] = owner, user, number << 32 | edge
                count += not (is_marked(segment.cancelled, edge) or contains(erased_users, user))
    for i in range(count):  # Overwrite each location with its event's time.
        later = locations[min(i + _AHEAD, count - 1)]
        events = indexed_segment_at(graph, later >> 32).segment.events
        prefetch(events.rows, (later & 2**32 - 1) * events.shape.row_bytes + 8)
        events = indexed_segment_at(graph, locations[i] >> 32).segment.events
        locations[i] = time_at(events, locations[i] & 2**32 - 1)
    return owners[:count], users[:count], locations[:count]


def _sum_interests(
    parameters: ItemVectorParameters, items: I64, owners: I64, users: I64, times_ms: I64
) -> Vectors:
    """Sum the users' interests for each item. Event `i` is on the item `items[owners[i]]`.

    Each user counts once for an item, by their newest event on it. Users without interests are
    skipped.
    """
    rows = parameters.interests.rows_of(users)
    owners, rows, times_ms = owners[rows >= 0], rows[rows >= 0], times_ms[rows >= 0]
    firsts, pairs = number_distinct(owners << 32 | rows)
    by_pair, by_item = np.full(len(firsts), INT64_MIN), np.full(len(items), INT64_MIN)
    np.maximum.at(by_pair, pairs, times_ms)
    np.maximum.at(by_item, owners, times_ms)
    owners, sizes = owners[firsts], np.bincount(owners[firsts], minlength=len(items))
    decays = np.exp2((by_pair - by_item[owners]) / parameters.half_life_ms)
    engaged = sparse(bounds_of(sizes), rows[firsts], decays)
    sums = product(
        engaged, parameters.interests.vectors.matrix, parameters.communities, ITEM_TRUNCATION
    )
    return Vectors(items, sums, by_item / parameters.half_life_ms)

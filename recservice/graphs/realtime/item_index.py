"""A segment's events indexed by item, which answers: who acted on this item?

The index is immutable. It is built on demand from the segment's index by user, and is never saved.
A hash table maps an item to its range of *entries*, which are stored in two parallel arrays:

    actors  int64   the hash of the user who acted
    edges   uint32  the edge in the index by user, which gives the time, action and cancelled bit

An entry costs 12 bytes, and a distinct item 16. One of those 16 is in a Bloom filter, which saves
most look-ups of an item in the segments that do not have it.

With a `reservoir` of k, the index uses bottom-k sampling. Each user of an item gets a *ticket*,
which is a hash of the user and the item, and the item keeps the k users with the lowest tickets. So
the sample is uniform, and does not depend on repeats or on the order of arrival. One extra entry
names the first user who was left out, whose ticket tells how sparse the sample is.

Items and users are passed as hashes throughout.
"""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from recservice.graphs.realtime.edges import Edges, EdgesLayout, target_at
from recservice.graphs.realtime.segment import Segment, SegmentLayout
from recservice.graphs.realtime.view import EXAMPLE_LAYOUT, GraphView
from recservice.kernels.bloom import bloom_filter_of
from recservice.kernels.compiler import I64, INT64_MAX, ZERO, kernel, step
from recservice.kernels.hash_table import (
    Range,
    build_table,
    hash_at,
    hash_of,
    hash_to_index,
    range_at,
    slot_count,
)
from recservice.kernels.memory import (
    NO_BYTES,
    Bytes,
    allocate,
    bytes_of,
    flatten,
    load_i64,
    load_u32,
    struct_readers,
)

LEFT_OUT = 2**32 - 1  # In place of an edge, in the entry of the first user left out of a sample.
_MIN_SHELL_GAP = 8


class ItemsLayout(NamedTuple):
    table: Bytes  # A hash table from an item to its range of entries.
    bloom_filter: Bytes  # A Bloom filter of the items, to be read with `bloom_may_contain`.
    actors: Bytes
    edges: Bytes
    is_sampled: int  # 1 if sampling has left out any user of any item, and otherwise 0.


class IndexedSegment(NamedTuple):
    """A segment with its indexes by user and by item, and its retractions."""

    segment: SegmentLayout
    retractions: EdgesLayout
    items: ItemsLayout
    graph: int
    """The index of the segment's graph among the graphs of a `ItemIndexedView`."""


class _Entries(NamedTuple):
    """Entries in CSR form: the item with `hashes[i]` has the entries `bounds[i]:bounds[i + 1]`."""

    hashes: I64
    bounds: I64
    actors: I64
    edges: np.ndarray[tuple[int], np.dtype[np.uint32]]


def _allocate_entries(count: int) -> tuple[I64, np.ndarray[tuple[int], np.dtype[np.uint32]]]:
    return allocate(8 * count).view(np.int64), allocate(4 * count).view(np.uint32)


class ItemIndex:
    """Owns the arrays of one segment's index by item. Kernels read them through `layout`."""

    def __init__(self, events: Edges, reservoir: int | None) -> None:
        entries = _group_by_item(events.layout, *_allocate_entries(events.count))
        if reservoir is not None:
            entries = _sampled(entries, reservoir)
        hashes, bounds, actors, edges = entries
        self._arrays: list[Any] = [
            build_table(hashes, bounds)[0],
            bloom_filter_of(hashes),
            actors,
            edges,
        ]
        self.size_bytes = sum(array.nbytes for array in self._arrays)
        table, bloom_filter, *lists = [bytes_of(array) for array in self._arrays]
        is_sampled = reservoir is not None and LEFT_OUT in edges
        self.layout = ItemsLayout(table, bloom_filter, lists[0], lists[1], int(is_sampled))
        self.flat_layout = np.array(flatten(self.layout), np.int64).tobytes()


class ItemIndexedView(NamedTuple):
    """The segments of several graphs at one moment, each indexed by user and by item. Immutable.

    Kernels read `layout` with `indexed_segment_count` and `indexed_segment_at`.
    """

    layout: Bytes
    indexes: list[ItemIndex]
    held: object  # Keeps alive the memory that `layout` points to.


class ItemIndexCache:
    """Builds each segment's `ItemIndex` on demand, and keeps it while the segment lives.

    Any thread may call it.
    """

    def __init__(self, reservoir: int | None = None) -> None:
        """`reservoir` is the most users that an item keeps in each segment. By default, all."""
        self._reservoir, self._lock = reservoir, threading.Lock()
        self._indexes: WeakKeyDictionary[Edges, ItemIndex] = WeakKeyDictionary()

    def index(self, graph: GraphView) -> list[ItemIndex]:
        """The index of each of the graph's segments. It blocks while missing ones are built."""
        return [self._indexes.get(each.events) or self._index(each) for each in graph.segments]

    def view(self, graphs: Sequence[GraphView]) -> ItemIndexedView:
        indexes = []
        structs: list[bytes] = []
        for number, graph in enumerate(graphs):
            for segment, index in zip(graph.segments, self.index(graph), strict=True):
                indexes.append(index)
                # These are the fields of an `IndexedSegment`. Their owners keep them packed, since
                # every walk asks for a view, and `flatten` is slow.
                structs += segment.flat_layout, segment.flat_retractions_layout, index.flat_layout
                structs.append(np.int64(number).tobytes())
        layouts = np.frombuffer(b"".join(structs), np.uint8)
        return ItemIndexedView(bytes_of(layouts), indexes, (layouts, graphs))

    def _index(self, segment: Segment) -> ItemIndex:
        with self._lock:
            shared = segment.item_indexes
            index = shared.get(self._reservoir) or ItemIndex(segment.events, self._reservoir)
            self._indexes[segment.events] = shared[self._reservoir] = index
            return index


_NO_ITEMS = ItemsLayout(NO_BYTES, NO_BYTES, NO_BYTES, NO_BYTES, 0)
_EXAMPLE = IndexedSegment(EXAMPLE_LAYOUT, EXAMPLE_LAYOUT.events, _NO_ITEMS, 0)

indexed_segment_count, indexed_segment_at = struct_readers(_EXAMPLE)


@step
def actor_at(items: ItemsLayout, entry: int) -> int:
    """The hash of the entry's user."""
    return load_i64(items.actors, 8 * entry)


@step
def edge_at(items: ItemsLayout, entry: int) -> int:
    """The entry's edge in the segment's index by user, or `LEFT_OUT`."""
    return load_u32(items.edges, 4 * entry)


@step
def reservoir_ticket(item: int, actor: int) -> int:
    """The user's sort key in the item's bottom-k sample: a pseudo-random, non-negative number."""
    return hash_of(hash_of(item) ^ actor) & INT64_MAX


@step
def lowest_left_out_ticket(items: ItemsLayout, item: int, entries: Range) -> int:
    """The lowest ticket that the item's sample left out, or INT64_MAX if it left out no user.

    The item's entries include every user with a lower ticket. `entries` must not be empty.
    """
    last = entries.end - 1
    return (
        reservoir_ticket(item, actor_at(items, last))
        if edge_at(items, last) == LEFT_OUT
        else INT64_MAX
    )


@step
def _sort_with_gap(items: I64, actors: I64, edges: Any, gap: int) -> None:
    """One pass of Shell sort over three parallel arrays, by item. A gap of 1 is insertion sort."""
    for i in range(gap, len(items)):
        item, actor, edge, at = items[i], actors[i], edges[i], i
        while at >= gap and items[at - gap] > item:
            items[at], actors[at], edges[at] = items[at - gap], actors[at - gap], edges[at - gap]
            at -= gap
        items[at], actors[at], edges[at] = item, actor, edge


@kernel
def _group_by_item(events: EdgesLayout, actors: I64, edges: Any) -> _Entries:
    """Transpose the index by user: fill `actors` and `edges` in order of the items' hashes.

    This is a bucket sort. Hashes are uniform, so a counting sort on their top bits leaves tiny
    buckets, and one pass of insertion sort finishes the job.
    """
    count = len(actors)
    items, starts = np.empty(count + 1, np.int64), np.zeros(count // 2 + 2, np.uint32)
    for edge in range(count):
        starts[hash_to_index(hash_of(target_at(events, edge)), len(starts) - 1) + 1] += 1
    for bucket in range(len(starts) - 1):
        starts[bucket + 1] += starts[bucket]
    for slot in range(slot_count(events.table)):
        run = range_at(events.table, slot)
        for edge in range(run.start, run.end):
            item = hash_of(target_at(events, edge))
            bucket = hash_to_index(item, len(starts) - 1)
            at = starts[bucket]
            starts[bucket] += 1
            items[at], actors[at], edges[at] = item, hash_at(events.table, slot), edge
    start = 0
    for end in starts[:-1]:
        # Shell sort a large bucket first. If two busy items share it, insertion sort alone would
        # take quadratic time.
        gap = (end - start) // 3
        while gap > _MIN_SHELL_GAP:
            _sort_with_gap(items[start:end], actors[start:end], edges[start:end], gap)
            gap = gap // 3 | 1
        start = end
    _sort_with_gap(items[:count], actors, edges, 1 + ZERO)
    # Compact `items` in place to its distinct values, with a branchless append.
    bounds, size, last = np.empty(count + 1, np.int64), 0, 0
    for i in range(count):
        item = items[i]
        items[size], bounds[size] = item, i
        size, last = size + (i == 0 or item != last), item
    bounds[size] = count
    return _Entries(items[:size], bounds[: size + 1], actors, edges)


@kernel
def _tickets_of(items: I64, actors: I64) -> I64:
    tickets = np.empty(len(items), np.int64)
    for i in range(len(items)):
        tickets[i] = reservoir_ticket(items[i], actors[i])
    return tickets


def _sampled(entries: _Entries, reservoir: int) -> _Entries:
    """Apply bottom-k sampling to each item that has more than `reservoir` entries.

    Such an item's entries are sorted by ticket, in place. The result keeps all the entries of the
    first `reservoir` users, and one `LEFT_OUT` entry for the next user, if there is one.
    """
    sizes, (items, _, actors, edges) = np.diff(entries.bounds), entries
    owners = np.repeat(np.arange(len(items)), sizes)
    rows = np.flatnonzero(sizes[owners] > reservoir)
    busy = owners[rows]
    tickets = _tickets_of(items[busy], actors[rows])
    order = np.argsort(tickets)
    order = rows[order[np.argsort(busy[order], kind="stable")]]
    actors[rows], edges[rows] = actors[order], edges[order]

    is_new_user = (rows == entries.bounds[busy]) | (actors[rows] != actors[rows - 1])
    users = np.cumsum(is_new_user)
    ranks = users - users[np.searchsorted(busy, busy)]
    edges[rows[ranks >= reservoir]] = LEFT_OUT
    is_kept = np.ones(len(actors), np.bool_)
    is_kept[rows] = ranks < reservoir + is_new_user
    bounds = np.append(0, np.cumsum(is_kept))[entries.bounds]
    kept = _Entries(items, bounds, *_allocate_entries(int(bounds[-1])))
    kept.actors[:], kept.edges[:] = actors[is_kept], edges[is_kept]
    return kept

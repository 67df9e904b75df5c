"""Finding the entries of many users, or of many items, in every segment of a real-time graph.

An entry is one event in a segment's index, and a run is the range of one vertex's entries in one
segment. Throughout, `from_items` says that the vertices are items, whose neighbours are users.

Cache misses are most of the cost, so slots and ids are prefetched, and each is prefetched twice. A
prefetch that misses the TLB stalls until its page is found, and only in a tight loop do many such
stalls overlap. But the processor drops prefetches that come that fast. So a tight loop first brings
the pages into the TLB, and the loop that does the work prefetches again, a little ahead of itself.
"""

from typing import Any, NamedTuple

import numpy as np

from recservice.graphs.realtime.item_index import indexed_segment_at, indexed_segment_count
from recservice.kernels.bloom import bloom_may_contain
from recservice.kernels.compiler import I64, ZERO, kernel, step
from recservice.kernels.hash_table import find, prefetch_probe
from recservice.kernels.memory import Bytes, prefetch

SEGMENT, START, END = range(3)  # The columns of a run.

_AHEAD = 16  # How many look-ups, or runs, ahead to prefetch.
_RUNS_AT_ONCE = 256  # How many runs have their pages brought into the TLB together.


class Adjacency(NamedTuple):
    """One segment's index from users to their items, or from items to their users."""

    table: Bytes  # From a vertex's hash to its range of entries.
    ids: Bytes  # The neighbour in each entry: an item's key, or a user's hash.
    stride: int  # The bytes from one entry's id to the next.


class LocatedRuns(NamedTuple):
    """Where the entries of some vertices are."""

    runs: I64  # A row for each run, in order of vertex and then of segment. None is empty.
    bounds: I64  # Vertex `v` has the rows `runs[bounds[v]:bounds[v + 1]]`.
    entry_counts: I64  # For each vertex, the total length of its runs.


@step
def adjacency_at(graph: Bytes, number: int, from_items: bool) -> Adjacency:
    """The index of the segment with this number. `graph` is the layout of a `ItemIndexedView`."""
    segment, _, items, _ = indexed_segment_at(graph, number)
    if from_items:
        return Adjacency(items.table, items.actors, 8 + ZERO)
    return Adjacency(segment.events.table, segment.events.rows, segment.events.shape.row_bytes)


@step
def _find_in_segment(
    graph: Bytes, number: int, from_items: bool, vertices: I64, likely: I64, ranges: Any
) -> None:
    """Write each vertex's range of entries in one segment to `ranges`, which must be zero.

    Items are first tested against the segment's Bloom filter, which saves most look-ups of absent
    items. `likely` is working memory for the vertices that pass.
    """
    table = adjacency_at(graph, number, from_items).table
    bloom_filter, size = indexed_segment_at(graph, number).items.bloom_filter, 0
    for v in range(len(vertices)):
        likely[np.uint64(size)] = v
        size += not from_items or bloom_may_contain(bloom_filter, vertices[v])
    for i in range(size):
        prefetch_probe(table, vertices[np.uint64(likely[i])])
    for i in range(size):
        at, later = np.uint64(likely[i]), np.uint64(likely[np.uint64(min(i + _AHEAD, size - 1))])
        prefetch_probe(table, vertices[later])
        ranges[at, 0], ranges[at, 1] = find(table, vertices[at])


@kernel
def locate_entries(graph: Bytes, from_items: bool, vertices: I64) -> LocatedRuns:
    """Look up the vertices, which are hashes, in every segment."""
    segments, count = indexed_segment_count(graph), len(vertices)
    ranges, likely = np.zeros((segments, count, 2), np.uint32), np.empty(count, np.int64)
    for number in range(segments):
        _find_in_segment(graph, number, from_items, vertices, likely, ranges[number])
    runs, size = np.empty((segments * count, 3), np.int64), 0
    bounds, entry_counts = np.zeros(count + 1, np.int64), np.empty(count, np.int64)
    for v in range(count):
        entries = 0
        for number in range(segments):
            # Branchless append: always write the row, but count it only if it is not empty.
            start, end, at = ranges[number, v, 0], ranges[number, v, 1], np.uint64(size)
            runs[at, SEGMENT], runs[at, START], runs[at, END] = number, start, end
            size, entries = size + (start < end), entries + end - start
        bounds[v + 1], entry_counts[v] = size, entries
    return LocatedRuns(runs[:size], bounds, entry_counts)


@step
def _ids_of_run(graph: Bytes, from_items: bool, runs: I64, run: int) -> tuple[Bytes, int, int]:
    """The memory that has a run's ids, and the offsets of their first byte and their last."""
    at = np.uint64(run)  # Unsigned, to spare Numba's test for a negative index.
    _, ids, stride = adjacency_at(graph, runs[at, SEGMENT], from_items)
    return ids, runs[at, START] * stride, (runs[at, END] - 1) * stride + 7


@step
def prefetch_later_runs(graph: Bytes, from_items: bool, runs: I64, run: int) -> None:
    """Start loading the ids of the runs after `run`. Call it for each run in turn.

    Of a long run, it loads only the first three cache lines and the last.
    """
    if run % _RUNS_AT_ONCE == 0:
        for later in range(run, min(run + _RUNS_AT_ONCE, len(runs))):
            ids, first, _ = _ids_of_run(graph, from_items, runs, later)
            prefetch(ids, first)
    ids, first, last = _ids_of_run(graph, from_items, runs, min(run + _AHEAD, len(runs) - 1))
    prefetch(ids, first)
    prefetch(ids, min(first + 64, last))
    prefetch(ids, min(first + 128, last))
    prefetch(ids, last)

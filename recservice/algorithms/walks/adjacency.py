"""Finding the entries of many users, or of many items, in every segment of a real-time graph.

An entry is one event in a segment's index, and a run is the range of one vertex's entries in one
segment. Throughout, `from_items` says that the vertices are items, whose neighbours are users.

Cache misses are most of the cost. So the look-ups go through one segment at a time, and use
software prefetching to load the slots of later vertices while earlier ones are being looked up.
"""

from typing import NamedTuple

import numpy as np

from recservice.graphs.realtime.item_index import indexed_segment_at, indexed_segment_count
from recservice.kernels.bloom import bloom_may_contain
from recservice.kernels.compiler import I64, ZERO, kernel, step
from recservice.kernels.hash_table import find, prefetch_probe
from recservice.kernels.memory import Bytes, prefetch

SEGMENT, START, END = range(3)  # The columns of a run.

_AHEAD = 16  # How many look-ups ahead to prefetch.
_PREFETCHED_BYTES = 1024


class Adjacency(NamedTuple):
    """One segment's index from users to their items, or from items to their users."""

    table: Bytes  # From a vertex's hash to its range of entries.
    ids: Bytes  # The neighbour in each entry: an item's key, or a user's hash.
    stride: int  # The bytes from one entry's id to the next.


class LocatedRuns(NamedTuple):
    """Where the entries of some vertices are. Each array is indexed by vertex."""

    runs: I64  # Vertex `v` has the rows `runs[v, :run_counts[v]]`, of SEGMENT, START and END.
    run_counts: I64
    entry_counts: I64  # The total length of the vertex's runs.


@step
def adjacency_at(graph: Bytes, number: int, from_items: bool) -> Adjacency:
    """The index of the segment with this number. `graph` is the layout of a `ItemIndexedView`."""
    segment, _, items, _ = indexed_segment_at(graph, number)
    if from_items:
        return Adjacency(items.table, items.actors, 8 + ZERO)
    return Adjacency(segment.events.table, segment.events.rows, segment.events.shape.row_bytes)


@kernel
def locate_entries(graph: Bytes, from_items: bool, vertices: I64) -> LocatedRuns:
    """Look up the vertices, which are hashes, in every segment.

    Items are first tested against the segment's Bloom filter, which saves most look-ups of absent
    items. Both lists are filled by branchless append: write the row, then count it only if it is
    wanted.
    """
    runs = np.empty((len(vertices), indexed_segment_count(graph) + 1, 3), np.int64)
    run_counts, entry_counts = np.zeros(len(vertices), np.int64), np.zeros(len(vertices), np.int64)
    likely = np.empty(len(vertices), np.int64)
    for number in range(indexed_segment_count(graph)):
        table = adjacency_at(graph, number, from_items).table
        bloom_filter = indexed_segment_at(graph, number).items.bloom_filter
        size = 0
        for v in range(len(vertices)):
            likely[size] = v
            size += not from_items or bloom_may_contain(bloom_filter, vertices[v])
        for i in range(min(_AHEAD, size)):
            prefetch_probe(table, vertices[likely[i]])
        for i in range(size):
            prefetch_probe(table, vertices[likely[min(i + _AHEAD, size - 1)]])
            v, (start, end) = likely[i], find(table, vertices[likely[i]])
            at = run_counts[v]
            runs[v, at, SEGMENT], runs[v, at, START], runs[v, at, END] = number, start, end
            run_counts[v] += start < end
            entry_counts[v] += end - start
    return LocatedRuns(runs, run_counts, entry_counts)


@step
def prefetch_runs(graph: Bytes, from_items: bool, located: LocatedRuns, v: int) -> None:
    """Start loading the ids in the runs of vertex `v`: the start of each run, and its last byte."""
    runs = located.runs[v, : located.run_counts[v]]
    for run in range(len(runs)):
        _, ids, stride = adjacency_at(graph, runs[run, SEGMENT], from_items)
        first, last = runs[run, START] * stride, runs[run, END] * stride - 1
        prefetch(ids, first)
        prefetch(ids, min(first + 64, last))
        prefetch(ids, last)
        for at in range(first + 128, min(last, first + _PREFETCHED_BYTES), 64):
            prefetch(ids, at)

"""Merging several `Edges` indexes into one.

Every index is sorted by the hash of the source. So the merge works on one chunk of the range of
hashes at a time: it unpacks that chunk of each index, sorts the rows, and packs them into the
result. A chunk fits in the processor's caches, and no unpacked copy of the whole is needed.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from recservice.graphs.realtime.edges import NO_LAYOUT, Edges, EdgesLayout, no_edges, pack, unpack
from recservice.graphs.realtime.sorting import sort_rows
from recservice.kernels.compiler import I64, U8, ZERO, kernel
from recservice.kernels.hash_table import slots_in, start_at
from recservice.kernels.memory import NO_BYTES, Bytes, StructArray, bytes_of, struct_readers

_CHUNK_EDGES = 4096


class _Part(NamedTuple):
    edges: EdgesLayout
    skipped: Bytes  # A bitmap of the edges to leave out.


_part_count, _part_at = struct_readers(_Part(NO_LAYOUT, NO_BYTES))


def merge_edges(parts: Sequence[tuple[Edges, U8]], newest_ms: int) -> Edges:
    """Merge indexes, each paired with a bitmap of edges to leave out.

    No edge may be later than `newest_ms`.
    """
    count = sum(edges.count - int(np.bitwise_count(marks).sum()) for edges, marks in parts)
    if not count:
        return no_edges()
    parts = [(edges, marks) for edges, marks in parts if edges.count]
    oldest_ms = min(edges.layout.shape.oldest_ms for edges, _ in parts)
    actions = np.concatenate([edges.actions for edges, _ in parts])
    layouts = StructArray(_Part(edges.layout, bytes_of(marks)) for edges, marks in parts)
    write_rows = partial(_merge, layouts.layout, (count // _CHUNK_EDGES).bit_length())
    return Edges.build(write_rows, count, actions, oldest_ms, newest_ms)


@kernel
def _merge(parts: Bytes, bits: int, into: EdgesLayout, hashes: I64, bounds: I64) -> int:
    """Merge the parts in `2 ** bits` chunks, and write the result as `pack` does.

    Returns the number of distinct sources.
    """
    done = sources = ZERO
    for chunk in range(1 << bits):
        capacity = count = 0
        for part in range(_part_count(parts)):
            table = _part_at(parts, part).edges.table
            first, end = slots_in(table, chunk, 1 << bits)
            capacity += start_at(table, end) - start_at(table, first)
        unsorted = np.empty((capacity, 4), np.int64)
        for part in range(_part_count(parts)):
            edges, skipped = _part_at(parts, part)
            count += unpack(edges, skipped, chunk, 1 << bits, unsorted[count:])
        rows = np.empty((count, 4), np.int64)
        sort_rows(unsorted[:count], rows, bits)
        sources += pack(rows, done, into, hashes[sources:], bounds[sources:])
        done += count
    return sources

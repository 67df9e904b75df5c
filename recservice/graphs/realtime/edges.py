"""An immutable index of edges by their source. Each edge has a target, an action and a time.

The layout is CSR, with a hash table in place of the array of offsets. The table maps a source to
its *run*: its consecutive rows, sorted by target, action and time. An edge is identified by the
index of its row. Each row is bit-packed, and rounded up to whole bytes:

    64 bits      the target's key
    time_bits    the time in milliseconds since `oldest_ms`
    action_bits  an index into the sorted array of distinct actions (dictionary encoding)

The two widths are as small as this index allows. So an edge costs 12 bytes if the index spans a few
hours, and 14 if it spans decades. Each distinct source costs 15 more.
"""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple, Self

import numpy as np

from recservice.graphs.realtime.sorting import ACTION, SOURCE_HASH, TARGET, TIME, sort_rows
from recservice.kernels.compiler import I64, INT64_MIN, U8, kernel, step
from recservice.kernels.hash_table import Range, build_table, hash_at, slots_in, start_at
from recservice.kernels.memory import (
    NO_BYTES,
    PADDING,
    Bytes,
    allocate,
    bytes_of,
    load_bits,
    load_i64,
    load_u8,
    prefetch,
    store_i64,
)


class RowShape(NamedTuple):
    oldest_ms: int
    time_bits: int
    action_bits: int
    row_bytes: int


class EdgesLayout(NamedTuple):
    table: Bytes  # A hash table from a source to its run of rows.
    rows: Bytes
    actions: Bytes  # The keys of the distinct actions as int64, ascending.
    shape: RowShape


NO_LAYOUT = EdgesLayout(NO_BYTES, NO_BYTES, NO_BYTES, RowShape(0, 0, 0, 0))

_WriteRows = Callable[[EdgesLayout, I64, I64], int]


def new_rows(count: int) -> I64:
    """Zeroed memory for `count` unpacked rows, with the four columns that `sorting.py` names."""
    return allocate(count * 32).view(np.int64).reshape(count, 4)


class Edges:
    """Owns the arrays of one index. Kernels read them through `layout`."""

    def __init__(self, table: U8, rows: U8, actions: U8, shape: RowShape) -> None:
        self._arrays = {"table": table, "rows": rows, "actions": actions}
        self.layout = EdgesLayout(bytes_of(table), bytes_of(rows), bytes_of(actions), shape)
        self.count = (len(rows) - PADDING) // shape.row_bytes

    @property
    def actions(self) -> I64:
        return self._arrays["actions"].view(np.int64)

    @classmethod
    def of(cls, unsorted: I64) -> Self:
        """Sort and index unpacked rows (see `new_rows`)."""
        rows = new_rows(len(unsorted))
        sort_rows(unsorted, rows, 0)
        return cls.build(partial(pack, rows, 0), len(rows), *_actions_and_time_span(rows))

    @classmethod
    def build(
        cls, write_rows: _WriteRows, count: int, actions: I64, oldest_ms: int, newest_ms: int
    ) -> Self:
        """Allocate an index of `count` edges, and let `write_rows` fill it as `pack` does.

        `actions` must include every edge's action, and every edge's time must be from `oldest_ms`
        to `newest_ms`, since these decide the widths of the fields.
        """
        actions = np.unique(actions)
        time_bits = (newest_ms - oldest_ms).bit_length()
        action_bits = max(len(actions) - 1, 0).bit_length()
        shape = RowShape(oldest_ms, time_bits, action_bits, 8 + (time_bits + action_bits + 7) // 8)
        rows = allocate(count * shape.row_bytes + PADDING)
        hashes, bounds = np.empty(count + 1, np.int64), np.empty(count + 1, np.int64)
        layout = EdgesLayout(NO_BYTES, bytes_of(rows), bytes_of(actions), shape)
        sources = write_rows(layout, hashes, bounds)
        table, _ = build_table(hashes[:sources], bounds[: sources + 1])
        return cls(table, rows, actions.view(np.uint8), shape)

    @classmethod
    def from_arrays(cls, name: str, arrays: Mapping[str, U8], shape: Mapping[str, Any]) -> Self:
        table, rows, actions = (arrays[f"{name}.{part}"] for part in ("table", "rows", "actions"))
        return cls(table, rows, actions, RowShape(**shape))

    def to_arrays(self, name: str) -> dict[str, U8]:
        return {f"{name}.{part}": array for part, array in self._arrays.items()}


@cache
def no_edges() -> Edges:
    return Edges.of(new_rows(0))


@step
def target_at(edges: EdgesLayout, edge: int) -> int:
    return load_i64(edges.rows, edge * edges.shape.row_bytes)


@step
def _time_bit(edges: EdgesLayout, edge: int) -> int:
    return (edge * edges.shape.row_bytes + 8) * 8


@step
def time_at(edges: EdgesLayout, edge: int) -> int:
    return edges.shape.oldest_ms + load_bits(
        edges.rows, _time_bit(edges, edge), edges.shape.time_bits
    )


@step
def latest_possible_ms(edges: EdgesLayout) -> int:
    """No edge is later than this."""
    return edges.shape.oldest_ms + (1 << edges.shape.time_bits) - 1


@step
def action_at(edges: EdgesLayout, edge: int) -> int:
    at = _time_bit(edges, edge) + edges.shape.time_bits
    return load_i64(edges.actions, 8 * load_bits(edges.rows, at, edges.shape.action_bits))


@step
def prefetch_run(edges: EdgesLayout, run: Range) -> None:
    """Prefetch a run's first four cache lines. The hardware prefetcher takes over from there."""
    start, end = run.start * edges.shape.row_bytes, run.end * edges.shape.row_bytes
    prefetch(edges.rows, start)
    prefetch(edges.rows, min(start + 64, end - 1))
    prefetch(edges.rows, min(start + 128, end - 1))
    prefetch(edges.rows, min(start + 192, end - 1))


@step
def seek(edges: EdgesLayout, run: Range, target: int, action: int) -> int:
    """Binary search for the run's first edge at or after (target, action), or else `run.end`."""
    low, high = run
    while low < high:
        middle = (low + high) >> 1
        if (target_at(edges, middle), action_at(edges, middle)) < (target, action):
            low = middle + 1
        else:
            high = middle
    return low


@step
def is_marked(marks: Bytes, edge: int) -> bool:
    """Whether the edge's bit is set in the bitmap `marks`, such as a segment's cancelled events.

    An empty bitmap has no bit set.
    """
    return marks.size > 0 and (load_u8(marks, edge >> 3) >> (edge & 7)) & 1 == 1


@kernel
def _actions_and_time_span(rows: I64) -> tuple[I64, int, int]:
    """The rows' actions, their oldest time, and their newest time.

    A direct-mapped cache of 256 actions removes most repeats, but some may remain.
    """
    actions, recent, count = np.empty(len(rows), np.int64), np.full(256, -1, np.int64), 0
    oldest_ms = newest_ms = rows[0, TIME] if len(rows) else 0
    for i in range(len(rows)):
        oldest_ms, newest_ms = min(oldest_ms, rows[i, TIME]), max(newest_ms, rows[i, TIME])
        last = recent[rows[i, ACTION] & 255]
        if last < 0 or actions[last] != rows[i, ACTION]:
            actions[count], recent[rows[i, ACTION] & 255] = rows[i, ACTION], count
            count += 1
    return actions[:count], oldest_ms, newest_ms


@step
def _action_number(actions: Bytes, action: int) -> int:
    """The index of the action in the sorted `actions`, by branchless binary search."""
    number, remaining = 0, actions.size // 8
    while remaining > 1:
        half = remaining >> 1
        number += half * (load_i64(actions, 8 * (number + half)) <= action)
        remaining -= half
    return number


@kernel
def pack(rows: I64, first: int, edges: EdgesLayout, hashes: I64, bounds: I64) -> int:
    """Bit-pack sorted rows into `edges`, from edge `first` on. Returns the number of sources.

    It also writes each source's hash to `hashes`, and the offsets of their runs to `bounds`, which
    is the input of `build_table`.
    """
    shape, sources = edges.shape, 0
    for i in range(len(rows)):
        at = (first + i) * shape.row_bytes
        store_i64(edges.rows, at, rows[i, TARGET])
        number = _action_number(edges.actions, rows[i, ACTION])
        store_i64(edges.rows, at + 8, rows[i, TIME] - shape.oldest_ms | number << shape.time_bits)
        if shape.time_bits + shape.action_bits > 64:
            store_i64(edges.rows, at + 16, number >> 64 - shape.time_bits)
        # Branchless append: always write, but advance only when the source changes.
        hashes[sources], bounds[sources] = rows[i, SOURCE_HASH], first + i
        sources += (i == 0) | (rows[i, SOURCE_HASH] != rows[i - 1, SOURCE_HASH])
    bounds[sources] = first + len(rows)
    return sources


@kernel
def unpack(edges: EdgesLayout, skipped: Bytes, chunk: int, chunk_count: int, rows: I64) -> int:
    """Unpack the edges of one chunk of the table into `rows`. Returns how many it wrote.

    Edges that are marked in the bitmap `skipped` are left out.
    """
    table, slots = edges.table, slots_in(edges.table, chunk, chunk_count)
    first, end = start_at(table, slots.start), start_at(table, slots.end)
    # An inner loop over each run would mispredict at every run's end. Instead, each source's hash
    # is written where its run starts. Hashes ascend, so a running maximum then gives each edge's
    # source.
    hashes, hashed, count = np.full(end - first + 1, INT64_MIN), INT64_MIN, np.uint64(0)
    for slot in range(slots.start, slots.end):
        hashes[np.uint64(start_at(table, slot) - first)] = hash_at(table, slot)
    for i in range(end - first):
        hashed, edge = max(hashed, hashes[i]), first + i
        rows[count, SOURCE_HASH], rows[count, TARGET] = hashed, target_at(edges, edge)
        rows[count, ACTION], rows[count, TIME] = action_at(edges, edge), time_at(edges, edge)
        count += np.uint64(not is_marked(skipped, edge))
    return int(np.int64(count))

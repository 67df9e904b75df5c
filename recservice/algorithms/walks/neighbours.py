"""Drawing a user's items, or an item's users, uniformly from all segments of a real-time graph.

This is bottom-k sampling. Each draw gives every neighbour a random priority, which is a salted hash
of its id, and takes the neighbours with the lowest. So neither repeated events nor the borders
between segments change the outcome, and replicas agree.

The price is that a draw reads all of a vertex's ids, at a few nanoseconds each. Only the few
entries with a low priority, the candidates, are sorted and checked further.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from recservice.algorithms.walks.adjacency import (
    END,
    SEGMENT,
    START,
    adjacency_at,
    locate_entries,
    prefetch_runs,
)
from recservice.graphs.realtime.edges import action_at, is_marked, time_at
from recservice.graphs.realtime.event_filter import NO_MATCH, EventFilter, is_plain, worth_of
from recservice.graphs.realtime.item_index import (
    LEFT_OUT,
    edge_at,
    indexed_segment_at,
    lowest_left_out_ticket,
    reservoir_ticket,
)
from recservice.graphs.realtime.sorting import shell_sort, sort_rows
from recservice.graphs.visibility import Visibility, may_see_item, may_visit
from recservice.kernels.compiler import F64, I64, INT64_MAX, ZERO, kernel, step
from recservice.kernels.hash_table import Range, hash_of, key_of
from recservice.kernels.memory import Bytes, load_i64
from recservice.kernels.names import Id, id_of, sorts_before
from recservice.kernels.random import random_bits

NEIGHBOUR = np.dtype(
    [("hash", np.int64), ("segment", np.int64), ("edge", np.int64), ("worth", np.float64)]
)
"""A drawn neighbour. For a user, only `hash` is set.

For an item, `segment` and `edge` locate the user's newest matching event on the item, and `worth`
is the highest among the user's matching events on it.
"""

# The columns of a candidate. Column 0 is the sort key, and a location is `segment << 32 | entry`.
_PRIORITY, _ID, _LOCATION = 1, 2, 3
_PRIORITY_RANGE, _KEY_RANGE, _ODD, _ENTRY_MASK = 2**62, 1.8e19, 0x2545F4914F6CDD1D, 2**32 - 1
# How many vertices are located at once, and how many vertices ahead their ids are prefetched.
_BLOCK, _AHEAD = 512, 3
# Up to `_FEW_CANDIDATES` are sorted by Shell sort, and more by bucket sort. Below `_FEW_ENTRIES`, a
# draw of one neighbour first tries just the entry with the lowest priority.
_FEW_CANDIDATES, _FEW_ENTRIES = 16, 100
_MAX_INITIAL_CAPACITY = 2**16
_CANDIDATE_WORK = 20  # The cost of a candidate. A unit of work is the time to read one id.


class WalkGraph(NamedTuple):
    """A real-time graph as one query sees it."""

    graph: Bytes  # The layout of a `ItemIndexedView`.
    visibility: Visibility
    event_filter: EventFilter


class Neighbours(NamedTuple):
    """The drawn neighbours of some vertices, in CSR form.

    Vertex `i` has `rows[bounds[i]:bounds[i + 1]]`, which are distinct and in random order.
    """

    bounds: I64
    rows: Any  # An array of `NEIGHBOUR`.
    coverage: F64
    """For each vertex, the share of its neighbours that reservoirs have left to draw from."""
    work: int
    """The cost of the draws. A unit of work is the time to read one id."""


class _Draw(NamedTuple):
    """The inputs of the draw at one vertex."""

    vertex: int  # A hash.
    runs: I64
    entries: int  # The total length of the runs.
    salt: int
    left_out: int
    """A user whose ticket is this or higher may have been dropped by some segment's reservoir."""


@step
def _lowest_dropped_ticket(graph: Bytes, item: int, runs: I64) -> int:
    """The lowest ticket of the item's users that any segment's reservoir dropped, or INT64_MAX.

    Drawing only users below this ticket keeps the draw uniform across segments.
    """
    ticket = INT64_MAX
    for run in range(len(runs)):
        items = indexed_segment_at(graph, runs[run, SEGMENT]).items
        if items.is_sampled:
            entries = Range(runs[run, START], runs[run, END])
            ticket = min(ticket, lowest_left_out_ticket(items, item, entries))
    return ticket


@step
def _priority(id_: int, salt: int, is_hash: bool) -> int:
    """A random number below `_PRIORITY_RANGE`. An id that is a hash needs only a multiplication."""
    return ((id_ ^ salt) * _ODD if is_hash else hash_of(id_ ^ salt)) >> 2 & _PRIORITY_RANGE - 1


@step
def _list_low_priorities(
    walk_graph: WalkGraph, from_items: bool, draw: _Draw, scale: int, rows: I64
) -> int:
    """List in `rows` the entries in the lowest `1 / scale` of priorities, and return how many.

    Entries that fail the query's filter are skipped.
    """
    graph, count, threshold, runs = walk_graph.graph, 0, int(_PRIORITY_RANGE / scale), draw.runs
    is_filtered = not is_plain(walk_graph.event_filter)
    for run in range(len(runs)):
        number = runs[run, SEGMENT]
        _, ids, stride = adjacency_at(graph, runs[run, SEGMENT], from_items)
        for entry in range(runs[run, START], runs[run, END]):
            id_ = load_i64(ids, entry * stride)
            priority = _priority(id_, draw.salt, from_items)
            if priority < threshold and not (
                is_filtered and worth_at(walk_graph, from_items, number, entry) == NO_MATCH
            ):
                # `sort_rows` needs keys that are spread over the whole range of int64.
                rows[count, 0] = int(priority * (_KEY_RANGE / threshold) - _KEY_RANGE / 2)
                rows[count, _PRIORITY], rows[count, _ID] = priority, id_
                rows[count, _LOCATION] = number << 32 | entry
                count += 1
    return count


@step
def _list_lowest_priority(graph: Bytes, from_items: bool, draw: _Draw, rows: I64) -> int:
    """Put the entry with the lowest priority in `rows[0]`, and return 1.

    Returns 0 if that entry's id has other entries too, since all of them would have to be compared.
    """
    lowest, location, repeated, runs = _PRIORITY_RANGE, 0, -1, draw.runs
    for run in range(len(runs)):
        number = runs[run, SEGMENT]
        _, ids, stride = adjacency_at(graph, runs[run, SEGMENT], from_items)
        for entry in range(runs[run, START], runs[run, END]):
            priority = _priority(load_i64(ids, entry * stride), draw.salt, from_items)
            repeated = priority if priority == lowest else repeated
            location = number << 32 | entry if priority < lowest else location
            lowest = min(lowest, priority)
    _, ids, stride = adjacency_at(graph, location >> 32, from_items)
    rows[0, _ID], rows[0, _LOCATION] = load_i64(ids, (location & _ENTRY_MASK) * stride), location
    return int(repeated != lowest)


@step
def _candidate_at(rows: I64, i: int) -> tuple[int, int, int]:
    """A candidate's id, the number of its segment, and its entry there."""
    return rows[i, _ID], rows[i, _LOCATION] >> 32, rows[i, _LOCATION] & _ENTRY_MASK


@step
def worth_at(walk_graph: WalkGraph, from_items: bool, number: int, entry: int) -> float:
    """The worth of an entry's event under the query's filter. `number` is the entry's segment.

    Returns `NO_MATCH` if the event fails the filter, was retracted or was dropped by a reservoir.
    """
    segment, _, items, _ = indexed_segment_at(walk_graph.graph, number)
    if is_plain(walk_graph.event_filter) and not segment.cancelled.size:
        return 1.0
    edge = edge_at(items, entry) if from_items else entry
    if edge == LEFT_OUT or is_marked(segment.cancelled, edge):
        return NO_MATCH
    return (
        1.0
        if is_plain(walk_graph.event_filter)
        else worth_of(walk_graph.event_filter, segment.events, edge)
    )


@step
def _time_and_action(walk_graph: WalkGraph, number: int, edge: int) -> tuple[int, Id]:
    events, _, names = indexed_segment_at(walk_graph.graph, number).segment
    return time_at(events, edge), id_of(names, action_at(events, edge))


@step
def _is_preferred_event(one: tuple[int, Id], other: tuple[int, Id]) -> bool:
    """Whether `one` is newer than `other`, or is as new and has the action that sorts first."""
    return one[0] > other[0] or (one[0] == other[0] and sorts_before(one[1], other[1]))


@step
def _choose_items(walk_graph: WalkGraph, candidates: I64, chosen: Any) -> int:
    """Fill `chosen` with the first distinct items that match and are visible. Returns how many.

    The candidates are sorted by priority, so the entries of one item are adjacent.
    """
    count = 0
    for i in range(len(candidates)):
        item, number, edge = _candidate_at(candidates, i)
        is_repeat = count > 0 and chosen[count - 1].hash == hash_of(item)
        if count == len(chosen) and not is_repeat:
            break
        worth = worth_at(walk_graph, False, number, edge)
        if worth == NO_MATCH or not may_see_item(walk_graph.visibility, item):
            continue
        row = chosen[count - is_repeat]
        if not is_repeat:
            row.hash, row.segment, row.edge, row.worth = hash_of(item), number, edge, worth
            count += 1
        elif _is_preferred_event(
            _time_and_action(walk_graph, number, edge),
            _time_and_action(walk_graph, row.segment, row.edge),
        ):
            row.segment, row.edge = number, edge
        row.worth = max(row.worth, worth)
    return count


@step
def _choose_users(walk_graph: WalkGraph, draw: _Draw, candidates: I64, chosen: Any) -> int:
    """Fill `chosen` with the first distinct users that match and are visible. Returns how many."""
    count = 0
    for i in range(len(candidates)):
        user, number, entry = _candidate_at(candidates, i)
        if count == len(chosen):
            break
        if (
            not (count > 0 and chosen[count - 1].hash == user)
            and (draw.left_out == INT64_MAX or reservoir_ticket(draw.vertex, user) < draw.left_out)
            and worth_at(walk_graph, True, number, entry) != NO_MATCH
            and may_visit(walk_graph.visibility, key_of(user))
        ):
            chosen[count].hash = user
            count += 1
    return count


@step
def _choose(
    walk_graph: WalkGraph, from_items: bool, draw: _Draw, scratch: I64, chosen: Any
) -> tuple[int, int]:
    """Fill `chosen` with one vertex's neighbours. Returns how many there were, and the work done.

    The first threshold lets a few more candidates through than are wanted. If too few of them
    qualify, the draw is repeated with a higher threshold, until every entry is a candidate.
    `scratch` is working memory.
    """
    most, count, work = len(chosen), 0, 0
    scale = max(int(draw.entries / (most + 1 + math.sqrt(most))), 1)
    try_lowest = most == 1 and draw.entries < _FEW_ENTRIES
    while count < most and scale:
        work += draw.entries + _CANDIDATE_WORK * draw.entries // scale
        if try_lowest:
            size = _list_lowest_priority(walk_graph.graph, from_items, draw, scratch[0])
            listed, try_lowest = scratch[0, :size], False
        else:
            size = _list_low_priorities(walk_graph, from_items, draw, scale, scratch[0])
            listed = scratch[0, :size]
            # Set the scale for the next try. It is 0 once all entries have been candidates.
            scale = max(scale // 4, 1) * (scale > 1)
            if len(listed) > _FEW_CANDIDATES:
                sort_rows(listed, scratch[1], ZERO)
                listed = scratch[1, : len(listed)]
            else:
                shell_sort(listed, ZERO, len(listed))
        if from_items:
            count = _choose_users(walk_graph, draw, listed, chosen)
        else:
            count = _choose_items(walk_graph, listed, chosen)
    return count, work


@kernel
def draw_neighbours(
    walk_graph: WalkGraph, from_items: bool, vertices: I64, wanted: I64, seed: int, capacity: int
) -> Neighbours:
    """Draw up to `wanted[v]` neighbours of each of the vertices, which are hashes.

    It stops before the first vertex whose neighbours might take the total past `capacity`. The
    length of the result's `coverage` tells how many vertices are done.
    """
    bounds, rows = np.zeros(len(vertices) + 1, np.int64), np.empty(capacity, NEIGHBOUR)
    graph, coverage, work = walk_graph.graph, np.empty(len(vertices), np.float64), 0
    for first in range(0, len(vertices), _BLOCK):
        located, longest = locate_entries(graph, from_items, vertices[first : first + _BLOCK]), 0
        for entries in located.entry_counts:
            longest = max(longest, entries)
        scratch, size = np.empty((2, longest, 4), np.int64), len(located.runs)
        for at in range(size):
            for later in range(at + _AHEAD * (at > 0), min(at + _AHEAD + 1, size)):
                prefetch_runs(graph, from_items, located, later)
            v, entries = first + at, located.entry_counts[at]
            runs = located.runs[at, : located.run_counts[at]]
            end = bounds[v] + min(wanted[v], entries)
            if end > capacity:
                return Neighbours(bounds[: v + 1], rows[: bounds[v]], coverage[:v], work)
            left_out = _lowest_dropped_ticket(graph, vertices[v], runs) if from_items else INT64_MAX
            draw = _Draw(vertices[v], runs, entries, random_bits(seed, vertices[v]), left_out)
            count, more = _choose(walk_graph, from_items, draw, scratch, rows[bounds[v] : end])
            bounds[v + 1], coverage[v], work = bounds[v] + count, left_out / INT64_MAX, work + more
    return Neighbours(bounds, rows[: bounds[-1]], coverage, work)


def neighbours_in_parts(
    walk_graph: WalkGraph, from_items: bool, vertices: I64, wanted: I64, seed: int
) -> Iterator[Neighbours]:
    """Call `draw_neighbours` until all vertices are done, and yield each result in order.

    This is for callers that cannot tell how many neighbours there will be.
    """
    capacity = min(int(np.minimum(wanted, _MAX_INITIAL_CAPACITY).sum()), _MAX_INITIAL_CAPACITY)
    while len(vertices):
        part = draw_neighbours(walk_graph, from_items, vertices, wanted, seed, capacity)
        done = len(part.coverage)
        vertices = vertices[done:]
        wanted = wanted[done:]
        capacity = capacity if done else 4 * capacity
        if done:
            yield part

"""Drawing a user's items, or an item's users, uniformly from all segments of a real-time graph.

This is bottom-k sampling. Each draw gives every neighbour a random priority, which is a salted hash
of its id, and takes the neighbours with the lowest. So neither repeated events nor the borders
between segments change the outcome, and replicas agree.

The price is that a draw looks in every segment, and reads all of a vertex's ids. A popular item's
users are read a *group* at a time, by vector instructions. Only the few entries with a low
priority, the candidates, are sorted and checked further.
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
    prefetch_later_runs,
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
from recservice.kernels.memory import Bytes, load_i64, prefetch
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
_ENTRY_MASK = 2**32 - 1
_MULTIPLIER, _SECOND_MULTIPLIER = 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D  # Both are odd.
_FINE_BITS = 31  # The bits of a user's priority that lie below the coarse priority.
_BLOCK = 512  # How many vertices are located at once.
_GROUP = 32  # How many entries a group has.
_AHEAD_BYTES = 1024  # How far ahead of a group to prefetch.
_FEW_CANDIDATES = 16  # Up to this many are sorted by Shell sort, and more by bucket sort.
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
    runs: I64  # Those of a whole block of vertices, so that later ones can be prefetched.
    own_runs: Range  # The rows of `runs` that are this vertex's.
    entries: int  # The total length of its runs.
    salt: int
    left_out: int
    """A user whose ticket is this or higher may have been dropped by some segment's reservoir."""


@step
def _lowest_dropped_ticket(graph: Bytes, item: int, runs: I64, own_runs: Range) -> int:
    """The lowest ticket of the item's users that any segment's reservoir dropped, or INT64_MAX.

    Drawing only users below this ticket keeps the draw uniform across segments.
    """
    ticket = INT64_MAX
    for run in range(own_runs.start, own_runs.end):
        items = indexed_segment_at(graph, runs[run, SEGMENT]).items
        if items.is_sampled:
            entries = Range(runs[run, START], runs[run, END])
            ticket = min(ticket, lowest_left_out_ticket(items, item, entries))
    return ticket


@step
def _coarse_priority(user: int, salt: int) -> np.uint32:
    """The top 32 bits of a user's priority. Vector instructions can multiply at this width."""
    return np.uint32((user ^ salt) * _MULTIPLIER)


@step
def _priority(id_: int, salt: int, is_user: bool) -> int:
    """A random number from 0 to INT64_MAX. A user's id is a hash, so it needs less mixing."""
    if is_user:
        fine = ((id_ ^ salt) >> 32) & ((1 << _FINE_BITS) - 1)
        return int(np.int64(_coarse_priority(id_, salt))) << _FINE_BITS | fine
    mixed = (id_ ^ salt) * _MULTIPLIER
    return (mixed ^ mixed >> 32) * _SECOND_MULTIPLIER & INT64_MAX


@step
def _lowest_in_group(users: Bytes, group: Range, salt: int) -> int:
    """The lowest coarse priority in a group of an item's entries. The compiler vectorizes this."""
    for line in range(_GROUP // 8):
        prefetch(users, 8 * group.start + _AHEAD_BYTES + 64 * line)
    lowest = np.uint32(2**32 - 1)
    for entry in range(group.start, group.end):
        lowest = min(lowest, _coarse_priority(load_i64(users, 8 * entry), salt))
    return int(np.int64(lowest))


@step
def _best_group(users: Bytes, run: Range, salt: int) -> Range:
    """The group in an item's run that has the lowest priority, or the whole run if groups tie."""
    lowest, second_lowest, best = INT64_MAX, INT64_MAX, 0
    for start in range(run.start, run.end, _GROUP):
        priority = _lowest_in_group(users, Range(start, min(start + _GROUP, run.end)), salt)
        best = start if priority < lowest else best
        lowest, second_lowest = min(lowest, priority), min(second_lowest, max(lowest, priority))
    return Range(best, min(best + _GROUP, run.end)) if lowest < second_lowest else run


@step
def _locate_low_priorities(
    graph: Bytes, from_items: bool, draw: _Draw, scale: int, rows: I64
) -> int:
    """Write the locations of the entries in the lowest `1 / scale` of priorities to `rows`.

    Returns how many there are. They are listed by branchless append.
    """
    size, limit, runs = 0, INT64_MAX // scale, draw.runs
    by_groups = from_items and scale > _GROUP  # Otherwise few groups could be skipped.
    for run in range(draw.own_runs.start, draw.own_runs.end):
        prefetch_later_runs(graph, from_items, runs, run)
        number, start, end = runs[run, SEGMENT], runs[run, START], runs[run, END]
        _, ids, stride = adjacency_at(graph, number, from_items)
        while start < end:
            group = Range(start, min(start + _GROUP, end) if by_groups else end)
            if not by_groups or _lowest_in_group(ids, group, draw.salt) <= limit >> _FINE_BITS:
                for entry in range(group.start, group.end):
                    rows[np.uint64(size), _LOCATION] = number << 32 | entry
                    size += _priority(load_i64(ids, entry * stride), draw.salt, from_items) <= limit
            start = group.end
    return size


@step
def _id_at(graph: Bytes, from_items: bool, location: int) -> int:
    _, ids, stride = adjacency_at(graph, location >> 32, from_items)
    return load_i64(ids, (location & _ENTRY_MASK) * stride)


@step
def _list_low_priorities(
    walk_graph: WalkGraph, from_items: bool, draw: _Draw, scale: int, rows: I64
) -> int:
    """List in `rows` the entries in the lowest `1 / scale` of priorities, and return how many.

    Entries that fail the query's filter are skipped.
    """
    graph, count, is_filtered = walk_graph.graph, 0, not is_plain(walk_graph.event_filter)
    for i in range(_locate_low_priorities(graph, from_items, draw, scale, rows)):
        location = rows[i, _LOCATION]
        number, entry = location >> 32, location & _ENTRY_MASK
        if not (is_filtered and worth_at(walk_graph, from_items, number, entry) == NO_MATCH):
            at, id_ = np.uint64(count), _id_at(graph, from_items, location)
            priority = _priority(id_, draw.salt, from_items)
            # `sort_rows` needs keys that are spread over the whole range of int64.
            rows[at, 0] = (priority * scale - 2**62) * 2
            rows[at, _PRIORITY], rows[at, _ID], rows[at, _LOCATION] = priority, id_, location
            count += 1
    return count


@step
def _list_lowest_priority(graph: Bytes, from_items: bool, draw: _Draw, rows: I64) -> int:
    """Put the entry with the lowest priority in `rows[0]`, and return 1.

    Returns 0 if another entry ties with it, as a repeat does, since they would have to be compared.
    """
    lowest, second_lowest, location, runs = INT64_MAX, INT64_MAX, 0, draw.runs
    for run in range(draw.own_runs.start, draw.own_runs.end):
        prefetch_later_runs(graph, from_items, runs, run)
        at = np.uint64(run)
        number, entry, end = runs[at, SEGMENT], runs[at, START], runs[at, END]
        _, ids, stride = adjacency_at(graph, number, from_items)
        if from_items and end - entry > 2 * _GROUP:
            entry, end = _best_group(ids, Range(entry, end), draw.salt)
        while entry < end:
            priority = _priority(load_i64(ids, entry * stride), draw.salt, from_items)
            location = number << 32 | entry if priority < lowest else location
            lowest, second_lowest = min(lowest, priority), min(second_lowest, max(lowest, priority))
            entry += 1
    if lowest == second_lowest:
        return 0
    rows[0, _ID], rows[0, _LOCATION] = _id_at(graph, from_items, location), location
    return 1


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

    A draw of one neighbour first tries just the entry with the lowest priority. Otherwise the first
    threshold lets a few more candidates through than are wanted. If too few of them qualify, the
    draw is repeated with a higher threshold, until every entry is a candidate. `scratch` is working
    memory.
    """
    most, count, work = len(chosen), 0, 0
    scale = max(int(draw.entries / (most + 1 + math.sqrt(most))), 1)
    try_lowest = most == 1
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
        block, longest = vertices[first : first + _BLOCK], 0
        runs, run_bounds, entry_counts = locate_entries(graph, from_items, block)
        for entries in entry_counts:
            longest = max(longest, entries)
        scratch = np.empty((2, longest, 4), np.int64)
        for at in range(len(block)):
            v, vertex, entries = first + at, block[at], entry_counts[at]
            end = bounds[v] + min(wanted[v], entries)
            if end > capacity:
                return Neighbours(bounds[: v + 1], rows[: bounds[v]], coverage[:v], work)
            own = Range(run_bounds[at], run_bounds[at + 1])
            left_out = _lowest_dropped_ticket(graph, vertex, runs, own) if from_items else INT64_MAX
            draw = _Draw(vertex, runs, own, entries, random_bits(seed, vertex), left_out)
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

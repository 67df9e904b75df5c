"""Tallying the events of all users, as if everyone were an influencer."""

from typing import Any

import numpy as np

from recservice.algorithms.counting.tally import (
    ENTRY,
    HIT,
    Tally,
    add_worth,
    enter,
    prefetch_entry,
    prefetch_ideal_slot,
)
from recservice.graphs.network.scope import Scope
from recservice.graphs.realtime.edges import is_marked, target_at
from recservice.graphs.realtime.event_filter import NO_MATCH, EventFilter, worth_of
from recservice.graphs.realtime.view import GraphView, segment_at, segment_count
from recservice.graphs.visibility import is_gone
from recservice.kernels.compiler import I64, INT64_MAX, ZERO, kernel, step
from recservice.kernels.hash_table import hash_at, range_at, slot_count
from recservice.kernels.memory import Bytes, allocate

# This tally is far larger than the caches, so events are added in batches, with prefetching.
_BATCH, _AHEAD = 1024, 16
_PENDING = np.dtype(
    [("item", np.int64), ("worth", np.float64), ("hit", np.int64), ("others_hits", np.int64)]
)


def count_everyone(scope: Scope, graph: GraphView, event_filter: EventFilter) -> tuple[Tally, int]:
    """A tally without erased or hidden users, and its number of entries. It gives no proofs."""
    tally = _large_tally(sum(segment.events.count for segment in graph.segments))
    return tally, _count_everyone(scope.layout, graph.layout, event_filter, tally)


def _large_tally(events: int) -> Tally:
    """It has room for the worst case. Only touched pages take memory: about 25 bytes an event."""
    slots = allocate(4 << (events + events // 4).bit_length()).view(np.uint32)
    entries, hits = (allocate((events + 2) * kind.itemsize).view(kind) for kind in (ENTRY, HIT))
    return Tally(slots, entries, hits)


@step
def _next_user(graph: Bytes, slots: I64) -> tuple[bool, int]:
    """Advance each segment past its empty slots. Returns whether a user is left, and the next."""
    is_any, lowest = False, INT64_MAX
    for number in range(len(slots)):
        table = segment_at(graph, number).events.table
        while slots[number] < slot_count(table):
            run = range_at(table, slots[number])
            if run.start < run.end:
                is_any, lowest = True, min(lowest, hash_at(table, slots[number]))
                break
            slots[number] += 1
    return is_any, lowest


@kernel
def _add_pending(tally: Tally, size: int, pending: Any) -> int:
    for i in range(-2 * _AHEAD, len(pending)):
        if i + 2 * _AHEAD < len(pending):
            prefetch_ideal_slot(tally, pending[i + 2 * _AHEAD].item)
        if 0 <= i + _AHEAD < len(pending):
            prefetch_entry(tally, pending[i + _AHEAD].item)
        if i >= 0:
            entry, size = enter(tally, size, pending[i].item)
            add_worth(tally, entry, pending[i].worth, pending[i].hit, pending[i].others_hits)
    return size


@kernel
def _count_everyone(scope: Bytes, graph: Bytes, event_filter: EventFilter, tally: Tally) -> int:
    """A k-way merge of the segments' tables, which are all sorted by the user's hash.

    So each user's events come together, and count once for an item. One hit stands for all of a
    user's events in a segment, since no proofs are needed. Returns the number of entries.
    """
    slots, pending = np.zeros(segment_count(graph), np.int64), np.empty(_BATCH, _PENDING)
    size = hits = count = ZERO
    is_any, user = _next_user(graph, slots)
    while is_any:
        others_hits, is_counted = hits, not is_gone(scope, user)
        for number in range(len(slots)):
            events, cancelled, _ = segment_at(graph, number)
            slot = slots[number]
            if slot == slot_count(events.table) or hash_at(events.table, slot) != user:
                continue
            run, hits, slots[number] = range_at(events.table, slot), hits + 1, slot + 1
            tally.hits[hits].segment, tally.hits[hits].previous = number, 0
            for edge in range(run.start, run.end * is_counted):
                event = pending[count]
                event.item, event.worth = (
                    target_at(events, edge),
                    worth_of(event_filter, events, edge),
                )
                event.hit, event.others_hits = hits, others_hits
                count += event.worth != NO_MATCH and not is_marked(cancelled, edge)
                if count == _BATCH:
                    size, count = _add_pending(tally, size, pending), ZERO
        is_any, user = _next_user(graph, slots)
    return _add_pending(tally, size, pending[:count])

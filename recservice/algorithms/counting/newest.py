"""The items of the newest few events among some runs, which are the candidates of a timeline."""

import numpy as np

from recservice.graphs.realtime.edges import (
    is_marked,
    latest_possible_ms,
    prefetch_run,
    target_at,
    time_at,
)
from recservice.graphs.realtime.event_filter import NO_MATCH, EventFilter, worth_of
from recservice.graphs.realtime.runs import END, SEGMENT, START, edge_count
from recservice.graphs.realtime.view import segment_at, segment_count
from recservice.kernels.compiler import I64, INT64_MIN, ZERO, kernel, step
from recservice.kernels.grouping import number_distinct
from recservice.kernels.hash_table import Range
from recservice.kernels.memory import Bytes
from recservice.kernels.names import id_of, sorts_before
from recservice.kernels.top_k import top_by

_TIME, _ITEM, _SEGMENT = range(3)  # The columns of an event.


@step
def _is_newer(listed: tuple[Bytes, I64], one: int, other: int) -> bool:
    """The item's id breaks a tie, so the order is that of the results."""
    graph, events = listed
    if events[one, _TIME] != events[other, _TIME]:
        return bool(events[one, _TIME] > events[other, _TIME])
    return sorts_before(
        id_of(segment_at(graph, events[one, _SEGMENT]).names, events[one, _ITEM]),
        id_of(segment_at(graph, events[other, _SEGMENT]).names, events[other, _ITEM]),
    )


_offer_event, _sort_events = top_by(_is_newer)


@kernel
def newest_items(
    graph: Bytes, runs: I64, event_filter: EventFilter, wanted: int
) -> tuple[I64, I64, bool]:
    """The distinct items of the `wanted` newest matching events, the newest first.

    Returns their keys, the time of each one's newest event, and whether there are no other items.
    The newest segment is read first. Events mostly arrive in order of time, so the heap is soon
    full, and the older segments then need not be read.
    """
    events, count = np.empty((edge_count(runs), 3), np.int64), 0
    top, size, floor_ms = np.empty(min(wanted, len(events)), np.int64), ZERO, INT64_MIN
    chosen_runs = np.empty(len(runs) + 1, np.int64)
    for number in range(segment_count(graph) - 1, -1, -1):
        edges, cancelled, _ = segment_at(graph, number)
        if latest_possible_ms(edges) < floor_ms or edges.shape.oldest_ms >= event_filter.until_ms:
            continue
        run_count = 0
        for run in range(len(runs)):
            chosen_runs[run_count] = run
            run_count += runs[run, SEGMENT] == number
        for run in chosen_runs[:run_count]:
            prefetch_run(edges, Range(runs[run, START], runs[run, END]))
        for run in chosen_runs[:run_count]:
            for edge in range(runs[run, START], runs[run, END]):
                time_ms = time_at(edges, edge)
                if time_ms < floor_ms or is_marked(cancelled, edge):
                    continue
                if worth_of(event_filter, edges, edge) != NO_MATCH:
                    events[count, _TIME], events[count, _SEGMENT] = time_ms, number
                    events[count, _ITEM] = target_at(edges, edge)
                    size, count = _offer_event((graph, events), top, size, count), count + 1
                    floor_ms = events[top[0], _TIME] if size == len(top) else floor_ms
    _sort_events((graph, events), top, size)
    keys, times_ms = np.empty(size, np.int64), np.empty(size, np.int64)
    for i in range(size):
        keys[i], times_ms[i] = events[top[i], _ITEM], events[top[i], _TIME]
    firsts, _ = number_distinct(keys)
    for i in range(len(firsts)):
        keys[i], times_ms[i] = keys[firsts[i]], times_ms[firsts[i]]
    return keys[: len(firsts)], times_ms[: len(firsts)], size < wanted

"""Upper bounds on the items' scores, which rule out most events before they are tallied.

This is a count-min sketch with one row. Items are hashed into buckets, and each bucket sums the
worth of its events, which is at least the score of any item in it. Only the events in buckets that
reach the page's lowest score need the more costly tally, so answers stay exact.

The sketch is the scratch memory of one query. It takes 20 bytes for each event: 4 for the event's
bucket number, and two buckets of 8 bytes.

Each step is a separate loop over flat arrays. Fused into one loop, they take 1.5 times as long.
"""

from typing import Any, NamedTuple

import numpy as np

from recservice.graphs.realtime.edges import action_at, target_at, time_at
from recservice.graphs.realtime.event_filter import EventFilter, is_plain
from recservice.graphs.realtime.runs import (
    END,
    OWNER,
    SEGMENT,
    START,
    edge_count,
    prefetch_later_runs,
)
from recservice.graphs.realtime.view import segment_at
from recservice.kernels.compiler import F64, I64, INT64_MAX, kernel, step
from recservice.kernels.hash_table import quick_hash_of
from recservice.kernels.memory import Bytes

_BUCKETS_PER_EDGE, _BUCKETS_PER_ITEM = 2, 256
_MAX_BUCKETS = 2**17
_HALF, _ONE = np.uint64(32), np.uint64(1)
_EXPONENT_BIAS, _MANTISSA = 1023, 2.0**52
_MAX_HALVINGS, _ROUNDING = 900.0, 1e-9


class ScoreBounds(NamedTuple):
    runs: I64
    buckets: Any
    """The bucket of each edge of the runs, in order."""
    bounds: F64
    """The sum in each bucket. It adds up in the order that a score does, so rounding is safe."""


@step
def _bucket_of(item: int, buckets: np.uint64) -> np.uint64:
    return quick_hash_of(item) * buckets >> _HALF


@step
def _decay_bound(halvings: float) -> float:
    """Never less than `exp2(-halvings)`, and much quicker to find.

    This is Schraudolph's approximation: writing the exponent straight into a float's bits
    interpolates linearly between powers of two, which lies above the curve by at most 6%.
    """
    exponent = _EXPONENT_BIAS - min(max(halvings - _ROUNDING, 0.0), _MAX_HALVINGS)
    return float(np.int64(exponent * _MANTISSA).view(np.float64))


@kernel
def _worth_bounds(graph: Bytes, runs: I64, event_filter: EventFilter) -> F64:
    """An upper bound on each edge's `worth_of`, which is never negative."""
    count, at = edge_count(runs), np.uint64(0)
    times_ms, actions = np.empty(count, np.int64), np.empty(count, np.int64)
    for run in range(len(runs)):
        events = segment_at(graph, runs[run, SEGMENT]).events
        for edge in range(runs[run, START], runs[run, END]):
            times_ms[at], actions[at] = time_at(events, edge), action_at(events, edge)
            at += _ONE
    worths = np.empty(count)
    for i in range(count):
        worths[i] = max(event_filter.other_worth, 0.0)
    for listed in range(len(event_filter.actions)):
        action, worth = event_filter.actions[listed], event_filter.action_worths[listed]
        for i in range(count):
            worths[i] = worths[i] * (actions[i] != action) + worth * (actions[i] == action)
    for i in range(count):
        halvings = (event_filter.decay_from_ms - times_ms[i]) * event_filter.halvings_per_ms
        is_in_time = (event_filter.since_ms <= times_ms[i]) & (times_ms[i] < event_filter.until_ms)
        worths[i] *= _decay_bound(halvings) * is_in_time
    return worths


@kernel
def score_bounds_of(
    graph: Bytes, runs: I64, weights: F64, event_filter: EventFilter
) -> ScoreBounds:
    count, at = edge_count(runs), np.uint64(0)
    buckets, shares = np.empty(count, np.uint32), np.empty(count)
    size = np.uint64(_BUCKETS_PER_EDGE * count)
    for run in range(len(runs)):
        prefetch_later_runs(graph, runs, run)
        events, weight = segment_at(graph, runs[run, SEGMENT]).events, weights[runs[run, OWNER]]
        for edge in range(runs[run, START], runs[run, END]):
            buckets[at], shares[at] = _bucket_of(target_at(events, edge), size), weight
            at += _ONE
    if not is_plain(event_filter):
        worths = _worth_bounds(graph, runs, event_filter)
        for i in range(count):
            shares[i] *= worths[i]
    bounds = np.zeros(_BUCKETS_PER_EDGE * count)
    for i in range(count):
        bounds[buckets[i]] += shares[i]
    return ScoreBounds(runs, buckets, bounds)


@kernel
def guess_floor(sketch: ScoreBounds, limit: int) -> float:
    """A guess at the page's lowest score, which about four times `limit` buckets reach.

    The buckets are divided into blocks, and the guess is the lowest of the blocks' maximums.
    """
    blocks, lowest = 4 + limit * 3 // 4, INT64_MAX
    bits = sketch.bounds.view(np.int64)  # The bits sort as the floats do, and SIMD compares them.
    size = len(bits) // blocks
    if not size:
        return 0.0
    for number in range(blocks):
        block, highest = bits[number * size :], 0
        for i in range(size):
            highest = max(highest, block[i])
        lowest = min(lowest, highest)
    return float(np.int64(lowest).view(np.float64))


@kernel
def runs_reaching(sketch: ScoreBounds, score: float) -> I64:
    """Runs that include every edge whose item may reach this score."""
    runs, buckets, bounds = sketch
    if not score:
        return runs
    positions, count = np.empty(len(buckets), np.uint32), np.uint64(0)
    for position in range(len(buckets)):
        if bounds[buckets[position]] >= score:
            positions[count] = position
            count += _ONE
    if 2 * count > len(buckets):
        return runs
    kept, run, before = np.empty((count, 4), np.int64), 0, 0
    for i in range(len(kept)):
        while positions[i] - before >= runs[run, END] - runs[run, START]:
            run, before = run + 1, before + runs[run, END] - runs[run, START]
        edge = runs[run, START] + positions[i] - before
        kept[i, OWNER], kept[i, SEGMENT] = runs[run, OWNER], runs[run, SEGMENT]
        kept[i, START], kept[i, END] = edge, edge + 1
    return kept


@kernel
def runs_with_items(graph: Bytes, runs: I64, items: I64) -> I64:
    """The runs that may have one of these items, found with a Bloom filter of one hash."""
    is_wanted = np.zeros(min(_BUCKETS_PER_ITEM * len(items) + 1, _MAX_BUCKETS), np.uint8)
    size, count = np.uint64(len(is_wanted)), 0
    for item in items:
        is_wanted[_bucket_of(item, size)] = 1
    kept = np.empty((len(runs), 4), np.int64)
    for run in range(len(runs)):
        prefetch_later_runs(graph, runs, run)
        events, edge = segment_at(graph, runs[run, SEGMENT]).events, runs[run, START]
        while edge < runs[run, END] and not is_wanted[_bucket_of(target_at(events, edge), size)]:
            edge += 1
        if edge < runs[run, END]:
            kept[count, OWNER], kept[count, SEGMENT] = runs[run, OWNER], runs[run, SEGMENT]
            kept[count, START], kept[count, END] = edge, runs[run, END]
            count += 1
    return kept[:count]

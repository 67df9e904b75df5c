"""Upper bounds on the items' scores, which rule out most events before they are tallied.

This is a count-min sketch with one row. Items are hashed into buckets, and each bucket sums the
worth of its events, which is at least the score of any item in it. Only the events in buckets that
reach the page's lowest score need the more costly tally, so answers stay exact.

The sketch is the scratch memory of one query. A bucket is a 16-bit number in fixed point, so that
the buckets of a usual query fit in the processor's first cache. Each event's share is rounded up,
and a sum stops at the largest number, which then passes any test.
"""

import math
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
from recservice.kernels.compiler import F64, I64, kernel, step
from recservice.kernels.hash_table import quick_hash_of
from recservice.kernels.memory import Bytes

_BUCKETS_PER_EDGE, _BUCKETS_PER_ITEM = 2, 256
_MAX_BUCKETS = 2**17
_LARGEST_SHARE, _LARGEST_BOUND = 256, 2**16 - 1  # In the units of a bucket.
_HALF, _ONE = np.uint64(32), np.uint64(1)
_EXPONENT_BIAS, _MANTISSA = 1023, 2.0**52
_MAX_HALVINGS, _ROUNDING = 900.0, 1e-9


class ScoreBounds(NamedTuple):
    runs: I64
    buckets: Any
    """The bucket of each edge of the runs, in order."""
    bounds: Any
    """The sum in each bucket, in units of `1 / scale`."""
    scale: float
    """It is 0 if the shares are too large or too small to be scaled. Every bound is then 0."""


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
def _share_bounds(graph: Bytes, runs: I64, weights: F64, event_filter: EventFilter) -> F64:
    """For each edge, an upper bound on its `worth_of` times its influencer's weight.

    Each step is a separate loop over flat arrays, which the compiler can vectorize.
    """
    count, at = edge_count(runs), np.uint64(0)
    times_ms, actions = np.empty(count, np.int64), np.empty(count, np.int64)
    shares = np.empty(count)
    for run in range(len(runs)):
        prefetch_later_runs(graph, runs, run)
        events, weight = segment_at(graph, runs[run, SEGMENT]).events, weights[runs[run, OWNER]]
        for edge in range(runs[run, START], runs[run, END]):
            times_ms[at], actions[at] = time_at(events, edge), action_at(events, edge)
            shares[at] = weight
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
        shares[i] *= worths[i] * (_decay_bound(halvings) * is_in_time)
    return shares


@step
def _largest(values: F64) -> float:
    """The largest of values that are not negative."""
    highest = 0
    for i in range(len(values)):  # The bits sort as the floats do, and SIMD compares them.
        highest = max(highest, int(np.float64(values[i]).view(np.int64)))
    return float(np.int64(highest).view(np.float64))


@step
def _in_units(share: float, scale: float) -> int:
    """It rounds up, even if the product is too small for a float."""
    return max(math.ceil(share * scale), int(share > 0)) if scale else 0


@kernel
def score_bounds_of(
    graph: Bytes, runs: I64, weights: F64, event_filter: EventFilter
) -> ScoreBounds:
    plain = is_plain(event_filter)  # Then each event's share is its influencer's weight.
    shares = weights if plain else _share_bounds(graph, runs, weights, event_filter)
    scale = _LARGEST_SHARE / _largest(shares)
    scale = scale if scale < math.inf else 0.0
    count, at = edge_count(runs), np.uint64(0)
    buckets, bounds = np.empty(count, np.uint32), np.zeros(_BUCKETS_PER_EDGE * count, np.uint16)
    for run in range(len(runs)):
        prefetch_later_runs(graph, runs, run)
        events = segment_at(graph, runs[run, SEGMENT]).events
        units = _in_units(weights[runs[run, OWNER]], scale) if plain else 0
        for edge in range(runs[run, START], runs[run, END]):
            units = units if plain else _in_units(shares[at], scale)
            buckets[at] = bucket = _bucket_of(target_at(events, edge), np.uint64(len(bounds)))
            bounds[bucket] = min(int(np.int64(bounds[bucket])) + units, _LARGEST_BOUND)
            at += _ONE
    return ScoreBounds(runs, buckets, bounds, scale)


@kernel
def guess_floor(sketch: ScoreBounds, limit: int) -> float:
    """A guess at the page's lowest score, which about four times `limit` buckets reach.

    The buckets are divided into blocks, and the guess is the lowest of the blocks' maximums.
    """
    blocks, lowest = 4 + limit * 3 // 4, np.uint16(_LARGEST_BOUND)
    size = len(sketch.bounds) // blocks
    if not (size and sketch.scale):
        return 0.0
    for number in range(blocks):
        block, highest = sketch.bounds[number * size :], np.uint16(0)
        for i in range(size):
            highest = max(highest, block[i])
        lowest = min(lowest, highest)
    return float(lowest) / sketch.scale * (1 - _ROUNDING)


@kernel
def runs_reaching(sketch: ScoreBounds, score: float) -> I64:
    """Runs that include every edge whose item may reach this score."""
    runs, buckets, bounds, scale = sketch
    if not score:
        return runs
    # A score is a sum of floats, so it may have been rounded up a little.
    least = np.uint16(math.ceil(min(score * scale * (1 - _ROUNDING), _LARGEST_BOUND)))
    positions, count = np.empty(len(buckets), np.uint32), np.uint64(0)
    for position in range(len(buckets)):
        positions[count] = position  # A branchless append.
        count += np.uint64(bounds[buckets[position]] >= least)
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

"""What a standing query would have emitted over the retained events."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from datetime import timedelta

import numpy as np

from recservice.errors import InvalidInputError
from recservice.graphs.network.scope import Scope
from recservice.graphs.realtime.item_index import ItemIndexCache, ItemIndexedView
from recservice.graphs.realtime.view import GraphView
from recservice.internal.v1.node_pb2 import BacktestShareResponse
from recservice.kernels.compiler import I64
from recservice.kernels.hash_table import table_entries
from recservice.limits import MIN_TIME_MS
from recservice.standing.backtest_summary import ExampleSample, UserCounts
from recservice.standing.matching import Matcher, MatchTask
from recservice.standing.pattern import pattern_of
from recservice.times import parse_span, timestamp
from recservice.v1.standing_pb2 import (
    BacktestRequest,
    BacktestResponse,
    Period,
    StandingQuery,
)

_MAX_PERIODS = 25
_DEFAULT_EXAMPLES = 5
_MAX_EXAMPLES = 1000
# The lengths that a period of the histogram may have. Each divides the next, so the histograms of
# nodes whose windows differ a little can be added up.
_ROUND_SPANS = "1s 5s 15s 1m 5m 15m 30m 1h 3h 6h 12h 1d 2d 10d 30d 90d 360d 1800d 18000d 180000d"
_PERIODS_MS = [parse_span(span) // timedelta(milliseconds=1) for span in _ROUND_SPANS.split()]
_GROUP_EVENTS = 250_000  # Items are listed in groups that have about this many events.
_INDEXING_SHARE = 0.03  # Roughly the share of a backtest's time that indexing by item takes.


def backtest_share(
    query: StandingQuery,
    scope: Scope,
    partitions: Collection[int],
    graphs: Sequence[GraphView],
    limit: int,
    on_progress: Callable[[float], None],
) -> BacktestShareResponse:
    """One node's share of a backtest: the results for the users of some partitions.

    `graphs` are in the order in which `graphs_of` lists them. `on_progress` is called many times a
    second with the fraction that is done, from 0 to 1. It may raise to stop the backtest.
    """
    first_ms, period_ms, periods = _periods(graphs[0])
    over_time, per_user = np.zeros(periods, np.int64), UserCounts()
    examples = ExampleSample(limit, seed=min(partitions, default=0))
    task, matcher = MatchTask(pattern_of(query), scope, partitions), Matcher()
    indexed, start = _indexed(graphs, on_progress)
    event_count = sum(segment.events.count for graph in graphs for segment in graph.segments)
    for items, events_before in _item_groups(indexed, event_count, query.min_influencers):
        # The progress at which each item begins. It reaches 1 only when the users are summed up.
        fractions = start + (1 - start) * events_before / (event_count + 1)
        for chunk, items_done in matcher.of_retained(task, indexed, items, examples.wanted):
            over_time += np.bincount((chunk.times_ms - first_ms) // period_ms, minlength=periods)
            per_user.add(chunk.users)
            examples.add(chunk.values)
            on_progress(float(np.interp(items_done, np.arange(len(fractions)), fractions)))
        on_progress(float(fractions[-1]))
    users_by_candidates, busiest_users = per_user.histogram(), per_user.busiest(limit)
    on_progress(1.0)
    return BacktestShareResponse(
        events=sum(segment.received for graph in graphs for segment in graph.segments),
        period_ms=period_ms,
        candidates_by_start={first_ms + i * period_ms: n for i, n in enumerate(over_time.tolist())},
        users_by_candidates=users_by_candidates,
        busiest_users=busiest_users,
        examples=examples.drawn(),
    )


def backtest_of(shares: Sequence[BacktestShareResponse], limit: int) -> BacktestResponse:
    """Merge shares that have no partition in common into the whole backtest."""
    period_ms = max(share.period_ms for share in shares)
    by_period, by_count = Counter[int](), Counter[int]()
    for share in shares:
        by_count.update(dict(share.users_by_candidates))
        for start_ms, candidates in share.candidates_by_start.items():
            by_period[start_ms // period_ms] += candidates
    periods = range(min(by_period, default=0), max(by_period, default=-1) + 1)
    busiest = (user for share in shares for user in share.busiest_users)
    drawn = sorted((each for share in shares for each in share.examples), key=lambda e: e.draw)
    return BacktestResponse(
        candidates=by_period.total(),
        users=by_count.total(),
        events=max(share.events for share in shares),
        periods=[
            Period(start=timestamp(max(n * period_ms, MIN_TIME_MS)), candidates=by_period[n])
            for n in periods
        ],
        period=timedelta(milliseconds=period_ms),
        median_per_user=_percentile(by_count, 50),
        p99_per_user=_percentile(by_count, 99),
        busiest_users=sorted(busiest, key=lambda user: (-user.candidates, user.user))[:limit],
        examples=sorted(
            (each.candidate for each in drawn[:limit]), key=lambda c: c.time.ToMilliseconds()
        ),
    )


def example_limit(request: BacktestRequest) -> int:
    """How many examples, and how many of the busiest users, the request asks for."""
    if request.limit > _MAX_EXAMPLES:
        raise InvalidInputError(f"limit may be at most {_MAX_EXAMPLES:,}.")
    return request.limit if request.HasField("limit") else _DEFAULT_EXAMPLES


def _percentile(users_by_count: Counter[int], percent: int) -> int:
    """A percentile of the candidates per user, from how many users have each count."""
    below, total = 0, users_by_count.total()
    for count, users in sorted(users_by_count.items()):
        below += users
        if 100 * below >= percent * total:
            return count
    return 0


def _periods(graph: GraphView) -> tuple[int, int, int]:
    """The periods of the histogram: the first one's start, their length and their number."""
    segments = [segment for segment in graph.segments if segment.events.count]
    if not segments:
        return 0, _PERIODS_MS[0], 0
    oldest_ms = min(segment.events.layout.shape.oldest_ms for segment in segments)
    newest_ms = max(segment.newest_ms for segment in segments)
    period_ms = next(p for p in _PERIODS_MS if newest_ms // p - oldest_ms // p < _MAX_PERIODS)
    first, last = oldest_ms // period_ms, newest_ms // period_ms
    return first * period_ms, period_ms, last - first + 1


def _indexed(
    graphs: Sequence[GraphView], on_progress: Callable[[float], None]
) -> tuple[ItemIndexedView, float]:
    """Index the graphs by item, a segment at a time. Also returns the progress that this makes."""
    cache, segments = ItemIndexCache(), [each for graph in graphs for each in graph.segments]
    # While a standing query is registered, its graphs have their indexes already.
    missing = [segment for segment in segments if None not in segment.item_indexes]
    done, event_count = 0.0, sum(segment.events.count for segment in segments)
    on_progress(done)
    for segment in missing:
        cache.index(GraphView([segment], None, None, 0))
        done += _INDEXING_SHARE * segment.events.count / max(event_count, 1)
        on_progress(done)
    return cache.view(graphs), done


def _item_groups(
    graphs: ItemIndexedView, event_count: int, min_events: int
) -> Iterator[tuple[I64, I64]]:
    """The hashes of the items that have at least `min_events` events, ascending, in groups.

    Each group comes with the number of events before each of its items, and before its own end.
    The order of hashes is random, so that number grows about evenly with the time spent.
    """
    groups, events_before = -(-event_count // _GROUP_EVENTS), 0
    for group in range(groups):
        entries = (table_entries(index.layout.table, group, groups) for index in graphs.indexes)
        hashes, starts, ends = map(np.concatenate, zip(*entries, strict=True))
        items, numbers = np.unique(hashes, return_inverse=True)
        sizes = np.bincount(numbers, ends - starts).astype(np.int64)
        bounds, is_kept = events_before + np.append(0, np.cumsum(sizes)), sizes >= min_events
        events_before = int(bounds[-1])
        yield items[is_kept], bounds[np.append(is_kept, True)]

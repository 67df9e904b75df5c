"""What a standing query would have emitted over the retained events."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from datetime import timedelta

import numpy as np
import pyarrow as pa

from recservice.errors import InvalidInputError
from recservice.graphs.network.scope import Scope
from recservice.graphs.realtime.item_index import ItemIndexCache
from recservice.graphs.realtime.view import GraphView
from recservice.internal.v1.node_pb2 import BacktestShareResponse, Example
from recservice.kernels.texts import text_at, texts_to_arrow
from recservice.limits import MIN_TIME_MS
from recservice.standing.matching import Candidates, Matcher, MatchTask
from recservice.standing.pattern import pattern_of
from recservice.times import parse_span, timestamp
from recservice.v1.standing_pb2 import (
    BacktestRequest,
    BacktestResponse,
    Candidate,
    Period,
    StandingQuery,
    UserCount,
)

_MAX_PERIODS = 25
_DEFAULT_EXAMPLES = 5
_MAX_EXAMPLES = 1000
# The lengths that a period of the histogram may have. Each divides the next, so the histograms of
# nodes whose windows differ a little can be added up.
_ROUND_SPANS = "1s 5s 15s 1m 5m 15m 30m 1h 3h 6h 12h 1d 2d 10d 30d 90d 360d 1800d 18000d 180000d"
_PERIODS_MS = [parse_span(span) // timedelta(milliseconds=1) for span in _ROUND_SPANS.split()]
_UNSUMMED_ROWS = 1_000_000


def backtest_share(
    query: StandingQuery,
    scope: Scope,
    partitions: Collection[int],
    graphs: Sequence[GraphView],
    limit: int,
    check_deadline: Callable[[], None],
) -> BacktestShareResponse:
    """One node's share of a backtest: the results for the users of some partitions.

    `graphs` are in the order in which `graphs_of` lists them.
    """
    first_ms, period_ms, periods = _periods(graphs[0])
    over_time, per_user = np.zeros(periods, np.int64), _UserCounts()
    examples = _ExampleSample(limit, seed=min(partitions, default=0))
    task = MatchTask(pattern_of(query), scope, partitions)
    for chunk in Matcher().of_all(task, ItemIndexCache().view(graphs)):
        check_deadline()
        over_time += np.bincount((chunk.times_ms - first_ms) // period_ms, minlength=periods)
        per_user.add(chunk)
        examples.add(chunk)
    users = per_user.summed().sort_by([("count", "descending"), ("user", "ascending")])
    counts, how_many = np.unique(users["count"].to_numpy(), return_counts=True)
    return BacktestShareResponse(
        events=sum(segment.received for graph in graphs for segment in graph.segments),
        period_ms=period_ms,
        candidates_by_start={first_ms + i * period_ms: n for i, n in enumerate(over_time.tolist())},
        users_by_candidates=dict(zip(counts.tolist(), how_many.tolist(), strict=True)),
        busiest_users=[
            UserCount(user=u["user"], candidates=u["count"]) for u in users[:limit].to_pylist()
        ],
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


class _UserCounts:
    """Counts the candidates of each user.

    Rows are summed whenever enough have gathered, so the memory grows with the number of users and
    not with the number of candidates.
    """

    def __init__(self) -> None:
        self._tables = [pa.schema({"user": pa.large_string(), "count": pa.int64()}).empty_table()]
        self._unsummed = 0

    def add(self, chunk: Candidates) -> None:
        ones = np.ones(len(chunk.times_ms), np.int64)
        self._tables.append(pa.table({"user": texts_to_arrow(chunk.users), "count": ones}))
        self._unsummed += len(ones)
        if self._unsummed > max(_UNSUMMED_ROWS, len(self._tables[0])):
            self._tables, self._unsummed = [self.summed()], 0

    def summed(self) -> pa.Table:
        grouped = pa.concat_tables(self._tables).group_by("user", use_threads=False)
        return grouped.aggregate([("count", "sum")]).rename_columns({"count_sum": "count"})


class _ExampleSample:
    """A uniform sample of candidates, by bottom-k sampling.

    Each candidate gets a random number, and those with the lowest are kept. The numbers are
    returned too, so that the samples of several nodes can be merged.
    """

    def __init__(self, size: int, seed: int) -> None:
        self._size, self._random = size, np.random.default_rng(seed)
        self._kept: list[tuple[float, bytes]] = []

    def add(self, chunk: Candidates) -> None:
        draws = self._random.random(len(chunk.times_ms))
        lowest = [(draws[i], text_at(chunk.values, i)) for i in np.argsort(draws)[: self._size]]
        self._kept = sorted(self._kept + lowest)[: self._size]

    def drawn(self) -> list[Example]:
        return [Example(draw=draw, candidate=Candidate.FromString(c)) for draw, c in self._kept]

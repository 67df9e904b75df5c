"""Sharing the counts of popular items, since each reads a whole graph."""

import threading
import time
from collections.abc import Hashable
from typing import NamedTuple

from recservice.graphs.network.scope import Scope
from recservice.graphs.realtime.event_filter import EventFilter
from recservice.graphs.realtime.view import GraphView
from recservice.queries.items.popular import Popular, count_popular
from recservice.v1.queries_pb2 import RecommendRequest

_ALWAYS_EXACT_EVENTS = 50_000
_RESTS = 20  # A count serves for this many times as long as it took.
_MAX_AGE_S = 60
_MAX_KEPT = 16


class _Counted(NamedTuple):
    popular: Popular
    due_at: float


class PopularityCache:
    """Any thread may call it. One count runs at a time."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, _Counted] = {}
        self._counting = threading.Lock()

    def get(
        self,
        request: RecommendRequest,
        scope: Scope,
        graph: GraphView,
        event_filter: EventFilter,
        now_ms: int,
    ) -> Popular:
        if sum(segment.events.count for segment in graph.segments) <= _ALWAYS_EXACT_EVENTS:
            return count_popular(scope, graph, event_filter, now_ms)
        key = _key(request, event_filter, now_ms)

        def count() -> Popular:
            started = time.monotonic()
            popular = count_popular(scope, graph, event_filter, now_ms)
            due_at = started + _RESTS * (time.monotonic() - started)
            others = [each for each in self._kept.items() if each[0] != key]
            self._kept = dict([*others[1 - _MAX_KEPT :], (key, _Counted(popular, due_at))])
            return popular

        def count_behind() -> None:
            try:
                count()
            finally:
                self._counting.release()

        if known := self._usable(key):
            if time.monotonic() > known.due_at and self._counting.acquire(blocking=False):
                threading.Thread(target=count_behind, name="popular", daemon=True).start()
            return known.popular
        with self._counting:
            return known.popular if (known := self._usable(key)) else count()

    def _usable(self, key: Hashable) -> _Counted | None:
        known = self._kept.get(key)
        return known if known and time.monotonic() < known.due_at + _MAX_AGE_S else None


def _key(request: RecommendRequest, event_filter: EventFilter, now_ms: int) -> Hashable:
    is_moving = request.HasField("window")
    period = is_moving, event_filter.since_ms - now_ms * is_moving, event_filter.until_ms
    worths = frozenset(zip(event_filter.actions, event_filter.action_worths, strict=True))
    return request.graph, period, worths, event_filter.other_worth, event_filter.halvings_per_ms

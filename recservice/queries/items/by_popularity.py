"""Recommend's fallback: the items that would score best if everyone were an influencer."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from recservice.algorithms.counting.everyone import count_everyone
from recservice.algorithms.counting.evidence import Evidence
from recservice.graphs.influencers import NOBODY
from recservice.graphs.network.exclusions import Signature
from recservice.graphs.network.scope import Scope
from recservice.graphs.realtime.view import GraphView
from recservice.graphs.visibility import Visibility
from recservice.kernels.compiler import I64
from recservice.queries.common.eligibility import Exclusions, Page, top_of_tally
from recservice.queries.common.item_fields import authors_of
from recservice.queries.common.variants import POPULAR
from recservice.queries.items.results import results_of
from recservice.queries.items.top_items import Chosen, ItemSearch
from recservice.times import timestamp
from recservice.v1.queries_pb2 import Recommendation, RecommendResponse

MAX_POPULAR = 10_000


class PopularItems(NamedTuple):
    """The most popular items, best first. It refers to no segment, so it can be cached."""

    keys: I64
    counts: I64
    results: Sequence[Recommendation]
    counted_ms: int


def by_popularity(search: ItemSearch) -> Chosen:
    data = search.data
    events = sum(segment.events.count for segment in data.graph.segments)
    popular = data.cached_count(_cache_key(search), events, lambda: _count_popular(search))
    ranks = np.flatnonzero(popular.counts >= search.page.min_count)
    ranks = ranks[search.first_page(popular.keys[ranks])]
    response = RecommendResponse(
        results=[popular.results[rank] for rank in ranks.tolist()],
        popular_as_of=timestamp(popular.counted_ms),
    )
    authors = authors_of(search.visibility(), popular.keys[ranks])
    for result, author in zip(response.results, authors, strict=True):
        result.popular, result.variant, result.author = True, POPULAR, author
    return Chosen(response.SerializeToString(), popular.keys[ranks])


def _cache_key(search: ItemSearch) -> Hashable:
    """Requests with the same key would count the same events. A `window` moves with the clock."""
    request, events = search.request, search.event_filter
    is_moving = request.HasField("window")
    period = is_moving, events.since_ms - search.data.now_ms * is_moving, events.until_ms
    worths = frozenset(zip(events.actions, events.action_worths, strict=True))
    return request.graph, period, worths, events.other_worth, events.halvings_per_ms


def _count_popular(search: ItemSearch) -> PopularItems:
    """It reads every event in the filter's period."""
    scope, event_filter = search.data.scope, search.event_filter
    recent = [s for s in search.data.graph.segments if s.newest_ms >= event_filter.since_ms]
    graph = GraphView(recent, None, None, 0)
    tally, size = count_everyone(scope, graph, event_filter)
    evidence = Evidence(graph.layout, NOBODY, tally)
    # All users share the list, so only erasures apply here. The rest is left to `first_page`.
    erasures_only = Scope(scope.context, scope.erased._replace(items=scope.erased_items))
    anyone = Visibility(erasures_only.layout, 0, 0, False, Signature(0, 0))
    nothing = Exclusions(NOBODY.keys, True, NOBODY.keys)
    entries = top_of_tally(anyone, evidence, size, Page(MAX_POPULAR, 1, 0), nothing, True)
    results = RecommendResponse.FromString(results_of(anyone, evidence, entries, 0)).results
    top = tally.entries[entries]
    return PopularItems(top["item"].copy(), top["count"].copy(), results, search.data.now_ms)

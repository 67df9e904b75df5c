"""Recommend: which items might interest a user? By default, those that their influencers act on."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from recservice.algorithms.communities.scoring import CommunitySpace
from recservice.algorithms.counting.score_bounds import guess_floor, runs_reaching, score_bounds_of
from recservice.algorithms.counting.tally import count_events, new_tally, score_of
from recservice.algorithms.walks.neighbours import WalkGraph
from recservice.graphs.influencers import influencers_for
from recservice.graphs.network.scope import Scope
from recservice.graphs.realtime.event_filter import EventFilter
from recservice.graphs.realtime.item_index import ItemSides, TwoSidedView
from recservice.graphs.realtime.runs import edge_count, locate_runs, with_items_of
from recservice.graphs.realtime.view import GraphView
from recservice.graphs.snapshot.context import Influencers
from recservice.graphs.visibility import Visibility, may_offer, visibility_of
from recservice.kernels.compiler import I64, INT64_MAX, U8, ZERO, kernel
from recservice.kernels.hash_table import hash_of, key_of
from recservice.kernels.ids import key_of_id
from recservice.kernels.memory import Bytes
from recservice.kernels.texts import Texts
from recservice.queries.common.paging import next_page, served_before
from recservice.queries.common.requester import requester_of, visibility_for
from recservice.queries.common.variants import POPULAR, with_variant
from recservice.queries.common.walk_fields import DeadlineCheck, no_deadline
from recservice.queries.items.by_communities import items_for_user
from recservice.queries.items.by_salsa import by_salsa
from recservice.queries.items.plans import Exclusions, plan_of
from recservice.queries.items.popular import Popular, count_popular
from recservice.queries.items.ranking import best_entries
from recservice.queries.items.results import Evidence, write_results
from recservice.queries.items.top_items import Page, leave_out
from recservice.times import timestamp
from recservice.v1.answers_pb2 import ALGORITHM_INFLUENCERS, ALGORITHM_SALSA
from recservice.v1.queries_pb2 import RecommendRequest, RecommendResponse


class Extras(NamedTuple):
    """What only some requests need. A server shares these among them."""

    popular: Callable[[Scope, GraphView, EventFilter, int], Popular] = count_popular
    sides: Callable[[GraphView], TwoSidedView] = lambda graph: ItemSides().view([graph])
    check: DeadlineCheck = no_deadline
    space: CommunitySpace | None = None


def recommend(
    scope: Scope,
    graph: GraphView,
    request: RecommendRequest,
    now_ms: int,
    extras: Extras = Extras(),  # noqa: B008
) -> bytes:
    """A serialized RecommendResponse, without its `basis`."""
    requester = requester_of(scope, request, may_be_nobody=request.fallback)
    plan, served = plan_of(request, requester.user), served_before(requester.user, request.cursor)
    page, exclusions, event_filter = (
        plan.page,
        plan.exclusions,
        plan.event_filter(now_ms, graph.newest_ms),
    )
    if len(served):
        exclusions = exclusions._replace(items=np.append(exclusions.items, served))
    if plan.algorithm == ALGORITHM_INFLUENCERS:
        period = graph.since(event_filter.since_ms)
        results, shown = _by_influencers(
            scope.layout,
            graph.layout,
            period,
            *requester,
            event_filter,
            page,
            exclusions,
            plan.variant,
        )
        answer = results.tobytes()
    else:
        visibility = visibility_for(scope, requester.user)
        left_out = _left_out(visibility, graph.layout, requester.given, exclusions)
        if plan.algorithm == ALGORITHM_SALSA:
            sides = extras.sides(graph)  # Held, since the terrain has only its addresses.
            walk_graph = WalkGraph(sides.layout, visibility, event_filter)
            answer, shown = by_salsa(
                walk_graph, graph, request, requester, page, left_out, extras.check
            )
        else:
            assert extras.space
            answer, shown = items_for_user(
                extras.space, visibility, graph, request, requester, event_filter, page, left_out
            )
        answer = with_variant(answer, plan.variant)
    if request.fallback and (room := page.limit - len(shown)):
        visibility = visibility_for(scope, requester.user)
        taken = np.append(_left_out(visibility, graph.layout, requester.given, exclusions), shown)
        popular = extras.popular(scope, graph, event_filter, now_ms)
        more, keys = _fall_back(visibility, popular, taken, page._replace(limit=room))
        answer, shown = answer + more, np.append(shown, keys)
    return answer + next_page(requester.user, served, shown, page.limit)


def _fall_back(
    visibility: Visibility, popular: Popular, taken: I64, page: Page
) -> tuple[bytes, I64]:
    """More of the response, and the keys of its items."""
    left_out = set(taken.tolist())
    free = (
        rank
        for rank, key in enumerate(popular.keys)
        if key not in left_out
        and popular.results[rank].count >= page.min_count
        and may_offer(visibility, key)
    )
    ranks = list(islice(free, page.limit))
    response = RecommendResponse(
        results=[popular.results[rank] for rank in ranks],
        popular_as_of=timestamp(popular.counted_ms),
    )
    for result in response.results:
        result.popular, result.variant = True, POPULAR
    return response.SerializeToString(), np.array([popular.keys[r] for r in ranks], np.int64)


@kernel
def _left_out(
    visibility: Visibility, graph: Bytes, given: Influencers, exclusions: Exclusions
) -> I64:
    left_out, include_seen, posts = exclusions
    if not include_seen:
        user = np.empty(1, np.int64)
        user[0] = key_of(visibility.user)
        left_out = with_items_of(left_out, graph, user, posts[:0])
    if len(posts):
        everyone = influencers_for(visibility, given, INT64_MAX + ZERO)
        left_out = with_items_of(left_out, graph, everyone.keys, posts)
    return left_out


@kernel
def _by_influencers(
    scope: Bytes,
    graph: Bytes,
    period: Bytes,
    user: bytes,
    home: int,
    given: Influencers,
    max_influencers: int,
    event_filter: EventFilter,
    page: Page,
    exclusions: Exclusions,
    variant: bytes,
) -> tuple[U8, I64]:
    """The results, and their items' keys. `period` is the part of the graph that can match."""
    visibility = visibility_of(scope, hash_of(key_of_id(user)), home)
    influencers = influencers_for(visibility, given, max_influencers)
    left_out = _left_out(visibility, graph, given, exclusions)
    bounds = score_bounds_of(
        period, locate_runs(period, influencers.keys), influencers.weights, event_filter
    )
    floor = guess_floor(bounds, page.limit)
    while True:  # At most twice: a wrong guess shows a floor that is sure to be low enough.
        runs = runs_reaching(bounds, floor)
        tally = new_tally(edge_count(runs), edge_count(runs))
        size = count_events(tally, ZERO, period, runs, influencers.weights, event_filter)
        leave_out(tally, left_out)
        evidence = Evidence(period, influencers, tally)
        entries = best_entries(visibility, evidence, size, page.limit, page.min_count)
        lowest = score_of(tally, entries[-1]) if 0 < len(entries) == page.limit else 0.0
        if lowest >= floor:
            break
        floor = lowest

    shown, ending = np.empty(len(entries), np.int64), np.frombuffer(variant, np.uint8)
    for i in range(len(entries)):
        shown[i] = tally.entries[entries[i]].item
    none_asked = Texts(ending, shown[:0], shown[:0])
    return write_results(evidence, entries, none_asked, page.proof_limit, ending), shown

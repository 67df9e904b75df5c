"""Recommend: which items might interest a user?"""

from recservice.graphs.realtime.runs import event_count_of, with_items_of
from recservice.kernels.hash_table import hashes_of
from recservice.queries.common.data import QueryData, TooMuchWorkError
from recservice.queries.common.eligibility import Exclusions
from recservice.queries.common.item_fields import check_filter
from recservice.queries.common.request_fields import key_for
from recservice.queries.common.requester import requester_of
from recservice.queries.items.by_popularity import by_popularity
from recservice.queries.items.plans import Plan, plan_of
from recservice.queries.items.top_items import ItemAlgorithm, ItemSearch, page_of_items
from recservice.v1.queries_pb2 import RecommendRequest


def recommend(algorithm: ItemAlgorithm, data: QueryData, request: RecommendRequest) -> bytes:
    requester = requester_of(data.scope, request, may_be_nobody=request.fallback)
    plan = plan_of(request, requester.user)
    event_filter = plan.event_filter(data.now_ms, data.graph.newest_ms)
    exclusions = _exclusions(plan, data, request) if plan.is_filtered else plan.exclusions
    search = ItemSearch(data, request, requester, event_filter, plan.page, exclusions, plan.variant)
    fallback = by_popularity if request.fallback else None
    return page_of_items(search, requester.user, algorithm, fallback)


def _exclusions(plan: Plan, data: QueryData, request: RecommendRequest) -> Exclusions:
    """The plan's exclusions at this moment, with what the user has seen in `seen_graphs`."""
    check_filter(data, request)
    exclusions = plan.exclusions_at(data.now_ms)
    for name in request.seen_graphs:
        graph = data.graph_named(name).view
        if request.user and not request.include_seen:
            user, any_action = key_for("user", request.user), exclusions.items[:0]
            if event_count_of(graph.layout, int(hashes_of(user)[0])) > data.max_events:
                raise TooMuchWorkError
            items = with_items_of(exclusions.items, graph.layout, user, any_action)
            exclusions = exclusions._replace(items=items)
    return exclusions

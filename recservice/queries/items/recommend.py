"""Recommend: which items might interest a user?"""

from recservice.queries.common.data import QueryData
from recservice.queries.common.requester import requester_of
from recservice.queries.items.by_popularity import by_popularity
from recservice.queries.items.plans import plan_of
from recservice.queries.items.top_items import ItemAlgorithm, ItemSearch, page_of_items
from recservice.v1.queries_pb2 import RecommendRequest


def recommend(algorithm: ItemAlgorithm, data: QueryData, request: RecommendRequest) -> bytes:
    requester = requester_of(data.scope, request, may_be_nobody=request.fallback)
    plan = plan_of(request, requester.user)
    event_filter = plan.event_filter(data.now_ms, data.graph.newest_ms)
    search = ItemSearch(
        data, request, requester, event_filter, plan.page, plan.exclusions, plan.variant
    )
    fallback = by_popularity if request.fallback else None
    return page_of_items(search, requester.user, algorithm, fallback)

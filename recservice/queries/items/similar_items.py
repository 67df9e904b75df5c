"""SimilarItems: which items are like this item, or like this account?"""

from recservice.graphs.influencers import NOBODY
from recservice.kernels.compiler import INT64_MAX
from recservice.queries.common.data import QueryData
from recservice.queries.common.eligibility import Exclusions, Page
from recservice.queries.common.item_fields import check_filter, item_filter_of, max_per_author_of
from recservice.queries.common.request_fields import checked_id, event_filter_of, keys_for, limit_of
from recservice.queries.common.requester import Requester
from recservice.queries.common.variants import variant_of
from recservice.queries.items.top_items import ItemAlgorithm, ItemSearch, page_of_items
from recservice.v1.answers_pb2 import ALGORITHM_SHARED_USERS
from recservice.v1.queries_pb2 import SimilarItemsRequest


def similar_items(algorithm: ItemAlgorithm, data: QueryData, request: SimilarItemsRequest) -> bytes:
    user = checked_id("user", request.user) if request.user else b""
    home = data.scope.context.built.partition_of_user(user) if user else 0
    event_filter = event_filter_of(request, data.now_ms, {})
    excluded = keys_for("One of the items to exclude", request.exclude)
    check_filter(data, request)
    item_filter, cap = item_filter_of(request, data.now_ms), max_per_author_of(request)
    search = ItemSearch(
        data,
        request,
        Requester(user, home, NOBODY, INT64_MAX),
        event_filter,
        Page(limit_of(request), max(request.min_users, 1), event_filter.proof_limit, cap),
        Exclusions(excluded, request.include_seen, excluded[:0], item_filter),
        variant_of(request.algorithm or ALGORITHM_SHARED_USERS, request),
    )
    return page_of_items(search, user + (request.item or request.account).encode(), algorithm)

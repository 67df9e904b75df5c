"""SimilarUsers: who follows much the same accounts as a user does?"""

from recservice.algorithms.walks.account_scores import salsa_hubs
from recservice.algorithms.walks.top_accounts import top_vertices, with_reasons
from recservice.kernels.texts import texts_from_list
from recservice.queries.accounts.results import write_page
from recservice.queries.common.account_fields import (
    account_search_for,
    excluded_accounts,
    proof_limit_of,
)
from recservice.queries.common.data import QueryData
from recservice.queries.common.request_fields import checked_id, limit_of
from recservice.queries.common.variants import variant_of, with_variant
from recservice.v1.accounts_pb2 import SimilarUsersRequest, SimilarUsersResponse
from recservice.v1.answers_pb2 import ALGORITHM_SALSA


def similar_users(data: QueryData, request: SimilarUsersRequest) -> bytes:
    """The results are the hubs of the user's SALSA. Their reasons are the shared influencers."""
    user, limit = checked_id("user", request.user), limit_of(request)
    ids, (served, excluded) = texts_from_list([user]), excluded_accounts(request)
    search = account_search_for(data, request, ids)
    scored = salsa_hubs(search)
    chosen = top_vertices(search.visibility, scored, excluded, limit)
    _, sources, targets, _, is_truncated = scored.follows
    shared = targets <= scored.influencers  # The user's influencers are the first vertices.
    found = with_reasons(scored, chosen, sources[shared], targets[shared], proof_limit_of(request))
    truncated = SimilarUsersResponse(truncated=is_truncated).SerializeToString()
    page = write_page(found, ALGORITHM_SALSA, user, served, limit)
    return truncated + with_variant(page, variant_of(ALGORITHM_SALSA, request))

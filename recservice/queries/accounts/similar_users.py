"""SimilarUsers: who follows much the same accounts as a user does?"""

from recservice.algorithms.walks.account_scores import salsa_hubs
from recservice.algorithms.walks.top_accounts import best_of, with_reasons
from recservice.graphs.network.scope import Scope
from recservice.kernels.texts import texts_from_list
from recservice.queries.accounts.results import write_page
from recservice.queries.common.request_fields import checked_id, limit_of
from recservice.queries.common.validation import refuse_foreign
from recservice.queries.common.variants import variant_of, with_variant
from recservice.queries.common.walk_fields import (
    DeadlineCheck,
    algorithm_of,
    left_out_by,
    proof_limit_of,
    search_for,
)
from recservice.v1.accounts_pb2 import SimilarUsersRequest, SimilarUsersResponse
from recservice.v1.answers_pb2 import ALGORITHM_COMMUNITIES, ALGORITHM_SALSA


def similar_users(scope: Scope, request: SimilarUsersRequest, check: DeadlineCheck) -> bytes:
    """A serialized SimilarUsersResponse, without its `basis`."""
    algorithm_of(request, (ALGORITHM_SALSA, ALGORITHM_COMMUNITIES))
    refuse_foreign(request, ALGORITHM_SALSA)
    user, limit = checked_id("user", request.user), limit_of(request)
    ids, (served, left_out) = texts_from_list([user]), left_out_by(request)
    search = search_for(scope, request, ids, check)
    scored = salsa_hubs(search)
    chosen, (_, sources, targets, _, is_cut) = (
        best_of(search.visibility, scored, left_out, limit),
        scored.follows,
    )
    shared = targets <= scored.influencers
    found = with_reasons(scored, chosen, sources[shared], targets[shared], proof_limit_of(request))
    cut = SimilarUsersResponse(truncated=is_cut).SerializeToString()
    page = write_page(found, ALGORITHM_SALSA, user, served, limit)
    return cut + with_variant(page, variant_of(ALGORITHM_SALSA, request))

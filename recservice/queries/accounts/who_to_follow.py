"""WhoToFollow: which accounts might a user follow next?"""

from collections.abc import Callable, Mapping

import numpy as np

from recservice.algorithms.ranking.account_ranker import Ranking, ranked
from recservice.algorithms.walks import account_scores
from recservice.algorithms.walks.account_scores import AccountSearch, ScoredAccounts
from recservice.algorithms.walks.top_accounts import Suggestions, best_of, with_reasons
from recservice.algorithms.walks.vertices import vertices_in
from recservice.errors import InvalidInputError, NotFoundError
from recservice.graphs.network.scope import Scope
from recservice.graphs.snapshot.suggestions import NAMED, SuggestionPartition
from recservice.graphs.visibility import Visibility, first_offerable, may_see_account
from recservice.kernels.compiler import I64
from recservice.kernels.grouping import ranks_within
from recservice.kernels.hash_table import hashes_of
from recservice.kernels.texts import texts_from_list
from recservice.queries.accounts.results import write_page
from recservice.queries.common.request_fields import checked_id, limit_of
from recservice.queries.common.requester import visibility_for
from recservice.queries.common.validation import refuse_foreign
from recservice.queries.common.variants import variant_of, variant_with, with_variant
from recservice.queries.common.walk_fields import (
    DeadlineCheck,
    algorithm_of,
    left_out_by,
    proof_limit_of,
    search_for,
)
from recservice.v1 import accounts_pb2 as messages
from recservice.v1 import answers_pb2 as answers
from recservice.v1.accounts_pb2 import WhoToFollowRequest, WhoToFollowResponse
from recservice.v1.answers_pb2 import Algorithm

ALGORITHMS: dict[int, Callable[[AccountSearch], ScoredAccounts]] = {
    answers.ALGORITHM_SALSA: account_scores.salsa,
    answers.ALGORITHM_PAGERANK: account_scores.pagerank,
    answers.ALGORITHM_SIMILAR_TO_FOLLOWINGS: account_scores.similar_to_followings,
    answers.ALGORITHM_COMMON_NEIGHBOURS: account_scores.common_neighbours,
    answers.ALGORITHM_CLOSURE: account_scores.closure,
}
ACCOUNT_ALGORITHMS = *ALGORITHMS, answers.ALGORITHM_COMMUNITIES, answers.ALGORITHM_RANKER


def who_to_follow(
    scope: Scope,
    request: WhoToFollowRequest,
    check: DeadlineCheck,
    precomputed: Mapping[int, SuggestionPartition] | None = None,
    ranking: Ranking | None = None,
) -> bytes:
    """A serialized WhoToFollowResponse, without its `basis`. `precomputed` is by partition."""
    user, limit = checked_id("user", request.user), limit_of(request)
    ids, (served, left_out) = texts_from_list([user]), left_out_by(request)
    refuse_foreign(request, algorithm_of(request, ACCOUNT_ALGORITHMS))
    if request.source not in messages.Source.values():
        raise InvalidInputError("source is not one that this release has.")
    is_stored = request.source == messages.SOURCE_PRECOMPUTED or (
        precomputed is not None and not (request.source or scope.context.built.is_whole)
    )
    if is_stored:
        stored = _stored_for(scope, request, precomputed)
        found = _recall(visibility_for(scope, user), stored, request, left_out)
        algorithm, response = stored.algorithm, WhoToFollowResponse(source="SOURCE_PRECOMPUTED")
        variant = variant_with(algorithm, stored.parameters)
    else:
        search = search_for(scope, request, ids, check)
        algorithm = chosen_algorithm(request.algorithm, ranking)
        variant = variant_of(algorithm, request)
        found, is_cut = suggest(
            search, algorithm, ranking, left_out, limit, proof_limit_of(request)
        )
        response = WhoToFollowResponse(source="SOURCE_ON_DEMAND", truncated=is_cut)
    page = write_page(found, algorithm, user, served, limit)
    return response.SerializeToString() + with_variant(page, variant)


def chosen_algorithm(asked: int, ranking: Ranking | None) -> int:
    if asked == answers.ALGORITHM_RANKER and ranking is None:
        raise NotFoundError("This context has no ranker. Run `recservice derive ranker`.")
    return asked or (answers.ALGORITHM_RANKER if ranking else answers.ALGORITHM_SALSA)


def suggest(
    search: AccountSearch,
    algorithm: int,
    ranking: Ranking | None,
    left_out: I64,
    limit: int,
    proof_limit: int,
) -> tuple[Suggestions, bool]:
    """Also whether the bound on work cut the search short."""
    if ranking and algorithm == answers.ALGORITHM_RANKER:
        scored = ranked(ranking, limit + len(left_out), search)
    else:
        scored = ALGORITHMS[algorithm](search)
    chosen, follows = best_of(search.visibility, scored, left_out, limit), scored.follows
    found = with_reasons(scored, chosen, follows.targets, follows.sources, proof_limit)
    return found, follows.truncated


def _stored_for(
    scope: Scope, request: WhoToFollowRequest, precomputed: Mapping[int, SuggestionPartition] | None
) -> SuggestionPartition:
    if precomputed is None:
        raise NotFoundError(
            "This context has no precomputed suggestions. Run `recservice derive who-to-follow`."
        )
    stored = precomputed[scope.context.built.home_of(request.user.encode())]
    if request.algorithm not in (answers.ALGORITHM_UNSPECIFIED, stored.algorithm):
        raise NotFoundError(
            f"The precomputed suggestions are by {Algorithm.Name(stored.algorithm)}. Leave the "
            "algorithm out, or ask on demand."
        )
    return stored


def _recall(
    visibility: Visibility, stored: SuggestionPartition, request: WhoToFollowRequest, left_out: I64
) -> Suggestions:
    """Follows, blocks and erasures since then take results and reasons away."""
    rows = stored.rows_of(visibility.user)
    rows = rows[~np.isin(rows["account"], left_out)]
    rows = rows[first_offerable(visibility, rows["account"].copy(), limit_of(request))]
    named_for, places = np.nonzero(np.arange(NAMED) < rows["named_count"][:, None])
    named = rows["named"][named_for, places]
    is_visible = np.array(
        [may_see_account(visibility, each) for each in hashes_of(named).tolist()], np.bool_
    )
    lost = named_for[~is_visible & (places < rows["count"][named_for])]
    named, named_for = named[is_visible], named_for[is_visible]
    shown = ranks_within(named_for) < proof_limit_of(request)
    return Suggestions(
        vertices_in(stored.names.layout, rows["account"].copy()),
        rows["score"].astype(np.float64),
        rows["count"] - np.bincount(lost, minlength=len(rows)),
        vertices_in(stored.names.layout, named[shown]),
        named_for[shown],
    )

"""WhoToFollow: which accounts might a user follow next?"""

from collections.abc import Callable, Mapping

import numpy as np

from recservice.algorithms.ranking.account_ranker import Ranking, ranker_scores
from recservice.algorithms.walks import account_scores
from recservice.algorithms.walks.account_scores import AccountSearch, ScoredAccounts
from recservice.algorithms.walks.top_accounts import Suggestions, top_vertices, with_reasons
from recservice.algorithms.walks.vertices import vertices_in
from recservice.errors import InvalidInputError, NotFoundError
from recservice.graphs.network.scope import Scope
from recservice.graphs.snapshot.suggestions import MAX_REASONS, SuggestionPartition
from recservice.graphs.visibility import (
    Visibility,
    first_offerable,
    may_see_each_account,
)
from recservice.kernels.compiler import I64
from recservice.kernels.grouping import ranks_within
from recservice.kernels.texts import texts_from_list
from recservice.queries.accounts.results import write_page
from recservice.queries.common.account_fields import (
    account_search_for,
    excluded_accounts,
    proof_limit_of,
)
from recservice.queries.common.data import QueryData
from recservice.queries.common.request_fields import checked_id, limit_of
from recservice.queries.common.requester import visibility_for
from recservice.queries.common.variants import variant_of, variant_with, with_variant
from recservice.v1 import accounts_pb2 as messages
from recservice.v1 import answers_pb2 as answers
from recservice.v1.accounts_pb2 import WhoToFollowRequest, WhoToFollowResponse
from recservice.v1.answers_pb2 import Algorithm

Scorer = Callable[[AccountSearch], ScoredAccounts]
"""An algorithm that scores the accounts around a user."""


def who_to_follow(scorer: Scorer | None, data: QueryData, request: WhoToFollowRequest) -> bytes:
    """Without a `scorer`, it uses the ranker if there is one, and otherwise SALSA."""
    scope, user, limit = data.scope, checked_id("user", request.user), limit_of(request)
    ids, (served, excluded) = texts_from_list([user]), excluded_accounts(request)
    if request.source not in messages.Source.values():
        raise InvalidInputError("source is not one that this release has.")
    is_stored = request.source == messages.SOURCE_PRECOMPUTED or (
        data.precomputed is not None and not (request.source or scope.context.built.is_whole)
    )
    if is_stored:
        stored = _stored_for(scope, request, data.precomputed)
        found = _read_stored(visibility_for(scope, user), stored, request, excluded)
        algorithm, response = stored.algorithm, WhoToFollowResponse(source="SOURCE_PRECOMPUTED")
        variant = variant_with(algorithm, stored.parameters)
    else:
        search = account_search_for(data, request, ids)
        algorithm = chosen_algorithm(request.algorithm, data.ranking)
        variant = variant_of(algorithm, request)
        found, is_truncated = suggest(
            search, scorer, data.ranking, excluded, limit, proof_limit_of(request)
        )
        response = WhoToFollowResponse(source="SOURCE_ON_DEMAND", truncated=is_truncated)
    page = write_page(found, algorithm, user, served, limit)
    return response.SerializeToString() + with_variant(page, variant)


def chosen_algorithm(asked: int, ranking: Ranking | None) -> int:
    """The algorithm that results are labelled with. `asked` is 0 for the best available."""
    if asked == answers.ALGORITHM_RANKER and ranking is None:
        raise NotFoundError("This context has no ranker. Run `recservice derive ranker`.")
    return asked or (answers.ALGORITHM_RANKER if ranking else answers.ALGORITHM_SALSA)


def suggest(
    search: AccountSearch,
    scorer: Scorer | None,
    ranking: Ranking | None,
    excluded: I64,
    limit: int,
    proof_limit: int,
) -> tuple[Suggestions, bool]:
    """The best accounts, and whether the bound on work cut the search short."""
    if scorer is None and ranking:
        scored = ranker_scores(ranking, limit + len(excluded), search)
    else:
        scored = (scorer or account_scores.salsa)(search)
    chosen, follows = top_vertices(search.visibility, scored, excluded, limit), scored.follows
    found = with_reasons(scored, chosen, follows.targets, follows.sources, proof_limit)
    return found, follows.truncated


def _stored_for(
    scope: Scope, request: WhoToFollowRequest, precomputed: Mapping[int, SuggestionPartition] | None
) -> SuggestionPartition:
    if precomputed is None:
        raise NotFoundError(
            "This context has no precomputed suggestions. Run `recservice derive who-to-follow`."
        )
    stored = precomputed[scope.context.built.partition_of_user(request.user.encode())]
    if request.algorithm not in (answers.ALGORITHM_UNSPECIFIED, stored.algorithm):
        raise NotFoundError(
            f"The precomputed suggestions are by {Algorithm.Name(stored.algorithm)}. Leave the "
            "algorithm out, or ask on demand."
        )
    return stored


def _read_stored(
    visibility: Visibility, stored: SuggestionPartition, request: WhoToFollowRequest, excluded: I64
) -> Suggestions:
    """The stored suggestions, less what later follows, blocks and erasures have ruled out."""
    rows = stored.rows_of(visibility.user)
    rows = rows[~np.isin(rows["account"], excluded)]
    rows = rows[first_offerable(visibility, rows["account"].copy(), limit_of(request))]
    named_for, places = np.nonzero(np.arange(MAX_REASONS) < rows["named_count"][:, None])
    named = rows["named"][named_for, places]
    is_visible = may_see_each_account(visibility, named)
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

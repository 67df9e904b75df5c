"""The table of queries and their algorithms. `specs.py` explains the columns.

Dispatch, validation, admission, routing, Batch, blends and warm-up all read this table, so a new
algorithm needs only its own file, a row here, and its value in the proto.
"""

from functools import partial
from typing import Any

from recservice.algorithms.walks import account_scores
from recservice.queries.accounts.by_communities import accounts_for_user, accounts_like
from recservice.queries.accounts.circle_of_trust import circle_of_trust
from recservice.queries.accounts.similar_users import similar_users
from recservice.queries.accounts.social_proof import followed_by
from recservice.queries.accounts.top_accounts import page_of_accounts
from recservice.queries.accounts.who_to_follow import Scorer, who_to_follow
from recservice.queries.check_visibility import check_visibility
from recservice.queries.common.account_fields import check_walk_parameters
from recservice.queries.common.data import QueryData
from recservice.queries.communities.affinity import affinity
from recservice.queries.communities.descriptions import community_vector, describe_community
from recservice.queries.items.by_communities import items_for_user, items_like
from recservice.queries.items.by_influencers import by_influencers
from recservice.queries.items.by_salsa import by_salsa, salsa_settings_of
from recservice.queries.items.by_shared_users import by_shared_users
from recservice.queries.items.recommend import recommend
from recservice.queries.items.similar_items import similar_items
from recservice.queries.items.social_proof import social_proof
from recservice.queries.specs import AlgorithmSpec, Cost, Needs, QuerySpec, Route
from recservice.v1 import accounts_pb2, answers_pb2, catalog_pb2, communities_pb2, queries_pb2

# The examples run on a tiny made-up network, in which the user "a" follows "1" and "2", and all
# three have acted on the item "1".
_USER = {"user": "a"}

SOCIAL_PROOF = QuerySpec(
    "SocialProof",
    queries_pb2.SocialProofRequest,
    queries_pb2.SocialProofResponse,
    [
        AlgorithmSpec(
            0,
            social_proof,
            Needs(graph=True, context=True),
            Cost.POINT,
            Route.BY_USER,
            examples=[_USER | {"items": ["1"]}],
            fields=("items", "graph", "actions", "since", "until", "window"),
            bounded=True,
        ),
        AlgorithmSpec(
            0,
            followed_by,
            Needs(context=True),
            Cost.POINT,
            Route.WHOLE_GRAPH,
            examples=[_USER | {"accounts": ["3"]}],
            chosen_by="accounts",
        ),
    ],
)

RECOMMEND = QuerySpec(
    "Recommend",
    queries_pb2.RecommendRequest,
    queries_pb2.RecommendResponse,
    [
        AlgorithmSpec(
            answers_pb2.ALGORITHM_INFLUENCERS,
            partial(recommend, by_influencers),
            Needs(graph=True, context=True),
            Cost.POINT,
            Route.BY_USER,
            examples=[
                _USER | {"fallback": True},
                _USER | {"order": "ORDER_NEWEST", "seen_graphs": [""]},
            ],
            fields=("half_life", "action_weights"),
            bounded=True,
        ),
        AlgorithmSpec(
            answers_pb2.ALGORITHM_SALSA,
            partial(recommend, by_salsa),
            Needs(graph=True, context=True),
            Cost.WALK,
            Route.BY_USER,
            examples=[_USER],
            fields=("half_life", "action_weights", "salsa"),
            check_parameters=salsa_settings_of,
        ),
        AlgorithmSpec(
            answers_pb2.ALGORITHM_COMMUNITIES,
            partial(recommend, items_for_user),
            Needs(graph=True, context=True, model=True),
            Cost.POINT,
            Route.BY_USER,
            examples=[_USER],
            fields=("model", "measure"),
        ),
    ],
    blend_of="items",
)

SIMILAR_ITEMS = QuerySpec(
    "SimilarItems",
    queries_pb2.SimilarItemsRequest,
    queries_pb2.SimilarItemsResponse,
    [
        AlgorithmSpec(
            answers_pb2.ALGORITHM_SHARED_USERS,
            partial(similar_items, by_shared_users),
            Needs(graph=True),
            Cost.WALK,
            Route.BY_USER,
            examples=[{"item": "1"}],
            fields=("min_users", "max_users"),
        ),
        AlgorithmSpec(
            answers_pb2.ALGORITHM_COMMUNITIES,
            partial(similar_items, items_like),
            Needs(graph=True, model=True),
            Cost.POINT,
            Route.BY_USER,
            examples=[{"item": "1"}],
            fields=("model", "account", "item_graph"),
        ),
    ],
)

CIRCLE_OF_TRUST = QuerySpec(
    "CircleOfTrust",
    accounts_pb2.CircleOfTrustRequest,
    accounts_pb2.CircleOfTrustResponse,
    [AlgorithmSpec(0, circle_of_trust, Needs(context=True), Cost.WALK, Route.WHOLE_GRAPH, [_USER])],
)

ACCOUNT_SCORERS: dict[int, Scorer] = {
    answers_pb2.ALGORITHM_SALSA: account_scores.salsa,
    answers_pb2.ALGORITHM_PAGERANK: account_scores.pagerank,
    answers_pb2.ALGORITHM_SIMILAR_TO_FOLLOWINGS: account_scores.similar_to_followings,
    answers_pb2.ALGORITHM_COMMON_NEIGHBOURS: account_scores.common_neighbours,
    answers_pb2.ALGORITHM_CLOSURE: account_scores.closure,
}
"""WhoToFollow's walks. Each becomes a row below, and `derive who-to-follow` can precompute it."""


def _follow_walk(number: int) -> AlgorithmSpec:
    return AlgorithmSpec(
        number,
        partial(page_of_accounts, partial(who_to_follow, ACCOUNT_SCORERS.get(number))),
        Needs(context=True, derived=True),
        Cost.WALK,
        Route.WHOLE_GRAPH_OR_USER,
        examples=[_USER]
        if number
        else [_USER | {"fallback": True}, _USER | {"source": "SOURCE_PRECOMPUTED"}],
        fields=("walk", "hubs"),
        check_parameters=check_walk_parameters,
    )


WHO_TO_FOLLOW = QuerySpec(
    "WhoToFollow",
    accounts_pb2.WhoToFollowRequest,
    accounts_pb2.WhoToFollowResponse,
    [
        _follow_walk(0),  # The best available: the ranker if the snapshot has one, or else SALSA.
        *map(_follow_walk, ACCOUNT_SCORERS),
        AlgorithmSpec(
            answers_pb2.ALGORITHM_COMMUNITIES,
            partial(page_of_accounts, accounts_for_user),
            Needs(context=True, model=True),
            Cost.POINT,
            Route.BY_USER,
            examples=[_USER],
            fields=("model", "measure"),
        ),
        _follow_walk(answers_pb2.ALGORITHM_RANKER),
    ],
    blend_of="accounts",
)

SIMILAR_USERS = QuerySpec(
    "SimilarUsers",
    accounts_pb2.SimilarUsersRequest,
    accounts_pb2.SimilarUsersResponse,
    [
        AlgorithmSpec(
            answers_pb2.ALGORITHM_SALSA,
            similar_users,
            Needs(context=True),
            Cost.WALK,
            Route.WHOLE_GRAPH,
            examples=[_USER],
            fields=("walk", "hubs"),
        ),
        AlgorithmSpec(
            answers_pb2.ALGORITHM_COMMUNITIES,
            accounts_like,
            Needs(context=True, model=True),
            Cost.POINT,
            Route.BY_USER,
            examples=[{"account": "1"}],
            fields=("model", "measure", "account"),
        ),
    ],
)

AFFINITY = QuerySpec(
    "Affinity",
    communities_pb2.AffinityRequest,
    communities_pb2.AffinityResponse,
    [
        AlgorithmSpec(
            0,
            affinity,
            Needs(graph=True, context=True, model=True),
            Cost.POINT,
            Route.BY_USER,
            examples=[_USER | {"items": ["1"]}, _USER | {"accounts": ["1"]}],
        )
    ],
)

COMMUNITY_VECTOR = QuerySpec(
    "CommunityVector",
    communities_pb2.CommunityVectorRequest,
    communities_pb2.CommunityVectorResponse,
    [
        AlgorithmSpec(
            0,
            community_vector,
            Needs(graph=True, context=True, model=True),
            Cost.POINT,
            Route.BY_USER,
            examples=[_USER],
        )
    ],
)

DESCRIBE_COMMUNITY = QuerySpec(
    "DescribeCommunity",
    communities_pb2.DescribeCommunityRequest,
    communities_pb2.DescribeCommunityResponse,
    [
        AlgorithmSpec(
            0,
            describe_community,
            Needs(graph=True, model=True),
            Cost.POINT,
            Route.BY_USER,
            examples=[{"community": 0}],
        )
    ],
)

CHECK_VISIBILITY = QuerySpec(
    "CheckVisibility",
    catalog_pb2.CheckVisibilityRequest,
    catalog_pb2.CheckVisibilityResponse,
    [
        AlgorithmSpec(
            0,
            check_visibility,
            Needs(graph=True),
            Cost.POINT,
            Route.BY_USER,
            examples=[_USER | {"items": ["1"]}],
            bounded=True,  # It reads no events.
        )
    ],
)

QUERIES = {
    query.method: query
    for query in (
        SOCIAL_PROOF,
        RECOMMEND,
        SIMILAR_ITEMS,
        CIRCLE_OF_TRUST,
        WHO_TO_FOLLOW,
        SIMILAR_USERS,
        AFFINITY,
        COMMUNITY_VECTOR,
        DESCRIBE_COMMUNITY,
        CHECK_VISIBILITY,
    )
}

QUERIES_BY_REQUEST = {query.request: query for query in QUERIES.values()}
"""By the class of their request."""


def run_query(data: QueryData, request: Any) -> bytes:
    """Check a request that names no blend, and answer it from data that is already at hand."""
    return QUERIES_BY_REQUEST[type(request)].checked_algorithm(request).answer(data, request)

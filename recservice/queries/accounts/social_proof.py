"""SocialProof for accounts: which of a user's influencers follow each of these accounts?"""

from dataclasses import replace

import numpy as np

from recservice.algorithms.walks.followers import are_followers_of
from recservice.algorithms.walks.vertices import KEY, names_of, put_vertex, vertices_of
from recservice.graphs.influencers import influencers_for
from recservice.graphs.network.user_follows import id_in_follows
from recservice.graphs.visibility import Visibility, may_visit_each, own_user_follows
from recservice.kernels.compiler import I64, kernel
from recservice.kernels.hash_table import hashes_of
from recservice.kernels.texts import texts_from_list
from recservice.limits import FOLLOW_ACTION, MAX_PROVED_ACCOUNTS, within_limit
from recservice.queries.common.account_fields import need_whole, proof_limit_of
from recservice.queries.common.data import QueryData
from recservice.queries.common.request_fields import keys_for
from recservice.queries.common.requester import requester_of, visibility_for
from recservice.v1.queries_pb2 import SocialProofRequest, SocialProofResponse


def followed_by(data: QueryData, request: SocialProofRequest) -> bytes:
    within_limit("Entries in accounts", len(request.accounts), MAX_PROVED_ACCOUNTS)
    scope, accounts = data.scope, keys_for("One of the accounts", request.accounts)
    need_whole(scope)
    requester = requester_of(scope, request)
    visibility = visibility_for(scope, requester.user)
    keys, _ = influencers_for(visibility, requester.given, requester.max_influencers)
    if request.influencers:
        given_ids = texts_from_list([name.encode() for name in request.influencers])
        given = vertices_of(given_ids)
        given = given[np.argsort(given[:, KEY])]
        influencers = given[np.searchsorted(given[:, KEY], keys)]
    else:
        influencers = _own_influencers(visibility, keys)
    # A derived context gives the influencers, but they follow others in the context it came from.
    followed_in = (
        scope if scope.accounts in (None, scope.context) else replace(scope, context=scope.accounts)
    )
    response, may_see = SocialProofResponse(), may_visit_each(visibility, accounts)
    for account, hashed, is_visible in zip(
        request.accounts, hashes_of(accounts), may_see, strict=True
    ):
        data.check_deadline()
        asked = influencers if is_visible else influencers[:0]
        followers = asked[are_followers_of(followed_in.layout, asked, hashed)]
        result = response.results.add(item=account, count=len(followers))
        for name in names_of(followers[: proof_limit_of(request)]):
            result.influencers.add(user=name, action=FOLLOW_ACTION)
    return response.SerializeToString()


@kernel
def _own_influencers(visibility: Visibility, keys: I64) -> I64:
    """The vertices of these influencers of the user."""
    user_follows, vertices = own_user_follows(visibility), np.empty((len(keys), 3), np.int64)
    for i in range(len(keys)):
        put_vertex(vertices, i, id_in_follows(user_follows, keys[i]))
    return vertices

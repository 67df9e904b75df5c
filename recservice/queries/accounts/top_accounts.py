"""What every algorithm of WhoToFollow shares: `active_within`, and the fallback for newcomers."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from recservice.graphs.influencers import NOBODY, influencers_for
from recservice.graphs.network.scope import RecentActivity
from recservice.graphs.snapshot.context import NotWholeError
from recservice.graphs.visibility import first_offerable
from recservice.queries.common.account_fields import excluded_accounts
from recservice.queries.common.data import QueryData
from recservice.queries.common.paging import next_page
from recservice.queries.common.request_fields import keys_for, limit_of, refuse, span_ms
from recservice.queries.common.requester import visibility_for
from recservice.queries.common.variants import POPULAR
from recservice.v1.accounts_pb2 import WhoToFollowRequest, WhoToFollowResponse


def page_of_accounts(
    algorithm: Callable[[QueryData, WhoToFollowRequest], bytes],
    data: QueryData,
    request: WhoToFollowRequest,
) -> bytes:
    """The algorithm's page, with only active accounts, and filled up if the request says so."""
    if request.HasField("active_within"):
        since_ms = data.now_ms - math.floor(span_ms("active_within", request.active_within))
        activity = RecentActivity(data.graph_named(request.graph).view, since_ms)
        data = data._replace(scope=replace(data.scope, activity=activity))
    else:
        refuse(request, ("graph",), "needs active_within")
    if not request.fallback:
        return algorithm(data, request)
    try:
        page = algorithm(data, request)
    except NotWholeError:
        # A walk from a user who follows no one would find nothing, so any node can answer them.
        visibility = visibility_for(data.scope, request.user.encode())
        if len(influencers_for(visibility, NOBODY, 1).keys):
            raise
        page = b""
    return page + _most_followed(data, request, WhoToFollowResponse.FromString(page))


def _most_followed(
    data: QueryData, request: WhoToFollowRequest, page: WhoToFollowResponse
) -> bytes:
    """The serialized results that fill up the page, and the page's cursor."""
    limit, user = limit_of(request), request.user.encode()
    if len(page.results) == limit:
        return b""
    shown = keys_for("A result", [result.user for result in page.results])
    (served, excluded), popular = excluded_accounts(request), data.most_followed()
    ranks = np.flatnonzero(~np.isin(popular.keys, np.append(excluded, shown)))
    visibility = visibility_for(data.scope, user)
    ranks = ranks[first_offerable(visibility, popular.keys[ranks], limit - len(shown))]
    rest = WhoToFollowResponse()
    for rank, count in zip(ranks.tolist(), popular.counts[ranks].tolist(), strict=True):
        rest.results.add(
            user=popular.ids[rank], count=count, score=count, popular=True, variant=POPULAR
        )
    shown = np.append(shown, popular.keys[ranks])
    return rest.SerializeToString() + next_page(user, served, shown, limit)

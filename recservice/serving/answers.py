"""Running one query on a node: finding its data, and saying what the answer rests on."""

import time
from functools import lru_cache, partial

from recservice.errors import DeadlineError
from recservice.limits import DEFAULT_CONTEXT
from recservice.network.scope import Network
from recservice.queries.circle_of_trust import circle_of_trust
from recservice.queries.recommend import Extras, recommend
from recservice.queries.searches import Check, WalkRequest
from recservice.queries.selection import PointRequest
from recservice.queries.similar_items import similar_items
from recservice.queries.similar_users import similar_users
from recservice.queries.social_proof import social_proof
from recservice.queries.who_to_follow import who_to_follow
from recservice.serving.node import Node
from recservice.serving.popularity import Popularity
from recservice.times import now_ms, timestamp
from recservice.v1.accounts_pb2 import CircleOfTrustRequest, SimilarUsersRequest
from recservice.v1.answers_pb2 import Basis
from recservice.v1.queries_pb2 import (
    RecommendResponse,
    SimilarItemsRequest,
    SocialProofRequest,
)

_ItemRequest = PointRequest | SimilarItemsRequest


class Answers:
    """Any thread may call it."""

    def __init__(self, node: Node) -> None:
        self._node, self._popularity = node, Popularity()

    def to(self, network: Network, request: _ItemRequest | WalkRequest, deadline: float) -> bytes:
        check = partial(_check, deadline)
        if isinstance(request, _ItemRequest):
            return self._about_items(network, request, check)
        return self._about_accounts(network, request, check)

    def _about_items(self, network: Network, request: _ItemRequest, check: Check) -> bytes:
        feed = self._node.graph(request.graph)
        fresh_ms, view = feed.freshness.as_of_ms, feed.graph.view  # In this order, or it may lie.
        basis = _basis(network.snapshot.manifest.version, fresh_ms, view.newest_ms, view.horizon_ms)
        if isinstance(request, SimilarItemsRequest):
            scope, sides = network.scope(None, feed.accounts_of), feed.two_sided(view)
            return similar_items(scope, view, sides, request, now_ms(), check) + basis
        scope = network.scope(request.context or DEFAULT_CONTEXT, feed.accounts_of)
        if isinstance(request, SocialProofRequest):
            return social_proof(scope, view, request, now_ms()) + basis
        extras = Extras(partial(self._popularity.get, request), feed.two_sided, check)
        return recommend(scope, view, request, now_ms(), extras) + basis

    def _about_accounts(self, network: Network, request: WalkRequest, check: Check) -> bytes:
        context = request.context or DEFAULT_CONTEXT
        # Someone in a derived circle is not followed for that.
        sources = (c.made_from for c in network.snapshot.manifest.contexts if c.name == context)
        scope = network.scope(context, accounts_of=next(iter(next(sources, {})), context))
        basis = _basis(network.snapshot.manifest.version, None, None, None)
        if isinstance(request, CircleOfTrustRequest):
            return circle_of_trust(scope, request, check) + basis
        if isinstance(request, SimilarUsersRequest):
            return similar_users(scope, request, check) + basis
        return (
            who_to_follow(scope, request, check, network.snapshot.suggestions.get(context)) + basis
        )


def _check(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise DeadlineError("The walk ran out of time. Allow more, or ask for less.")


@lru_cache(maxsize=64)
def _basis(snapshot: int, *times_ms: int | None) -> bytes:
    """The `basis` field, which has one number in every response, to append to the results."""
    fresh, newest, horizon = map(timestamp, times_ms)
    basis = Basis(snapshot=snapshot, fresh_as_of=fresh, newest_event=newest, horizon=horizon)
    return RecommendResponse(basis=basis).SerializeToString()

"""A Recommend request, checked and converted for kernels.

A caller's requests mostly differ only in the user. So a plan leaves the user out, and is cached.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from recservice.errors import InvalidInputError
from recservice.graphs.realtime.event_filter import EventFilter
from recservice.kernels.compiler import INT64_MIN
from recservice.kernels.wire import as_field
from recservice.limits import DEFAULT_POST_ACTION
from recservice.queries.common.eligibility import Exclusions, Page
from recservice.queries.common.item_fields import item_filter_of, max_per_author_of
from recservice.queries.common.request_fields import (
    action_keys,
    event_filter_of,
    keys_for,
    limit_of,
    span_ms,
)
from recservice.queries.common.variants import variant_of
from recservice.v1.answers_pb2 import ALGORITHM_INFLUENCERS
from recservice.v1.queries_pb2 import ORDER_NEWEST, Order, RecommendRequest

_MAX_CACHED, _MAX_CACHED_BYTES = 256, 1024


class Plan(NamedTuple):
    """Threads share a plan, so nothing in it may be changed."""

    page: Page
    exclusions: Exclusions
    variant: bytes
    filter_at_zero: EventFilter
    """The filter as it would be at time zero. `event_filter` moves it to the present."""
    has_window: bool
    decays_from_newest: bool
    is_filtered: bool
    """Whether the request has a `filter` or `seen_graphs`, which depend on the moment."""

    def event_filter(self, now_ms: int, newest_ms: int | None) -> EventFilter:
        event_filter = self.filter_at_zero
        if self.has_window:
            event_filter = event_filter._replace(since_ms=event_filter.since_ms + now_ms)
        if self.decays_from_newest:
            event_filter = event_filter._replace(decay_from_ms=newest_ms or 0)
        return event_filter

    def exclusions_at(self, now_ms: int) -> Exclusions:
        """`exclusions` has the item filter as it would be at time zero, too."""
        item_filter = self.exclusions.item_filter
        if item_filter.created_since_ms == INT64_MIN:
            return self.exclusions
        item_filter = item_filter._replace(created_since_ms=item_filter.created_since_ms + now_ms)
        return self.exclusions._replace(item_filter=item_filter)


def plan_of(request: RecommendRequest, user: bytes) -> Plan:
    rest = request.SerializeToString().removeprefix(as_field(request.USER_FIELD_NUMBER, user))
    return _plan(request) if request.cursor or len(rest) > _MAX_CACHED_BYTES else _cached_plan(rest)


@lru_cache(_MAX_CACHED)
def _cached_plan(request: bytes) -> Plan:
    return _plan(RecommendRequest.FromString(request))


def _check_order(request: RecommendRequest) -> None:
    if request.order not in Order.values():
        raise InvalidInputError("order is not one that this release has.")
    if request.order == ORDER_NEWEST and request.algorithm not in (0, ALGORITHM_INFLUENCERS):
        raise InvalidInputError("order: a timeline needs the algorithm influencers.")


def _plan(request: RecommendRequest) -> Plan:
    _check_order(request)
    has, post_actions = request.HasField, np.zeros(0, np.int64)
    event_filter = event_filter_of(request, 0, request.action_weights)
    if has("half_life"):
        per_ms = 1 / span_ms("half_life", request.half_life)
        event_filter = event_filter._replace(
            halvings_per_ms=per_ms, decay_from_ms=event_filter.until_ms
        )
    if request.out_of_network:
        post_actions = action_keys(request.post_actions or [DEFAULT_POST_ACTION])
    excluded = keys_for("One of the items to exclude", request.exclude)
    return Plan(
        Page(
            limit_of(request),
            max(request.min_influencers, 1),
            event_filter.proof_limit,
            max_per_author_of(request),
        ),
        Exclusions(excluded, request.include_seen, post_actions, item_filter_of(request, 0)),
        variant_of(request.algorithm or ALGORITHM_INFLUENCERS, request),
        event_filter,
        has_window=has("window"),
        decays_from_newest=has("half_life") and not has("until"),
        is_filtered=has("filter") or bool(request.seen_graphs),
    )

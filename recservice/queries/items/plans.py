"""What a Recommend request asks, checked and made ready for kernels.

A caller's requests mostly differ only in the user, so a plan leaves that out, and is kept.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from recservice.graphs.realtime.event_filter import EventFilter
from recservice.kernels.compiler import I64
from recservice.kernels.wire import as_field
from recservice.limits import DEFAULT_POST_ACTION
from recservice.queries.common.request_fields import (
    action_keys,
    event_filter_of,
    keys_for,
    limit_of,
    span_ms,
)
from recservice.queries.common.validation import refuse_foreign
from recservice.queries.common.variants import variant_of
from recservice.queries.common.walk_fields import algorithm_of
from recservice.queries.items.top_items import Page
from recservice.v1.answers_pb2 import ALGORITHM_COMMUNITIES, ALGORITHM_INFLUENCERS, ALGORITHM_SALSA
from recservice.v1.queries_pb2 import RecommendRequest

ITEM_ALGORITHMS = ALGORITHM_INFLUENCERS, ALGORITHM_SALSA, ALGORITHM_COMMUNITIES

_MAX_KEPT, _MAX_KEPT_BYTES = 256, 1024


class Exclusions(NamedTuple):
    """What a request rules out."""

    items: I64
    include_seen: bool
    posts: I64  # Actions.


class Plan(NamedTuple):
    """Threads share it, so nothing in it may change."""

    algorithm: int
    page: Page
    exclusions: Exclusions
    variant: bytes
    timeless: EventFilter
    """As if it were time zero. See `event_filter`."""
    has_window: bool
    decays_from_newest: bool

    def event_filter(self, now_ms: int, newest_ms: int | None) -> EventFilter:
        event_filter = self.timeless
        if self.has_window:
            event_filter = event_filter._replace(since_ms=event_filter.since_ms + now_ms)
        if self.decays_from_newest:
            event_filter = event_filter._replace(decay_from_ms=newest_ms or 0)
        return event_filter


def plan_of(request: RecommendRequest, user: bytes) -> Plan:
    rest = request.SerializeToString().removeprefix(as_field(request.USER_FIELD_NUMBER, user))
    return _plan(request) if request.cursor or len(rest) > _MAX_KEPT_BYTES else _kept(rest)


@lru_cache(_MAX_KEPT)
def _kept(request: bytes) -> Plan:
    return _plan(RecommendRequest.FromString(request))


def _plan(request: RecommendRequest) -> Plan:
    has, posts = request.HasField, np.zeros(0, np.int64)
    algorithm = algorithm_of(request, ITEM_ALGORITHMS) or ALGORITHM_INFLUENCERS
    refuse_foreign(request, algorithm)
    event_filter = event_filter_of(request, 0, request.action_weights)
    if has("half_life"):
        per_ms = 1 / span_ms("half_life", request.half_life)
        event_filter = event_filter._replace(
            halvings_per_ms=per_ms, decay_from_ms=event_filter.until_ms
        )
    if request.out_of_network:
        posts = action_keys(request.post_actions or [DEFAULT_POST_ACTION])
    excluded = keys_for("One of the items to exclude", request.exclude)
    return Plan(
        algorithm,
        Page(limit_of(request), max(request.min_influencers, 1), event_filter.proof_limit),
        Exclusions(excluded, request.include_seen, posts),
        variant_of(algorithm, request),
        event_filter,
        has_window=has("window"),
        decays_from_newest=has("half_life") and not has("until"),
    )

"""SimilarItems: which items have much the same users as this one?"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from recservice.algorithms.counting.visits import evidence_of
from recservice.algorithms.walks.item_salsa import VISIT, joined_visits
from recservice.algorithms.walks.neighbours import WalkGraph, neighbours_in_parts
from recservice.graphs.network.scope import Scope
from recservice.graphs.realtime.item_index import TwoSidedView
from recservice.graphs.realtime.view import GraphView
from recservice.graphs.visibility import Visibility, first_offerable, may_see_item
from recservice.kernels.compiler import F64, INT64_MAX, kernel
from recservice.kernels.hash_table import hashes_of
from recservice.queries.common.paging import next_page
from recservice.queries.common.request_fields import (
    checked_id,
    event_filter_of,
    key_for,
    limit_of,
)
from recservice.queries.common.requester import visibility_for
from recservice.queries.common.validation import refuse_foreign
from recservice.queries.common.variants import variant_of, with_variant
from recservice.queries.common.walk_fields import DeadlineCheck, algorithm_of, measure_of, within
from recservice.queries.items.top_items import Page, leave_out, left_out_for_item, page_of
from recservice.v1.answers_pb2 import (
    ALGORITHM_COMMUNITIES,
    ALGORITHM_SHARED_USERS,
    MEASURE_COSINE,
    MEASURE_JACCARD,
)
from recservice.v1.queries_pb2 import SimilarItemsRequest, SimilarItemsResponse

DEFAULT_MAX_USERS = 5000
MAX_PAIRS = 500_000
MAX_WORK = 2_000_000_000  # As `Neighbours` counts it: a few seconds.

_MOST_USERS = 100_000
_FIRST_BATCH, _LARGEST_BATCH = 256, 16_384


class _Measure(NamedTuple):
    """Functions of the users that two items share, and of those that the first has."""

    score: Callable[[F64, float, F64], F64]
    """Given the users of the second."""
    most_users: Callable[[F64, float, float], F64]
    """The most that the second can have, and still reach a score."""


_COSINE = _Measure(
    lambda shared, own, other: np.sqrt(shared**2 / (own * other)),
    lambda shared, own, score: (shared / score) ** 2 / own,
)
_JACCARD = _Measure(
    lambda shared, own, other: shared / (own + other - shared),
    lambda shared, own, score: shared / score + shared - own,
)
_MEASURES: dict[int, _Measure] = {MEASURE_COSINE: _COSINE, MEASURE_JACCARD: _JACCARD}


class _Audience(NamedTuple):
    """An item's users, or a sample of them, with all their items."""

    visits: Any
    sampled: int
    size: float
    is_whole: bool


def similar_items(
    scope: Scope,
    graph: GraphView,
    sides: TwoSidedView,
    request: SimilarItemsRequest,
    now_ms: int,
    check: DeadlineCheck,
) -> bytes:
    """A serialized SimilarItemsResponse, without its `basis`."""
    refuse_foreign(request, ALGORITHM_SHARED_USERS)
    item = checked_id("item", request.item)
    user = checked_id("user", request.user) if request.user else b""
    algorithm_of(request, (ALGORITHM_SHARED_USERS, ALGORITHM_COMMUNITIES))
    measure = _MEASURES[measure_of(request, MEASURE_COSINE, MEASURE_JACCARD)]
    served, left_out = left_out_for_item(graph, request, user + item)
    event_filter = event_filter_of(request, now_ms, {})
    page = Page(limit_of(request), max(request.min_users, 1), event_filter.proof_limit)
    walk_graph = WalkGraph(sides.layout, visibility_for(scope, user), event_filter)

    audience = _audience(walk_graph, int(key_for("item", request.item)[0]), request, check)
    evidence, size = evidence_of(graph.layout, audience.visits, 1)
    leave_out(evidence.tally, left_out)
    entries = evidence.tally.entries[1 : size + 1]
    is_exact = _score(walk_graph, entries, audience, measure, page, check)
    results, shown = page_of(walk_graph.visibility, evidence, size, page)
    cut = SimilarItemsResponse(truncated=not (is_exact and audience.is_whole))
    answer = results + cut.SerializeToString() + next_page(user + item, served, shown, page.limit)
    return with_variant(answer, variant_of(ALGORITHM_SHARED_USERS, request))


@kernel
def _may_see(visibility: Visibility, item: int) -> bool:
    return may_see_item(visibility, item)


def _audience(
    walk_graph: WalkGraph, item: int, request: SimilarItemsRequest, check: DeadlineCheck
) -> _Audience:
    most = request.max_users if request.HasField("max_users") else DEFAULT_MAX_USERS
    within("max_users", most, 1, _MOST_USERS)
    wanted = np.array([INT64_MAX if _may_see(walk_graph.visibility, item) else 0])
    hashed, seed = hashes_of(np.array([item])), request.seed - 2**63
    [everyone] = neighbours_in_parts(walk_graph, True, hashed, wanted, seed)
    users, parts, sampled, pairs = everyone.rows["hash"][:most].copy(), [], 0, 0
    for bounds, rows, *_ in neighbours_in_parts(
        walk_graph, False, users, np.full(len(users), INT64_MAX), seed
    ):
        check()
        count = int(np.count_nonzero(pairs + bounds[:-1] < MAX_PAIRS))
        rows, visits = rows[: bounds[count]], np.empty(bounds[count], VISIT)
        visits["user"] = np.repeat(users[sampled:][:count], np.diff(bounds[: count + 1]))
        visits["item"], visits["segment"], visits["edge"] = (
            rows["hash"],
            rows["segment"],
            rows["edge"],
        )
        visits["weight"] = 1
        parts.append(visits)
        sampled, pairs = sampled + count, pairs + len(visits)
        if pairs >= MAX_PAIRS:
            break
    count, [coverage] = len(everyone.rows), everyone.coverage.tolist()
    return _Audience(
        joined_visits(parts), sampled, count / coverage, (sampled, 1) == (count, coverage)
    )


def _score(
    walk_graph: WalkGraph,
    entries: Any,
    audience: _Audience,
    measure: _Measure,
    page: Page,
    check: DeadlineCheck,
) -> bool:
    """Score those that can reach the page, and drop the others. Returns whether that was exact.

    Counting an item's users is the cost. So the items that share most go first, and the score of
    the page's last tells how far the others need to be counted, if at all.
    """
    counts, own = entries["count"].copy(), audience.size
    rows = np.flatnonzero(counts >= page.min_count)
    rows = rows[first_offerable(walk_graph.visibility, entries["item"][rows], len(rows))]
    rows = rows[np.argsort(-counts[rows], kind="stable")]
    entries["count"] = 0
    best, batch, work, is_exact = np.zeros(0), _FIRST_BATCH, 0, True
    while len(rows) and page.limit:
        if work > MAX_WORK:
            return False
        these, rows, batch = rows[:batch], rows[batch:], min(2 * batch, _LARGEST_BATCH)
        shared, wanted = counts[these] * (own / audience.sampled), np.full(len(these), INT64_MAX)
        if len(best) == page.limit:
            most = measure.most_users(shared, own, best[0] * (1 - 1e-9))  # Rounding loses no tie.
            if not (is_possible := most >= shared).all():
                these, shared, most, rows = (
                    these[is_possible],
                    shared[is_possible],
                    most[is_possible],
                    rows[:0],
                )
            wanted = most.astype(np.int64) + 1
        sizes = [np.zeros(0)]
        for part in neighbours_in_parts(
            walk_graph, True, hashes_of(entries["item"][these]), wanted, 0
        ):
            check()
            sizes.append(np.diff(part.bounds) / part.coverage)
            work, is_exact = work + part.work, is_exact and bool(part.coverage.min() == 1)
        other = np.maximum(np.concatenate(sizes), counts[these])
        scores = measure.score(np.minimum(shared, other), own, other)
        entries["score"][these], entries["best"][these] = scores, 0
        entries["count"][these] = counts[these]
        best = np.sort(np.append(best, scores))[-page.limit :]
    return is_exact

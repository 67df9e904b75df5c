"""SimilarItems' default algorithm: the items that have much the same users as the subject."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from recservice.algorithms.counting.visits import evidence_of_visits
from recservice.algorithms.walks.item_salsa import VISIT, joined_visits
from recservice.algorithms.walks.neighbours import WalkGraph, neighbours_in_parts
from recservice.graphs.visibility import may_see_item
from recservice.kernels.compiler import F64, INT64_MAX
from recservice.kernels.hash_table import hashes_of
from recservice.queries.common.data import DeadlineCheck
from recservice.queries.common.request_fields import (
    key_for,
    measure_of,
    within,
)
from recservice.queries.items.top_items import (
    Chosen,
    ItemSearch,
)
from recservice.v1.answers_pb2 import (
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
    """A similarity. Both functions take the number of shared users, and the subject's number."""

    score: Callable[[F64, float, F64], F64]
    """Its third argument is the candidate's number of users."""
    most_users: Callable[[F64, float, float], F64]
    """The most users that a candidate can have, and still reach the score that is given."""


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
    """The subject's users, or a sample of them, with all the items that they have acted on."""

    visits: Any
    """One for each pair of a sampled user and an item."""
    sampled: int
    size: float
    """How many users the subject has. With a reservoir, this is an estimate."""
    is_whole: bool


def by_shared_users(search: ItemSearch) -> Chosen:
    data, request = search.data, search.request
    subject = key_for("item", request.item)
    search = search.without(subject)
    measure = _MEASURES[measure_of(request, MEASURE_COSINE, _MEASURES)]
    # The walk graph has only the addresses of this index, so the variable keeps the index alive.
    indexed = data.index_items(data.graph)
    walk_graph = WalkGraph(indexed.layout, search.visibility(), search.event_filter)
    audience = _audience(walk_graph, int(subject[0]), request, data.check_deadline)
    evidence, size = evidence_of_visits(data.graph.layout, audience.visits, 1)
    is_exact = _score(search, walk_graph, evidence.tally.entries[1 : size + 1], audience, measure)
    results, keys, _ = search.choose_from_tally(evidence, size)
    truncated = SimilarItemsResponse(truncated=not (is_exact and audience.is_whole))
    return Chosen(results + truncated.SerializeToString(), keys)


def _audience(
    walk_graph: WalkGraph, item: int, request: SimilarItemsRequest, check_deadline: DeadlineCheck
) -> _Audience:
    most = request.max_users if request.HasField("max_users") else DEFAULT_MAX_USERS
    within("max_users", most, 1, _MOST_USERS)
    wanted = np.array([INT64_MAX if may_see_item(walk_graph.visibility, item) else 0])
    hashed, seed = hashes_of(np.array([item])), request.seed - 2**63
    [everyone] = neighbours_in_parts(walk_graph, True, hashed, wanted, seed)
    users, parts, sampled, pairs = everyone.rows["hash"][:most].copy(), [], 0, 0
    for bounds, rows, *_ in neighbours_in_parts(
        walk_graph, False, users, np.full(len(users), INT64_MAX), seed
    ):
        check_deadline()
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
    search: ItemSearch, walk_graph: WalkGraph, entries: Any, audience: _Audience, measure: _Measure
) -> bool:
    """Score the tally's entries that can reach the page, and zero the counts of the others.

    The costly part is counting each candidate's own users. So this is branch and bound: the items
    that share the most users go first, and the lowest score on the page then bounds how far the
    others need to be counted, if at all. Returns whether the scores are exact.
    """
    counts, own, page = entries["count"].copy(), audience.size, search.page
    rows = np.flatnonzero(counts >= page.min_count)
    rows = rows[search.eligible(entries["item"][rows])]
    rows = rows[np.argsort(-counts[rows], kind="stable")]
    entries["count"] = 0
    best, batch, work, is_exact = rows[:0], _FIRST_BATCH, 0, True
    while len(rows) and page.limit:
        if work > MAX_WORK:
            return False
        these, rows, batch = rows[:batch], rows[batch:], min(2 * batch, _LARGEST_BATCH)
        shared, wanted = counts[these] * (own / audience.sampled), np.full(len(these), INT64_MAX)
        if len(best) == page.limit:
            lowest = entries["score"][best[-1]] * (1 - 1e-9)  # The margin keeps ties.
            most = measure.most_users(shared, own, lowest)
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
            search.data.check_deadline()
            sizes.append(np.diff(part.bounds) / part.coverage)
            work, is_exact = work + part.work, is_exact and bool(part.coverage.min() == 1)
        other = np.maximum(np.concatenate(sizes), counts[these])
        scores = measure.score(np.minimum(shared, other), own, other)
        entries["score"][these], entries["best"][these] = scores, 0
        entries["count"][these] = counts[these]
        best = np.append(best, these)
        best = best[np.argsort(-entries["score"][best], kind="stable")]
        best = best[search.first_page(entries["item"][best])]
    return is_exact

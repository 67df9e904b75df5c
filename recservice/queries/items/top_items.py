"""The last stage of every query that chooses items.

An algorithm only finds and scores candidates. This stage drops those that the request excludes,
that the user has seen, that an earlier page had, or that the user may not be offered. It then takes
the best of the rest, and adds the cursor.

An algorithm is a function from an `ItemSearch` to `Chosen`. If it has counted its candidates in a
tally, it ends with `search.choose_from_tally`. If it has put them in order itself, it asks
`search.eligible` which of them to return.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from recservice.algorithms.counting.evidence import Evidence, item_of
from recservice.algorithms.counting.tally import enter, find_entry, new_tally, score_of
from recservice.graphs.influencers import influencers_for
from recservice.graphs.realtime.event_filter import EventFilter
from recservice.graphs.realtime.runs import with_items_of
from recservice.graphs.snapshot.context import Influencers
from recservice.graphs.visibility import Visibility, may_offer
from recservice.kernels.compiler import I64, INT64_MAX, ZERO, kernel, step
from recservice.kernels.hash_table import key_of
from recservice.kernels.memory import Bytes
from recservice.kernels.names import sorts_before
from recservice.kernels.top_k import top_by
from recservice.queries.common.data import QueryData
from recservice.queries.common.paging import next_page, served_before
from recservice.queries.common.requester import Requester, visibility_for
from recservice.queries.items.results import results_of


class Page(NamedTuple):
    limit: int
    min_count: int
    """How many influencers, or shared users, an item needs."""
    proof_limit: int


class Exclusions(NamedTuple):
    """The items that a request rules out."""

    items: I64
    """The keys of those that it lists, and of those that earlier pages had."""
    include_seen: bool
    """Unless this is set, the items that the user has acted on are ruled out too."""
    post_actions: I64
    """An item on which any influencer did one of these actions is ruled out too."""


class Chosen(NamedTuple):
    response: bytes
    """Part of a serialized response: the results, and any other fields that the algorithm sets."""
    keys: I64
    """The keys of the results' items."""


class ItemSearch(NamedTuple):
    """A checked request with its data, as an algorithm for items gets it."""

    data: QueryData
    request: Any
    requester: Requester
    event_filter: EventFilter
    page: Page
    exclusions: Exclusions
    variant: bytes
    """The serialized field `variant`, which every result has."""

    def visibility(self) -> Visibility:
        return visibility_for(self.data.scope, self.requester.user)

    def influencers(self) -> Influencers:
        requester = self.requester
        return influencers_for(self.visibility(), requester.given, requester.max_influencers)

    def without(self, keys: I64) -> "ItemSearch":
        items = np.append(self.exclusions.items, keys)
        return self._replace(exclusions=self.exclusions._replace(items=items))

    def eligible(self, keys: I64, limit: int = INT64_MAX) -> I64:
        """The indexes of the first `limit` of these item keys that may be results."""
        visibility = self.visibility()
        return _first_eligible(visibility, keys, self._excluded(visibility), limit)

    def choose_from_tally(self, evidence: Evidence, size: int) -> Chosen:
        """The best eligible items among a tally's `size` entries, with their proofs."""
        visibility = self.visibility()
        entries = top_of_tally(visibility, evidence, size, self.page, self._excluded(visibility))
        results = results_of(evidence, entries, self.page.proof_limit, self.variant)
        return Chosen(results, evidence.tally.entries["item"][entries])

    def _excluded(self, visibility: Visibility) -> I64:
        graph, given = self.data.graph.layout, self.requester.given
        return excluded_items(visibility, graph, given, self.exclusions)


ItemAlgorithm = Callable[[ItemSearch], Chosen]


def page_of_items(
    search: ItemSearch,
    subject: bytes,
    algorithm: ItemAlgorithm,
    fallback: ItemAlgorithm | None = None,
) -> bytes:
    """A serialized response with one page of the algorithm's items, filled up by `fallback`.

    `subject` says whose list this is. A cursor is accepted only for the subject that it came from.
    """
    served, limit = served_before(subject, search.request.cursor), search.page.limit
    if len(served):
        search = search.without(served)
    response, shown = algorithm(search)
    if fallback and len(shown) < limit:
        rest = search.page._replace(limit=limit - len(shown))
        more = fallback(search.without(shown)._replace(page=rest))
        response, shown = response + more.response, np.append(shown, more.keys)
    return response + next_page(subject, served, shown, limit)


@kernel
def excluded_items(
    visibility: Visibility, graph: Bytes, given: Influencers, exclusions: Exclusions
) -> I64:
    """The keys of all the items that are ruled out. A key may be listed more than once."""
    excluded, include_seen, post_actions = exclusions
    if not include_seen:
        user = np.empty(1, np.int64)
        user[0] = key_of(visibility.user)
        excluded = with_items_of(excluded, graph, user, post_actions[:0])
    if len(post_actions):
        influencers = influencers_for(visibility, given, INT64_MAX + ZERO)
        excluded = with_items_of(excluded, graph, influencers.keys, post_actions)
    return excluded


@step
def _ranks_higher(evidence: Evidence, entry: int, other: int) -> bool:
    if score_of(evidence.tally, entry) != score_of(evidence.tally, other):
        return score_of(evidence.tally, entry) > score_of(evidence.tally, other)
    return sorts_before(item_of(evidence, entry), item_of(evidence, other))


_offer_entry, _sort_entries = top_by(_ranks_higher)


@kernel
def top_of_tally(
    visibility: Visibility, evidence: Evidence, entry_count: int, page: Page, excluded: I64
) -> I64:
    """The entries of the best eligible items, by falling score and then by id.

    It sets the count of each excluded item in the tally to zero.
    """
    tally = evidence.tally
    for i in range(len(excluded)):
        tally.entries[find_entry(tally, excluded[i])].count = 0  # Entry 0 takes the absent ones.
    top, size, floor = np.empty(min(page.limit, entry_count), np.int64), 0, -np.inf
    for entry in range(1, entry_count + 1):
        if (
            score_of(tally, entry) >= floor
            and tally.entries[entry].count >= page.min_count
            and may_offer(visibility, tally.entries[entry].item)
        ):
            size = _offer_entry(evidence, top, size, entry)
            if size and size == len(top):
                floor = score_of(tally, top[0])
    _sort_entries(evidence, top, size)
    return top[:size]


@kernel
def _first_eligible(visibility: Visibility, keys: I64, excluded: I64, limit: int) -> I64:
    excluded_set, size = new_tally(len(excluded), ZERO), ZERO  # A tally serves as a hash set.
    for i in range(len(excluded)):
        _, size = enter(excluded_set, size, excluded[i])
    indexes, count = np.empty(min(limit, len(keys)), np.int64), 0
    for i in range(len(keys)):
        if count == len(indexes):
            break
        if not find_entry(excluded_set, keys[i]) and may_offer(visibility, keys[i]):
            indexes[count], count = i, count + 1
    return indexes[:count]

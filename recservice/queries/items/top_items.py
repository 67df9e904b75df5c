"""The last stage of every query that chooses items.

An algorithm only finds and scores candidates. This stage drops those that the request excludes or
filters out, that the user has seen, that an earlier page had, or that the user may not be offered.
It then takes the best of the rest, within the cap for each author, and adds the cursor. Its kernels
are in `eligibility.py`.

An algorithm is a function from an `ItemSearch` to `Chosen`. If it has counted its candidates in a
tally, it ends with `search.choose_from_tally`. If it has put them in order itself, it asks
`search.first_page` which of them to return.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from recservice.algorithms.counting.evidence import Evidence
from recservice.graphs.influencers import influencers_for
from recservice.graphs.realtime.event_filter import EventFilter
from recservice.graphs.snapshot.context import Influencers
from recservice.graphs.visibility import Visibility
from recservice.kernels.compiler import I64, INT64_MAX
from recservice.queries.common.data import QueryData
from recservice.queries.common.eligibility import (
    Exclusions,
    Page,
    first_eligible,
    top_of_tally,
    with_seen_and_posted,
)
from recservice.queries.common.item_fields import authors_of
from recservice.queries.common.paging import cursor_of, next_page
from recservice.queries.common.requester import Requester, visibility_for
from recservice.queries.items.results import results_of

_NO_KEYS = np.zeros(0, np.int64)


class Chosen(NamedTuple):
    response: bytes
    """Part of a serialized response: the results, and any other fields that the algorithm sets."""
    keys: I64
    """The keys of the results' items."""
    until_ms: int | None = None
    """If it is set, later pages are to ignore the events from this time on."""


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
    shown: I64 = _NO_KEYS
    """For a fallback, the keys of the items that are on the page already."""
    until_ms: int | None = None
    """The `Chosen.until_ms` of an earlier page."""

    def visibility(self) -> Visibility:
        return visibility_for(self.data.scope, self.requester.user)

    def influencers(self) -> Influencers:
        requester = self.requester
        return influencers_for(self.visibility(), requester.given, requester.max_influencers)

    def without(self, keys: I64) -> ItemSearch:
        items = np.append(self.exclusions.items, keys)
        return self._replace(exclusions=self.exclusions._replace(items=items))

    def eligible(self, keys: I64) -> I64:
        """The indexes of those of these item keys that may be results."""
        return self._first_eligible(keys, Page(INT64_MAX, 0, 0))

    def first_page(self, keys: I64) -> I64:
        """The indexes of the results among these item keys, which have the best first."""
        return self._first_eligible(keys, self.page)

    def choose_from_tally(self, evidence: Evidence, size: int) -> Chosen:
        """The best eligible items among a tally's `size` entries, with their proofs."""
        visibility = self.visibility()
        entries = top_of_tally(
            visibility, evidence, size, self.page, self._excluded(visibility), True
        )
        results = results_of(visibility, evidence, entries, self.page.proof_limit, self.variant)
        return Chosen(results, evidence.tally.entries["item"][entries])

    def _first_eligible(self, keys: I64, page: Page) -> I64:
        visibility = self.visibility()
        return first_eligible(visibility, keys, self._excluded(visibility), page, self.shown)

    def _excluded(self, visibility: Visibility) -> Exclusions:
        graph, given = self.data.graph.layout, self.requester.given
        return with_seen_and_posted(visibility, graph, given, self.exclusions)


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
    cursor, limit = cursor_of(subject, search.request.cursor), search.page.limit
    if len(cursor.served):
        search = search.without(cursor.served)._replace(until_ms=cursor.until_ms)
    response, shown, until_ms = algorithm(search)
    if fallback and len(shown) < limit:
        rest = search.page._replace(limit=limit - len(shown))
        more = fallback(search.without(shown)._replace(page=rest, shown=shown))
        response, shown = response + more.response, np.append(shown, more.keys)
    is_capped = len(shown) < limit and _has_capped_author(search, shown)
    return response + next_page(subject, cursor.served, shown, limit, until_ms, is_capped)


def _has_capped_author(search: ItemSearch, shown: I64) -> bool:
    cap = search.page.max_per_author
    if cap > len(shown):
        return False
    return cap in Counter(filter(None, authors_of(search.visibility(), shown))).values()

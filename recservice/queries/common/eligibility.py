"""The kernels that decide which candidates may be results, and that choose the best of them.

A candidate is *eligible* unless the request rules it out or the user may not be offered it. Judging
that takes the item's record, which is a cache miss or two. So candidates are judged in blocks,
whose misses overlap, and only if they could still reach the page.
"""

from typing import NamedTuple

import numpy as np

from recservice.algorithms.counting.evidence import Evidence, item_of
from recservice.algorithms.counting.tally import Tally, enter, find_entry, new_tally, score_of
from recservice.graphs.catalog.item_filter import ANY_ITEM, ItemFilter, is_filtering, passes
from recservice.graphs.catalog.piece import (
    Record,
    author_of,
    has_author,
    locate_records,
    located_record,
)
from recservice.graphs.influencers import influencers_for
from recservice.graphs.realtime.runs import event_count_of, with_items_of
from recservice.graphs.snapshot.context import Influencers
from recservice.graphs.visibility import Visibility, item_records, may_offer, record_of
from recservice.kernels.compiler import (
    I64,
    INT64_MAX,
    ZERO,
    branchy_kernel,
    kernel,
    step,
    subroutine,
)
from recservice.kernels.hash_table import key_of
from recservice.kernels.memory import Bytes
from recservice.kernels.names import sorts_before
from recservice.kernels.top_k import top_by

NO_CAP = INT64_MAX

_BLOCK = 64


class Page(NamedTuple):
    limit: int
    min_count: int
    """How many influencers, or shared users, an item needs."""
    proof_limit: int
    max_per_author: int = NO_CAP


class Exclusions(NamedTuple):
    """The items that a request rules out."""

    items: I64
    """The keys of those that it lists, and of those that earlier pages had."""
    include_seen: bool
    """Unless this is set, the user's own items and those that they acted on are ruled out too."""
    post_actions: I64
    """An item on which any influencer did one of these actions is ruled out too."""
    item_filter: ItemFilter = ANY_ITEM


@branchy_kernel
def has_too_much_to_exclude(
    visibility: Visibility, graph: Bytes, exclusions: Exclusions, max_events: int
) -> bool:
    """Whether `with_seen_and_posted` might read more than `max_events`."""
    if len(exclusions.post_actions):  # That takes every influencer, and the whole graph.
        return max_events < INT64_MAX
    return not exclusions.include_seen and event_count_of(graph, visibility.user) > max_events


@branchy_kernel
def with_seen_and_posted(
    visibility: Visibility, graph: Bytes, given: Influencers, exclusions: Exclusions
) -> Exclusions:
    """A copy whose `items` has all that the graph's events rule out. Keys may be repeated.

    The functions below take such a copy.
    """
    excluded, include_seen, post_actions, item_filter = exclusions
    if not include_seen:
        user = np.empty(1, np.int64)
        user[0] = key_of(visibility.user)
        excluded = with_items_of(excluded, graph, user, post_actions[:0])
    if len(post_actions):
        influencers = influencers_for(visibility, given, INT64_MAX + ZERO)
        excluded = with_items_of(excluded, graph, influencers.keys, post_actions)
    return Exclusions(excluded, include_seen, post_actions, item_filter)


@subroutine
def _is_eligible(visibility: Visibility, exclusions: Exclusions, item: int, record: Record) -> bool:
    """It leaves `exclusions.items` to the caller."""
    if not passes(exclusions.item_filter, record):
        return False
    is_own = has_author(record) and author_of(record) == key_of(visibility.user)
    return (exclusions.include_seen or not is_own) and may_offer(visibility, item, record)


@step
def _count_for_author(authors: Tally, size: int, record: Record) -> tuple[int, int]:
    """Count one more item by the record's author. Returns that count, and the new tally's size.

    The count is 0 for an item without an author, to which no cap applies.
    """
    if not has_author(record):
        return ZERO, size
    entry, size = enter(authors, size, author_of(record))
    authors.entries[entry].count += 1
    return int(authors.entries[entry].count) + ZERO, size


@branchy_kernel
def first_eligible(
    visibility: Visibility, keys: I64, exclusions: Exclusions, page: Page, shown: I64
) -> I64:
    """The indexes of the first eligible keys, as many as the page takes in all and of each author.

    `shown` has the keys of items that are on the page already. They count towards the cap.
    """
    excluded, size = new_tally(len(exclusions.items), ZERO), ZERO  # A tally serves as a hash set.
    for item in exclusions.items:
        _, size = enter(excluded, size, item)
    indexes, count = np.empty(min(page.limit, len(keys)), np.int64), 0
    is_capped, pieces = page.max_per_author != NO_CAP, item_records(visibility)
    authors, size = new_tally((len(shown) + len(indexes)) * is_capped, ZERO), ZERO
    for i in range(len(shown) * is_capped):
        _, size = _count_for_author(authors, size, record_of(visibility, shown[i]))
    for first in range(0, len(keys), _BLOCK):
        block = keys[first : first + _BLOCK]
        located = locate_records(pieces, block)
        for i in range(len(block)):
            if count == len(indexes):
                return indexes
            record, by_author = located_record(pieces, located, i), ZERO
            if find_entry(excluded, block[i]):
                continue
            if not _is_eligible(visibility, exclusions, block[i], record):
                continue
            if is_capped:
                by_author, size = _count_for_author(authors, size, record)
            if by_author <= page.max_per_author:
                indexes[count], count = first + i, count + 1
    return indexes[:count]


@step
def _ranks_higher(evidence: Evidence, entry: int, other: int) -> bool:
    tally = evidence.tally
    if score_of(tally, entry) != score_of(tally, other):
        return score_of(tally, entry) > score_of(tally, other)
    if min(tally.entries[entry].item, tally.entries[other].item) >= 0:  # Numbers have no text.
        return bool(tally.entries[entry].item < tally.entries[other].item)
    return sorts_before(item_of(evidence, entry), item_of(evidence, other))


_offer_entry, _sort_entries = top_by(_ranks_higher)


@branchy_kernel
def _best_entries(
    visibility: Visibility,
    evidence: Evidence,
    entry_count: int,
    min_count: int,
    exclusions: Exclusions,
    wanted: int,
    only_eligible: bool,
) -> I64:
    """The `wanted` best entries with enough influencers, the best first."""
    tally, pieces = evidence.tally, item_records(visibility)
    top, size, floor = np.empty(min(wanted, entry_count), np.int64), 0, -np.inf
    entries, keys, entry = np.empty(_BLOCK, np.int64), np.empty(_BLOCK, np.int64), 1
    while len(top) and entry <= entry_count:
        count = 0
        while count < _BLOCK and entry <= entry_count:
            if (
                score_of(tally, entry) >= floor
                and tally.entries[entry].count >= min_count
                and (size < len(top) or _ranks_higher(evidence, entry, top[0]))
            ):
                entries[count], keys[count], count = entry, tally.entries[entry].item, count + 1
            entry += 1
        located = locate_records(pieces, keys[: count * only_eligible])
        for i in range(count):
            if score_of(tally, entries[i]) >= floor and (
                not only_eligible
                or _is_eligible(visibility, exclusions, keys[i], located_record(pieces, located, i))
            ):
                size = _offer_entry(evidence, top, size, entries[i])
                if size == len(top):
                    floor = score_of(tally, top[0])
    _sort_entries(evidence, top, size)
    return top[:size]


@step
def candidates_for_page(page: Page, exclusions: Exclusions) -> int:
    """A guess at how many candidates fill the page, if any filter lets half of them through."""
    return (page.limit + page.limit // 4 + 1) * (1 + is_filtering(exclusions.item_filter))


@branchy_kernel
def top_of_tally(
    visibility: Visibility,
    evidence: Evidence,
    entry_count: int,
    page: Page,
    exclusions: Exclusions,
    most_pass: bool,
) -> I64:
    """The entries of a page of the best eligible items, by falling score and then by id.

    `most_pass` is a guess that most items are eligible, which affects only the speed. It sets the
    count of each excluded item in the tally to zero.
    """
    tally, none = evidence.tally, exclusions.items[:0]
    for item in exclusions.items:
        tally.entries[find_entry(tally, item)].count = 0  # Entry 0 takes the absent ones.
    rest = Exclusions(none, exclusions.include_seen, none, exclusions.item_filter)
    has_records = item_records(visibility).size > 0
    eligible_wanted = page.limit * (1 + (has_records and page.max_per_author != NO_CAP))
    # The best few by rank alone mostly fill the page, and then only their records are looked up.
    only_eligible = not (has_records and most_pass)
    wanted = eligible_wanted if only_eligible else candidates_for_page(page, exclusions)
    while True:
        best = _best_entries(
            visibility, evidence, entry_count, page.min_count, rest, wanted, only_eligible
        )
        if not has_records:  # No item has an author, so no cap applies.
            return best
        kept = first_eligible(visibility, items_of_entries(tally, best), rest, page, none)
        if len(kept) == page.limit or len(best) < wanted:
            for i in range(len(kept)):
                kept[i] = best[kept[i]]
            return kept
        # If all of `best` were eligible, it is the cap for each author that has taken too many.
        wanted = 4 * wanted if only_eligible else eligible_wanted
        only_eligible = True


@kernel
def items_of_entries(tally: Tally, entries: I64) -> I64:
    keys = np.empty(len(entries), np.int64)
    for i in range(len(entries)):
        keys[i] = tally.entries[entries[i]].item
    return keys

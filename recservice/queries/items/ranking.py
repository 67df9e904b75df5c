"""Choosing a tally's best items: by falling score, then by id."""

import numpy as np

from recservice.algorithms.counting.tally import score_of
from recservice.graphs.visibility import Visibility, may_offer
from recservice.kernels.compiler import I64, kernel, step
from recservice.kernels.names import sorts_before
from recservice.kernels.top_k import top_by
from recservice.queries.items.results import Evidence, item_of


@step
def _ranks_higher(evidence: Evidence, entry: int, other: int) -> bool:
    if score_of(evidence.tally, entry) != score_of(evidence.tally, other):
        return score_of(evidence.tally, entry) > score_of(evidence.tally, other)
    return sorts_before(item_of(evidence, entry), item_of(evidence, other))


_offer_entry, _sort_entries = top_by(_ranks_higher)


@kernel
def best_entries(
    visibility: Visibility, evidence: Evidence, entries: int, limit: int, min_count: int
) -> I64:
    tally = evidence.tally
    top, size, floor = np.empty(min(limit, entries), np.int64), 0, 0.0
    for entry in range(1, entries + 1):
        if (
            score_of(tally, entry) >= floor
            and tally.entries[entry].count >= min_count
            and may_offer(visibility, tally.entries[entry].item)
        ):
            size = _offer_entry(evidence, top, size, entry)
            if size and size == len(top):
                floor = score_of(tally, top[0])
    _sort_entries(evidence, top, size)
    return top[:size]

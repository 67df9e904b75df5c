"""From the ways that led to items, a user and an event each, to results with their reasons."""

from typing import Any

import numpy as np

from recservice.algorithms.counting.tally import add_worth, enter, new_tally
from recservice.graphs.snapshot.context import Influencers
from recservice.kernels.compiler import ZERO, kernel
from recservice.kernels.grouping import number_distinct
from recservice.kernels.hash_table import hash_of, key_of
from recservice.kernels.memory import Bytes
from recservice.queries.items.results import Evidence


@kernel
def evidence_of(graph: Bytes, visits: Any, total: int) -> tuple[Evidence, int]:
    """Also the number of entries. Each pair of user and item counts as an influencer of its own,
    whose weight is that of its visits over `total`.
    """
    pairs = np.empty(len(visits), np.int64)
    for i in range(len(visits)):
        pairs[i] = hash_of(visits[i].user) ^ visits[i].item
    firsts, places = number_distinct(pairs)
    leaders = Influencers(np.empty(len(firsts), np.int64), np.zeros(len(firsts), np.float64))
    for i in range(len(visits)):
        leaders.weights[places[i]] += visits[i].weight
    tally, size = new_tally(len(firsts), len(firsts)), ZERO
    for owner in range(len(firsts)):
        visit, hit = visits[firsts[owner]], tally.hits[owner + 1]
        leaders.keys[owner] = key_of(visit.user)
        leaders.weights[owner] /= total
        number, size = enter(tally, size, key_of(visit.item))
        hit.owner, hit.segment, hit.edge = owner, visit.segment, visit.edge
        hit.previous = tally.entries[number].last_hit
        add_worth(tally, number, leaders.weights[owner], owner + 1, owner)
    return Evidence(graph, leaders, tally), size

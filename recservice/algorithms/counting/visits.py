"""Tallying the visits of a walk, so that its results are chosen and proved as counted ones are."""

from typing import Any

import numpy as np

from recservice.algorithms.counting.evidence import Evidence
from recservice.algorithms.counting.tally import add_worth, enter, new_tally
from recservice.graphs.snapshot.context import Influencers
from recservice.kernels.compiler import ZERO, kernel
from recservice.kernels.grouping import number_distinct
from recservice.kernels.hash_table import hash_of, key_of
from recservice.kernels.memory import Bytes


@kernel
def evidence_of_visits(graph: Bytes, visits: Any, total: int) -> tuple[Evidence, int]:
    """The tally, and its number of entries. A visit is a step from a user to an item.

    Each distinct pair of user and item stands in for an influencer. Its weight is the sum of its
    visits' weights, divided by `total`.
    """
    pairs = np.empty(len(visits), np.int64)
    for i in range(len(visits)):
        pairs[i] = hash_of(visits[i].user) ^ visits[i].item
    firsts, pair_numbers = number_distinct(pairs)
    visitors = Influencers(np.empty(len(firsts), np.int64), np.zeros(len(firsts), np.float64))
    for i in range(len(visits)):
        visitors.weights[pair_numbers[i]] += visits[i].weight
    tally, size = new_tally(len(firsts), len(firsts)), ZERO
    for owner in range(len(firsts)):
        visit, hit = visits[firsts[owner]], tally.hits[owner + 1]
        visitors.keys[owner] = key_of(visit.user)
        visitors.weights[owner] /= total
        number, size = enter(tally, size, key_of(visit.item))
        hit.owner, hit.segment, hit.edge = owner, visit.segment, visit.edge
        hit.previous = tally.entries[number].last_hit
        add_worth(tally, number, visitors.weights[owner], owner + 1, owner)
    return Evidence(graph, visitors, tally), size

"""A tally with the graph that it points into, and the choice of each item's proofs.

A proof is one influencer's event on an item, as a result shows it: "bob liked this at noon".
"""

from typing import NamedTuple

import numpy as np

from recservice.algorithms.counting.score_bounds import runs_with_items
from recservice.algorithms.counting.tally import Tally, count_events, enter, new_tally
from recservice.graphs.realtime.edges import action_at, time_at
from recservice.graphs.realtime.event_filter import EventFilter
from recservice.graphs.realtime.runs import edge_count, locate_runs
from recservice.graphs.realtime.view import segment_at
from recservice.graphs.snapshot.context import Influencers
from recservice.kernels.compiler import I64, branchy_kernel, step, subroutine
from recservice.kernels.memory import Bytes
from recservice.kernels.names import Id, id_of, sorts_before
from recservice.kernels.top_k import top_by


class Evidence(NamedTuple):
    """Everything that a query has counted. The tally's hits refer to the other two fields."""

    graph: Bytes
    influencers: Influencers
    tally: Tally


@branchy_kernel
def evidence_for(
    graph: Bytes, influencers: Influencers, items: I64, event_filter: EventFilter
) -> tuple[Evidence, I64]:
    """Count the influencers' events on just these item keys. Also returns each item's entry."""
    runs = locate_runs(graph, influencers.keys)
    return evidence_in_runs(graph, runs, influencers, items, event_filter)


@branchy_kernel
def evidence_in_runs(
    graph: Bytes, all_runs: I64, influencers: Influencers, items: I64, event_filter: EventFilter
) -> tuple[Evidence, I64]:
    """`evidence_for`, for a caller that has located the influencers' runs already."""
    runs = runs_with_items(graph, all_runs, items)
    entries = np.empty(len(items), np.int64)
    tally = new_tally(len(entries), edge_count(runs))
    size = 0
    for i in range(len(entries)):
        entries[i], size = enter(tally, size, items[i])
    if size:
        count_events(tally, size, graph, runs, influencers.weights, event_filter)
    return Evidence(graph, influencers, tally), entries


@subroutine
def item_of(evidence: Evidence, entry: int) -> Id:
    """The id of an entry's item. The entry must have a hit, whose segment has the id's text."""
    hit = evidence.tally.hits[evidence.tally.entries[entry].last_hit]
    return id_of(segment_at(evidence.graph, hit.segment).names, evidence.tally.entries[entry].item)


@step
def user_of_hit(evidence: Evidence, hit: int) -> Id:
    found = evidence.tally.hits[hit]
    names = segment_at(evidence.graph, found.segment).names
    return id_of(names, evidence.influencers.keys[found.owner])


@step
def time_of_hit(evidence: Evidence, hit: int) -> int:
    found = evidence.tally.hits[hit]
    return time_at(segment_at(evidence.graph, found.segment).events, found.edge)


@step
def action_of_hit(evidence: Evidence, hit: int) -> Id:
    found = evidence.tally.hits[hit]
    segment = segment_at(evidence.graph, found.segment)
    return id_of(segment.names, action_at(segment.events, found.edge))


@subroutine
def _is_shown_instead(evidence: Evidence, hit: int, other: int) -> bool:
    """Of one influencer's events on an item, the newest is shown. The action breaks a tie."""
    if time_of_hit(evidence, hit) != time_of_hit(evidence, other):
        return time_of_hit(evidence, hit) > time_of_hit(evidence, other)
    return sorts_before(action_of_hit(evidence, hit), action_of_hit(evidence, other))


@step
def _is_stronger(evidence: Evidence, hit: int, other: int) -> bool:
    """Proofs are ordered by the influencer's weight, then newest first, then by influencer id."""
    one, two = evidence.tally.hits[hit].owner, evidence.tally.hits[other].owner
    weights = evidence.influencers.weights
    if weights[one] != weights[two]:
        return bool(weights[one] > weights[two])
    # Influencers of equal weight are listed by id, so their indexes compare as their ids do.
    return (time_of_hit(evidence, hit), two) > (time_of_hit(evidence, other), one)


_offer_proof, _sort_proofs = top_by(_is_stronger)


@step
def choose_proofs(evidence: Evidence, entry: int, top: I64) -> int:
    """Fill `top` with one hit each of the entry's strongest influencers. Returns how many."""
    hits, hit, size = evidence.tally.hits, int(evidence.tally.entries[entry].last_hit), 0
    while hit:
        shown, hit = hit, int(hits[hit].previous)
        while hit and hits[hit].owner == hits[shown].owner:
            if _is_shown_instead(evidence, hit, shown):
                shown = hit
            hit = int(hits[hit].previous)
        size = _offer_proof(evidence, top, size, shown)
    _sort_proofs(evidence, top, size)
    return size

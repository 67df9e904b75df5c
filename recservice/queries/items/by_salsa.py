"""Recommend by SALSA: the items that random walks from the user visit most."""

from typing import Any, NamedTuple

import numpy as np

from recservice.algorithms.counting.visits import evidence_of_visits
from recservice.algorithms.walks.item_salsa import WalkPlan, WalkStarts, joined_visits, walk
from recservice.algorithms.walks.neighbours import WalkGraph, draw_neighbours
from recservice.errors import InvalidInputError
from recservice.graphs.snapshot.context import Influencers
from recservice.kernels.hash_table import hashes_of
from recservice.queries.common.request_fields import within
from recservice.queries.items.top_items import Chosen, ItemSearch
from recservice.v1.queries_pb2 import RecommendRequest, RecommendResponse

MAX_STEPS = 2_000_000
MAX_WORK = 2_000_000_000  # As `Neighbours` counts it: a few seconds.

_FIRST_CHECK_DIVISOR = 16  # With `settled_overlap`, results are first read at 1/16 of the walks.


class SalsaSettings(NamedTuple):
    walks: int = 10_000
    length: int = 5
    reset_probability: float = 0.3
    context_share: float = 0.0
    settled_overlap: float | None = None


def salsa_settings_of(request: RecommendRequest) -> SalsaSettings:
    given: dict[str, Any] = {field.name: value for field, value in request.salsa.ListFields()}
    settings = SalsaSettings(context_share=float(bool(request.influencers)))._replace(**given)
    within("salsa.length", settings.length, 1, MAX_STEPS)
    if not 0 < settings.walks * settings.length <= MAX_STEPS:
        raise InvalidInputError(f"salsa.walks times salsa.length must be from 1 to {MAX_STEPS:,}.")
    for name in given.keys() - {"walks", "length"}:
        within(f"salsa.{name}", given[name], 0, 1)
    return settings


def _starts(walk_graph: WalkGraph, influencers: Influencers, context_share: float) -> WalkStarts:
    """Where walks begin: at the user, and with the probability `context_share` at an influencer.

    Only accounts with a matching event are starts. If one side has none, the other gets all walks.
    """
    visibility = walk_graph.visibility
    keys, weights = influencers
    users, ones = np.append(visibility.user, hashes_of(keys)), np.ones(len(keys) + 1, np.int64)
    has_events = np.diff(draw_neighbours(walk_graph, False, users, ones, 0, len(users)).bounds)
    own, others = has_events[0], weights * has_events[1:]
    if others.any():
        others /= others.max()  # Otherwise their sum might overflow.
        share = context_share if own else 1.0
        own, others = 1 - share, share * others / others.sum()
    weights = np.append(own, others)
    return WalkStarts(users[weights > 0], weights[weights > 0])


def _checkpoints(settings: SalsaSettings) -> list[int]:
    """The numbers of walks after which the results are read. Each is twice the one before."""
    parts = _FIRST_CHECK_DIVISOR.bit_length() if settings.settled_overlap is not None else 1
    return sorted({max(settings.walks >> halvings, 1) for halvings in range(parts)})


def by_salsa(search: ItemSearch) -> Chosen:
    settings = salsa_settings_of(search.request)
    # The walk graph has only the addresses of this index, so the variable keeps the index alive.
    indexed = search.data.index_items(search.data.graph)
    walk_graph = WalkGraph(indexed.layout, search.visibility(), search.event_filter)
    chosen = _walk_and_choose(search, walk_graph, settings)
    is_share_open = not (search.request.salsa.HasField("context_share") or settings.context_share)
    if chosen.response and search.page.limit and not len(chosen.keys) and is_share_open:
        # The user's own events lead to nothing new, as after a newcomer's first post.
        return _walk_and_choose(search, walk_graph, settings._replace(context_share=1.0))
    return chosen


def _walk_and_choose(search: ItemSearch, walk_graph: WalkGraph, settings: SalsaSettings) -> Chosen:
    """The response is empty if there is nowhere to start from."""
    starts = _starts(walk_graph, search.influencers(), settings.context_share)
    rounds, chosen = (settings.length + 1) // 2, Chosen(b"", np.zeros(0, np.int64))
    if not len(starts.users):
        return chosen
    visits, walks, work = [], 0, 0
    for number, total in enumerate(_checkpoints(settings)):
        seed = (search.request.seed + number * 2**59) % 2**64 - 2**63
        plan = WalkPlan(total - walks, rounds, settings.reset_probability, seed)
        walked = walk(walk_graph, starts, plan, MAX_WORK - work, search.data.check_deadline)
        visits.append(walked.visits)
        walks, work = total, work + walked.work
        planned = max(round(walks * rounds - walked.skipped_visits), 1)
        evidence, size = evidence_of_visits(
            search.data.graph.layout, joined_visits(visits), planned
        )
        before, chosen = chosen, search.choose_from_tally(evidence, size)
        needed = (settings.settled_overlap or 0) * search.page.limit
        if work >= MAX_WORK or (number and np.isin(chosen.keys, before.keys).sum() >= needed):
            break
    rest = RecommendResponse(walks=walks, truncated=work >= MAX_WORK)
    return chosen._replace(response=chosen.response + rest.SerializeToString())

"""Recommend by SALSA: which items do walks from a user come to?"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from recservice.algorithms.counting.visits import evidence_of
from recservice.algorithms.walks.item_salsa import Plan, Starts, joined_visits, walk
from recservice.algorithms.walks.neighbours import WalkGraph, draw_neighbours
from recservice.errors import InvalidInputError
from recservice.graphs.influencers import influencers_for
from recservice.graphs.realtime.view import GraphView
from recservice.kernels.compiler import I64
from recservice.kernels.hash_table import hashes_of
from recservice.queries.common.requester import Requester
from recservice.queries.common.walk_fields import DeadlineCheck, within
from recservice.queries.items.top_items import Page, leave_out, page_of
from recservice.v1.queries_pb2 import RecommendRequest, RecommendResponse

MAX_STEPS = 2_000_000
MAX_WORK = 2_000_000_000  # As `Neighbours` counts it: a few seconds.

_FIRST_WAVE = 16  # It has this part of the walks. Each later one doubles their number.


class Settings(NamedTuple):
    walks: int = 10_000
    length: int = 5
    reset_probability: float = 0.3
    context_share: float = 0.0
    settled_overlap: float | None = None


def settings_of(request: RecommendRequest) -> Settings:
    given: dict[str, Any] = {field.name: value for field, value in request.salsa.ListFields()}
    settings = Settings(context_share=float(bool(request.influencers)))._replace(**given)
    within("salsa.length", settings.length, 1, MAX_STEPS)
    if not 0 < settings.walks * settings.length <= MAX_STEPS:
        raise InvalidInputError(f"salsa.walks times salsa.length must be from 1 to {MAX_STEPS:,}.")
    for name in given.keys() - {"walks", "length"}:
        within(f"salsa.{name}", given[name], 0, 1)
    return settings


def _starts(walk_graph: WalkGraph, requester: Requester, context_share: float) -> Starts:
    """Only those who have a matching event. If one side has none, the other gets all the walks."""
    visibility = walk_graph.visibility
    keys, weights = influencers_for(visibility, requester.given, requester.max_influencers)
    users, ones = np.append(visibility.user, hashes_of(keys)), np.ones(len(keys) + 1, np.int64)
    has_events = np.diff(draw_neighbours(walk_graph, False, users, ones, 0, len(users)).bounds)
    own, others = has_events[0], weights * has_events[1:]
    if others.any():
        others /= others.max()  # Or their sum might overflow.
        share = context_share if own else 1.0
        own, others = 1 - share, share * others / others.sum()
    weights = np.append(own, others)
    return Starts(users[weights > 0], weights[weights > 0])


def _waves(settings: Settings) -> list[int]:
    """How many walks there have been at each look at the results."""
    parts = _FIRST_WAVE.bit_length() if settings.settled_overlap is not None else 1
    return sorted({max(settings.walks >> halvings, 1) for halvings in range(parts)})


def by_salsa(
    walk_graph: WalkGraph,
    graph: GraphView,
    request: RecommendRequest,
    requester: Requester,
    page: Page,
    left_out: I64,
    check: DeadlineCheck,
) -> tuple[bytes, I64]:
    """Part of a serialized RecommendResponse, and the keys of its items."""
    settings = settings_of(request)
    search = partial(_search, walk_graph, graph, requester, page, left_out, request.seed, check)
    answer, shown = search(settings)
    is_free = not (request.salsa.HasField("context_share") or settings.context_share)
    if answer and page.limit and not len(shown) and is_free:  # As after a newcomer's first post.
        return search(settings._replace(context_share=1.0))
    return answer, shown


def _search(
    walk_graph: WalkGraph,
    graph: GraphView,
    requester: Requester,
    page: Page,
    left_out: I64,
    first_seed: int,
    check: DeadlineCheck,
    settings: Settings,
) -> tuple[bytes, I64]:
    starts, rounds = (
        _starts(walk_graph, requester, settings.context_share),
        (settings.length + 1) // 2,
    )
    parts, walks, work, shown = [], 0, 0, np.zeros(0, np.int64)
    if not len(starts.users):
        return b"", shown
    for wave, total in enumerate(_waves(settings)):
        seed = (first_seed + wave * 2**59) % 2**64 - 2**63
        plan = Plan(total - walks, rounds, settings.reset_probability, seed)
        walked = walk(walk_graph, starts, plan, MAX_WORK - work, check)
        parts.append(walked.visits)
        walks, work = total, work + walked.work
        planned = max(round(walks * rounds - walked.forgone), 1)
        evidence, size = evidence_of(graph.layout, joined_visits(parts), planned)
        leave_out(evidence.tally, left_out)
        before, (results, shown) = shown, page_of(walk_graph.visibility, evidence, size, page)
        needed = (settings.settled_overlap or 0) * page.limit
        if work >= MAX_WORK or (wave and np.isin(shown, before).sum() >= needed):
            break
    rest = RecommendResponse(walks=walks, truncated=work >= MAX_WORK)
    return results + rest.SerializeToString(), shown

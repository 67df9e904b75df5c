"""Recommend: which items might interest a user? By default, those that their influencers act on."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from recservice.limits import DEFAULT_POST_ACTION
from recservice.network.influencers import influencers_for
from recservice.network.scope import Scope
from recservice.network.viewpoint import Viewpoint, may_suggest, viewpoint_of
from recservice.queries.asker import Asker, asker_of, viewpoint_for
from recservice.queries.by_communities import items_for_user
from recservice.queries.choosing import Page, leave_out
from recservice.queries.paging import next_page, served_before
from recservice.queries.popular import Popular, count_popular
from recservice.queries.ranking import best_entries
from recservice.queries.refusals import refuse_foreign
from recservice.queries.results import Evidence, write_results
from recservice.queries.salsa import by_salsa
from recservice.queries.searches import Check, algorithm_of, no_deadline
from recservice.queries.selection import (
    DEFAULT_LIMIT,
    action_keys,
    select,
    span_ms,
    user_and_items,
)
from recservice.queries.tally import count_events, new_tally
from recservice.queries.variants import POPULAR
from recservice.queries.vectors import Space
from recservice.realtime.item_side import ItemSides, TwoSidedView
from recservice.realtime.runs import edge_count, locate_runs, with_items_of
from recservice.realtime.selection import Selection
from recservice.realtime.view import GraphView
from recservice.snapshot.context import Influencers
from recservice.storage.ids import keys_of
from recservice.storage.kernel import I64, INT64_MAX, U8, ZERO, kernel
from recservice.storage.memory import Bytes
from recservice.storage.table import hash_of
from recservice.storage.texts import Texts
from recservice.times import timestamp
from recservice.v1.answers_pb2 import ALGORITHM_COMMUNITIES, ALGORITHM_INFLUENCERS, ALGORITHM_SALSA
from recservice.v1.queries_pb2 import RecommendRequest, RecommendResponse
from recservice.walks.neighbours import Terrain

_NO_KEYS = np.zeros(0, np.int64)
ITEM_ALGORITHMS = ALGORITHM_INFLUENCERS, ALGORITHM_SALSA, ALGORITHM_COMMUNITIES


class Extras(NamedTuple):
    """What only some requests need. A server shares these among them."""

    popular: Callable[[Scope, GraphView, Selection, int], Popular] = count_popular
    sides: Callable[[GraphView], TwoSidedView] = lambda graph: ItemSides().view([graph])
    check: Check = no_deadline
    space: Space | None = None


class _Hiding(NamedTuple):
    """What the request rules out, besides the items that it names."""

    served: I64
    include_seen: bool
    posts: I64  # Actions.


def recommend(
    scope: Scope,
    graph: GraphView,
    request: RecommendRequest,
    now_ms: int,
    extras: Extras = Extras(),  # noqa: B008
) -> bytes:
    """A serialized RecommendResponse, without its `basis`."""
    asker = asker_of(scope, request, may_be_nobody=request.fallback)
    ids = user_and_items(asker.user, "One of the items to exclude", request.exclude)
    selection, hiding = _selection(request, graph, now_ms), _hiding(asker, request)
    limit = request.limit if request.HasField("limit") else DEFAULT_LIMIT
    page = Page(limit, max(request.min_influencers, 1), selection.proof_limit)
    algorithm = algorithm_of(request, ITEM_ALGORITHMS)
    if request.model or request.measure or request.HasField("salsa"):  # Spare the usual request.
        refuse_foreign(request, algorithm)
    if algorithm in (ALGORITHM_SALSA, ALGORITHM_COMMUNITIES):
        viewpoint = viewpoint_for(scope, asker.user)
        left_out = _left_out(viewpoint, graph.layout, keys_of(ids), asker.given, hiding)
        if algorithm == ALGORITHM_SALSA:
            sides = extras.sides(graph)
            terrain = Terrain(sides.layout, viewpoint, selection)
            answer, shown = by_salsa(terrain, graph, request, asker, page, left_out, extras.check)
        else:
            assert extras.space
            answer, shown = items_for_user(
                extras.space, viewpoint, graph, request, asker, selection, page, left_out
            )
    else:
        _, home, given, most = asker
        results, shown, left_out = _by_influencers(
            scope.layout, graph.layout, ids, home, given, most, selection, page, hiding
        )
        answer = results.tobytes()
    if request.fallback and (room := limit - len(shown)):
        items, taken = extras.popular(scope, graph, selection, now_ms), np.append(left_out, shown)
        more, keys = _fall_back(scope, asker, items, taken, page._replace(limit=room))
        answer, shown = answer + more, np.append(shown, keys)
    return answer + next_page(asker.user, hiding.served, shown, limit)


def _selection(request: RecommendRequest, graph: GraphView, now_ms: int) -> Selection:
    selection = select(request, now_ms, request.action_weights)
    if not request.HasField("half_life"):
        return selection
    return selection._replace(
        halvings_per_ms=1 / span_ms("half_life", request.half_life),
        decay_from_ms=selection.until_ms if request.HasField("until") else graph.newest_ms or 0,
    )


def _hiding(asker: Asker, request: RecommendRequest) -> _Hiding:
    posts = _NO_KEYS
    if request.out_of_network:
        posts = action_keys(request.post_actions or [DEFAULT_POST_ACTION])
    return _Hiding(served_before(asker.user, request.cursor), request.include_seen, posts)


def _fall_back(
    scope: Scope, asker: Asker, popular: Popular, taken: I64, page: Page
) -> tuple[bytes, I64]:
    """More of the response, and the keys of its items."""
    viewpoint, left_out = viewpoint_for(scope, asker.user), set(taken.tolist())
    free = (
        rank
        for rank, key in enumerate(popular.keys)
        if key not in left_out
        and popular.results[rank].count >= page.min_count
        and may_suggest(viewpoint, key)
    )
    ranks = list(islice(free, page.limit))
    response = RecommendResponse(
        results=[popular.results[rank] for rank in ranks],
        popular_as_of=timestamp(popular.counted_ms),
    )
    for result in response.results:
        result.popular, result.variant = True, POPULAR
    return response.SerializeToString(), np.array([popular.keys[r] for r in ranks], np.int64)


@kernel
def _left_out(
    viewpoint: Viewpoint, graph: Bytes, keys: I64, given: Influencers, hiding: _Hiding
) -> I64:
    """`keys` are the user's, and then those of the items to exclude."""
    served, include_seen, posts = hiding
    left_out = np.empty(len(keys) - 1 + len(served), np.int64)
    for i in range(len(left_out)):
        left_out[i] = served[i] if i < len(served) else keys[1 + i - len(served)]
    if not include_seen:
        left_out = with_items_of(left_out, graph, keys[:1], posts[:0])
    if len(posts):
        everyone = influencers_for(viewpoint, given, INT64_MAX + ZERO)
        left_out = with_items_of(left_out, graph, everyone.keys, posts)
    return left_out


@kernel
def _by_influencers(
    scope: Bytes,
    graph: Bytes,
    ids: Texts,
    home: int,
    given: Influencers,
    max_influencers: int,
    selection: Selection,
    page: Page,
    hiding: _Hiding,
) -> tuple[U8, I64, I64]:
    """The results, the keys of their items, and the keys of those that the request rules out."""
    keys = keys_of(ids)
    viewpoint = viewpoint_of(scope, hash_of(keys[0]), home)
    influencers = influencers_for(viewpoint, given, max_influencers)
    runs = locate_runs(graph, influencers.keys)
    tally = new_tally(edge_count(runs), edge_count(runs))
    size = count_events(tally, ZERO, graph, runs, influencers.weights, selection)
    left_out = _left_out(viewpoint, graph, keys, given, hiding)
    leave_out(tally, left_out)

    evidence = Evidence(graph, influencers, tally)
    entries = best_entries(viewpoint, evidence, size, page.limit, page.min_count)
    none_asked = Texts(ids.data, ids.starts[:0], ids.ends[:0])
    results = write_results(evidence, entries, none_asked, page.proof_limit)
    shown = np.empty(len(entries), np.int64)
    for i in range(len(entries)):
        shown[i] = tally.entries[entries[i]].item
    return results, shown, left_out

"""Recommend's default algorithm: the items that the user's influencers are acting on.

One kernel does everything from the user's id to the serialized results, the last stage included,
since each return to Python would cost as much as one of its steps.
"""

from recservice.algorithms.counting.evidence import Evidence
from recservice.algorithms.counting.score_bounds import guess_floor, runs_reaching, score_bounds_of
from recservice.algorithms.counting.tally import count_events, new_tally, score_of
from recservice.graphs.catalog.item_filter import is_filtering
from recservice.graphs.realtime.event_filter import EventFilter
from recservice.graphs.realtime.runs import edge_count
from recservice.graphs.snapshot.context import Influencers
from recservice.kernels.compiler import I64, U8, ZERO, branchy_kernel
from recservice.kernels.memory import Bytes
from recservice.kernels.texts import no_texts
from recservice.queries.common.data import TooMuchWorkError
from recservice.queries.common.eligibility import (
    Exclusions,
    Page,
    has_too_much_to_exclude,
    items_of_entries,
    top_of_tally,
    with_seen_and_posted,
)
from recservice.queries.items.by_time import by_time
from recservice.queries.items.influencer_events import influencer_events
from recservice.queries.items.results import write_results
from recservice.queries.items.top_items import Chosen, ItemSearch
from recservice.v1.queries_pb2 import ORDER_NEWEST


def by_influencers(search: ItemSearch) -> Chosen:
    data, request, requester, event_filter, page, exclusions, variant, _, _ = search
    if request.order == ORDER_NEWEST:
        return by_time(search)
    graph = data.graph
    period = graph.since(event_filter.since_ms)
    answer = _count_and_choose(
        data.scope.layout,
        graph.layout,
        period,
        *requester,
        data.max_events,
        event_filter,
        page,
        exclusions,
        variant,
    )
    if answer is None:
        raise TooMuchWorkError
    results, keys = answer
    return Chosen(results.tobytes(), keys)


@branchy_kernel
def _count_and_choose(
    scope: Bytes,
    graph: Bytes,
    period: Bytes,
    user: bytes,
    home: int,
    given: Influencers,
    max_influencers: int,
    max_events: int,
    event_filter: EventFilter,
    page: Page,
    exclusions: Exclusions,
    variant: bytes,
) -> tuple[U8, I64] | None:
    """The serialized results and their keys. `period` is the segments that the filter can match."""
    visibility, influencers, all_runs, are_too_many = influencer_events(
        scope, period, user, home, given, max_influencers, max_events
    )
    if are_too_many or has_too_much_to_exclude(visibility, graph, exclusions, max_events):
        return None
    exclusions = with_seen_and_posted(visibility, graph, given, exclusions)
    bounds = score_bounds_of(period, all_runs, influencers.weights, event_filter)
    # Only the items whose score may reach `floor` are tallied. If the page's lowest score turns out
    # to be below that guess, a second pass with that score as the floor is sure to be exact.
    floor = guess_floor(bounds, page.limit * (1 + is_filtering(exclusions.item_filter)))
    most_pass = page.limit > 0
    while True:
        runs = runs_reaching(bounds, floor)
        tally = new_tally(edge_count(runs), edge_count(runs))
        size = count_events(tally, ZERO, period, runs, influencers.weights, event_filter)
        evidence = Evidence(period, influencers, tally)
        entries = top_of_tally(visibility, evidence, size, page, exclusions, most_pass)
        lowest = score_of(tally, entries[-1]) if 0 < len(entries) == page.limit else 0.0
        if lowest >= floor:
            break
        floor, most_pass = lowest, lowest > 0
    keys = items_of_entries(tally, entries)
    results = write_results(
        visibility, evidence, entries, no_texts(), keys[:0], page.proof_limit, variant
    )
    return results, keys

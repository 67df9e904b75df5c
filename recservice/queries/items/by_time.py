"""A timeline: the influencers' items, sorted by their newest matching event.

One kernel does everything, as in `by_influencers.py`. It first finds the page from the newest few
events, and then counts all events on just those items.
"""

from recservice.algorithms.counting.evidence import evidence_in_runs
from recservice.algorithms.counting.newest import newest_items
from recservice.graphs.realtime.event_filter import EventFilter
from recservice.graphs.snapshot.context import Influencers
from recservice.kernels.compiler import I64, U8, branchy_kernel
from recservice.kernels.memory import Bytes
from recservice.kernels.texts import no_texts
from recservice.queries.common.data import TooMuchWorkError
from recservice.queries.common.eligibility import (
    Exclusions,
    Page,
    candidates_for_page,
    first_eligible,
    has_too_much_to_exclude,
    with_seen_and_posted,
)
from recservice.queries.items.influencer_events import influencer_events
from recservice.queries.items.results import write_results
from recservice.queries.items.top_items import Chosen, ItemSearch


def by_time(search: ItemSearch) -> Chosen:
    data, _, requester, event_filter, page, exclusions, variant, _, until_ms = search
    if until_ms is not None:
        event_filter = event_filter._replace(until_ms=min(event_filter.until_ms, until_ms))
    graph = data.graph
    period = graph.since(event_filter.since_ms)
    answer = _choose_and_count(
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
    results, keys, times_ms = answer
    if until_ms is None:
        # Later pages ignore what is newer than this page. If an event is dated ahead, the present
        # moment serves instead, unless that would cut off events which are still to be shown.
        newest_ms, oldest_ms = (times_ms[0], times_ms[-1]) if len(keys) else (data.now_ms,) * 2
        until_ms = int(max(min(newest_ms, data.now_ms), oldest_ms)) + 1
    return Chosen(results.tobytes(), keys, until_ms)


@branchy_kernel
def _choose_and_count(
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
) -> tuple[U8, I64, I64] | None:
    """The serialized results, their keys and their times."""
    visibility, influencers, runs, are_too_many = influencer_events(
        scope, period, user, home, given, max_influencers, max_events
    )
    if are_too_many or has_too_much_to_exclude(visibility, graph, exclusions, max_events):
        return None
    exclusions = with_seen_and_posted(visibility, graph, given, exclusions)
    wanted = candidates_for_page(page, exclusions)
    while True:
        keys, times_ms, is_all = newest_items(period, runs, event_filter, wanted)
        if page.min_count > 1:
            evidence, entries = evidence_in_runs(period, runs, influencers, keys, event_filter)
            count = 0
            for i in range(len(keys)):
                keys[count], times_ms[count] = keys[i], times_ms[i]
                count += evidence.tally.entries[entries[i]].count >= page.min_count
            keys = keys[:count]
        chosen = first_eligible(visibility, keys, exclusions, page, keys[:0])
        if is_all or len(chosen) == page.limit:
            break
        # Ask for twice as many events as the share of them that gave a result suggests.
        wanted = 2 * wanted * (page.limit + 1) // (len(chosen) + 1)
    for i in range(len(chosen)):
        keys[i], times_ms[i] = keys[chosen[i]], times_ms[chosen[i]]
    keys, times_ms = keys[: len(chosen)], times_ms[: len(chosen)]
    evidence, entries = evidence_in_runs(period, runs, influencers, keys, event_filter)
    results = write_results(
        visibility, evidence, entries, no_texts(), times_ms, page.proof_limit, variant
    )
    return results, keys, times_ms

"""What a page of items leaves out, and choosing the best of the rest."""

from typing import NamedTuple

import numpy as np

from recservice.network.viewpoint import Viewpoint
from recservice.queries.ranking import best_entries
from recservice.queries.results import Evidence, write_results
from recservice.queries.runs import END, SEGMENT, START, locate_runs
from recservice.queries.tally import Tally, edge_count, find_entry
from recservice.realtime.edges import action_at, is_marked, target_at
from recservice.realtime.view import segment_at
from recservice.storage.kernel import I64, U8, kernel, step
from recservice.storage.memory import Bytes
from recservice.storage.texts import texts_from_list

_NONE_ASKED = texts_from_list([])


class Page(NamedTuple):
    limit: int
    min_count: int
    proof_limit: int


@step
def _is_one_of(actions: I64, action: int) -> bool:
    found = not len(actions)
    for each in actions:
        found |= each == action
    return found


@kernel
def with_items_of(before: I64, graph: Bytes, users: I64, actions: I64) -> I64:
    """`before`, then the items of these users' live events with one of the actions, or any."""
    runs, count = locate_runs(graph, users), len(before)
    items = np.empty(count + edge_count(runs), np.int64)
    for i in range(count):
        items[i] = before[i]
    for run in range(len(runs)):
        events, cancelled, _ = segment_at(graph, runs[run, SEGMENT])
        for edge in range(runs[run, START], runs[run, END]):
            items[count] = target_at(events, edge)
            count += not is_marked(cancelled, edge) and _is_one_of(actions, action_at(events, edge))
    return items[:count]


@kernel
def leave_out(tally: Tally, items: I64) -> None:
    for i in range(len(items)):
        tally.entries[find_entry(tally, items[i])].count = 0  # Entry 0 takes the absent ones.


def page_of(viewpoint: Viewpoint, evidence: Evidence, size: int, page: Page) -> tuple[U8, I64]:
    """The serialized results, and the keys of their items."""
    entries = best_entries(viewpoint, evidence, size, page.limit, page.min_count)
    shown = evidence.tally.entries["item"][entries]
    return write_results(evidence, entries, _NONE_ASKED, page.proof_limit), shown

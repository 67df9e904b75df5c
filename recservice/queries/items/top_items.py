"""What a page of items leaves out, and choosing the best of the rest."""

from typing import NamedTuple

import numpy as np

from recservice.algorithms.counting.tally import Tally, find_entry
from recservice.graphs.realtime.runs import with_items_of
from recservice.graphs.realtime.view import GraphView
from recservice.graphs.visibility import Visibility
from recservice.kernels.compiler import I64, kernel
from recservice.kernels.ids import keys_of
from recservice.kernels.texts import texts_from_list
from recservice.queries.common.paging import served_before
from recservice.queries.common.request_fields import keys_for
from recservice.queries.items.ranking import best_entries
from recservice.queries.items.results import Evidence, results_of
from recservice.v1.queries_pb2 import SimilarItemsRequest


class Page(NamedTuple):
    limit: int
    min_count: int
    proof_limit: int


@kernel
def leave_out(tally: Tally, items: I64) -> None:
    for i in range(len(items)):
        tally.entries[find_entry(tally, items[i])].count = 0  # Entry 0 takes the absent ones.


def left_out_for_item(
    graph: GraphView, request: SimilarItemsRequest, subject: bytes, is_among_them: bool = True
) -> tuple[I64, I64]:
    """The keys that earlier pages had; and those along with all else that the request rules out."""
    items = [request.item] * is_among_them + list(request.exclude)
    excluded = keys_for("One of the items to exclude", items)
    left_out = np.append(excluded, served := served_before(subject, request.cursor))
    if not request.include_seen:
        user = keys_of(texts_from_list([request.user.encode()]))
        left_out = with_items_of(left_out, graph.layout, user, user[:0])
    return served, left_out


def page_of(visibility: Visibility, evidence: Evidence, size: int, page: Page) -> tuple[bytes, I64]:
    """The serialized results, and the keys of their items."""
    entries = best_entries(visibility, evidence, size, page.limit, page.min_count)
    shown = evidence.tally.entries["item"][entries]
    return results_of(evidence, entries, page.proof_limit), shown

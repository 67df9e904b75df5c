"""SocialProof: which of a user's influencers acted on each of these items?"""

import numpy as np

from recservice.algorithms.counting.score_bounds import runs_with_items
from recservice.algorithms.counting.tally import count_events, enter, new_tally
from recservice.graphs.influencers import influencers_for
from recservice.graphs.network.scope import Scope
from recservice.graphs.realtime.event_filter import EventFilter
from recservice.graphs.realtime.runs import edge_count, locate_runs
from recservice.graphs.realtime.view import GraphView
from recservice.graphs.snapshot.context import Influencers
from recservice.graphs.visibility import may_see_item, visibility_of
from recservice.kernels.compiler import I64, U8, ZERO, kernel
from recservice.kernels.hash_table import hash_of
from recservice.kernels.ids import key_of_id, keys_of
from recservice.kernels.memory import Bytes
from recservice.kernels.wire import fields_in
from recservice.limits import MAX_ID_BYTES
from recservice.queries.common.request_fields import event_filter_of, keys_for
from recservice.queries.common.requester import requester_of
from recservice.queries.items.results import Evidence, write_results
from recservice.v1.queries_pb2 import SocialProofRequest

_ITEMS = SocialProofRequest.ITEMS_FIELD_NUMBER


def social_proof(scope: Scope, graph: GraphView, request: SocialProofRequest, now_ms: int) -> bytes:
    """A serialized SocialProofResponse, without its `basis`."""
    requester, event_filter = requester_of(scope, request), event_filter_of(request, now_ms, {})
    period, data = graph.since(event_filter.since_ms), request.SerializeToString()
    answer = _prove(
        scope.layout, period, *requester, event_filter, data, len(request.items)
    ).tobytes()
    if not answer:
        keys_for("One of the items", request.items)  # To say which is wrong, if there are any.
    return answer


@kernel
def _prove(
    scope: Bytes,
    graph: Bytes,
    user: bytes,
    home: int,
    given: Influencers,
    most: int,
    event_filter: EventFilter,
    request: bytes,
    item_count: int,
) -> U8:
    """Empty if an item is no valid id. Python would take longer to hand the items over."""
    asked = fields_in(np.frombuffer(request, np.uint8), _ITEMS + ZERO, item_count)
    for i in range(item_count):
        if not 0 < asked.ends[i] - asked.starts[i] <= MAX_ID_BYTES:
            return np.empty(0, np.uint8)
    visibility = visibility_of(scope, hash_of(key_of_id(user)), home)
    influencers = influencers_for(visibility, given, most)
    evidence, entries = evidence_for(graph, influencers, keys_of(asked), event_filter)
    for number in entries:
        entry = evidence.tally.entries[number]
        if entry.count and not may_see_item(visibility, entry.item):
            entry.count = entry.last_hit = 0
    return write_results(evidence, entries, asked, event_filter.proof_limit, asked.data[:0])


@kernel
def evidence_for(
    graph: Bytes, influencers: Influencers, items: I64, event_filter: EventFilter
) -> tuple[Evidence, I64]:
    """Also the entry of each of these keys."""
    runs = runs_with_items(graph, locate_runs(graph, influencers.keys), items)
    entries = np.empty(len(items), np.int64)
    tally = new_tally(len(entries), edge_count(runs))
    size = 0
    for i in range(len(entries)):
        entries[i], size = enter(tally, size, items[i])
    if size:
        count_events(tally, size, graph, runs, influencers.weights, event_filter)
    return Evidence(graph, influencers, tally), entries

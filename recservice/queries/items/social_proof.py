"""SocialProof: which of a user's influencers acted on each of these items?"""

import numpy as np

from recservice.algorithms.counting.evidence import evidence_in_runs
from recservice.graphs.realtime.event_filter import EventFilter
from recservice.graphs.snapshot.context import Influencers
from recservice.graphs.visibility import may_see_item
from recservice.kernels.compiler import U8, ZERO, branchy_kernel
from recservice.kernels.ids import keys_of
from recservice.kernels.memory import Bytes
from recservice.kernels.wire import fields_in
from recservice.limits import MAX_ID_BYTES
from recservice.queries.common.data import QueryData, TooMuchWorkError
from recservice.queries.common.request_fields import event_filter_of, keys_for
from recservice.queries.common.requester import requester_of
from recservice.queries.items.influencer_events import influencer_events
from recservice.queries.items.results import write_results
from recservice.v1.queries_pb2 import SocialProofRequest

_ITEMS = SocialProofRequest.ITEMS_FIELD_NUMBER


def social_proof(data: QueryData, request: SocialProofRequest) -> bytes:
    requester = requester_of(data.scope, request)
    event_filter = event_filter_of(request, data.now_ms, {})
    period, items = data.graph.since(event_filter.since_ms), request.items
    answer = _prove(
        data.scope.layout,
        period,
        *requester,
        data.max_events,
        event_filter,
        request.SerializeToString(),
        len(items),
    )
    if answer is None:
        keys_for("One of the items", items)  # This raises the error, if an id is not valid.
        raise TooMuchWorkError
    return answer.tobytes()


@branchy_kernel
def _prove(
    scope: Bytes,
    graph: Bytes,
    user: bytes,
    home: int,
    given: Influencers,
    max_influencers: int,
    max_events: int,
    event_filter: EventFilter,
    request: bytes,
    item_count: int,
) -> U8 | None:
    """The serialized results, or None if an item is not a valid id or there are too many events.

    It reads the items from the serialized request, which is quicker than passing them from Python.
    """
    asked = fields_in(np.frombuffer(request, np.uint8), _ITEMS + ZERO, item_count)
    for i in range(item_count):
        if not 0 < asked.ends[i] - asked.starts[i] <= MAX_ID_BYTES:
            return None
    visibility, influencers, runs, are_too_many = influencer_events(
        scope, graph, user, home, given, max_influencers, max_events
    )
    if are_too_many:
        return None
    evidence, entries = evidence_in_runs(graph, runs, influencers, keys_of(asked), event_filter)
    for number in entries:
        entry = evidence.tally.entries[number]
        if entry.count and not may_see_item(visibility, entry.item):
            entry.count = entry.last_hit = 0
    return write_results(
        visibility, evidence, entries, asked, entries[:0], event_filter.proof_limit, user[:0]
    )

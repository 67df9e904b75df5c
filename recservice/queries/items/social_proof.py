"""SocialProof: which of a user's influencers acted on each of these items?"""

import numpy as np

from recservice.algorithms.counting.evidence import evidence_for
from recservice.graphs.influencers import influencers_for
from recservice.graphs.realtime.event_filter import EventFilter
from recservice.graphs.snapshot.context import Influencers
from recservice.graphs.visibility import may_see_item, visibility_of
from recservice.kernels.compiler import U8, ZERO, kernel
from recservice.kernels.hash_table import hash_of
from recservice.kernels.ids import key_of_id, keys_of
from recservice.kernels.memory import Bytes
from recservice.kernels.wire import fields_in
from recservice.limits import MAX_ID_BYTES
from recservice.queries.common.data import QueryData
from recservice.queries.common.request_fields import event_filter_of, keys_for
from recservice.queries.common.requester import requester_of
from recservice.queries.items.results import write_results
from recservice.v1.queries_pb2 import SocialProofRequest

_ITEMS = SocialProofRequest.ITEMS_FIELD_NUMBER


def social_proof(data: QueryData, request: SocialProofRequest) -> bytes:
    requester = requester_of(data.scope, request)
    event_filter = event_filter_of(request, data.now_ms, {})
    period, items = data.graph.since(event_filter.since_ms), request.items
    answer = _prove(
        data.scope.layout, period, *requester, event_filter, request.SerializeToString(), len(items)
    ).tobytes()
    if not answer:
        keys_for("One of the items", items)  # This raises the error, if an id is not valid.
    return answer


@kernel
def _prove(
    scope: Bytes,
    graph: Bytes,
    user: bytes,
    home: int,
    given: Influencers,
    max_influencers: int,
    event_filter: EventFilter,
    request: bytes,
    item_count: int,
) -> U8:
    """The serialized results, or nothing if an item is not a valid id.

    It reads the items from the serialized request, which is quicker than passing them from Python.
    """
    asked = fields_in(np.frombuffer(request, np.uint8), _ITEMS + ZERO, item_count)
    for i in range(item_count):
        if not 0 < asked.ends[i] - asked.starts[i] <= MAX_ID_BYTES:
            return np.empty(0, np.uint8)
    visibility = visibility_of(scope, hash_of(key_of_id(user)), home)
    influencers = influencers_for(visibility, given, max_influencers)
    evidence, entries = evidence_for(graph, influencers, keys_of(asked), event_filter)
    for number in entries:
        entry = evidence.tally.entries[number]
        if entry.count and not may_see_item(visibility, entry.item):
            entry.count = entry.last_hit = 0
    return write_results(
        visibility, evidence, entries, asked, entries[:0], event_filter.proof_limit, asked.data[:0]
    )

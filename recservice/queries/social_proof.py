"""SocialProof: which of a user's influencers acted on each of these items?"""

import numpy as np

from recservice.network.influencers import influencers_for
from recservice.network.scope import Scope
from recservice.network.viewpoint import is_erased_item, viewpoint_of
from recservice.queries.asker import asker_of
from recservice.queries.results import Evidence, write_results
from recservice.queries.selection import select, user_and_items
from recservice.queries.sieve import runs_with_items
from recservice.queries.tally import count_events, enter, new_tally
from recservice.realtime.runs import edge_count, locate_runs
from recservice.realtime.selection import Selection
from recservice.realtime.view import GraphView
from recservice.snapshot.context import Influencers
from recservice.storage.ids import keys_of
from recservice.storage.kernel import I64, U8, kernel
from recservice.storage.memory import Bytes
from recservice.storage.table import hash_of
from recservice.storage.texts import Texts
from recservice.v1.queries_pb2 import SocialProofRequest


def social_proof(scope: Scope, graph: GraphView, request: SocialProofRequest, now_ms: int) -> bytes:
    """A serialized SocialProofResponse, without its `basis`."""
    user, home, given, most = asker_of(scope, request)
    ids = user_and_items(user, "One of the items", request.items)
    selection = select(request, now_ms, {})
    period = graph.since(selection.since_ms)
    return _prove(scope.layout, period, ids, home, given, most, selection).tobytes()


@kernel
def _prove(
    scope: Bytes,
    graph: Bytes,
    ids: Texts,
    home: int,
    given: Influencers,
    most: int,
    selection: Selection,
) -> U8:
    keys = keys_of(ids)
    viewpoint = viewpoint_of(scope, hash_of(keys[0]), home)
    influencers = influencers_for(viewpoint, given, most)
    evidence, entries = evidence_for(graph, influencers, keys[1:], selection)
    for number in entries:
        entry = evidence.tally.entries[number]
        if entry.count and is_erased_item(scope, entry.item):
            entry.count = entry.last_hit = 0
    asked = Texts(ids.data, ids.starts[1:], ids.ends[1:])
    return write_results(evidence, entries, asked, selection.proof_limit, ids.data[:0])


@kernel
def evidence_for(
    graph: Bytes, influencers: Influencers, items: I64, selection: Selection
) -> tuple[Evidence, I64]:
    """Also the entry of each of these keys."""
    runs = runs_with_items(graph, locate_runs(graph, influencers.keys), items)
    entries = np.empty(len(items), np.int64)
    tally = new_tally(len(entries), edge_count(runs))
    size = 0
    for i in range(len(entries)):
        entries[i], size = enter(tally, size, items[i])
    if size:
        count_events(tally, size, graph, runs, influencers.weights, selection)
    return Evidence(graph, influencers, tally), entries

"""Choosing each item's proofs, and writing results as protobuf."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recservice.algorithms.counting.tally import Tally, score_of
from recservice.graphs.realtime.edges import action_at, time_at
from recservice.graphs.realtime.view import segment_at
from recservice.graphs.snapshot.context import Influencers
from recservice.kernels import wire
from recservice.kernels.compiler import I64, U8, ZERO, kernel, step
from recservice.kernels.memory import Bytes
from recservice.kernels.names import Id, id_of, sorts_before
from recservice.kernels.texts import Texts, texts_from_list
from recservice.kernels.top_k import top_by
from recservice.limits import MAX_ACTION_BYTES, MAX_ID_BYTES
from recservice.v1.answers_pb2 import Proof
from recservice.v1.queries_pb2 import Recommendation, RecommendResponse

# SocialProofResponse and ItemProof use the same numbers.
_RESULTS = RecommendResponse.RESULTS_FIELD_NUMBER
_ITEM, _COUNT = Recommendation.ITEM_FIELD_NUMBER, Recommendation.COUNT_FIELD_NUMBER
_PROOFS, _SCORE = Recommendation.INFLUENCERS_FIELD_NUMBER, Recommendation.SCORE_FIELD_NUMBER
_USER, _ACTION, _TIME = Proof.USER_FIELD_NUMBER, Proof.ACTION_FIELD_NUMBER, Proof.TIME_FIELD_NUMBER

_MAX_RESULT_BYTES = MAX_ID_BYTES + 32
MAX_PROOF_BYTES = MAX_ID_BYTES + MAX_ACTION_BYTES + wire.MAX_TIMESTAMP_BYTES + 16


class Evidence(NamedTuple):
    """All that a query has found out."""

    graph: Bytes
    influencers: Influencers
    tally: Tally


@step
def item_of(evidence: Evidence, entry: int) -> Id:
    """The id of an item that has hits."""
    hit = evidence.tally.hits[evidence.tally.entries[entry].last_hit]
    return id_of(segment_at(evidence.graph, hit.segment).names, evidence.tally.entries[entry].item)


@step
def _time_of(evidence: Evidence, hit: int) -> int:
    found = evidence.tally.hits[hit]
    return time_at(segment_at(evidence.graph, found.segment).events, found.edge)


@step
def _action_of(evidence: Evidence, hit: int) -> Id:
    found = evidence.tally.hits[hit]
    segment = segment_at(evidence.graph, found.segment)
    return id_of(segment.names, action_at(segment.events, found.edge))


@step
def _speaks_for_owner(evidence: Evidence, hit: int, other: int) -> bool:
    """Of one influencer's events on an item, the newest is shown; of those, the first by action."""
    if _time_of(evidence, hit) != _time_of(evidence, other):
        return _time_of(evidence, hit) > _time_of(evidence, other)
    return sorts_before(_action_of(evidence, hit), _action_of(evidence, other))


@step
def _is_stronger(evidence: Evidence, hit: int, other: int) -> bool:
    """Highest weight, then newest, then by id, which is the order of the influencers."""
    one, two = evidence.tally.hits[hit].owner, evidence.tally.hits[other].owner
    weights = evidence.influencers.weights
    if weights[one] != weights[two]:
        return bool(weights[one] > weights[two])
    return (_time_of(evidence, hit), two) > (_time_of(evidence, other), one)


_offer_proof, _sort_proofs = top_by(_is_stronger)


@step
def _choose_proofs(evidence: Evidence, entry: int, top: I64) -> int:
    """Fill `top` with the strongest influencers' hits, in order. Returns how many."""
    hits, hit, size = evidence.tally.hits, int(evidence.tally.entries[entry].last_hit), 0
    while hit:
        shown, hit = hit, int(hits[hit].previous)
        while hit and hits[hit].owner == hits[shown].owner:
            if _speaks_for_owner(evidence, hit, shown):
                shown = hit
            hit = int(hits[hit].previous)
        size = _offer_proof(evidence, top, size, shown)
    _sort_proofs(evidence, top, size)
    return size


@step
def put_proof(out: U8, at: int, field: int, user: Id, action: Id, time_ms: int) -> int:
    start = wire.begin_message(out, at, field)
    at = wire.put_id(out, start, _USER, user)
    at = wire.put_id(out, at, _ACTION, action)
    return wire.end_message(out, start, wire.put_timestamp(out, at, _TIME, time_ms))


@step
def _put_hit(out: U8, at: int, evidence: Evidence, hit: int) -> int:
    found = evidence.tally.hits[hit]
    names = segment_at(evidence.graph, found.segment).names
    user = id_of(names, evidence.influencers.keys[found.owner])
    return put_proof(out, at, _PROOFS, user, _action_of(evidence, hit), _time_of(evidence, hit))


def results_of(
    evidence: Evidence, entries: I64, proof_limit: int, asked: Sequence[bytes] = ()
) -> bytes:
    """`write_results`, for Python."""
    names = texts_from_list(asked)
    return write_results(evidence, entries, names, proof_limit, names.data[:0]).tobytes()


@kernel
def write_results(
    evidence: Evidence, entries: I64, asked: Texts, proof_limit: int, ending: U8
) -> U8:
    """The `results` of a response, each with the fields in `ending`.

    Items that were `asked` for are named so, and get no score.
    """
    proof_limit = min(proof_limit, len(evidence.influencers.keys))
    room = 0
    for entry in entries:
        proofs = min(evidence.tally.entries[entry].count, proof_limit)
        room += _MAX_RESULT_BYTES + proofs * MAX_PROOF_BYTES + len(ending)
    out, at, top = np.empty(room, np.uint8), 0, np.empty(proof_limit, np.int64)
    for i, entry in enumerate(entries):
        start = wire.begin_message(out, at, _RESULTS)
        if len(asked.starts):
            at = wire.put_text(out, start, _ITEM, asked, i)
        else:
            at = wire.put_id(out, start, _ITEM, item_of(evidence, entry))
            at = wire.put_double(out, at, _SCORE, score_of(evidence.tally, entry))
        at = wire.put_number(out, at, _COUNT, int(evidence.tally.entries[entry].count))
        for rank in range(_choose_proofs(evidence, entry, top)):
            at = _put_hit(out, at, evidence, top[rank])
        at = wire.end_message(out, start, wire.put_raw(out, at, ending, ZERO, len(ending)))
    return out[:at]

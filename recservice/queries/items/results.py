"""Writing items and their proofs as serialized protobuf, inside a kernel."""

from collections.abc import Sequence

import numpy as np

from recservice.algorithms.counting.evidence import (
    Evidence,
    action_of_hit,
    choose_proofs,
    item_of,
    time_of_hit,
    user_of_hit,
)
from recservice.algorithms.counting.tally import score_of
from recservice.graphs.catalog.piece import author_id_of, has_author, locate_records, located_record
from recservice.graphs.visibility import Visibility, is_visible, item_records, item_verdict
from recservice.kernels import wire
from recservice.kernels.compiler import I64, U8, ZERO, branchy_kernel, step
from recservice.kernels.names import Id
from recservice.kernels.texts import Texts, texts_from_list
from recservice.limits import MAX_ACTION_BYTES, MAX_ID_BYTES
from recservice.queries.common.eligibility import items_of_entries
from recservice.v1.answers_pb2 import Proof
from recservice.v1.queries_pb2 import Recommendation, RecommendResponse

# The other responses with items, and their results, use the same field numbers.
_RESULTS = RecommendResponse.RESULTS_FIELD_NUMBER
_ITEM, _COUNT = Recommendation.ITEM_FIELD_NUMBER, Recommendation.COUNT_FIELD_NUMBER
_PROOFS, _SCORE = Recommendation.INFLUENCERS_FIELD_NUMBER, Recommendation.SCORE_FIELD_NUMBER
_USER, _ACTION, _TIME = Proof.USER_FIELD_NUMBER, Proof.ACTION_FIELD_NUMBER, Proof.TIME_FIELD_NUMBER

_AUTHOR, _PLACED = Recommendation.AUTHOR_FIELD_NUMBER, Recommendation.TIME_FIELD_NUMBER
_MAX_RESULT_BYTES = 2 * MAX_ID_BYTES + wire.MAX_TIMESTAMP_BYTES + 40
MAX_PROOF_BYTES = MAX_ID_BYTES + MAX_ACTION_BYTES + wire.MAX_TIMESTAMP_BYTES + 16


@step
def put_proof(out: U8, at: int, field: int, user: Id, action: Id, time_ms: int) -> int:
    start = wire.begin_message(out, at, field)
    at = wire.put_id(out, start, _USER, user)
    at = wire.put_id(out, at, _ACTION, action)
    return wire.end_message(out, start, wire.put_timestamp(out, at, _TIME, time_ms))


@step
def _put_hit(out: U8, at: int, evidence: Evidence, hit: int) -> int:
    user, action = user_of_hit(evidence, hit), action_of_hit(evidence, hit)
    return put_proof(out, at, _PROOFS, user, action, time_of_hit(evidence, hit))


def results_of(
    visibility: Visibility,
    evidence: Evidence,
    entries: I64,
    proof_limit: int,
    variant: bytes = b"",
    ids: Sequence[bytes] = (),
) -> bytes:
    """`write_results`, for callers in Python."""
    return write_results(
        visibility, evidence, entries, texts_from_list(ids), entries[:0], proof_limit, variant
    ).tobytes()


@branchy_kernel
def write_results(
    visibility: Visibility,
    evidence: Evidence,
    entries: I64,
    ids: Texts,
    times_ms: I64,
    proof_limit: int,
    variant: bytes,
) -> U8:
    """The field `results` of a response, with one result for each entry.

    Every result ends with the serialized field `variant`. Social proof passes the items' `ids`,
    since some may have no event to take an id from. Such results have no score. A timeline
    passes `times_ms`.
    """
    proof_limit = min(proof_limit, len(evidence.influencers.keys))
    room, extra_fields = 0, np.frombuffer(variant, np.uint8)
    for entry in entries:
        proofs = min(evidence.tally.entries[entry].count, proof_limit)
        room += _MAX_RESULT_BYTES + proofs * MAX_PROOF_BYTES + len(extra_fields)
    out, at, top = np.empty(room, np.uint8), 0, np.empty(proof_limit, np.int64)
    pieces, keys = item_records(visibility), items_of_entries(evidence.tally, entries)
    located = locate_records(pieces, keys)
    for i, entry in enumerate(entries):
        start = wire.begin_message(out, at, _RESULTS)
        if len(ids.starts):
            at = wire.put_text(out, start, _ITEM, ids, i)
        else:
            at = wire.put_id(out, start, _ITEM, item_of(evidence, entry))
            at = wire.put_double(out, at, _SCORE, score_of(evidence.tally, entry))
        at = wire.put_number(out, at, _COUNT, int(evidence.tally.entries[entry].count))
        for rank in range(choose_proofs(evidence, entry, top)):
            at = _put_hit(out, at, evidence, top[rank])
        record = located_record(pieces, located, i)
        # The items of `ids` were asked for, and so have not been judged.
        if has_author(record) and (
            not len(ids.starts) or is_visible(item_verdict(visibility, keys[i], record))
        ):
            at = wire.put_id(out, at, _AUTHOR, author_id_of(record))
        if len(times_ms):
            at = wire.put_timestamp(out, at, _PLACED, times_ms[i])
        at = wire.end_message(
            out, start, wire.put_raw(out, at, extra_fields, ZERO, len(extra_fields))
        )
    return out[:at]

"""Judging candidates again by a later scope, since time may pass before they can be delivered."""

import numpy as np

from recservice.graphs.network.scope import Scope
from recservice.graphs.visibility import (
    brief_visibility_of,
    may_see_account,
    may_see_each_account,
    may_see_item,
)
from recservice.kernels import wire
from recservice.kernels.compiler import I64, kernel
from recservice.kernels.hash_table import hash_of
from recservice.kernels.ids import key_in
from recservice.kernels.memory import Bytes
from recservice.kernels.texts import Texts, concatenate, take, text_at, texts_from_list
from recservice.queries.common.request_fields import keys_for
from recservice.queries.common.requester import visibility_for
from recservice.standing.candidates import INFLUENCERS, ITEM, USER
from recservice.standing.erasure import remove_influencers
from recservice.standing.matching import Candidates
from recservice.v1.standing_pb2 import Candidate

_KEPT, _DROPPED, _NAMES_TOO_MANY = range(3)


def still_visible(chunk: Candidates, scope: Scope) -> Candidates:
    """The candidates whose users may still see the item, naming only those whom they may see."""
    outcomes = _outcomes(scope.layout, chunk.values, chunk.partitions)
    rows, rewritten = np.arange(len(outcomes)), list[bytes]()
    for row in np.flatnonzero(outcomes == _NAMES_TOO_MANY).tolist():
        candidate = Candidate.FromString(text_at(chunk.values, row))
        named = keys_for("An influencer", [proof.user for proof in candidate.influencers])
        visibility = visibility_for(scope, candidate.user.encode())
        remove_influencers(candidate, (~may_see_each_account(visibility, named)).tolist())
        outcomes[row], rows[row] = (
            _KEPT if candidate.influencers else _DROPPED,
            len(rows) + len(rewritten),
        )
        rewritten.append(candidate.SerializeToString())
    if rewritten:
        values = concatenate([chunk.values, texts_from_list(rewritten)])
        chunk = chunk._replace(values=take(values, rows))
    return chunk.take(np.flatnonzero(outcomes == _KEPT)) if outcomes.any() else chunk


@kernel
def _outcomes(scope: Bytes, candidates: Texts, partitions: I64) -> I64:
    """Each candidate must have its fields in order, as from `put_candidate`."""
    data, outcomes = candidates.data, np.zeros(len(partitions), np.int64)
    for i in range(len(outcomes)):
        field = wire.read_field(data, candidates.starts[i], candidates.ends[i])
        while field.tag >> 3 != USER:
            field = wire.read_field(data, field.end, candidates.ends[i])
        visibility = brief_visibility_of(
            scope, hash_of(key_in(data, field.value, field.end)), partitions[i]
        )
        while field.end < candidates.ends[i] and outcomes[i] == _KEPT:
            field = wire.read_field(data, field.end, candidates.ends[i])
            if field.tag >> 3 == ITEM:
                if not may_see_item(visibility, key_in(data, field.value, field.end)):
                    outcomes[i] = _DROPPED
            elif field.tag >> 3 == INFLUENCERS:
                _, start, end = wire.read_field(data, field.value, field.end)  # The proof's user.
                if not may_see_account(visibility, hash_of(key_in(data, start, end))):
                    outcomes[i] = _NAMES_TOO_MANY
    return outcomes

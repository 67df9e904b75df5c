"""Writing a match as a serialized Candidate."""

from typing import Any, NamedTuple

import numpy as np

from recservice.kernels import wire
from recservice.kernels.compiler import I64, U8, ZERO, kernel, step
from recservice.kernels.hash_table import key_of
from recservice.kernels.ids import siphash13
from recservice.kernels.names import Id, sorts_before
from recservice.kernels.top_k import top_by
from recservice.limits import MAX_ID_BYTES
from recservice.queries.items.results import MAX_PROOF_BYTES, put_proof
from recservice.standing.item_history import ItemHistory, Workload, name_in
from recservice.standing.pair_matching import ROW, TIME, WEIGHT_BITS, is_trigger
from recservice.standing.pattern import Pattern
from recservice.v1.standing_pb2 import Candidate

ID, QUERY, USER, ITEM, INFLUENCERS, WHEN, COUNT = (f.number for f in Candidate.DESCRIPTOR.fields)

_NAMED_INFLUENCERS = 10
_ID_DIGITS = 32
HEX_DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)


class Match(NamedTuple):
    """One user's match on one item."""

    work: Workload
    history: ItemHistory
    events: I64  # The events that play a role for the user, from `events_for_user`.
    moment: int  # The moment at which the pair came to match.
    last: int  # The index in `events` of the trigger event that ends the match.


@step
def named_influencers(pattern: Pattern) -> int:
    """The most influencers that a candidate of this pattern names."""
    return max(pattern.min_influencers, _NAMED_INFLUENCERS)


@step
def max_candidate_bytes(pattern: Pattern) -> int:
    return 2 * MAX_ID_BYTES + 256 + named_influencers(pattern) * MAX_PROOF_BYTES


@step
def _actor_of(match: Match, i: int) -> Id:
    row = match.events[i, ROW]
    return name_in(match.work, match.history, row, key_of(match.history.rows[row].actor))


@step
def _action_of(match: Match, i: int) -> Id:
    row = match.events[i, ROW]
    return name_in(match.work, match.history, row, match.history.rows[row].action)


@step
def _is_named_first(match: Match, one: int, other: int) -> bool:
    """Order two events as point queries order proofs: highest weight, then newest, then by id."""
    events = match.events
    if events[one, WEIGHT_BITS] != events[other, WEIGHT_BITS]:
        return bool(events[one, WEIGHT_BITS] > events[other, WEIGHT_BITS])
    if events[one, TIME] != events[other, TIME]:
        return bool(events[one, TIME] > events[other, TIME])
    return sorts_before(_actor_of(match, one), _actor_of(match, other))


_offer_event, _sort_events = top_by(_is_named_first)


@kernel
def _choose_events(match: Match, window_ms: int, by_actor: Any, top: I64) -> int:
    """Fill `top` with the indexes of the events to name, and return how many actors triggered.

    Each actor is represented by their newest trigger event in the window. A heap keeps the best of
    those events. `by_actor` is working memory, which is all zeros before and after.
    """
    history, events, until_ms = match.history, match.events, match.events[match.last, TIME]
    for i in range(len(events)):
        head = history.rows[events[i, ROW]].head
        if until_ms - window_ms <= events[i, TIME] <= until_ms and is_trigger(
            history, events, i, match.moment
        ):
            shown = by_actor[head] - 1
            is_newer = shown < 0 or events[i, TIME] > events[shown, TIME]
            if is_newer or sorts_before(_action_of(match, i), _action_of(match, shown)):
                by_actor[head] = i + 1
    count = size = ZERO
    for i in range(len(events)):
        head = history.rows[events[i, ROW]].head
        if by_actor[head] == i + 1:
            size = _offer_event(match, top, size, i)
            count, by_actor[head] = count + 1, 0
    _sort_events(match, top, size)
    return count


@step
def _put_candidate_id(out: U8, at: int, start: int, end: int) -> None:
    """Write the candidate's id field at offset `at`, as 32 hexadecimal digits.

    `out[start:end]` has the serialized query name, user and item. The id is the SipHash of those
    bytes, followed by the SipHash of the same without the first byte, which is a tag.
    """
    out[at], out[at + 1] = wire.tag_of(ID, wire.LENGTH), _ID_DIGITS
    for half in range(2):
        bits = siphash13(out, start + half, end)
        for i in range(16):
            out[at + 2 + 16 * half + i] = HEX_DIGITS[(bits >> (60 - 4 * i)) & 15]


@kernel
def put_candidate(
    out: U8, start: int, pattern: Pattern, match: Match, user: Id, by_actor: Any, top: I64
) -> tuple[int, int, int]:
    """Write a serialized Candidate at offset `start`.

    Returns three offsets in `out`: the start and the end of the user's id, and the end of the
    candidate. `by_actor` and `top` are working memory.
    """
    row, names_start = match.events[match.last, ROW], start + 2 + _ID_DIGITS
    at = wire.put_text(out, names_start, QUERY, pattern.name, 0)
    user_end = wire.put_id(out, at, USER, user)
    user_start = wire.read_field(out, at, user_end).value
    at = wire.put_id(
        out, user_end, ITEM, name_in(match.work, match.history, row, match.history.item)
    )
    _put_candidate_id(out, start, names_start, at)
    count = _choose_events(match, pattern.window_ms, by_actor, top)
    for i in top[:count]:
        at = put_proof(
            out, at, INFLUENCERS, _actor_of(match, i), _action_of(match, i), match.events[i, TIME]
        )
    at = wire.put_timestamp(out, at, WHEN, match.events[match.last, TIME])
    return user_start, user_end, wire.put_number(out, at, COUNT, count)

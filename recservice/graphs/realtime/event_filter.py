"""Which events match a query, and each event's *worth*: how much it counts towards a score."""

import math
from typing import NamedTuple

from recservice.graphs.realtime.edges import EdgesLayout, action_at, time_at
from recservice.kernels.compiler import F64, I64, INT64_MAX, INT64_MIN, step

NO_MATCH = -1.0


class EventFilter(NamedTuple):
    proof_limit: int  # How many users a result may name as its social proof.
    since_ms: int
    until_ms: int  # Exclusive, whereas `since_ms` is inclusive.
    actions: I64  # The keys of the actions that have their own worth, in `action_worths`.
    action_worths: F64
    other_worth: float
    """The worth of an action that is not in `actions`, or `NO_MATCH` if only those match."""
    halvings_per_ms: float = 0.0  # The reciprocal of the half-life, or 0 for no decay.
    decay_from_ms: int = 0  # The time from which an event's age is measured.


@step
def is_plain(event_filter: EventFilter) -> bool:
    """Whether every event is worth 1, so that its time and action need not be read."""
    return (
        (event_filter.since_ms, event_filter.until_ms) == (INT64_MIN, INT64_MAX)
        and not len(event_filter.actions)
        and not event_filter.halvings_per_ms
    )


@step
def worth_of(event_filter: EventFilter, events: EdgesLayout, edge: int) -> float:
    """The worth of the event's action, decayed by its age; or `NO_MATCH` if it does not match."""
    time_ms = time_at(events, edge)
    if not event_filter.since_ms <= time_ms < event_filter.until_ms:
        return NO_MATCH
    worth, action = event_filter.other_worth, action_at(events, edge)
    for i in range(len(event_filter.actions)):
        if event_filter.actions[i] == action:
            worth = event_filter.action_worths[i]
    if event_filter.halvings_per_ms and worth > 0:
        # An event that is dated in the future is worth no more than one dated now.
        age_ms = max(event_filter.decay_from_ms - time_ms, 0)
        worth *= math.exp2(-age_ms * event_filter.halvings_per_ms)
    return worth

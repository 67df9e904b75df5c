"""Which events count for a query, and what each is worth."""

import math
from typing import NamedTuple

from recservice.graphs.realtime.edges import EdgesLayout, action_at, time_at
from recservice.kernels.compiler import F64, I64, INT64_MAX, INT64_MIN, step

NO_MATCH = -1.0


class EventFilter(NamedTuple):
    proof_limit: int
    since_ms: int
    until_ms: int
    actions: I64
    action_worths: F64
    other_worth: float
    """Of an action not listed. An event worth `NO_MATCH` does not match."""
    halvings_per_ms: float = 0.0
    decay_from_ms: int = 0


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
    time_ms = time_at(events, edge)
    if not event_filter.since_ms <= time_ms < event_filter.until_ms:
        return NO_MATCH
    worth, action = event_filter.other_worth, action_at(events, edge)
    for i in range(len(event_filter.actions)):
        if event_filter.actions[i] == action:
            worth = event_filter.action_worths[i]
    if event_filter.halvings_per_ms and worth > 0:
        age_ms = max(event_filter.decay_from_ms - time_ms, 0)  # A wrong clock gives no advantage.
        worth *= math.exp2(-age_ms * event_filter.halvings_per_ms)
    return worth

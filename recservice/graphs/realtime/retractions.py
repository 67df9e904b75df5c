"""Finding the events that retractions cancel."""

import numpy as np

from recservice.graphs.realtime.edges import (
    EdgesLayout,
    action_at,
    is_marked,
    seek,
    target_at,
    time_at,
)
from recservice.kernels.compiler import I64, kernel
from recservice.kernels.hash_table import Range, find, hash_at, range_at, slot_count
from recservice.kernels.memory import Bytes


@kernel
def newly_cancelled(events: EdgesLayout, cancelled: Bytes, retractions: EdgesLayout) -> I64:
    """The indexes of the events that a retraction cancels, and that `cancelled` does not yet mark.

    A retraction cancels the events with its user, item and action, at or before its own time.

    The loop goes over the users of the smaller index, since one of the two is usually a fresh, tiny
    batch. For each user it does a merge join of the two sorted runs, and skips ahead by binary
    search.
    """
    found, count = np.empty(16, np.int64), 0
    users = events.table if events.table.size < retractions.table.size else retractions.table
    for slot in range(slot_count(users)):
        if range_at(users, slot).start == range_at(users, slot).end:
            continue
        event, events_end = find(events.table, hash_at(users, slot))
        retraction, retractions_end = find(retractions.table, hash_at(users, slot))
        while event < events_end and retraction < retractions_end:
            event_key = target_at(events, event), action_at(events, event)
            retraction_key = target_at(retractions, retraction), action_at(retractions, retraction)
            if event_key < retraction_key:
                event = seek(events, Range(event, events_end), *retraction_key)
            elif retraction_key < event_key:
                retraction = seek(retractions, Range(retraction, retractions_end), *event_key)
            elif time_at(retractions, retraction) < time_at(events, event):
                retraction += 1
            else:
                if count == len(found):
                    found = np.concatenate((found, found))
                found[count] = event
                count += not is_marked(cancelled, event)
                event += 1
    return found[:count]

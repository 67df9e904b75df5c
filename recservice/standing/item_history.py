"""The history of one item: its retained events and a batch's new ones, with when each was live.

An event is live from the moment `live_from` until just before the moment `live_until`. What a
moment is depends on the kind of workload:

- BATCH: a moment is an index in the batch. So each event is evaluated as if it had come alone,
  however the events were batched.
- MISSED: the graphs already have the events, and all of them become live at moment 0.
- BACKTEST: there is no batch, and each retained event becomes live at its own time.
"""

from typing import Any, NamedTuple

import numpy as np

from recservice.graphs.realtime.edges import (
    action_at,
    is_marked,
    prefetch_run,
    seek,
    target_at,
    time_at,
)
from recservice.graphs.realtime.item_index import (
    actor_at,
    edge_at,
    indexed_segment_at,
    indexed_segment_count,
)
from recservice.kernels.compiler import I64, INT64_MAX, INT64_MIN, ZERO, Flags, kernel, step
from recservice.kernels.hash_table import Range, find, hash_of, key_of, prefetch_probe
from recservice.kernels.memory import Bytes
from recservice.kernels.names import Id, NamesLayout, id_of
from recservice.standing.pattern import SEEN, Pattern, roles_of

LONG_AGO, NEVER = INT64_MIN, INT64_MAX  # The moments before and after all others.
BATCH, MISSED, BACKTEST = range(3)

_IN_BATCH = -1  # The `source` of a row that comes from the batch.
_FIELDS = (
    "actor",
    "action",
    "time_ms",
    "live_from",
    "live_until",
    "roles",
    "graph",
    "source",
    "next",
    "head",
)
ROW = np.dtype([(field, np.int64) for field in _FIELDS])
"""One event of a history.

`actor` is a hash, `action` is a key, and `roles` is from `roles_of`. `source` is the number of the
event's segment. An actor's rows form a linked list: `head` is the first row, and `next` leads to
the others.
"""


class Workload(NamedTuple):
    """The graphs, and a batch of events to evaluate, grouped by item.

    The arrays from `graph_of` on are the batch's columns. `graphs` and `names` are only addresses,
    so keep their owners alive.
    """

    graphs: Bytes  # The layout of a `ItemIndexedView`.
    kind: int  # BATCH, MISSED or BACKTEST.
    items: I64  # The hashes of the distinct items.
    bounds: I64  # Item `i` has the events `order[bounds[i]:bounds[i + 1]]`.
    order: I64  # Indexes in the batch.
    graph_of: I64  # Each event's graph, numbered as in `graphs_of`.
    users: I64
    actions: I64
    times_ms: I64
    retracts: Flags
    names: NamesLayout


class ItemHistory(NamedTuple):
    """An item's events, indexed by actor. Only `history_of` writes it.

    An event takes 80 bytes in `rows`, and 16 to 32 in `heads`. Rows are numbered from 1, so that 0
    can mean no row.
    """

    item: int  # The item's key.
    rows: Any  # An array of `ROW`.
    heads: Any  # A hash table with linear probing, from an actor to their first row.


@step
def _head_slot(history: ItemHistory, actor: int) -> np.uint64:
    """The actor's slot in `heads`, or the empty slot where the actor would go."""
    mask = np.uint64(len(history.heads) - 1)
    slot = np.uint64(actor) & mask
    while history.heads[slot] and history.rows[history.heads[slot]].actor != actor:
        slot = (slot + np.uint64(1)) & mask
    return slot


@step
def first_row(history: ItemHistory, actor: int) -> int:
    """The first row of the actor with this hash, or 0 if they have no event on the item."""
    return int(np.int64(history.heads[_head_slot(history, actor)]))


@step
def is_live(history: ItemHistory, row: int, moment: int) -> bool:
    return bool(history.rows[row].live_from <= moment < history.rows[row].live_until)


@step
def name_in(work: Workload, history: ItemHistory, row: int, key: int) -> Id:
    """The id for `key`, which is the key of the row's actor, action or item."""
    source = history.rows[row].source
    return id_of(
        work.names
        if source == _IN_BATCH
        else indexed_segment_at(work.graphs, source).segment.names,
        key,
    )


@step
def _link(history: ItemHistory, number: int) -> None:
    """Add the row with this number to its actor's linked list."""
    row = history.rows[number]
    slot = _head_slot(history, row.actor)
    if history.heads[slot]:
        head = history.rows[history.heads[slot]]
        row.next, head.next = head.next, number
    else:
        row.next, history.heads[slot] = 0, number
    row.head = history.heads[slot]


@step
def _add_retained(pattern: Pattern, work: Workload, history: ItemHistory, count: int) -> int:
    """Append the item's live events in the graphs that play a role. Returns the new row count."""
    for source in range(indexed_segment_count(work.graphs)):
        segment, _, items, graph = indexed_segment_at(work.graphs, source)
        entries = find(items.table, hash_of(history.item))
        for entry in range(entries.start, entries.end):
            prefetch_run(segment.events, Range(edge_at(items, entry), edge_at(items, entry) + 1))
        for entry in range(entries.start, entries.end):
            edge, row = edge_at(items, entry), history.rows[count + 1]
            row.action, row.time_ms = action_at(segment.events, edge), time_at(segment.events, edge)
            row.roles = roles_of(pattern, graph, row.action)
            if row.roles and not is_marked(segment.cancelled, edge):
                row.actor, row.graph, row.source = actor_at(items, entry), graph, source
                row.live_from = row.time_ms if work.kind == BACKTEST else LONG_AGO
                row.live_until = NEVER
                count += 1
                _link(history, count)
    return count


@step
def _was_retracted(work: Workload, item: int, event: int) -> bool:
    """Whether a retained retraction cancels an event of the batch."""
    action, own_graph = work.actions[event], work.graph_of[event]
    for source in range(indexed_segment_count(work.graphs)):
        _, retractions, _, graph = indexed_segment_at(work.graphs, source)
        run = find(retractions.table, hash_of(work.users[event]))
        for edge in range(seek(retractions, run, item, action), run.end * (graph == own_graph)):
            if (target_at(retractions, edge), action_at(retractions, edge)) != (item, action):
                break
            if time_at(retractions, edge) >= work.times_ms[event]:
                return True
    return False


@step
def _add_event(work: Workload, event: int, roles: int, history: ItemHistory, count: int) -> int:
    """Append one event of the batch. Returns the new row count."""
    row = history.rows[count + 1]
    row.actor, row.action = hash_of(work.users[event]), work.actions[event]
    row.time_ms, row.live_from, row.live_until = work.times_ms[event], event, NEVER
    row.roles, row.graph, row.source = roles, work.graph_of[event], _IN_BATCH
    _link(history, count + 1)
    return count + 1


@step
def _add_batch(
    pattern: Pattern, work: Workload, events: I64, history: ItemHistory, count: int
) -> int:
    """Append the batch's events, then end the rows that it retracts. Returns the new row count."""
    for event in events:
        roles = roles_of(pattern, work.graph_of[event], work.actions[event])
        if roles and not work.retracts[event] and not _was_retracted(work, history.item, event):
            count = _add_event(work, event, roles, history, count)
    for event in events:
        number = first_row(history, hash_of(work.users[event])) if work.retracts[event] else 0
        while number:
            row = history.rows[number]
            same = row.graph == work.graph_of[event] and row.action == work.actions[event]
            if same and row.time_ms <= work.times_ms[event]:
                row.live_until = min(row.live_until, event)
            number = row.next
    return count


@step
def _mark_missed(
    pattern: Pattern, work: Workload, events: I64, history: ItemHistory, count: int
) -> int:
    """Make the rows of missed events live from moment 0. Returns the new row count.

    Where the state before the missed events is unknown, assume that the pair did not match then.
    """
    for event in events:
        graph, action = work.graph_of[event], work.actions[event]
        if not work.retracts[event]:
            number = first_row(history, hash_of(work.users[event]))
            while number:
                row = history.rows[number]
                same = (row.graph, row.action, row.time_ms) == (graph, action, work.times_ms[event])
                if same and row.source != _IN_BATCH:
                    row.live_from = 0
                number = row.next
        # The event that this retraction cancelled may have marked the item as seen.
        elif roles_of(pattern, graph, action) & SEEN:
            count = _add_event(work, event, SEEN + ZERO, history, count)
            history.rows[count].live_from, history.rows[count].live_until = LONG_AGO, 0
    return count


@step
def prefetch_item(work: Workload, index: int) -> None:
    for source in range(indexed_segment_count(work.graphs)):
        prefetch_probe(indexed_segment_at(work.graphs, source).items.table, work.items[index])


@kernel
def history_of(pattern: Pattern, work: Workload, index: int) -> ItemHistory:
    """The history of `work.items[index]`, with only the events that play a role in the pattern.

    Outside a backtest, it is empty if none of the batch's events on the item plays a role.
    """
    events = work.order[work.bounds[index] : work.bounds[index + 1]]
    is_relevant, size = work.kind == BACKTEST, len(events)
    for event in events:
        is_relevant |= roles_of(pattern, work.graph_of[event], work.actions[event]) != 0
    for source in range(indexed_segment_count(work.graphs) * is_relevant):
        entries = find(indexed_segment_at(work.graphs, source).items.table, work.items[index])
        size += entries.end - entries.start
    slots = 64
    while slots < 4 * size:
        slots *= 2
    history = ItemHistory(
        key_of(work.items[index]), np.empty(size + 1, ROW), np.zeros(slots, np.uint32)
    )
    count = 0
    if is_relevant:
        count = _add_retained(pattern, work, history, count)
        if work.kind == MISSED:
            count = _mark_missed(pattern, work, events, history, count)
        else:
            count = _add_batch(pattern, work, events, history, count)
    return ItemHistory(history.item, history.rows[: count + 1], history.heads)

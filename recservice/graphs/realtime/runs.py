"""Finding the events of a list of users in every segment of a graph.

A *run* is one user's consecutive edges in one segment. The argument `graph` is a `GraphView`'s
layout, and users are passed as keys.
"""

import numpy as np

from recservice.graphs.realtime.edges import action_at, is_marked, prefetch_run, target_at, time_at
from recservice.graphs.realtime.view import segment_at, segment_count
from recservice.kernels.compiler import I64, kernel, step
from recservice.kernels.hash_table import Range, find, hash_of, prefetch_probe
from recservice.kernels.memory import Bytes

# The columns of an array of runs: the user's index in the list, the segment's index in the graph,
# and the range of edges in that segment.
OWNER, SEGMENT, START, END = range(4)

_USERS_AHEAD, _RUNS_AHEAD = 3, 16  # Prefetch distances.


@step
def _prefetch_user(graph: Bytes, user: int) -> None:
    hashed = hash_of(user)
    for number in range(segment_count(graph)):
        prefetch_probe(segment_at(graph, number).events.table, hashed)


@kernel
def locate_runs(graph: Bytes, users: I64) -> I64:
    """The users' non-empty runs, one in each row, ordered by user and then by segment.

    Nearly all of the cost is cache misses, so software prefetching loads the hash table slots a few
    users ahead. The append is branchless: every run is written, but an empty one is not counted.
    """
    runs, count = np.empty((len(users) * segment_count(graph), 4), np.int64), 0
    for owner in range(-_USERS_AHEAD, len(users)):
        if owner + _USERS_AHEAD < len(users):
            _prefetch_user(graph, users[owner + _USERS_AHEAD])
        if owner < 0:
            continue
        hashed = hash_of(users[owner])
        for number in range(segment_count(graph)):
            run = find(segment_at(graph, number).events.table, hashed)
            runs[count, OWNER], runs[count, SEGMENT] = owner, number
            runs[count, START], runs[count, END] = run
            count += run.start < run.end
    return runs[:count]


@step
def prefetch_later_runs(graph: Bytes, runs: I64, run: int) -> None:
    """Prefetch the edges of later runs. Call it for each run in turn, before reading that run."""
    for later in range(run + _RUNS_AHEAD if run else 0, min(run + _RUNS_AHEAD + 1, len(runs))):
        edges = Range(runs[later, START], runs[later, END])
        prefetch_run(segment_at(graph, runs[later, SEGMENT]).events, edges)


@step
def edge_count(runs: I64) -> int:
    count = 0
    for run in range(len(runs)):
        count += runs[run, END] - runs[run, START]
    return count


@step
def _is_one_of(actions: I64, action: int) -> bool:
    """Whether the action is in `actions`. An empty list matches every action."""
    found = not len(actions)
    for each in actions:
        found |= each == action
    return found


@kernel
def with_items_of(before: I64, graph: Bytes, users: I64, actions: I64) -> I64:
    """`before`, followed by the item key of each of the users' events that is not cancelled.

    If `actions` is not empty, only events with one of those actions count. Items may be repeated.
    """
    runs, count = locate_runs(graph, users), len(before)
    items = np.empty(count + edge_count(runs), np.int64)
    for i in range(count):
        items[i] = before[i]
    for run in range(len(runs)):
        prefetch_later_runs(graph, runs, run)
        events, cancelled, _ = segment_at(graph, runs[run, SEGMENT])
        for edge in range(runs[run, START], runs[run, END]):
            items[count] = target_at(events, edge)
            count += not is_marked(cancelled, edge) and _is_one_of(actions, action_at(events, edge))
    return items[:count]


@step
def has_event_since(graph: Bytes, user: int, since_ms: int) -> bool:
    """Whether the user, who is passed as a hash, has a live event from this time on."""
    for number in range(segment_count(graph) - 1, -1, -1):
        events, cancelled, _ = segment_at(graph, number)
        start, end = find(events.table, user)
        for edge in range(start, end):
            if time_at(events, edge) >= since_ms and not is_marked(cancelled, edge):
                return True
    return False


@kernel
def event_count_of(graph: Bytes, user: int) -> int:
    """How many events the user has, cancelled ones included. The user is passed as a hash."""
    count = 0
    for number in range(segment_count(graph)):
        start, end = find(segment_at(graph, number).events.table, user)
        count += end - start
    return count

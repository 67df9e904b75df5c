"""Finding some users' events in every segment of a graph."""

import numpy as np

from recservice.graphs.realtime.edges import action_at, is_marked, prefetch_run, target_at
from recservice.graphs.realtime.view import segment_at, segment_count
from recservice.kernels.compiler import I64, kernel, step
from recservice.kernels.hash_table import Range, find, hash_of, prefetch_probe
from recservice.kernels.memory import Bytes

# The columns of a run: whose it is (a place among the users), where it lies, and its edges.
OWNER, SEGMENT, START, END = range(4)

_USERS_AHEAD, _RUNS_AHEAD = 3, 16


@step
def _prefetch_user(graph: Bytes, user: int) -> None:
    hashed = hash_of(user)
    for number in range(segment_count(graph)):
        prefetch_probe(segment_at(graph, number).events.table, hashed)


@kernel
def locate_runs(graph: Bytes, users: I64) -> I64:
    """The runs that are not empty, by user. Cache misses are the cost, so it loads ahead."""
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
def load_ahead(graph: Bytes, runs: I64, run: int) -> None:
    """Call it for each run in turn, so that later rows load while this one's are read."""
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
    found = not len(actions)
    for each in actions:
        found |= each == action
    return found


@kernel
def with_items_of(before: I64, graph: Bytes, users: I64, actions: I64) -> I64:
    """`before`, then the items of these users' live events with one of the actions, or any."""
    runs, count = locate_runs(graph, users), len(before)
    items = np.empty(count + edge_count(runs), np.int64)
    for i in range(count):
        items[i] = before[i]
    for run in range(len(runs)):
        load_ahead(graph, runs, run)
        events, cancelled, _ = segment_at(graph, runs[run, SEGMENT])
        for edge in range(runs[run, START], runs[run, END]):
            items[count] = target_at(events, edge)
            count += not is_marked(cancelled, edge) and _is_one_of(actions, action_at(events, edge))
    return items[:count]

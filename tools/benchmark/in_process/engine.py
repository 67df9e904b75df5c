"""The engine without a socket: ingest, memory and queries."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

import numpy as np

from recservice.graphs.realtime.events import Events
from recservice.graphs.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.graphs.realtime.item_index import ItemIndexCache
from recservice.kernels.compiler import I64
from recservice.kernels.ids import keys_of
from recservice.kernels.names import Names
from recservice.node.compilation import warm_up
from recservice.node.ingest.ingester import BATCH_RECORDS
from recservice.node.node import Node, running
from recservice.node.service import NodeService
from recservice.settings.schema import GraphSettings, Settings
from tools.benchmark.bench import ACTION_TEXTS, Bench, Figure, by_turns, own_process

CHECK_VALUES = {"recommend": 602_927, "social_proof": 6_885}
REFERENCE_EVENTS = 10_000_000

# One pass is over in a second, and would be at the mercy of the host. GraphJet's takes far longer.
_PASSES, _INGESTS = 16, 3

GraphJet = dict[str, dict[str, float]]


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def add_in_batches(graph: RealtimeGraph, columns: I64, most: int) -> Iterator[Events]:
    """Each batch is added to the graph as it is drawn."""
    (users, items, actions, times_ms), action_keys = columns, keys_of(ACTION_TEXTS)
    at = 0
    while at < len(users):
        rows = slice(at, at := at + min(graph.room, most))
        names, retracts = Names.of(action_keys, ACTION_TEXTS), np.full(len(users[rows]), False)
        batch = Events(users[rows], items[rows], actions[rows], times_ms[rows], retracts, names)
        graph.add(batch, {}, 0)
        yield batch


def ingest_columns(
    bench: Bench, item_side: bool = False, reservoir: int | None = None
) -> tuple[float, float]:
    """Events a second, and resident bytes an event, in the batches that a node uses."""
    columns, count, sides = bench.event_columns(), bench.event_count, ItemIndexCache(reservoir)
    warm_up()
    before, started = resident_bytes(), time.perf_counter()
    graph = RealtimeGraph(Retention(count), GraphState({}))
    for _ in add_in_batches(graph, columns, BATCH_RECORDS):
        if item_side:
            sides.index(graph.view)
    rate = count / (time.perf_counter() - started)
    return rate, (resident_bytes() - before) / count


def ingest(bench: Bench, graphjet: GraphJet) -> Iterator[Figure]:
    runs = []
    for _ in range(_INGESTS):
        with own_process() as process:
            runs.append(process.submit(ingest_columns, bench).result())
    rate, size = np.median(runs, axis=0).tolist()
    yield Figure("Ingest from columns", rate, "events/s")
    if theirs := graphjet.get("ingest"):
        yield Figure("Ingest, GraphJet", theirs["edges_per_s"], "events/s")
        yield Figure("Ingest, against GraphJet", rate / theirs["edges_per_s"], "times", at_least=3)
        yield Figure("Memory, GraphJet", theirs["bytes_per_edge"], "B an edge")
    yield Figure("Memory", size, "B an edge", at_most=24)


def ready_node(
    bench: Bench, data: Path, reservoir: int | None = None
) -> AbstractContextManager[Node]:
    graphs = {"engagements": GraphSettings(max_events=bench.event_count, reservoir=reservoir)}
    return running(Settings(snapshots=str(bench.snapshots), data=data, graphs=graphs))


def queries(bench: Bench, graphjet: GraphJet) -> Iterator[Figure]:
    """Through a whole node, from the request's bytes to the response's."""
    with ready_node(bench, bench.data) as node:
        calls = NodeService(node).calls

        def timed(method: str, requests: list[bytes]) -> tuple[float, int]:
            side = partial(calls[method], deadline=math.inf), requests
            micros, counts = by_turns({method: side}, len(requests), _PASSES)
            return float(micros[method].mean()), counts[method]

        for name, method, requests, target in (
            ("recommend", "Recommend", bench.recommend_requests(), 40),
            ("social_proof", "SocialProof", bench.proof_requests(), 15),
        ):
            mean_us, check = timed(method, requests)
            if bench.event_count == REFERENCE_EVENTS and check != CHECK_VALUES[name]:
                raise RuntimeError(f"{method} counts sum to {check}, not {CHECK_VALUES[name]}.")
            yield Figure(f"{method}, check value", check, "")
            yield Figure(f"{method} in process, mean", mean_us, "µs")
            if theirs := graphjet.get(name):
                yield Figure(f"{method}, GraphJet, mean", theirs["mean_us"], "µs")
                ratio = theirs["mean_us"] / mean_us
                yield Figure(f"{method}, against GraphJet", ratio, "times", at_least=target)

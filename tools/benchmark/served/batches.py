"""What a query in a batch costs the servers, beside the same query in process."""

import math
import os
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from recservice.node.service import NodeService
from recservice.v1.queries_pb2 import BatchRequest, Query, RecommendRequest
from tools.benchmark.bench import Bench, Figure
from tools.benchmark.in_process.engine import ready_node
from tools.processes import Process

SIZE = 100

_PASSES = 6


def busy_s(servers: Sequence[Process]) -> float:
    """Processor time so far, of all their threads."""
    stats = (Path(f"/proc/{server.child.pid}/stat").read_text() for server in servers)
    ticks = sum(int(ticks) for stat in stats for ticks in stat.rpartition(")")[2].split()[11:13])
    return ticks / os.sysconf("SC_CLK_TCK")


def _seconds(call: Callable[[bytes], bytes], requests: Sequence[bytes], callers: int) -> float:
    with ThreadPoolExecutor(callers) as pool:
        started = time.perf_counter()
        list(pool.map(call, requests))
        return time.perf_counter() - started


def batches(
    bench: Bench, call: Callable[[bytes], bytes], servers: Sequence[Process], way: str
) -> Iterator[Figure]:
    """A node in this process, one caller and two callers take turns, after a pass to warm up."""
    singles = bench.recommend_requests()
    queries = [Query(recommend=RecommendRequest.FromString(each)) for each in singles]
    requests = [
        BatchRequest(queries=queries[at : at + SIZE]).SerializeToString()
        for at in range(0, len(queries), SIZE)
    ]
    data, turns = bench.copy_of_data("beside"), []
    with ready_node(bench, data) as node:
        in_process = partial(NodeService(node).calls["Recommend"], deadline=math.inf)
        for _ in range(1 + _PASSES):
            started_s = time.thread_time()
            for request in singles:
                in_process(request)
            own_s, before_s = time.thread_time() - started_s, busy_s(servers)
            one_s, served_s = _seconds(call, requests, 1), busy_s(servers) - before_s
            turns.append((own_s, served_s, one_s, _seconds(call, requests, 2)))
    shutil.rmtree(data)
    own_s, served_s, one_s, two_s = map(sum, zip(*turns[1:], strict=True))
    case = f"Recommend in batches of {SIZE} {way}"
    yield Figure(f"{case}, one caller", _PASSES * len(singles) / one_s, "queries/s")
    yield Figure(f"{case}, rate per core against in process", own_s / served_s, "times", 0.7)
    yield Figure(f"{case}, two callers against one", one_s / two_s, "times", 1.6)

"""What a call costs through each front, beside the engine alone and an empty grpcio call."""

import json
import math
import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from recservice.node.service import NodeService
from tools.benchmark.bench import Bench, Figure
from tools.benchmark.in_process.engine import GraphJet, ready_node
from tools.benchmark.served.batches import busy_s
from tools.benchmark.served.native_load import RECOMMEND, TOKEN, Target
from tools.benchmark.served.service import running_server, start_empty
from tools.processes import Process, free_port

IN_FLIGHT = 16

_PASSES = 4
_TARGETS = {"gRPC on grpcio": 1.25, "gRPC on h2corn": 0.5, "JSON": 0.75}
_SAMPLES_PER_S, _SAMPLING_S = 1000, 5


class Front(NamedTuple):
    target: Target
    server: Process
    metrics_url: str = ""


@contextmanager
def with_tokens() -> Iterator[None]:
    """The servers that start in the block need the token, and the clients have it."""
    with patch.dict(os.environ, RECSERVICE_ADMIN_TOKEN=TOKEN, RECSERVICE_TOKEN=TOKEN):
        yield


@contextmanager
def all_fronts(bench: Bench) -> Iterator[dict[str, Front]]:
    """Two ready servers with the workload's events, with tokens and metrics."""
    requests, fronts = bench.recommend_requests(), {}
    users = bench.queries()[:, 0].tolist()
    bodies = [json.dumps({"user": str(user), "include_seen": True}).encode() for user in users]
    with ExitStack() as started:
        started.enter_context(with_tokens())
        for library in ("grpcio", "h2corn"):
            data, http = bench.copy_of_data(library), f"127.0.0.1:{free_port()}"
            started.callback(shutil.rmtree, data)
            with patch.dict(os.environ, RECSERVICE_GRPC_SERVER=library):
                server, client = started.enter_context(running_server(bench, data, "--http", http))
            client.wait_until_ready()
            url = f"http://{http}/metrics"
            fronts[f"gRPC on {library}"] = Front(
                Target(server.address, RECOMMEND, requests), server, url
            )
            fronts.setdefault(
                "JSON", Front(Target(http, "/v1/Recommend", bodies, True), server, url)
            )
        yield {name: fronts[name] for name in _TARGETS}


def empty_front(bench: Bench, started: ExitStack) -> Front:
    empty = started.enter_context(start_empty(bench))
    return Front(Target(empty.address, "/Empty/Call", [b""]), empty)


def busy_us(front: Front, calls: int) -> tuple[float, float]:
    """The server's processor time for each call, and the calls a second."""
    before_s = busy_s([front.server])
    outcome = front.target.keep_busy(IN_FLIGHT, calls)
    if outcome.statuses["OK"] != calls:
        raise RuntimeError(f"Some calls failed: {outcome.statuses}")
    return (busy_s([front.server]) - before_s) * 1e6 / calls, calls / outcome.seconds


def fronts(bench: Bench, graphjet: GraphJet) -> Iterator[Figure]:
    requests = bench.recommend_requests()
    with ExitStack() as started:
        served = started.enter_context(all_fronts(bench))
        empty = empty_front(bench, started)
        node = started.enter_context(ready_node(bench, bench.data))
        in_process = partial(NodeService(node).calls["Recommend"], deadline=math.inf)
        turns: list[dict[str, tuple[float, ...]]] = []
        for _ in range(1 + _PASSES):  # The first only warms up.
            started_s = time.thread_time()
            for request in requests:
                in_process(request)
            turn: dict[str, tuple[float, ...]] = {
                "engine": ((time.thread_time() - started_s) * 1e6 / len(requests),),
                "empty": busy_us(empty, len(requests)),
            }
            for name, front in served.items():
                alone_us = front.target.keep_busy(1, len(requests)).micros.mean()
                turn[name] = *busy_us(front, len(requests)), alone_us
            turns.append(turn)
        means = {name: np.mean([turn[name] for turn in turns[1:]], axis=0) for name in turns[0]}
        yield from _figures(means, graphjet)
        for name, front in served.items():
            yield Figure(
                f"{name}, share of a busy server's time that holds the GIL", _gil_share(front), ""
            )


def _figures(means: Mapping[str, np.ndarray], graphjet: GraphJet) -> Iterator[Figure]:
    engine_us, unit_us = means["engine"][0], means["empty"][0]
    yield Figure("Recommend in process, processor time", engine_us, "µs")
    yield Figure("An empty grpcio call, processor time", unit_us, "µs")
    for name, target in _TARGETS.items():
        cost_us, per_s, alone_us = means[name]
        yield Figure(f"{name}, processor time", cost_us, "µs")
        added = (cost_us - engine_us) / unit_us
        yield Figure(f"{name}, added to the engine's", added, "empty calls", at_most=target)
        yield Figure(f"{name}, with {IN_FLIGHT} in flight", per_s, "queries/s")
        yield Figure(f"{name}, one call at a time, mean", alone_us, "µs")
        if theirs := graphjet.get("recommend"):
            least = 20 if "h2corn" in name else None
            yield Figure(f"{name}, against GraphJet", theirs["mean_us"] / alone_us, "times", least)
    ratio = means["gRPC on grpcio"][0] / means["gRPC on h2corn"][0]
    yield Figure("grpcio's processor time against h2corn's", ratio, "times", at_least=1.4)


def _gil_share(front: Front) -> float:
    """Python's sampling profiler counts a thread's samples, and then those with the GIL."""
    _, per_s = busy_us(front, len(front.target.requests))
    samples, output = Counter[str](), front.server.log.with_name("stacks.txt")
    for mode in ("wall", "gil"):
        options = f"--mode={mode}", f"--sampling-rate={_SAMPLES_PER_S}", f"--duration={_SAMPLING_S}"
        profiler = [sys.executable, "-m", "profiling.sampling", "attach", *options]
        profiler += ["--all-threads", "--collapsed", f"--output={output}"]
        with ThreadPoolExecutor(1) as pool:
            pool.submit(front.target.keep_busy, IN_FLIGHT, round(per_s * (_SAMPLING_S + 2)))
            time.sleep(0.5)
            subprocess.run(
                [*profiler, str(front.server.child.pid)], check=True, capture_output=True
            )
        by_thread = Counter[str]()
        for line in output.read_text(errors="replace").splitlines():
            by_thread[line.partition(";")[0]] += int(line.rpartition(" ")[2])
        samples[mode] = max(by_thread.values()) if mode == "wall" else by_thread.total()
    return samples["gil"] / samples["wall"]

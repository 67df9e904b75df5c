"""Servers under too much load, and under requests past their limits, with a cap on their memory."""

import itertools
import re
import resource
import time
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import grpc
import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from tools.benchmark.bench import Bench, Figure, own_process
from tools.benchmark.served.excess import excesses
from tools.benchmark.served.fronts import Front, all_fronts, busy_us
from tools.benchmark.served.native_load import TOKEN, Outcome
from tools.benchmark.served.service import QUERIES_PER_S

_SECONDS = 10
_CAP_BYTES = 4 * 2**30
_PATH = "/recservice.v1.RecService/"
_REFUSALS = "ResourceExhausted", "429"


def _exceed(address: str) -> int:
    """Returns how many were refused."""
    until, count = time.monotonic() + _SECONDS, 0
    with grpc.insecure_channel(address) as channel:
        for method, request, _ in itertools.cycle(excesses()):
            with suppress(grpc.RpcError):
                call: Any = channel.unary_unary(_PATH + method)
                call(request, metadata=[("authorization", f"Bearer {TOKEN}")])
                raise RuntimeError(f"{method} took a request that is past a limit.")
            count += 1
            if time.monotonic() > until:
                break
    return count


def _counted_refusals(front: Front) -> float:
    request = urllib.request.Request(front.metrics_url, None, {"authorization": f"Bearer {TOKEN}"})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
        families = text_string_to_metric_families(response.read().decode())
    samples = (sample for family in families for sample in family.samples)
    return sum(
        each.value
        for each in samples
        if each.name.endswith("_total") and each.labels.get("code") == "RESOURCE_EXHAUSTED"
    )


def _figures(case: str, outcome: Outcome, most_ms: float) -> Iterator[Figure]:
    yield Figure(f"{case}, answered", outcome.statuses["OK"] / outcome.seconds, "queries/s")
    p99_ms = float(np.percentile(outcome.micros, 99)) / 1000
    yield Figure(f"{case}, their p99", p99_ms, "ms", at_most=most_ms)
    others = sum(n for status, n in outcome.statuses.items() if status not in ("OK", *_REFUSALS))
    share = others / outcome.statuses.total()
    yield Figure(f"{case}, neither answered nor RESOURCE_EXHAUSTED", 100 * share, "%", at_most=0)


def _three_times(name: str, front: Front) -> Iterator[Figure]:
    _, most = [busy_us(front, 2 * len(front.target.requests)) for _ in range(2)][-1]
    yield Figure(f"{name}, the most that it serves", most, "queries/s")
    before = _counted_refusals(front)
    outcome = front.target.offer(3 * most, _SECONDS)
    yield from _figures(f"{name}, at 3 times that", outcome, 25)
    uncounted = (
        sum(outcome.statuses[each] for each in _REFUSALS) - _counted_refusals(front) + before
    )
    yield Figure(f"{name}, refusals that the metrics miss", abs(uncounted), "", at_most=0)


def _beside_other_load(bench: Bench, front: Front) -> Iterator[Figure]:
    points = front.target
    walks = points._replace(requests=bench.recommend_requests(algorithm="ALGORITHM_SALSA"))
    walks.keep_busy(1, 1)  # This builds the index by item.
    walked = walks.keep_busy(12, 500)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(walks.offer, 3 * walked.statuses["OK"] / walked.seconds, _SECONDS)
        outcome = points.offer(QUERIES_PER_S, _SECONDS)
    yield from _figures("Beside 3 times the walks that it serves", outcome, 100)
    with own_process() as process:
        excess = process.submit(_exceed, points.address)
        outcome = points.offer(QUERIES_PER_S, _SECONDS)
        yield from _figures("Beside requests past each limit", outcome, 100)
        yield Figure("Those requests, refused", excess.result() / _SECONDS, "a second")
    yield from _figures("Afterwards", points.offer(QUERIES_PER_S, _SECONDS), 100)


def overload(bench: Bench) -> Iterator[Figure]:
    with all_fronts(bench) as fronts:
        for name, front in fronts.items():
            resource.prlimit(front.server.child.pid, resource.RLIMIT_DATA, (_CAP_BYTES, _CAP_BYTES))
            yield from _three_times(name, front)
        default = fronts["gRPC on grpcio"]
        yield from _beside_other_load(bench, default)
        status = Path(f"/proc/{default.server.child.pid}/status").read_text()
        peak_kib = int(re.findall(r"VmHWM:\s+(\d+)", status)[0])
        yield Figure("The server's peak memory, with mapped files", peak_kib * 1024 / 1e9, "GB")

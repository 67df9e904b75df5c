"""A long run under events, queries and a standing query, with the snapshot swapped now and then."""

import gc
import itertools
import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import grpc
import numpy as np

from recservice import Client
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.kernels.compiler import F64
from tools.benchmark.bench import Bench, Figure, own_process, serialize_events
from tools.benchmark.served import load, service, standing
from tools.generate_workload import DAY_MS
from tools.processes import RECSERVICE, start_server

WINDOW_EVENTS = 2_000_000
SWAP_EVERY_S = 60
MAX_PAUSE_MS = 50

_TICK_S = 0.02
_SWAP_S = 3  # For the server to notice a version, verify it, and let go of the old one.
_LEAD_S = 10  # For the other processes to get ready.


def _stream(bench: Bench, address: str, start_at: float) -> float:
    """The workload's day again and again, on new items. Returns the rate reached."""
    events, size = bench.events(), round(load.EVENTS_PER_S * _TICK_S)
    ticks, per_day = round(bench.soak_s / _TICK_S), len(events) // size
    with Client(address) as client:
        for tick in range(ticks):
            day, place = divmod(tick, per_day)
            batch = events[place * size :][:size].copy()
            batch[:, 1] ^= day << 56
            batch[:, 3] += day * DAY_MS
            request = serialize_events(batch).data.tobytes()
            time.sleep(max(start_at + tick * _TICK_S - time.time(), 0))
            client.call("Publish", request)
    return ticks * size / (time.time() - start_at)


def _ask(bench: Bench, address: str, start_at: float) -> F64:
    """Open loop: no call waits for another, and each is timed from when it was due, in ms."""
    call: Any = grpc.insecure_channel(address).unary_unary("/recservice.v1.RecService/Recommend")
    requests = bench.recommend_requests()
    millis = np.full(round(bench.soak_s * service.QUERIES_PER_S), np.nan)
    call(requests[0])
    gc.freeze()

    def note(number: int, due: float, future: Any) -> None:
        millis[number] = np.inf if future.exception() else (time.time() - due) * 1000

    for number, request in zip(range(len(millis)), itertools.cycle(requests)):
        due = start_at + number / service.QUERIES_PER_S
        time.sleep(max(due - time.time(), 0))
        call.future(request, 10).add_done_callback(partial(note, number, due))
    while np.isnan(millis).any():
        time.sleep(0.1)
    return millis


def _two_versions(bench: Bench, folder: Path) -> list[int]:
    """With the same follows in different files, so that a swap maps and verifies them all."""
    shutil.copytree(bench.snapshots, folder)
    command = [*RECSERVICE, "build", bench.workload / "follows.parquet", "--out", folder]
    subprocess.run([*map(str, command)], check=True, stdout=subprocess.DEVNULL)
    os.sync()
    return SnapshotStore(folder).versions()[:2][::-1]


def _latencies(millis: F64, late_ms: F64, swaps_s: list[int]) -> Iterator[Figure]:
    """`late_ms` is of a process that only slept, on the same schedule."""
    yield Figure("Soak: queries that failed", np.isinf(millis).sum(), "", at_most=0)
    for name, share in (("median", 50), ("p99", 99), ("p99.9", 99.9)):
        yield Figure(
            f"Soak: Recommend, {name}", np.percentile(millis, share, method="higher"), "ms"
        )
    yield Figure("Soak: Recommend, the slowest", millis.max(), "ms", at_most=MAX_PAUSE_MS)
    by_second = millis.reshape(-1, service.QUERIES_PER_S).max(axis=1)
    slow = int((by_second > MAX_PAUSE_MS).sum())
    yield Figure(
        f"Soak: seconds with a query over {MAX_PAUSE_MS} ms", slow, f"of {len(by_second):,}"
    )
    at_swaps = max(by_second[at : at + _SWAP_S].max() for at in swaps_s)
    case = f"Soak: the slowest at {len(swaps_s)} swaps"
    yield Figure(case, at_swaps, "ms", at_most=MAX_PAUSE_MS)
    yield Figure("Soak: a process that only sleeps, its greatest lateness", late_ms.max(), "ms")


def soak(bench: Bench) -> Iterator[Figure]:
    folder = bench.scratch / "soak"
    store = SnapshotStore(folder / "snapshots")
    versions = itertools.cycle(_two_versions(bench, folder / "snapshots"))
    config = folder / "settings.toml"
    config.write_text(f"[graphs.engagements]\nmax_events = {WINDOW_EVENTS}")
    with (
        start_server(folder / "snapshots", folder / "data", "--config", config) as server,
        Client(server.address) as client,
        own_process() as publisher,
        own_process() as asker,
        own_process() as sleeper,
    ):
        client.wait_until_ready()
        client.add_standing_query(standing.POPULAR)
        start_at, megabytes, swaps_s = time.time() + _LEAD_S, [], []
        rate = publisher.submit(_stream, bench, server.address, start_at)
        millis = asker.submit(_ask, bench, server.address, start_at)
        late_ms = sleeper.submit(load.lateness_ms, start_at, bench.soak_s, service.QUERIES_PER_S)
        for second in range(round(bench.soak_s)):
            time.sleep(max(start_at + second - time.time(), 0))
            megabytes.append(standing.own_megabytes(server.child.pid))
            if second % SWAP_EVERY_S == SWAP_EVERY_S // 2:
                newest = store.roll_back(next(versions)).version
                swaps_s.append(second)
        yield Figure(f"Soak of {bench.soak_s / 60:g} minutes", rate.result(), "events/s")
        registration, status = client.get_standing_query("popular"), client.status()
        if status.problems or status.snapshot.version != newest:
            raise RuntimeError(f"The server is not well:\n{status}")
        yield Figure("Soak: turns of the window", status.graphs[0].position / WINDOW_EVENTS, "")
        yield Figure("Soak: candidates", registration.candidates_emitted, "")
        yield Figure("Soak: events that the standing query lags at the end", registration.lag, "")
        yield from _latencies(millis.result(), late_ms.result(), swaps_s)
    fifths = [float(np.median(part)) for part in np.array_split(megabytes, 5)]
    for number, median in enumerate(fifths, 1):
        yield Figure(f"Soak: the server's own memory in part {number} of 5, median", median, "MB")
    yield Figure(
        "Soak: the last part against the second", fifths[4] / fifths[1], "times", None, 1.05
    )
    shutil.rmtree(folder)

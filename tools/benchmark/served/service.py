"""A real server in its own process: calls over gRPC, and the start."""

import gc
import os
import random
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import cast

import grpc
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from recservice import Client
from recservice.graphs.realtime.graph import Retention
from tools.benchmark.bench import (
    Bench,
    Figure,
    by_turns,
    count_sum,
    own_process,
    serialize_events,
    time_each,
)
from tools.benchmark.in_process import catalog, peers
from tools.benchmark.served import load
from tools.benchmark.served.batches import batches
from tools.processes import RECSERVICE, Process, free_port, start_server

QUERIES_PER_S = 200

CHUNK = 50_000


@contextmanager
def running_server(
    bench: Bench,
    data: Path,
    *flags: object,
    crash: bool = False,
    graph: str = "",
    program: Sequence[str] = RECSERVICE,
) -> Iterator[tuple[Process, Client]]:
    """`graph` is more TOML for the graph's settings."""
    config = bench.scratch / "settings.toml"
    config.write_text(f"[graphs.engagements]\nmax_events = {bench.event_count}\n{graph}")
    with (
        start_server(bench.snapshots, data, "--config", config, *flags, program=program) as server,
        Client(server.address) as client,
    ):
        yield server, client
        if not crash:
            server.stop()


def _method(address: str, name: str) -> Callable[[bytes], bytes]:
    """A call on bytes, so that neither side is charged for the client's decoding."""
    return cast(Callable[[bytes], bytes], grpc.insecure_channel(address).unary_unary(name))


def query_call(client: Client, method: str) -> Callable[[bytes], bytes]:
    return _method(client.address, f"/recservice.v1.RecService/{method}")


def publish(bench: Bench) -> Iterator[Figure]:
    with running_server(bench, bench.data) as (_, client):
        client.wait_until_ready()
        file, started = str(bench.workload / "events.parquet"), time.perf_counter()
        command = [*RECSERVICE, "publish", file, "--wait", "--server", client.address]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        rate = bench.event_count / (time.perf_counter() - started)
    yield Figure("`publish --wait` from Parquet to the embedded log", rate, "events/s")


def publish_items(bench: Bench) -> Iterator[Figure]:
    """A record with three tags for each of the workload's items, from a file."""
    items, file = catalog.workload_items(bench), bench.scratch / "items.parquet"
    values = pa.array(np.random.default_rng(0).integers(100, size=3 * len(items))).cast(pa.string())
    tags = pa.ListArray.from_arrays(3 * np.arange(len(items) + 1), values)
    columns = {"id": items[:, 1], "author": items[:, 0], "created": items[:, 3], "tags": tags}
    pq.write_table(pa.table(columns), file)
    with running_server(bench, data := bench.scratch / "items") as (_, client):
        client.wait_until_ready()
        flags, started = ["--items", "--wait", "--server", client.address], time.perf_counter()
        subprocess.run(
            [*RECSERVICE, "publish", file, *flags], check=True, stdout=subprocess.DEVNULL
        )
        rate = len(items) / (time.perf_counter() - started)
    shutil.rmtree(data)
    yield Figure("`publish --items --wait` from Parquet to the embedded log", rate, "records/s")


def start_empty(bench: Bench, *behind: str) -> Process:
    """A server that does nothing, or only passes the call on."""
    port = free_port()
    command = [sys.executable, "-m", load.__name__, f"127.0.0.1:{port}", *behind]
    return Process(port, bench.scratch / "empty.log", *command)


def empty_call(empty: Process) -> Callable[[bytes], bytes]:
    return _method(empty.address, "/Empty/Call")


def in_turns(bench: Bench, client: Client, empty: Process) -> tuple[float, dict[str, float]]:
    """The median µs of an empty call, and of each query. By turns, so that noise is shared."""
    requests = bench.recommend_requests()
    sides = {
        "": (empty_call(empty), [b""] * len(requests)),
        "Recommend": (query_call(client, "Recommend"), requests),
        "SocialProof": (query_call(client, "SocialProof"), bench.proof_requests()),
    }
    micros, _ = by_turns(sides, turn=100, passes=1)
    medians = {name: float(np.median(times)) for name, times in micros.items()}
    return medians.pop(""), medians


def calls(bench: Bench) -> Iterator[Figure]:
    with running_server(bench, bench.data) as (server, client), start_empty(bench) as empty:
        client.wait_until_ready()
        floor, medians = in_turns(bench, client, empty)
        yield Figure("Empty grpcio call, median", floor, "µs")
        for name, median in medians.items():
            yield Figure(f"{name} over gRPC, median", median, "µs")
            yield Figure(f"{name}, time against the empty call", median / floor, "times", at_most=2)
        yield from batches(bench, query_call(client, "Batch"), [server], "over gRPC")
        if shutil.which("redis-server"):
            yield from _against_redis(bench, client)


def _against_redis(bench: Bench, client: Client) -> Iterator[Figure]:
    theirs = peers.run_redis(bench)
    for name, method, requests in (
        ("recommend", "Recommend", bench.recommend_requests()),
        ("social_proof", "SocialProof", bench.proof_requests()),
    ):
        micros, responses = time_each(query_call(client, method), requests[: peers.REDIS_QUERIES])
        their_micros, their_check = theirs[name]
        if count_sum(responses) != their_check:
            raise RuntimeError(f"Redis and {method} disagree.")
        yield Figure(f"{method}, Redis, mean", their_micros.mean(), "µs")
        yield Figure(
            f"{method} over gRPC, against Redis", their_micros.mean() / micros.mean(), "times"
        )


def under_load(
    bench: Bench, client: Client, kafka: str | None, per_s: int, act: Callable[[int], object]
) -> tuple[float, float, float]:
    """The median and p99 of `act` in ms while events stream in, and their rate.

    It is timed from when it was due, so that a stall is charged to every call that it delays.
    """
    with own_process() as process:
        process.submit(load.get_ready, bench).result()
        gc.collect()
        gc.freeze()  # The caller's own collections are no part of the server's latency.
        start_at, millis = time.time() + 1, []
        stream = process.submit(load.stream_events, bench, client.address, kafka, start_at)
        for number in range(round(bench.load_s * per_s)):
            due = start_at + (number + random.random()) / per_s
            time.sleep(max(due - time.time(), 0))
            act(number)
            millis.append((time.time() - due) * 1000)
        return float(np.median(millis)), float(np.percentile(millis, 99)), stream.result()


def _stolen_s() -> float:
    """For how long a virtual machine's processors have been kept waiting by its host."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def latency(bench: Bench, client: Client, kafka: str | None, via: str) -> Iterator[Figure]:
    requests, call = bench.recommend_requests(), query_call(client, "Recommend")
    call(requests[0])  # Connects.
    with own_process() as control:
        control.submit(load.oversleep_ms, 1, 1).result()  # Starts it.
        stolen_before_s = _stolen_s()
        oversleep = control.submit(load.oversleep_ms, bench.load_s, QUERIES_PER_S)
        median, p99, rate = under_load(
            bench, client, kafka, QUERIES_PER_S, lambda n: call(requests[n % len(requests)])
        )
    case = f"Recommend while {rate:,.0f} events/s arrive by {via}"
    yield Figure(f"{case}, median", median, "ms")
    yield Figure(f"{case}, p99", p99, "ms", at_most=13)
    yield Figure(
        "A process that only sleeps, meanwhile, p99 of its lateness", oversleep.result(), "ms"
    )
    yield Figure(
        "Processor time that the host withheld meanwhile", _stolen_s() - stolen_before_s, "s"
    )


def embedded(bench: Bench) -> Iterator[Figure]:
    data = bench.copy_of_data("busy")
    with running_server(bench, data, crash=True) as (_, client):
        client.wait_until_ready()
        yield from latency(bench, client, None, "Publish")
        # The longest replay that a start can have: a crash one event short of sealing a segment.
        client.publish([], wait=True)
        missing = bench.event_count + Retention(bench.event_count).segment_events - 1
        missing -= client.status().graphs[0].events
        events = bench.events()[:missing]
        for start in range(0, missing, CHUNK):
            client.call("Publish", serialize_events(events[start : start + CHUNK]).data.tobytes())

    os.sync()
    started = time.perf_counter()
    with running_server(bench, data) as (_, client):
        count = client.wait_until_ready().graphs[0].events
        seconds = time.perf_counter() - started
    yield Figure(f"Start, {count:,} events on disk", seconds, "s", at_most=5)

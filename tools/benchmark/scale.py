"""How time and memory grow with the users, and with the window."""

import json
import math
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from recservice.network.changes import Changes
from recservice.network.erased import Erased
from recservice.network.scope import Scope
from recservice.network.ties import LiveContext
from recservice.queries.recommend import recommend
from recservice.queries.social_proof import social_proof
from recservice.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.realtime.runs import END, START, locate_runs
from recservice.realtime.view import GraphView
from recservice.serving.feeds.base import BATCH_RECORDS
from recservice.serving.warm_up import warm_up
from recservice.snapshot.context import influencers_of
from recservice.snapshot.store import SnapshotStore
from recservice.storage.kernel import INT64_MAX
from recservice.v1.queries_pb2 import RecommendRequest, SocialProofRequest
from tools import generate_workload
from tools.benchmark.bench import Bench, Figure, by_turns, own_process, run_measured
from tools.benchmark.engine import add_in_batches, resident_bytes
from tools.processes import RECSERVICE

USER_SHARES = (0.1, 0.3, 1)
WINDOW_DAYS = (1, 3, 10)

_ASKERS = 1000

Point = dict[tuple[str, str], tuple[float, float]]
"""For each measure and its unit: its value, and the size of the job."""


def _covered(scope: Scope, view: GraphView, users: Sequence[int]) -> float:
    """The events that a query has to count, on average."""
    built, count = scope.context.built, 0
    for user in users:
        partition = built.partitions[built.home_of(str(user).encode())]
        runs = locate_runs(view.layout, influencers_of(partition.layout, user, INT64_MAX).keys)
        count += int((runs[:, END] - runs[:, START]).sum())
    return count / len(users)


def _window(bench: Bench, days: int) -> Point:
    """The workload's day again and again, on new items."""
    columns, count = bench.event_columns(), days * bench.event_count
    warm_up()
    graph, before, ingest_s = RealtimeGraph(Retention(count), GraphState({})), resident_bytes(), 0.0
    for day in range(days):
        columns[1] ^= day << 56
        columns[3] += generate_workload.DAY_MS * bool(day)
        started = time.perf_counter()
        for _ in add_in_batches(graph, columns, BATCH_RECORDS):
            pass
        ingest_s += time.perf_counter() - started
        columns[1] ^= day << 56
    megabytes, store = (resident_bytes() - before) / 1e6, SnapshotStore(bench.snapshots)
    context = store.open(store.versions()[0]).contexts["follows"]
    scope = Scope(LiveContext(context, Changes()), Erased.nothing())
    sides = {
        name: (partial(query, scope, graph.view, now_ms=0), [*map(parse, requests[:_ASKERS])])
        for name, query, parse, requests in (
            ("Recommend", recommend, RecommendRequest.FromString, bench.recommend_requests()),
            ("SocialProof", social_proof, SocialProofRequest.FromString, bench.proof_requests()),
        )
    }
    micros, _ = by_turns(sides, turn=_ASKERS, passes=4)
    covered = _covered(scope, graph.view, bench.queries()[:_ASKERS, 0].tolist())
    return {
        ("ingest", "s"): (ingest_s, count),
        ("the graph's memory", "MB"): (megabytes, count),
        ("events that a query covers", ""): (covered, math.nan),
        **{(name, "µs"): (float(each.mean()), covered) for name, each in micros.items()},
    }


def _measure_window(bench: Bench, days: int) -> Point:
    with own_process() as process:
        return process.submit(_window, bench, days).result()


def _users(bench: Bench, users: int) -> Point:
    folder = bench.scratch / "scale"
    own = replace(bench, workload=folder, scratch=folder)
    if users * generate_workload.EVENTS_PER_USER == bench.event_count:
        own = replace(own, workload=bench.workload)
    else:
        command = [sys.executable, generate_workload.__file__, folder, "--users", users]
        subprocess.run([*map(str, command)], check=True, stdout=subprocess.DEVNULL)
    build = [*RECSERVICE, "build", own.workload / "follows.parquet", "--out", own.snapshots]
    output, seconds, peak_gb = run_measured(*build, "--json")
    report, live = json.loads(output), _measure_window(own, 1)
    shutil.rmtree(folder)
    return {
        ("build", "s"): (seconds, report["edges"]),
        ("the build's peak memory", "MB"): (peak_gb * 1000, report["edges"]),
        ("snapshot", "MB"): (report["size_bytes"] / 1e6, report["edges"]),
        **live,
    }


def _curves(what: str, points: dict[int, Point]) -> Iterator[Figure]:
    first, *_, last = points.values()
    for measure in first:
        name, unit = measure
        for size, point in points.items():
            yield Figure(f"{size:,} {what}: {name}", point[measure][0], unit)
        grown, job = (last[measure][side] / first[measure][side] for side in (0, 1))
        if not math.isnan(job):
            yield Figure(
                f"More {what}: {name}, growth against the job's", grown / job, "times", None, 1
            )


def scale(bench: Bench) -> Iterator[Figure]:
    most, step = bench.event_count // generate_workload.EVENTS_PER_USER, generate_workload.COMMUNITY
    sizes = [math.ceil(most * share / step) * step for share in USER_SHARES]
    yield from _curves("users", {users: _users(bench, users) for users in sizes})
    windows = {days * bench.event_count: _measure_window(bench, days) for days in WINDOW_DAYS}
    yield from _curves("events", windows)

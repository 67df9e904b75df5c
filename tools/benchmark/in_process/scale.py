"""How time and memory grow with the users, and with the window."""

import itertools
import math
import operator
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from recservice.graphs.network.erased import Erased
from recservice.graphs.network.live_follows import LiveFollows
from recservice.graphs.network.scope import Scope
from recservice.graphs.network.user_follows import LiveContext
from recservice.graphs.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.graphs.realtime.runs import END, START, locate_runs
from recservice.graphs.realtime.view import GraphView
from recservice.graphs.snapshot.context import influencers_of
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.kernels.compiler import I64, INT64_MAX
from recservice.node.compilation import warm_up
from recservice.node.ingest.ingester import BATCH_RECORDS
from recservice.queries.common.data import QueryData
from recservice.queries.table import run_query
from recservice.v1.queries_pb2 import RecommendRequest, SocialProofRequest
from tools import generate_workload
from tools.benchmark.bench import Bench, Figure, by_turns, own_process
from tools.benchmark.in_process.engine import add_in_batches, resident_bytes
from tools.benchmark.in_process.snapshots import run_build

USER_SHARES = (0.1, 0.3, 1)
WINDOW_DAYS = (1, 3, 10)

_ASKERS, _INGESTS, _PASSES = 1000, 3, 9

Point = dict[tuple[str, str], tuple[float, float]]
"""For each measure and its unit: its value, and the size of the job."""


def _covered(scope: Scope, view: GraphView, users: Sequence[int]) -> float:
    """The events that a query has to count, on average."""
    built, count = scope.context.built, 0
    for user in users:
        partition = built.partitions[built.partition_of_user(str(user).encode())]
        runs = locate_runs(view.layout, influencers_of(partition.layout, user, INT64_MAX).keys)
        count += int((runs[:, END] - runs[:, START]).sum())
    return count / len(users)


def _ingest(columns: I64, days: int) -> tuple[RealtimeGraph, float]:
    """The workload's day again and again, on new items; and the seconds that adding them took."""
    graph, seconds = RealtimeGraph(Retention(days * columns.shape[1]), GraphState({})), 0.0
    for day in range(days):
        seconds += _add_day(graph, columns, day)
    return graph, seconds


def _add_day(graph: RealtimeGraph, columns: I64, day: int) -> float:
    columns[1] ^= day << 56
    columns[3] += day * generate_workload.DAY_MS
    started = time.perf_counter()
    for _ in add_in_batches(graph, columns, BATCH_RECORDS):
        pass
    seconds = time.perf_counter() - started
    columns[1] ^= day << 56
    columns[3] -= day * generate_workload.DAY_MS
    return seconds


def _megabytes(bench: Bench, days: int) -> float:
    columns = bench.event_columns()
    warm_up()
    before, _held = resident_bytes(), _ingest(columns, days)
    return (resident_bytes() - before) / 1e6


def _times(sizes: Sequence[tuple[Bench, int]]) -> list[Point]:
    """The sizes take turns, so that the host's drift is not taken for growth."""
    warm_up()
    columns = [bench.event_columns() for bench, _ in sizes]
    seconds: list[list[float]] = [[] for _ in sizes]
    graphs: dict[int, RealtimeGraph] = {}
    for _, size in itertools.product(range(_INGESTS), range(len(sizes))):
        graphs.pop(size, None)
        graphs[size], spent = _ingest(columns[size], sizes[size][1])
        seconds[size].append(spent)
    sides, covered = {}, []
    for size, (bench, days) in enumerate(sizes):
        graph, store = graphs[size], SnapshotStore(bench.snapshots)
        _add_day(graph, columns[size][:, : graph.room // 2], days)  # As it is on average.
        context = store.open(store.versions()[0]).contexts["follows"]
        scope = Scope(LiveContext(context, LiveFollows()), Erased.nothing())
        covered.append(_covered(scope, graph.view, bench.queries()[:_ASKERS, 0].tolist()))
        for name, parse, requests in (
            ("Recommend", RecommendRequest.FromString, bench.recommend_requests()),
            ("SocialProof", SocialProofRequest.FromString, bench.proof_requests()),
        ):
            call = partial(run_query, QueryData(scope, graph.view))
            sides[f"{name} {size}"] = call, [*map(parse, requests[:_ASKERS])]
    micros, _ = by_turns(sides, turn=_ASKERS, passes=_PASSES)
    return [
        {
            ("ingest", "s"): (statistics.median(seconds[size]), days * bench.event_count),
            ("events that a query covers", ""): (covered[size], math.nan),
            **{
                (name, "µs"): (float(micros[f"{name} {size}"].mean()), covered[size])
                for name in ("Recommend", "SocialProof")
            },
        }
        for size, (bench, days) in enumerate(sizes)
    ]


def _windows(sizes: Sequence[tuple[Bench, int]]) -> list[Point]:
    """For each workload and number of days."""
    with own_process() as process:
        points = process.submit(_times, sizes).result()
    for point, (bench, days) in zip(points, sizes, strict=True):
        with own_process() as process:
            megabytes = process.submit(_megabytes, bench, days).result()
        point["the graph's memory", "MB"] = megabytes, days * bench.event_count
    return points


def _with_users(bench: Bench, users: int, folder: Path) -> Bench:
    if users * generate_workload.EVENTS_PER_USER == bench.event_count:
        return replace(bench, scratch=folder)
    command = [sys.executable, generate_workload.__file__, folder, "--users", users]
    subprocess.run([*map(str, command)], check=True, stdout=subprocess.DEVNULL)
    return replace(bench, workload=folder, scratch=folder)


def _build(bench: Bench) -> Point:
    report, seconds, peak_gb = run_build(bench)
    return {
        ("build", "s"): (seconds, report["edges"]),
        ("the build's peak memory", "MB"): (peak_gb * 1000, report["edges"]),
        ("snapshot", "MB"): (report["size_bytes"] / 1e6, report["edges"]),
    }


def _curves(what: str, sizes: Sequence[int], points: Sequence[Point]) -> Iterator[Figure]:
    first, *_, last = points
    for measure in first:
        name, unit = measure
        for size, point in zip(sizes, points, strict=True):
            yield Figure(f"{size:,} {what}: {name}", point[measure][0], unit)
        grown, job = (last[measure][side] / first[measure][side] for side in (0, 1))
        if not math.isnan(job):
            yield Figure(
                f"More {what}: {name}, growth against the job's", grown / job, "times", None, 1
            )


def scale(bench: Bench) -> Iterator[Figure]:
    most, step = bench.event_count // generate_workload.EVENTS_PER_USER, generate_workload.COMMUNITY
    sizes = [math.ceil(most * share / step) * step for share in USER_SHARES]
    with tempfile.TemporaryDirectory(dir=bench.scratch) as folder:
        benches = [_with_users(bench, users, Path(folder, str(users))) for users in sizes]
        builds, windows = [*map(_build, benches)], _windows([(each, 1) for each in benches])
    yield from _curves("users", sizes, [*map(operator.or_, builds, windows, strict=True)])
    events = [days * bench.event_count for days in WINDOW_DAYS]
    yield from _curves("events", events, _windows([(bench, days) for days in WINDOW_DAYS]))

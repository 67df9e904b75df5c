"""The build, and the snapshot beside a hash map with the same edges."""

import itertools
import json
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numba
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from recservice.graphs.snapshot.context import Context, influencers_of, partition_at
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.kernels.compiler import I64, INT64_MAX
from recservice.kernels.hash_table import find, hash_of
from recservice.kernels.ids import partitions_of
from recservice.kernels.memory import Bytes
from recservice.kernels.texts import texts_from_arrow
from tools.benchmark.bench import Bench, Figure, own_process, run_measured
from tools.processes import RECSERVICE

LOOK_UPS = 1_000_000


def run_build(bench: Bench) -> tuple[dict[str, int], float, float]:
    """Its report, seconds and peak gigabytes."""
    command = [*RECSERVICE, "build", bench.workload / "follows.parquet", "--out", bench.snapshots]
    output, seconds, peak_gb = run_measured(*command, "--json")
    return json.loads(output), seconds, peak_gb


def build(bench: Bench) -> Iterator[Figure]:
    report, seconds, peak_gb = run_build(bench)
    yield Figure(f"Build of {report['edges']:,} follows", seconds, "s", at_most=60)
    yield Figure("Build, peak memory", peak_gb, "GB", at_most=4)
    size = report["size_bytes"] / report["edges"]
    yield Figure("Snapshot, both directions", size, "B an edge", at_most=12)


def against_hash_map(bench: Bench) -> Iterator[Figure]:
    with own_process() as process:
        yield from process.submit(_compare, bench).result()


def _grouped(sources: I64, targets: I64) -> tuple[I64, I64, I64]:
    """The distinct sources, the bounds of their runs, and the targets in those runs."""
    order = np.argsort(sources)
    sources = sources[order]
    starts = np.flatnonzero(np.diff(sources, prepend=-1))
    return sources[starts], np.append(starts, len(sources)), targets[order]


def _as_dict(keys: I64, bounds: I64, targets: I64) -> dict[int, I64]:
    runs = zip(keys.tolist(), itertools.pairwise(bounds.tolist()), strict=True)
    return {key: targets[start:end] for key, (start, end) in runs}


def _seconds[T](work: Callable[[], T]) -> tuple[float, T]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def _compare(bench: Bench) -> list[Figure]:
    def read_and_group() -> list[tuple[I64, I64, I64]]:
        table = pq.read_table(bench.workload / "follows.parquet")
        users, influencers = (column.to_numpy() for column in table.columns)
        return [_grouped(users, influencers), _grouped(influencers, users)]

    store = SnapshotStore(bench.snapshots)
    open_s, snapshot = _seconds(lambda: store.open(store.versions()[0]))
    group_s, directions = _seconds(read_and_group)
    insert_s, _ = _seconds(lambda: [_as_dict(*direction) for direction in directions])
    return [
        Figure("Opening the snapshot, verified", open_s * 1000, "ms"),
        Figure("Loading dicts of both directions from Parquet", group_s + insert_s, "s"),
        Figure("Opening, against that", (group_s + insert_s) / open_s, "times", at_least=100),
        Figure("Opening, against the dicts' inserts alone", insert_s / open_s, "times"),
        *_look_ups(snapshot.contexts["follows"], *directions[0]),
    ]


def _look_ups(context: Context, keys: I64, bounds: I64, targets: I64) -> Iterator[Figure]:
    """Both sides compiled, as a query calls them: from Python, the call would be all there is."""
    users = np.random.default_rng(1).choice(keys, LOOK_UPS)
    homes = partitions_of(texts_from_arrow(pa.array(users)), context.count)

    def fill(keys: I64, bounds: I64) -> Any:
        return {keys[i]: (bounds[i], bounds[i + 1]) for i in range(len(keys))}

    def ours(rows: Bytes, homes: I64, users: I64, read: bool) -> int:
        total = 0
        for i in range(len(users)):
            layout = partition_at(rows, homes[i])
            if read:
                total ^= int(influencers_of(layout, users[i], INT64_MAX).keys.sum())
            else:
                start, end = find(layout.users, hash_of(users[i]))
                total += end - start
        return total

    def theirs(runs: Any, targets: I64, users: I64, read: bool) -> int:
        total = 0
        for user in users:
            start, end = runs[user]
            if read:
                total ^= int(targets[start:end].sum())
            else:
                total += end - start
        return total

    sides = (
        partial(numba.njit(ours), context.layout, homes, users),
        partial(numba.njit(theirs), numba.njit(fill)(keys, bounds), targets, users),
    )
    for case, read, target in (("Look-up", False, 1), ("Look-up and reading the list", True, None)):
        if sides[0](read) != sides[1](read):
            raise RuntimeError("The snapshot and the map disagree.")
        our_ns, their_ns = (_seconds(partial(side, read))[0] / LOOK_UPS * 1e9 for side in sides)
        yield Figure(f"{case}, snapshot", our_ns, "ns")
        yield Figure(f"{case}, compiled hash map", their_ns, "ns")
        yield Figure(f"{case}, time against the map", our_ns / their_ns, "times", at_most=target)

"""Walks on the follow graph: on demand, and precomputed."""

import math
import shutil
import subprocess
import time
from collections.abc import Iterator

import numpy as np
import pyarrow.parquet as pq

from recservice.node.service import NodeService
from recservice.queries.table import ACCOUNT_SCORERS
from recservice.v1.accounts_pb2 import WhoToFollowRequest
from recservice.v1.answers_pb2 import Algorithm
from tools.benchmark.bench import Bench, Figure, time_each
from tools.benchmark.in_process.engine import ready_node
from tools.processes import RECSERVICE

_ASKERS = 300
_PRECOMPUTED_USERS = 10_000


def on_demand(bench: Bench) -> Iterator[Figure]:
    with ready_node(bench, bench.data) as node:
        call, users = NodeService(node).calls["WhoToFollow"], bench.queries()[:_ASKERS, 0].tolist()
        for name in map(Algorithm.Name, ACCOUNT_SCORERS):
            requests = [
                WhoToFollowRequest(user=str(user), limit=100, algorithm=name).SerializeToString()
                for user in users
            ]
            micros, _ = time_each(lambda data: call(data, math.inf), requests, passes=1)
            median, p99 = (np.percentile(micros, [50, 99]) / 1000).tolist()
            case = f"100 accounts to follow by {name.partition('_')[2].lower().replace('_', '-')}"
            yield Figure(f"{case}, median", median, "ms", at_most=20)
            yield Figure(f"{case}, p99", p99, "ms", at_most=100)


def precomputed(bench: Bench) -> Iterator[Figure]:
    """On a small workload of its own, since the reference one would take hours."""
    folder, seconds = bench.scratch / "small", []
    generate = [*RECSERVICE[:2], "tools.generate_workload", str(folder)]
    subprocess.run([*generate, "--users", str(_PRECOMPUTED_USERS)], check=True, capture_output=True)
    file, snapshots = folder / "follows.parquet", str(folder / "snapshots")
    users = len(pq.read_table(file)["user"].unique())
    subprocess.run(
        [*RECSERVICE, "build", file, "--out", snapshots], check=True, capture_output=True
    )
    derive = [*RECSERVICE, "derive", "who-to-follow", "--snapshots", snapshots]
    for flags in (["--steps", "1"], ["--cores", "1"], ["--cores", "2"]):  # The first compiles.
        started = time.perf_counter()
        subprocess.run([*derive, *flags], check=True, capture_output=True)
        seconds.append(time.perf_counter() - started)
    yield Figure(f"Precomputing for {users:,} users on one core", users / seconds[1], "users/s")
    yield Figure(
        "Precomputing, two cores against one", seconds[1] / seconds[2], "times", at_least=1.7
    )
    shutil.rmtree(folder)


def walks(bench: Bench) -> Iterator[Figure]:
    yield from on_demand(bench)
    yield from precomputed(bench)

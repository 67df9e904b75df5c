"""GraphJet and Redis on the workload."""

import json
import subprocess
from collections import defaultdict
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import redis

from recservice.kernels.compiler import F64
from tools.benchmark.bench import Bench, time_each
from tools.processes import Process, free_port

REDIS_QUERIES = 1000


def run_graphjet(bench: Bench, classpath: str, *mode: str) -> dict[str, dict[str, float]]:
    driver = Path(__file__).with_name("GraphJetDriver.java")
    command = ["java", "-Xmx8g", "-XX:+UseParallelGC", "-cp", classpath, driver, bench.workload]
    lines = subprocess.check_output([*map(str, command), *mode], text=True).splitlines()
    cases = [json.loads(line) for line in lines if line.startswith("{")]
    return {case["case"]: case for case in cases}


def run_redis(bench: Bench) -> dict[str, tuple[F64, int]]:
    """Microseconds for each of the first queries, and their check value.

    Each user has a set of influencers and a set of items. Only those that the queries touch are
    loaded, and Redis gives counts without proofs.
    """
    queries, port = bench.queries()[:REDIS_QUERIES], free_port()
    command = ["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", ""]
    with (
        Process(port, bench.scratch / "redis.log", *command, "--dir", bench.scratch),
        closing(redis.Redis("127.0.0.1", port)) as connection,
    ):
        store: Any = connection
        follows, events = bench.rows("contexts", 2), bench.events()
        follows = follows[np.isin(follows[:, 0], queries[:, 0])]
        sets = defaultdict(list)
        for user, influencer in follows.tolist():
            sets[f"follows:{user}"].append(f"items:{influencer}")
        for user, item in events[np.isin(events[:, 0], follows[:, 1]), :2].tolist():
            sets[f"items:{user}"].append(item)
        loading = store.pipeline(transaction=False)
        for key, members in sets.items():
            loading.sadd(key, *members)
        loading.execute()

        def recommend(query: list[int]) -> int:
            calls = store.pipeline(transaction=False)
            calls.zunionstore("scores", list(store.smembers(f"follows:{query[0]}")))
            calls.zrevrange("scores", 0, 19, withscores=True)
            return int(sum(score for _, score in calls.execute()[1]))

        def social_proof(query: list[int]) -> int:
            calls = store.pipeline(transaction=False)
            for key in store.smembers(f"follows:{query[0]}"):
                calls.smismember(key, list(set(query[1:])))
            return sum(map(sum, calls.execute()))

        timed = {
            call.__name__: time_each(call, queries.tolist()) for call in (recommend, social_proof)
        }
    return {name: (micros, sum(counts)) for name, (micros, counts) in timed.items()}

"""What live follows and erasures cost a query, and what counting the popular items takes."""

import math
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from recservice.formats.events.encoding import FollowColumns, encode_follows
from recservice.kernels.compiler import I64, Flags
from recservice.kernels.texts import texts_from_arrow
from recservice.node.service import NodeService
from recservice.times import now_ms
from recservice.v1.events_pb2 import EraseRequest, PublishRequest
from recservice.v1.queries_pb2 import RecommendRequest
from tools.benchmark.bench import Bench, Figure, by_turns, time_each
from tools.benchmark.in_process.engine import ready_node

LIVE_FOLLOWS = 1_000_000
ERASURES = 100_000

_TURN = 250
_PASSES = 4


def _changes(bench: Bench, random: np.random.Generator) -> tuple[I64, Flags]:
    """Pairs, and which are unfollows. Those who follow many change most, as they ask most."""
    table = pq.read_table(bench.workload / "follows.parquet")
    follows = np.column_stack([table["user"], table["influencer"]])
    pairs = follows[random.integers(len(follows), size=LIVE_FOLLOWS)]
    is_unfollow = random.random(LIVE_FOLLOWS) < 0.2
    others = follows[random.integers(len(follows), size=LIVE_FOLLOWS), 1]
    pairs[:, 1] = np.where(is_unfollow, pairs[:, 1], others)
    return pairs, is_unfollow


def _fill(api: NodeService, bench: Bench) -> Iterator[Figure]:
    random = np.random.default_rng(0)
    (pairs, is_unfollow), at, started = _changes(bench, random), 0, time.perf_counter()
    while at < len(pairs):  # Ever smaller batches leave many pieces, as a steady stream does.
        rows = slice(at, at := at + min((len(pairs) - at) * 2 // 3 + 1, 20_000))
        users, influencers = (texts_from_arrow(pa.array(pairs[rows, side])) for side in (0, 1))
        weights, times_ms = np.ones(len(users.starts)), np.full(len(users.starts), now_ms())
        follows = encode_follows(
            FollowColumns(users, influencers, weights, times_ms, is_unfollow[rows])
        )
        request = follows.data.tobytes() + PublishRequest(wait=True).SerializeToString()
        api.calls["Publish"](request, math.inf)
    yield Figure(
        "Live follows by Publish", len(pairs) / (time.perf_counter() - started), "a second"
    )
    # Half are real. They are few among the events, so the queries have about as much to do.
    events = bench.events()
    real = (random.choice(np.unique(events[:, side]), ERASURES // 4, False) for side in (0, 1))
    gone = [[*map(str, ids), *(f"gone {id_}" for id_ in ids)] for ids in real]
    api.calls["Erase"](
        EraseRequest(users=gone[0], items=gone[1], wait=True).SerializeToString(), math.inf
    )


def live(bench: Bench) -> Iterator[Figure]:
    """Two nodes in one process take turns, so that both meet the same noise."""
    with ExitStack() as running:
        copies = (Path(shutil.copytree(bench.data, bench.scratch / n)) for n in ("plain", "live"))
        nodes = [running.enter_context(ready_node(bench, data)) for data in copies]
        plain, changed = map(NodeService, nodes)
        yield from _fill(changed, bench)
        [follows] = nodes[1].status().follows
        yield Figure("Live follows, memory", follows.size_bytes / follows.changes, "B each")
        for method, requests in (
            ("Recommend", bench.recommend_requests()),
            ("SocialProof", bench.proof_requests()),
        ):
            sides = {
                name: (partial(api.calls[method], deadline=math.inf), requests)
                for name, api in (("plain", plain), ("live", changed))
            }
            micros, counts = by_turns(sides, _TURN, _PASSES)
            slower, fewer = (
                micros["live"].sum() / micros["plain"].sum(),
                counts["live"] / counts["plain"],
            )
            case = f"{method} with {LIVE_FOLLOWS:,} live follows and {ERASURES:,} erasures"
            yield Figure(f"{case}, time against none", slower, "times", at_most=1.15)
            yield Figure(f"{case}, counts against none", fewer, "times")
        stranger = RecommendRequest(user="stranger", fallback=True).SerializeToString()
        spent, _ = time_each(
            lambda data: changed.calls["Recommend"](data, math.inf), [stranger] * 200, 1
        )
        yield Figure("Fallback to what is popular, the first", float(spent[0]) / 1000, "ms")
        yield Figure(
            "Fallback to what is popular, median of later ones", float(np.median(spent)), "µs"
        )
    for name in ("plain", "live"):
        shutil.rmtree(bench.scratch / name)

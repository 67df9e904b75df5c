"""A graph with both sides indexed: ingest, SALSA, similar items, and what a reservoir costs."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from recservice.node.service import NodeService
from recservice.v1.queries_pb2 import RecommendRequest, RecommendResponse, SimilarItemsRequest
from tools.benchmark.bench import Bench, Figure, own_process, time_each
from tools.benchmark.in_process.engine import GraphJet, ingest_columns, ready_node

_ASKERS, _LONG_ASKERS = 200, 10
_RESERVOIRS = (1000, 100, 10)
_PERSISTENCE = 0.9


def _walks(users: Sequence[int], seed: int = 0, **fields: Any) -> list[bytes]:
    return [
        RecommendRequest(
            user=str(user), algorithm="ALGORITHM_SALSA", seed=seed, **fields
        ).SerializeToString()
        for user in users
    ]


def _sample(bench: Bench) -> tuple[list[int], list[bytes]]:
    """The users of some random events, and requests for items like those of the events."""
    users, items = np.random.default_rng(0).choice(bench.events()[:, :2], _ASKERS).T.tolist()
    return users, [SimilarItemsRequest(item=str(item)).SerializeToString() for item in items]


def ingest(bench: Bench, graphjet: GraphJet) -> Iterator[Figure]:
    theirs = graphjet.get("ingest_both_directions")
    for reservoir in (None, *_RESERVOIRS):
        with own_process() as process:
            rate, size = process.submit(ingest_columns, bench, True, reservoir).result()
        case = f"Both sides, a reservoir of {reservoir:,}" if reservoir else "Both sides"
        yield Figure(f"{case}, ingest", rate, "events/s")
        yield Figure(f"{case}, memory", size, "B an edge")
        if theirs and not reservoir:
            their_rate, their_size = theirs["edges_per_s"], theirs["bytes_per_edge"]
            yield Figure(f"{case}, ingest, GraphJet", their_rate, "events/s")
            yield Figure(f"{case}, ingest against GraphJet", rate / their_rate, "times", at_least=3)
            yield Figure(f"{case}, memory against GraphJet", size / their_size, "times", at_most=1)


def queries(bench: Bench, graphjet: GraphJet) -> Iterator[Figure]:
    users = bench.queries()[:_ASKERS, 0].tolist()
    with ready_node(bench, bench.data) as node:
        calls = NodeService(node).calls
        for name, askers, walks, length, target in (
            ("salsa", users, 10_000, 5, 8),
            ("salsa_long", users[:_LONG_ASKERS], 100, 10_000, None),
        ):
            salsa = {"walks": walks, "length": length, "context_share": 0.5}
            requests = _walks(askers, include_seen=True, salsa=salsa)
            micros, _ = time_each(lambda data: calls["Recommend"](data, math.inf), requests)
            case, mean_ms = (
                f"SALSA, {walks:,} walks of {length:,} steps",
                float(micros.mean()) / 1000,
            )
            yield Figure(f"{case}, mean", mean_ms, "ms")
            if name in graphjet:
                their_ms = graphjet[name]["mean_us"] / 1000
                yield Figure(f"{case}, GraphJet, mean", their_ms, "ms")
                yield Figure(f"{case}, against GraphJet", their_ms / mean_ms, "times", target)
        micros, _ = time_each(lambda data: calls["SimilarItems"](data, math.inf), _sample(bench)[1])
        yield Figure("SimilarItems, median", float(np.median(micros)) / 1000, "ms")
        yield Figure("SimilarItems, p99", float(np.percentile(micros, 99)) / 1000, "ms")


def _overlaps(one: list[str], other: list[str]) -> tuple[float, float]:
    """The share in common; and rank-biased overlap, extrapolated from the lists' depth."""
    depth = max(len(one), len(other))
    shares = [len({*one[:d]} & {*other[:d]}) / d for d in range(1, depth + 1)] or [1]
    weights = (1 - _PERSISTENCE) * _PERSISTENCE ** np.arange(len(shares))
    return shares[-1], float(weights @ shares + shares[-1] * _PERSISTENCE ** len(shares))


def reservoirs(bench: Bench) -> Iterator[Figure]:
    users, alike = _sample(bench)

    def lists(reservoir: int | None, seed: int) -> dict[str, list[list[str]]]:
        asked = {
            "SALSA": ("Recommend", _walks(users, seed)),
            "SimilarItems": ("SimilarItems", alike),
        }
        with ready_node(bench, bench.data, reservoir) as node:
            calls = NodeService(node).calls
            return {
                name: [
                    [
                        r.item
                        for r in RecommendResponse.FromString(calls[method](d, math.inf)).results
                    ]
                    for d in requests
                ]
                for name, (method, requests) in asked.items()
            }

    full = lists(None, 0)
    for reservoir in (None, *_RESERVOIRS):
        case = f"a reservoir of {reservoir:,}" if reservoir else "a second full run"
        for name, found in lists(reservoir, 1).items():
            common, ranked = np.mean(list(map(_overlaps, full[name], found, strict=True)), axis=0)
            yield Figure(f"{name}, {case}, set overlap", common, "")
            yield Figure(f"{name}, {case}, rank-biased overlap", ranked, "")

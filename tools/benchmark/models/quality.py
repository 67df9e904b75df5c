"""The ranker's recall on real graphs, and items' on real events, beside ALS; and its speed."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from implicit.als import AlternatingLeastSquares
from scipy.sparse import csr_matrix
from threadpoolctl import threadpool_limits

from recservice.evaluation.splits import EvaluationPlan, Split
from recservice.evaluation.studies import Evaluator, Recommender, Study
from recservice.formats.files import ReadOptions, ReadReport, stage_events, stage_follows
from recservice.node.service import NodeService
from recservice.v1.accounts_pb2 import WhoToFollowRequest
from tools.benchmark.bench import Bench, Figure, run_measured, time_each
from tools.benchmark.in_process.engine import ready_node
from tools.processes import RECSERVICE

_ASKERS = 300
# Factors, regularization and alpha. The best of them on the test itself is compared.
_ALS = (64, 0.01, 1), (64, 10, 1), (64, 30, 5), (128, 30, 10)
_REVIEW_COLUMNS = ["user", "item", "_", "_", "_", "time"]


def _als(
    settings: tuple[int, float, float], split: Split, users: Sequence[str], top: int
) -> Recommender:
    pairs = pa.Table.from_batches(split.rows.query(f"{split.known} ORDER BY ALL"))
    rows, columns = (
        pairs[side].combine_chunks().dictionary_encode() for side in pairs.schema.names
    )
    known = csr_matrix((np.ones(len(pairs), np.float32), (rows.indices, columns.indices)))
    numbers = {user: number for number, user in enumerate(rows.dictionary.to_pylist())}
    names, of_accounts = columns.dictionary.to_pylist(), "influencer" in split.past
    with threadpool_limits(1, "blas"):
        model = AlternatingLeastSquares(*settings, random_state=0)
        model.fit(known, show_progress=False)

    def recommend(user: str) -> list[str]:
        found, _ = model.recommend(numbers[user], known[numbers[user]], top + 1)
        return [names[n] for n in found if not (of_accounts and names[n] == user)][:top]

    return recommend


def _evaluator(min_history: int) -> Evaluator:
    baselines = {f"ALS {each}": partial(_als, each) for each in _ALS}
    return Evaluator(EvaluationPlan(min_history=min_history), baselines=baselines)


def _recalls(case: str, study: Study) -> Iterator[Figure]:
    for name, row in study.rows.items():
        value, low, high = row["recall"]
        yield Figure(f"{case}, recall by {name}", value, f"±{(high - low) / 2:.2g}")


def accounts(file: Path) -> Iterator[Figure]:
    with stage_follows(file, ReadOptions(["user", "influencer"]), ReadReport()) as follows:
        study = _evaluator(min_history=5).accounts(follows)
    yield from _recalls(file.name, study)
    recalls = {name: row["recall"].value for name, row in study.rows.items()}
    ours, als = recalls.pop("ranker"), max(recalls.pop(f"ALS {each}") for each in _ALS)
    single = max(recalls.values())
    yield Figure(f"{file.name}, ranker against the best other", ours / single, "times", 1.15)
    yield Figure(f"{file.name}, ranker against the best ALS", ours / als, "times", 1)


def items(trust: Path, reviews: Path) -> Iterator[Figure]:
    with (
        stage_follows(trust, ReadOptions(), ReadReport()) as follows,
        stage_events(reviews, ReadOptions(_REVIEW_COLUMNS), ReadReport()) as events,
    ):
        study = _evaluator(min_history=1).items(follows, events)
    yield from _recalls(reviews.name, study)


def ranker(bench: Bench) -> Iterator[Figure]:
    """It adds the ranker to the snapshot, so it comes after the cases that walk."""
    _, seconds, _ = run_measured(*RECSERVICE, "derive", "ranker", "--snapshots", bench.snapshots)
    yield Figure("Deriving the ranker on the workload", seconds, "s")
    users = bench.queries()[:_ASKERS, 0].tolist()
    requests = [WhoToFollowRequest(user=str(user)).SerializeToString() for user in users]
    with ready_node(bench, bench.data) as node:
        call = NodeService(node).calls["WhoToFollow"]
        micros, _ = time_each(lambda data: call(data, math.inf), requests, passes=1)
    median, p99 = (np.percentile(micros, [50, 99]) / 1000).tolist()
    yield Figure("A ranked answer, median", median, "ms", at_most=50)
    yield Figure("A ranked answer, p99", p99, "ms")

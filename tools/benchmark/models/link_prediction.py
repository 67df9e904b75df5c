"""Communities on a citation graph, by section A.2 of the SimClusters paper, beside two peers."""

import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.sparse import coo_array, csr_array
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import normalize

from recservice.kernels.compiler import F64, I64
from recservice.kernels.hash_table import hashes_of
from recservice.kernels.vectors import VectorIndex
from recservice.node.service import NodeService
from recservice.v1.communities_pb2 import AffinityRequest, AffinityResponse
from tools.benchmark.bench import Bench, Figure, run_measured
from tools.benchmark.in_process.engine import ready_node
from tools.processes import RECSERVICE

_COMMUNITIES = 282
_NMF_L1 = 1e-5  # The paper's rule: about as sparse as the communities are.
_SBF_SETTINGS = {
    "k": _COMMUNITIES,
    "cpu": 2,
    "thresholdForStepOne": 0.02,
    "thresholdForStepThree": 2,
    "maxMembershipsPerVertex": 4,
    "proposalStrategy": "MultipleMembershipLikelihood",
    "wtCoeff": 10,
    "maxEpoch": 5,
}


class Split(NamedTuple):
    """Each side is numbered by itself."""

    ids: list[I64]
    known: Any
    pairs: I64
    """The hidden edges, and then as many random pairs."""

    def cosines(self, left: Any, right: Any) -> F64:
        left, right = (csr_array(normalize(side)) for side in (left, right))
        return np.asarray((left[self.pairs[:, 0]] * right[self.pairs[:, 1]]).sum(axis=1))

    def figures(self, case: str, scores: F64, *targets: float) -> list[Figure]:
        is_edge = np.arange(len(scores)) < len(scores) // 2
        values = np.corrcoef(scores, is_edge)[0, 1], roc_auc_score(is_edge, scores)
        rows = zip(("correlation", "AUC"), values, targets or (None, None), strict=True)
        return [Figure(f"{case}, {name}", float(value), "", target) for name, value, target in rows]


def _split(file: Path) -> Split:
    rng, edges = np.random.default_rng(0), np.loadtxt(file, np.int64)
    edges = rng.permutation(edges[edges[:, 0] != edges[:, 1]])
    ids, numbers = zip(*(np.unique(side, return_inverse=True) for side in edges.T), strict=True)
    hidden, known = np.split(np.column_stack(numbers), [len(edges) // 10])
    made_up = np.column_stack([rng.integers(len(side), size=len(hidden)) for side in ids])
    matrix = coo_array((np.ones(len(known)), tuple(known.T)), tuple(map(len, ids))).tocsr()
    return Split(list(ids), matrix, np.vstack([hidden, made_up]))


def as_csr(index: VectorIndex, ids: I64, width: int) -> Any:
    bounds, columns, values = index.get(hashes_of(ids)).matrix
    return csr_array((values.astype(np.float64), columns.copy(), bounds.copy()), (len(ids), width))


def _ours(bench: Bench, split: Split) -> tuple[float, list[Figure]]:
    file, (users, accounts), (rows, columns) = (
        bench.scratch / "known.parquet",
        split.ids,
        split.known.nonzero(),
    )
    pq.write_table(pa.table({"user": users[rows], "influencer": accounts[columns]}), file)
    run_measured(*RECSERVICE, "build", file, "--out", bench.snapshots)
    derive = *RECSERVICE, "derive", "communities", "--snapshots", bench.snapshots, "--afresh"
    for _ in range(2):  # The first compiles.
        _, seconds, _ = run_measured(*derive, "--communities", _COMMUNITIES)
    with ready_node(bench, bench.data) as node:
        model, call = node.network().snapshot.models["default"], NodeService(node).calls["Affinity"]
        requests = (
            AffinityRequest(user=str(users[a]), accounts=[str(accounts[b])]) for a, b in split.pairs
        )
        answers = (call(request.SerializeToString(), math.inf) for request in requests)
        scores = np.array([AffinityResponse.FromString(each).scores[0] for each in answers])
    sides = (
        as_csr(model.interests, users, model.count),
        as_csr(model.members, accounts, model.count),
    )
    figures = split.figures("Interest against V", split.cosines(*sides), 0.72, 0.90)
    return seconds, figures + split.figures("Affinity", scores, 0.80, 0.94)


def _sbf(folder: Path, split: Split, classpath: str) -> tuple[float, F64]:
    known, files = (
        split.known,
        {name: folder / name for name in ("in", "left", "right", "settings")},
    )
    lists = (np.split(side.indices + 1, side.indptr[1:-1]) for side in (known, known.T.tocsr()))
    rows = (" ".join(map(str, row)) for side in lists for row in side)
    files["in"].write_text("\n".join(["{} {} {}".format(*known.shape, known.nnz), *rows, ""]))
    settings = _SBF_SETTINGS | {
        "metisFile": files["in"],
        "outputLeftRepFile": files["left"],
        "outputRightRepFile": files["right"],
    }
    files["settings"].write_text("".join(f"{key} {value}\n" for key, value in settings.items()))
    main = "com.twitter.sbf.simclusters_app.Main"
    _, seconds, _ = run_measured("java", "-Xmx8g", "-cp", classpath, main, files["settings"])

    def read(file: Path) -> F64:
        header, *lines = file.read_text().splitlines()
        matrix = np.zeros(tuple(map(int, header.split())))
        for row, line in enumerate(lines):
            for column, value in (entry.split(":") for entry in line.split()):
                matrix[row, int(column) - 1] = float(value)
        return matrix

    return seconds, split.cosines(read(files["left"]), read(files["right"]))


def _nmf(split: Split) -> tuple[float, F64, float]:
    """Also how many values a row keeps, on average."""
    nmf = NMF(_COMMUNITIES, init="nndsvd", alpha_W=_NMF_L1, l1_ratio=1, random_state=0)
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        left = nmf.fit_transform(split.known)
    seconds = time.perf_counter() - started
    return seconds, split.cosines(left, nmf.components_.T), np.count_nonzero(left) / len(left)


def link_prediction(bench: Bench, file: Path, sbf_classpath: str | None) -> Iterator[Figure]:
    split, own = _split(file), replace(bench, scratch=bench.scratch / "citations")
    own.scratch.mkdir()
    seconds, figures = _ours(own, split)
    yield from figures
    yield Figure("Stage 1 on the citations", seconds, "s")
    if sbf_classpath:
        theirs, scores = _sbf(own.scratch, split, sbf_classpath)
        yield from split.figures("sbf", scores)
        yield Figure("sbf", theirs, "s")
        yield Figure("Stage 1, against sbf", theirs / seconds, "times", at_least=5)
    theirs, scores, density = _nmf(split)
    yield from (nmf := split.figures("NMF", scores))
    yield Figure("NMF", theirs, "s")
    yield Figure("NMF, a user's vector", density, "values")
    yield Figure("Stage 1, against NMF", theirs / seconds, "times", at_least=1)
    yield Figure("Correlation, against NMF", figures[0].value / nmf[0].value, "times", at_least=1)

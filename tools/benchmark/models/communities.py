"""Both stages of SimClusters on the workload."""

import math
import time
from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array
from sklearn.metrics import normalized_mutual_info_score
from sklearn.preprocessing import normalize

from recservice.algorithms.communities.item_vector_index import ItemVectors
from recservice.algorithms.communities.item_vectors import Activity, ItemVectorParameters
from recservice.graphs.network.erased import Erased
from recservice.graphs.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.graphs.realtime.item_index import ItemIndexCache
from recservice.graphs.snapshot.community_model import Model
from recservice.kernels.hash_table import hashes_of
from recservice.node.service import NodeService
from recservice.v1.queries_pb2 import RecommendResponse
from tools.benchmark.bench import Bench, Figure, run_measured, time_each
from tools.benchmark.in_process.engine import add_in_batches, ready_node
from tools.benchmark.models.link_prediction import as_csr
from tools.generate_workload import COMMUNITY, EVENTS_PER_USER, scatter
from tools.processes import RECSERVICE

_EVENTS_IN_A_TURN = 100_000  # A second's worth at the target.
_COMPARED_USERS, _COMPARED_ITEMS = 200, 2000
_PAGE = 20


def _derive(bench: Bench) -> Iterator[Figure]:
    _, seconds, peak_gb = run_measured(
        *RECSERVICE, "derive", "communities", "--snapshots", bench.snapshots
    )
    yield Figure("Stage 1 on the workload", seconds, "s", at_most=600)
    yield Figure("Stage 1, peak memory", peak_gb, "GB", at_most=8)


def _recovery(bench: Bench, model: Model) -> Iterator[Figure]:
    indexes = np.arange(bench.event_count // EVENTS_PER_USER)
    planted = indexes % (len(indexes) // COMMUNITY)
    members = as_csr(model.members, scatter(indexes), model.count)
    truth = coo_array((np.ones(len(indexes)), (planted, indexes))).tocsr()
    sizes = (truth @ (members.sum(axis=1) > 0))[:, None] + model.sizes
    best_f1 = (2 * (truth @ members).toarray() / np.maximum(sizes, 1)).max(axis=1)
    yield Figure("Planted communities, mean F1 of the best match", best_f1.mean(), "")
    yield Figure("Planted communities with an F1 of 0.9 or more", (best_f1 >= 0.9).sum(), "")
    strongest = as_csr(model.interests, scatter(indexes), model.count).argmax(axis=1)
    shared = normalized_mutual_info_score(planted, strongest)
    yield Figure("Users' strongest interest, mutual information with the planted", shared, "")


def _ingest(bench: Bench, parameters: ItemVectorParameters) -> Iterator[Figure]:
    """With half the window, so that segments are dropped too."""
    graph, sides = (
        RealtimeGraph(Retention(bench.event_count // 2), GraphState({})),
        ItemIndexCache(),
    )

    def activity() -> Activity:
        return Activity(graph.view, sides.view([graph.view]), *Erased.nothing())

    vectors, turns_s, pending = ItemVectors.of(parameters, activity()), [], []
    columns, started = bench.event_columns(), time.perf_counter()
    for events in add_in_batches(graph, columns, _EVENTS_IN_A_TURN):
        pending.append(events.items)
        if sum(map(len, pending)) >= _EVENTS_IN_A_TURN:
            before = time.perf_counter()
            vectors, pending = vectors.updated(activity(), np.concatenate(pending)), []
            turns_s.append(time.perf_counter() - before)
    rate = (bench.event_count - sum(map(len, pending))) / (time.perf_counter() - started)
    yield Figure("Stage 2, ingest", rate, "events/s", at_least=100_000)
    yield Figure("Stage 2, a turn, median", float(np.median(turns_s)), "s")
    yield Figure("Stage 2, the longest turn", max(turns_s), "s")


def _exactness(
    bench: Bench, model: Model, vectors: ItemVectors, responses: list[bytes]
) -> Iterator[Figure]:
    """Against whole vectors, and a search of every item."""
    events = bench.events()[::-1]  # The first of a user's events on an item is the newest.
    users, by = np.unique(events[:, 0], return_inverse=True)
    items, on = np.unique(events[:, 1], return_inverse=True)
    _, rows = np.unique(on * len(users) + by, return_index=True)
    decays = np.exp2((events[rows, 3] - events[0, 3]) / vectors.parameters.half_life_ms)
    engaged = coo_array((decays, (on[rows], by[rows]))).tocsr()
    exact = engaged @ as_csr(model.interests, users, model.count)

    sample = np.random.default_rng(0).choice(on, _COMPARED_ITEMS)
    sample = sample[np.diff(exact.indptr)[sample] > 0]
    bounds, columns, values = vectors.get(hashes_of(items[sample])).matrix
    ours = type(exact)((values.copy(), columns.copy(), bounds.copy()), (len(sample), model.count))
    cosines = (normalize(ours) * normalize(exact[sample])).sum(axis=1)
    yield Figure("An item's vector, cosine with the whole one, median", np.median(cosines), "")
    yield Figure("An item's vector, cosine with the whole one, mean", cosines.mean(), "")

    askers, by_community = bench.queries()[:_COMPARED_USERS, 0].copy(), exact.T.tocsr()
    interests, overlaps, worths = as_csr(model.interests, askers, model.count), [], []
    for row, response in enumerate(map(RecommendResponse.FromString, responses[:_COMPARED_USERS])):
        scores = (interests[[row]] @ by_community).toarray()[0]
        found = np.searchsorted(items, [int(result.item) for result in response.results])
        if scores.any():
            best = np.argpartition(-scores, _PAGE)[:_PAGE]
            overlaps.append(np.isin(best, found).mean())
            worths.append(scores[found].sum() / scores[best].sum())
    yield Figure("Items for a user, overlap with an exact search", np.mean(overlaps), "")
    yield Figure("Items for a user, share of its exact scores", np.mean(worths), "")


def communities(bench: Bench) -> Iterator[Figure]:
    """It adds a model to the snapshot, so it comes after the cases that need none."""
    yield from _derive(bench)
    with ready_node(bench, bench.data) as node:
        model, call = (
            node.network().snapshot.models["default"],
            NodeService(node).calls["Recommend"],
        )
        vectors = node.item_vectors.get(model, "engagements").vectors
        requests = bench.recommend_requests(algorithm="ALGORITHM_COMMUNITIES")
        micros, responses = time_each(lambda data: call(data, math.inf), requests)
    median, p99 = (np.percentile(micros, [50, 99]) / 1000).tolist()
    yield Figure("Items for a user, median", median, "ms", at_most=2)
    yield Figure("Items for a user, p99", p99, "ms")
    started = time.perf_counter()
    ItemVectors.of(vectors.parameters, vectors.activity)
    yield Figure("Stage 2, the whole window afresh", time.perf_counter() - started, "s")
    yield Figure(
        "Stage 2, memory with the item side",
        (vectors.size_bytes + vectors.activity.size_bytes) / 1e6,
        "MB",
    )
    yield from _ingest(bench, vectors.parameters)
    yield from _recovery(bench, model)
    yield from _exactness(bench, model, vectors, responses)

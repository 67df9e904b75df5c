"""Compiling every kernel that serving needs, so that no caller waits for the compiler.

The kernels of queries are reached by running the examples in the table of queries, on a tiny
made-up network. The compiler uses one core. So on a first start, a helper process fills the kernel
cache with about half of the work: standing queries, walks on events, and sampling followers.
"""

import os
import subprocess
import sys
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from recservice.algorithms.communities.item_vector_index import ItemVectors
from recservice.algorithms.communities.item_vectors import (
    ITEM_TRUNCATION,
    Activity,
    ItemVectorParameters,
)
from recservice.algorithms.communities.scoring import CommunitySpace
from recservice.algorithms.ranking.account_ranker import Ranking
from recservice.algorithms.walks.followers import (
    are_followers_of_user,
    sample_followers,
    snapshot_degrees,
)
from recservice.algorithms.walks.subgraph import sum_along_edges
from recservice.child_processes import child_variables
from recservice.cores import usable_cores
from recservice.formats.catalog_decoding import CatalogDecoder
from recservice.formats.decoding import Decoder
from recservice.formats.events.encoding import records_in_request
from recservice.graphs.catalog.catalog import no_catalog
from recservice.graphs.network.erased import Erased
from recservice.graphs.network.exclusions import index_by_account
from recservice.graphs.network.live_follows import LiveFollows
from recservice.graphs.network.scope import Scope
from recservice.graphs.network.user_follows import LiveContext
from recservice.graphs.realtime.events import Events, events_of
from recservice.graphs.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.graphs.realtime.item_index import ItemIndexCache
from recservice.graphs.snapshot.community_model import Model
from recservice.graphs.snapshot.context import Context
from recservice.graphs.snapshot.ranker import Ranker
from recservice.graphs.snapshot.suggestions import SuggestionPartition
from recservice.graphs.visibility import visibility_of
from recservice.kernels.compiler import CACHE_FOLDER
from recservice.kernels.hash_table import build_table, hashes_of
from recservice.kernels.ids import partition_of, partitions_of
from recservice.kernels.inverted_index import InvertedIndex
from recservice.kernels.sparse import sparse
from recservice.kernels.texts import texts_from_list
from recservice.kernels.vectors import VectorIndex, Vectors
from recservice.kernels.wire import field_count
from recservice.limits import ITEMS
from recservice.queries.common.data import QueryData
from recservice.queries.specs import AlgorithmSpec, Cost
from recservice.queries.table import QUERIES, run_query
from recservice.standing.candidate_json import as_json
from recservice.standing.matching import Matcher, MatchTask
from recservice.standing.pattern import pattern_of
from recservice.standing.rechecking import still_visible
from recservice.v1.answers_pb2 import ALGORITHM_SALSA
from recservice.v1.standing_pb2 import StandingQuery


def warm_up_proxy() -> None:
    field_count(np.frombuffer(b"", np.uint8))
    Decoder(0).check_all(records_in_request(b"", 1, 0), 0)
    CatalogDecoder(ITEMS, 0).check_all(records_in_request(b"", 1, 0), 0)
    Erased.nothing().users.has(texts_from_list([]))
    partitions_of(texts_from_list([b"a"]), partition_of(b"a", 1) + 1)


def warm_up(cores: int | None = None) -> None:
    """Everything but the algorithms that need a model of communities."""
    helper = _start_helper() if usable_cores(cores) > 1 else None
    _compile_ingest()
    data = _example_data()
    _run_examples(lambda each: each.cost is Cost.POINT and not each.needs.model, data)
    # Next come the default algorithms, but without the ranker, which uses the helper's kernels.
    unranked = data._replace(ranking=None)
    _run_examples(lambda each: each.number == 0 and not each.needs.model, unranked)
    if helper:
        helper.wait()
    _compile_helpers_share()  # Compile here too, in case the helper process failed.
    _run_examples(lambda each: not each.needs.model, data)


def warm_up_communities() -> None:
    """A node calls this only once its snapshot has a model."""
    data, ones = _example_data(), np.ones(1, np.int64)
    index = VectorIndex.of(Vectors.of(hashes_of(ones), sparse([0, 1], [0], [1])))
    indexes = dict.fromkeys(("members", "interests", "influences"), index)
    model = Model.of(
        indexes, InvertedIndex.of(index.vectors, 1, 1), _example_events().names, ITEM_TRUNCATION
    )
    activity = Activity(data.graph, data.index_items(data.graph), *data.scope.erased)
    items = ItemVectors.of(ItemVectorParameters(index, 1, 1.0), activity).updated(activity, ones)
    space = CommunitySpace(model, lambda _: items)
    _run_examples(lambda each: each.needs.model, data._replace(model_space=space))


def _compile_helpers_share() -> None:
    _compile_matching()
    _compile_catalog()
    _compile_sampling()
    _run_examples(
        lambda each: each.cost is Cost.WALK and each.needs.graph and not each.needs.model,
        _example_data(),
    )


def _run_examples(is_wanted: Callable[[AlgorithmSpec], bool], data: QueryData) -> None:
    for query in QUERIES.values():
        for algorithm in filter(is_wanted, query.algorithms):
            choice = {"algorithm": algorithm.number} if algorithm.number else {}
            for fields in algorithm.examples:
                run_query(data, query.request(**choice, **fields))


def _start_helper() -> subprocess.Popen[bytes] | None:
    """One process for each cache folder, ever, however many servers start."""
    if CACHE_FOLDER is None:
        return None
    try:
        (CACHE_FOLDER / "helped").touch(exist_ok=False)
        command, nowhere = [sys.executable, "-m", __name__], subprocess.DEVNULL
        variables = os.environ | child_variables()
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=nowhere, stderr=nowhere, env=variables
        )
    except OSError:
        return None


def _events(pairs: Sequence[tuple[bytes, bytes]]) -> Events:
    users, items = zip(*pairs, strict=True)
    ids = texts_from_list([*users, *items, *[b"1"] * len(pairs)])
    return events_of(ids, np.zeros(len(pairs), np.int64), np.zeros(len(pairs), np.bool_))


def _example_events() -> Events:
    return _events([(b"a", b"1"), (b"1", b"1"), (b"2", b"1"), (b"1", b"2")])


def _example_data() -> QueryData:
    """The network that the table's examples describe, with a ranker and stored suggestions."""
    graph = RealtimeGraph(Retention(), GraphState({}))
    graph.add(_example_events(), {}, 0)
    follows = _events([(b"a", b"1"), (b"a", b"2"), (b"1", b"3"), (b"3", b"1")])
    live_follows = LiveFollows().with_batch(follows, np.ones(len(follows.users)), 0)
    scope = Scope(LiveContext(Context.empty([0], 1), live_follows), Erased.nothing())
    weights = dict.fromkeys(("scales", "weights"), np.ones(1).view(np.uint8))
    no_keys = np.zeros(0, np.int64)
    empty_table = build_table(no_keys, np.zeros(1, np.int64))[0]
    stored = defaultdict(lambda: empty_table, rows=no_keys.view(np.uint8))
    return QueryData(
        scope,
        graph.view,
        ranking=Ranking(Ranker(weights, ["salsa"], 0, None), None),
        precomputed={0: SuggestionPartition(stored, ALGORITHM_SALSA)},
    )


def _compile_ingest() -> None:
    records = [
        b'{"user": "a", "item": "b", "not plain": []}',
        b'{"user": "a", "item": "b", "retract": true}',
    ]
    graph, logged_ms = RealtimeGraph(Retention(), GraphState({})), np.zeros(1, np.int64)
    for record in records:
        events, weights, *_ = Decoder(0).decode(texts_from_list([record]), logged_ms)
        graph.add(events, {}, 0)
    Decoder(0, follows=True).decode(texts_from_list([b'{"not plain": []}']), logged_ms)
    records_in_request(b"", 1, 0)
    ItemIndexCache(reservoir=1).view([graph.view])
    LiveFollows().with_batch(events, weights, 0).transposed  # noqa: B018


def _compile_catalog() -> None:
    decoder, accounts = CatalogDecoder(ITEMS, 0), no_catalog().accounts
    for record in (b'{"id": 1, "tags": ["a"]}', b'{"id": 2}', b'{"id": 1, "hidden": true}'):
        batch = decoder.decode(texts_from_list([record]), np.zeros(1, np.int64)).records
        accounts = accounts.with_records(batch)
    accounts.records.newest(1)
    index_by_account(Context.empty([0], 1))


def _compile_sampling() -> None:
    """Called through a query, these would have both processes compile the walks beneath it."""
    scope, no_vertices = _example_data().scope, np.zeros((0, 3), np.int64)
    visibility = visibility_of(scope.layout, 0, 0)
    sample_followers(scope, visibility, no_vertices, 1, 0)
    are_followers_of_user(visibility, no_vertices)
    snapshot_degrees(scope, no_vertices.ravel())
    sum_along_edges(np.zeros(0), no_vertices.ravel(), no_vertices.ravel())


def _compile_matching() -> None:
    pattern = pattern_of(StandingQuery(name="a", trigger={"who": "WHO_INFLUENCER"}))
    task = MatchTask(pattern, _example_data().scope, [0])
    for chunk in Matcher().of_batch(task, ItemIndexCache().view([]), 0, _example_events()):
        as_json(still_visible(chunk, task.scope).values)


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _compile_helpers_share()

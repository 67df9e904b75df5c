"""The jobs that compile every kernel that serving needs. `compilation.py` runs them.

The kernels of queries are reached by running the examples in the table of queries, on a tiny
made-up network.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from recservice.algorithms.communities.item_vector_index import ItemVectors
from recservice.algorithms.communities.item_vectors import (
    ITEM_TRUNCATION,
    Activity,
    ItemVectorParameters,
)
from recservice.algorithms.communities.scoring import CommunitySpace
from recservice.algorithms.counting.evidence import Evidence
from recservice.algorithms.counting.tally import new_tally
from recservice.algorithms.ranking.account_ranker import Ranking
from recservice.formats.catalog_decoding import CatalogDecoder
from recservice.formats.decoding import Decoder
from recservice.formats.events.encoding import records_in_request
from recservice.formats.protobuf_json.converter import converter_for
from recservice.graphs.catalog.catalog import Accounts, no_catalog
from recservice.graphs.catalog.table import RecordTable
from recservice.graphs.influencers import NOBODY
from recservice.graphs.network.erased import Erased
from recservice.graphs.network.exclusions import Signature, index_by_account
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
from recservice.graphs.visibility import Visibility
from recservice.kernels.hash_table import build_table, hashes_of
from recservice.kernels.ids import partition_of, partitions_of
from recservice.kernels.inverted_index import InvertedIndex
from recservice.kernels.memory import NO_BYTES
from recservice.kernels.sparse import sparse
from recservice.kernels.texts import texts_from_list
from recservice.kernels.vectors import VectorIndex, Vectors
from recservice.kernels.wire import field_count
from recservice.limits import ITEMS
from recservice.queries.common.data import QueryData
from recservice.queries.common.eligibility import Exclusions, Page, top_of_tally
from recservice.queries.items.results import results_of
from recservice.queries.specs import AlgorithmSpec, Cost
from recservice.queries.table import QUERIES, run_query
from recservice.standing.matching import Matcher, MatchTask
from recservice.standing.pattern import pattern_of
from recservice.standing.rechecking import still_visible
from recservice.v1.answers_pb2 import ALGORITHM_SALSA
from recservice.v1.queries_pb2 import RecommendRequest
from recservice.v1.standing_pb2 import Candidate, StandingQuery


def warm_up_proxy() -> None:
    _compile_json()
    Decoder(0).check_all(records_in_request(b"", 1, 0), 0)
    CatalogDecoder(ITEMS, 0).check_all(records_in_request(b"", 1, 0), 0)
    Erased.nothing().users.has(texts_from_list([]))
    partitions_of(texts_from_list([b"a"]), partition_of(b"a", 1) + 1)


def first_jobs() -> dict[str, Callable[[], object]]:
    """What a node needs before it answers: a plain Recommend, and an empty catalog.

    The two jobs in the middle are the last steps of Recommend, for a second process to take.
    """
    return {
        "recommend": lambda: run_query(_example_data(), RecommendRequest(user="a")),
        "results": lambda: results_of(*_nothing_counted(), NOBODY.keys, 0),
        "choosing": lambda: top_of_tally(
            *_nothing_counted(), 0, Page(0, 0, 0), Exclusions(NOBODY.keys, True, NOBODY.keys), True
        ),
        "start": lambda: Accounts.of(RecordTable()),
    }


def ingest_jobs() -> dict[str, Callable[[], object]]:
    """A node that has records to read cannot answer until these are done, so they come next."""
    return {"ingest": _compile_ingest}


def later_jobs() -> dict[str, Callable[[], object]]:
    """All the rest, the most needed first, except what needs a model of communities."""

    def examples(cost: Cost, needs_graph: bool) -> Callable[[], None]:
        return lambda: _run_examples(
            lambda each: (
                (each.cost, each.needs.graph) == (cost, needs_graph) and not each.needs.model
            ),
            _example_data(),
        )

    return {
        "points-on-events": examples(Cost.POINT, needs_graph=True),
        "catalog": _compile_catalog,
        "json": _compile_json,
        "standing": _compile_matching,
        "walks-on-follows": examples(Cost.WALK, needs_graph=False),
        "walks-on-events": examples(Cost.WALK, needs_graph=True),
        "points-on-follows": examples(Cost.POINT, needs_graph=False),
        "indexes": _compile_indexes,
    }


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


def _run_examples(is_wanted: Callable[[AlgorithmSpec], bool], data: QueryData) -> None:
    for query in QUERIES.values():
        for algorithm in filter(is_wanted, query.algorithms):
            choice = {"algorithm": algorithm.number} if algorithm.number else {}
            for fields in algorithm.examples:
                run_query(data, query.request(**choice, **fields))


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


def _nothing_counted() -> tuple[Visibility, Evidence]:
    visibility = Visibility(_empty_scope().layout, 0, 0, False, Signature(0, 0))
    return visibility, Evidence(NO_BYTES, NOBODY, new_tally(0, 0))


@cache  # A Visibility has only its scope's address, so the scope has to stay alive.
def _empty_scope() -> Scope:
    return Scope(LiveContext(Context.empty([0], 1), LiveFollows()), Erased.nothing())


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
    LiveFollows().with_batch(events, weights, 0)


def _compile_indexes() -> None:
    data = _example_data()
    ItemIndexCache(reservoir=1).view([data.graph])
    data.scope.context.changes.transposed  # noqa: B018
    index_by_account(Context.empty([0], 1))


def _compile_json() -> None:
    field_count(np.frombuffer(b"", np.uint8))
    converter_for(Candidate.DESCRIPTOR).convert(b"")


def _compile_catalog() -> None:
    decoder, accounts = CatalogDecoder(ITEMS, 0), no_catalog().accounts
    for record in (b'{"id": 1, "tags": ["a"]}', b'{"id": 2}', b'{"id": 1, "hidden": true}'):
        batch = decoder.decode(texts_from_list([record]), np.zeros(1, np.int64)).records
        accounts = accounts.with_records(batch)
    accounts.records.newest(1)


def _compile_matching() -> None:
    pattern = pattern_of(StandingQuery(name="a", trigger={"who": "WHO_INFLUENCER"}))
    task = MatchTask(pattern, _example_data().scope, [0])
    for chunk in Matcher().of_batch(task, ItemIndexCache().view([]), 0, _example_events()):
        converter_for(Candidate.DESCRIPTOR).convert_each(still_visible(chunk, task.scope).values)

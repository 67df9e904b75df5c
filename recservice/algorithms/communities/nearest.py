"""Finding the accounts or items that are nearest to a vector, among its communities' leaders."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from recservice.algorithms.communities.items import ItemVectors
from recservice.algorithms.communities.scoring import QueryVector
from recservice.algorithms.walks.neighbours import WalkGraph, worth_at
from recservice.algorithms.walks.vertices import put_vertex, vertices_in
from recservice.graphs.realtime.event_filter import NO_MATCH, EventFilter
from recservice.graphs.realtime.item_index import actor_at, two_sided_at, two_sided_count
from recservice.graphs.snapshot.community_model import LEADERS, Model
from recservice.graphs.visibility import Visibility, first_offerable, may_visit
from recservice.kernels.compiler import I64, kernel, step
from recservice.kernels.grouping import number_distinct, ranks_within
from recservice.kernels.hash_table import find, hash_of, key_of, unhashed
from recservice.kernels.inverted_index import InvertedIndex
from recservice.kernels.names import id_of
from recservice.kernels.sparse import row_numbers
from recservice.kernels.vectors import Vectors

SEARCHED = 10
"""How many of the target's communities put their leaders forward."""

_NAMED = 3


class Nearest(NamedTuple):
    """The candidates, the nearest first, ties by key."""

    target: QueryVector
    vectors: Vectors
    rows: I64
    keys: I64
    is_cut: bool
    """Others might have been candidates, but for the bounds."""

    def only(self, places: Any) -> "Nearest":
        return self._replace(rows=self.rows[places], keys=self.keys[places])

    def explain(self, results: Iterable[Any]) -> None:
        """Give each one's result its score, and the communities behind that."""
        results, vectors = list(results), self.vectors.take(self.rows)
        for result, score in zip(results, self.target.scores(vectors).tolist(), strict=True):
            result.score = score
        owners, (_, columns, values) = row_numbers(vectors.matrix), vectors.matrix
        parts = values * self.target.dense[columns]
        shares, order = parts / np.bincount(owners, parts)[owners], np.lexsort((-parts, owners))
        named = order[(ranks_within(owners) < _NAMED) & (parts[order] > 0)]
        lists = (each[named].tolist() for each in (owners, columns, shares))
        for owner, community, share in zip(*lists, strict=True):
            results[owner].communities.add(community=community, weight=share)


def _rank(
    target: QueryVector, leaders: InvertedIndex, get: Callable[[I64], Vectors], left_out: I64
) -> Nearest:
    communities = target.vector.matrix.columns
    heads = [leaders.head(each, LEADERS)["hash"] for each in communities[:SEARCHED].tolist()]
    hashes = np.concatenate([np.zeros(0, np.int64), *heads])
    firsts, _ = number_distinct(np.append(left_out, unhashed(hashes)))
    vectors = get(hashes[firsts[firsts >= len(left_out)] - len(left_out)])
    keys, (values, exponents) = unhashed(vectors.hashes), target.compare(vectors)
    rows = np.flatnonzero(values)
    rows = rows[np.lexsort((keys[rows], -np.log2(values[rows]) - exponents[rows]))]
    is_cut = len(communities) > SEARCHED or LEADERS in map(len, heads)
    return Nearest(target, vectors, rows, keys[rows], is_cut)


def nearest_accounts(
    target: QueryVector, model: Model, visibility: Visibility, left_out: I64, limit: int
) -> tuple[Nearest, I64]:
    """Also their vertices."""
    ranked = _rank(target, model.leaders, model.influences.get, left_out)
    ranked = ranked.only(first_offerable(visibility, ranked.keys, limit))
    return ranked, vertices_in(model.names.layout, ranked.keys)


def rank_items(target: QueryVector, items: ItemVectors, left_out: I64) -> Nearest:
    return _rank(target, items.leaders, items.get, left_out)


def first_items(
    keys: I64, items: ItemVectors, visibility: Visibility, event_filter: EventFilter, limit: int
) -> tuple[I64, I64]:
    """The places of those that may be suggested and have a matching event, and their vertices."""
    allowed = first_offerable(visibility, keys, len(keys))
    walk_graph = WalkGraph(items.activity.sides.layout, visibility, event_filter)
    places, vertices = _first_matching(walk_graph, keys[allowed], limit)
    return allowed[places], vertices


@step
def _segment_with_match(walk_graph: WalkGraph, item: int) -> int:
    """Its number, or -1."""
    for number in range(two_sided_count(walk_graph.graph) - 1, -1, -1):
        items = two_sided_at(walk_graph.graph, number).items
        start, end = find(items.table, hash_of(item))
        for entry in range(start, end):
            if worth_at(walk_graph, True, number, entry) != NO_MATCH and may_visit(
                walk_graph.visibility, key_of(actor_at(items, entry))
            ):
                return number
    return -1


@kernel
def _first_matching(walk_graph: WalkGraph, keys: I64, limit: int) -> tuple[I64, I64]:
    room, count = min(limit, len(keys)), 0
    places, vertices = np.empty(room, np.int64), np.empty((room, 3), np.int64)
    for i in range(len(keys)):
        number = _segment_with_match(walk_graph, keys[i]) if count < room else -1
        if number >= 0:
            names = two_sided_at(walk_graph.graph, number).segment.names
            put_vertex(vertices, count, id_of(names, keys[i]))
            places[count], count = i, count + 1
    return places[:count], vertices[:count]

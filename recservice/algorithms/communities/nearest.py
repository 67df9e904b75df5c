"""Approximate nearest neighbours of a vector, among accounts or items.

The candidates come from an inverted index: they are the top ids of the vector's strongest
communities. Each candidate is then scored exactly.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from recservice.algorithms.communities.item_vector_index import ItemVectors
from recservice.algorithms.communities.scoring import QueryVector
from recservice.algorithms.walks.neighbours import WalkGraph, worth_at
from recservice.algorithms.walks.vertices import names_of, put_vertex, vertices_in
from recservice.graphs.realtime.event_filter import NO_MATCH, EventFilter
from recservice.graphs.realtime.item_index import (
    actor_at,
    indexed_segment_at,
    indexed_segment_count,
)
from recservice.graphs.snapshot.community_model import TOP_PER_COMMUNITY, Model
from recservice.graphs.visibility import Visibility, first_offerable, may_visit
from recservice.kernels.compiler import F64, I64, kernel, step
from recservice.kernels.grouping import number_distinct, ranks_within
from recservice.kernels.hash_table import find, hash_of, key_of, keys_of_hashes
from recservice.kernels.inverted_index import InvertedIndex
from recservice.kernels.names import id_of
from recservice.kernels.sparse import row_numbers
from recservice.kernels.vectors import Vectors

SEARCHED_COMMUNITIES = 10
"""How many of the vector's strongest communities supply candidates."""
_NAMED_COMMUNITIES = 3
_NO_KEYS = np.zeros(0, np.int64)


class Nearest(NamedTuple):
    """The candidates, nearest first. Keys break ties."""

    query: QueryVector
    vectors: Vectors
    rows: I64
    """The row of each candidate in `vectors`."""
    keys: I64
    is_cut: bool
    """Whether the bounds on the search may have kept out other candidates."""

    def only(self, wanted: Any) -> Nearest:
        """`wanted` has indexes, or a flag for each candidate."""
        return self._replace(rows=self.rows[wanted], keys=self.keys[wanted])

    def scores(self) -> F64:
        return self.query.scores(self.vectors.take(self.rows))

    def top_communities(self) -> Iterable[tuple[int, int, float]]:
        """The reasons: a candidate's index, a community, and its share of the candidate's score."""
        matrix = self.vectors.take(self.rows).matrix
        owners, (_, columns, values) = row_numbers(matrix), matrix
        parts = values * self.query.dense[columns]
        shares, order = parts / np.bincount(owners, parts)[owners], np.lexsort((-parts, owners))
        named = order[(ranks_within(owners) < _NAMED_COMMUNITIES) & (parts[order] > 0)]
        return zip(*(each[named].tolist() for each in (owners, columns, shares)), strict=True)


def _search(
    query: QueryVector, index: InvertedIndex, vectors_of: Callable[[I64], Vectors], excluded: I64
) -> Nearest:
    communities = query.vector.matrix.columns
    searched = communities[:SEARCHED_COMMUNITIES].tolist()
    heads = [index.head(community, TOP_PER_COMMUNITY)["hash"] for community in searched]
    hashes = np.concatenate([_NO_KEYS, *heads])
    # With the excluded keys in front, one pass drops both them and the repeats.
    firsts, _ = number_distinct(np.append(excluded, keys_of_hashes(hashes)))
    vectors = vectors_of(hashes[firsts[firsts >= len(excluded)] - len(excluded)])
    keys, (values, exponents) = keys_of_hashes(vectors.hashes), query.compare(vectors)
    rows = np.flatnonzero(values)
    rows = rows[np.lexsort((keys[rows], -np.log2(values[rows]) - exponents[rows]))]
    is_cut = len(communities) > SEARCHED_COMMUNITIES or TOP_PER_COMMUNITY in map(len, heads)
    return Nearest(query, vectors, rows, keys[rows], is_cut)


def nearest_accounts(
    query: QueryVector, model: Model, visibility: Visibility, excluded: I64, limit: int
) -> tuple[Nearest, I64]:
    """The nearest accounts that the user may be offered, and their vertices."""
    nearest = _search(query, model.leaders, model.influences.get, excluded)
    nearest = nearest.only(first_offerable(visibility, nearest.keys, limit))
    return nearest, vertices_in(model.names.layout, nearest.keys)


def nearest_items(query: QueryVector, items: ItemVectors) -> Nearest:
    """All the candidates. The caller decides which of them the user may be offered."""
    return _search(query, items.leaders, items.get, _NO_KEYS)


def first_with_event(
    keys: I64, items: ItemVectors, visibility: Visibility, event_filter: EventFilter, limit: int
) -> tuple[I64, list[str]]:
    """The indexes and ids of the first items that have a matching event which the user may see."""
    walk_graph = WalkGraph(items.activity.sides.layout, visibility, event_filter)
    indexes, vertices = _first_matching(walk_graph, keys, limit)
    return indexes, names_of(vertices)


@step
def _segment_with_match(walk_graph: WalkGraph, item: int) -> int:
    """The number of the newest segment with a matching event on the item, or -1."""
    for number in range(indexed_segment_count(walk_graph.graph) - 1, -1, -1):
        items = indexed_segment_at(walk_graph.graph, number).items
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
    indexes, vertices = np.empty(room, np.int64), np.empty((room, 3), np.int64)
    for i in range(len(keys)):
        number = _segment_with_match(walk_graph, keys[i]) if count < room else -1
        if number >= 0:
            names = indexed_segment_at(walk_graph.graph, number).segment.names
            put_vertex(vertices, count, id_of(names, keys[i]))
            indexes[count], count = i, count + 1
    return indexes[:count], vertices[:count]

"""Finding the accounts or items that are nearest to a vector, among its communities' leaders."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from recservice.algorithms.communities.items import ItemVectors
from recservice.algorithms.communities.scoring import Target
from recservice.algorithms.walks.neighbours import Terrain, worth_at
from recservice.algorithms.walks.vertices import is_passable, put_vertex, vertices_in
from recservice.graphs.realtime.event_filter import NO_MATCH, Selection
from recservice.graphs.realtime.item_index import actor_at, two_sided_at, two_sided_count
from recservice.graphs.snapshot.community_model import LEADERS, Model
from recservice.graphs.visibility import Viewpoint
from recservice.kernels.compiler import I64, kernel, step
from recservice.kernels.grouping import numbered, ranks_within
from recservice.kernels.hash_table import find, hash_of, key_of, unhashed
from recservice.kernels.inverted_index import Leaders
from recservice.kernels.names import id_of
from recservice.kernels.sparse import row_numbers
from recservice.kernels.vectors import Vectors
from recservice.queries.accounts.suggestions import first_suggestible

SEARCHED = 10
"""How many of the target's communities put their leaders forward."""

_NAMED = 3


class Ranked(NamedTuple):
    """The candidates, the nearest first, ties by key."""

    target: Target
    vectors: Vectors
    rows: I64
    keys: I64
    is_cut: bool
    """Others might have been candidates, but for the bounds."""

    def only(self, places: Any) -> "Ranked":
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


def _rank(target: Target, leaders: Leaders, get: Callable[[I64], Vectors], left_out: I64) -> Ranked:
    communities = target.vector.matrix.columns
    heads = [leaders.head(each, LEADERS)["hash"] for each in communities[:SEARCHED].tolist()]
    hashes = np.concatenate([np.zeros(0, np.int64), *heads])
    firsts, _ = numbered(np.append(left_out, unhashed(hashes)))
    vectors = get(hashes[firsts[firsts >= len(left_out)] - len(left_out)])
    keys, (values, exponents) = unhashed(vectors.hashes), target.compare(vectors)
    rows = np.flatnonzero(values)
    rows = rows[np.lexsort((keys[rows], -np.log2(values[rows]) - exponents[rows]))]
    is_cut = len(communities) > SEARCHED or LEADERS in map(len, heads)
    return Ranked(target, vectors, rows, keys[rows], is_cut)


def nearest_accounts(
    target: Target, model: Model, viewpoint: Viewpoint, left_out: I64, limit: int
) -> tuple[Ranked, I64]:
    """Also their vertices."""
    ranked = _rank(target, model.leaders, model.influences.get, left_out)
    ranked = ranked.only(first_suggestible(viewpoint, ranked.keys, limit))
    return ranked, vertices_in(model.names.layout, ranked.keys)


def rank_items(target: Target, items: ItemVectors, left_out: I64) -> Ranked:
    return _rank(target, items.leaders, items.get, left_out)


def first_items(
    keys: I64, items: ItemVectors, viewpoint: Viewpoint, selection: Selection, limit: int
) -> tuple[I64, I64]:
    """The places of those that may be suggested and have a matching event, and their vertices."""
    allowed = first_suggestible(viewpoint, keys, len(keys))
    terrain = Terrain(items.activity.sides.layout, viewpoint, selection)
    places, vertices = _first_matching(terrain, keys[allowed], limit)
    return allowed[places], vertices


@step
def _segment_with_match(terrain: Terrain, item: int) -> int:
    """Its number, or -1."""
    for number in range(two_sided_count(terrain.graph) - 1, -1, -1):
        items = two_sided_at(terrain.graph, number).items
        start, end = find(items.table, hash_of(item))
        for entry in range(start, end):
            if worth_at(terrain, True, number, entry) != NO_MATCH and is_passable(
                terrain.viewpoint, key_of(actor_at(items, entry))
            ):
                return number
    return -1


@kernel
def _first_matching(terrain: Terrain, keys: I64, limit: int) -> tuple[I64, I64]:
    room, count = min(limit, len(keys)), 0
    places, vertices = np.empty(room, np.int64), np.empty((room, 3), np.int64)
    for i in range(len(keys)):
        number = _segment_with_match(terrain, keys[i]) if count < room else -1
        if number >= 0:
            names = two_sided_at(terrain.graph, number).segment.names
            put_vertex(vertices, count, id_of(names, keys[i]))
            places[count], count = i, count + 1
    return places[:count], vertices[:count]

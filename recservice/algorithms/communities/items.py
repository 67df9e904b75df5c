"""Stage 2: an item's communities and a community's items, for one graph under one model.

The vectors of items that lead a community are stored, since ranking reads thousands of them. Any
other is computed when it is asked for. So the model bounds the memory, however many items come.
All items decay alike, so time alone changes no order.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from recservice.algorithms.communities.engagement import Activity, Recipe, vectors_of
from recservice.graphs.realtime.item_index import ItemIndex
from recservice.graphs.realtime.runs import with_items_of
from recservice.graphs.snapshot.community_model import LEADERS
from recservice.kernels.compiler import I64
from recservice.kernels.hash_table import hashes_of, table_entries, unhashed
from recservice.kernels.inverted_index import InvertedIndex
from recservice.kernels.vectors import VectorIndex, Vectors

_KEPT = 2 * LEADERS  # The spare ones move up as others fall back.
_ITEMS_AT_ONCE = 2**17
_NOTHING = np.zeros(0, np.int64)


@dataclass(frozen=True)
class ItemVectors:
    """Immutable. It depends on the recipe and the activity alone, not on the updates on the way."""

    recipe: Recipe
    activity: Activity
    leaders: InvertedIndex
    layers: tuple[VectorIndex, ...] = ()
    """The newest first. It hides what the others have of an item."""

    @classmethod
    def of(cls, recipe: Recipe, activity: Activity) -> Self:
        no_leaders = InvertedIndex.of(Vectors.joined([]), recipe.communities, _KEPT)
        return cls(recipe, activity, no_leaders)._with_items(_items_in(activity.sides.indexes))

    def updated(self, activity: Activity, keys: I64) -> Self:
        """`keys` has the item of every event and retraction since, and may have others."""
        if not len(keys) and activity.is_same(self.activity):
            return self
        dropped = _dropped_indexes(self.activity, activity)
        if dropped is None:
            return self.of(self.recipe, activity)
        changes = (
            hashes_of(keys),
            _items_in(dropped),
            _items_changed_by_erasure(self.activity, activity),
        )
        stale = _sorted_distinct(np.concatenate(changes))
        leaders = self.leaders.without(stale) if len(stale) else self.leaders
        new = replace(self, activity=activity, leaders=leaders)._with_items(stale)
        is_short = new.leaders.are_cut & (np.diff(new.leaders.bounds) < LEADERS)
        return self.of(self.recipe, activity) if is_short.any() else new

    def _with_items(self, hashes: I64) -> Self:
        """Distinct ones, which are not among the leaders."""
        leaders, layers, shares = self.leaders, self.layers, -(-len(hashes) // _ITEMS_AT_ONCE)
        for share in range(shares):  # Not a range of hashes each: a table needs them spread out.
            vectors = vectors_of(self.recipe, self.activity, hashes[share::shares])
            leaders = leaders.with_vectors(vectors, _KEPT)
            layers = _push_layer(vectors, layers, leaders)
        return replace(self, leaders=leaders, layers=layers)

    def get(self, hashes: I64) -> Vectors:
        """In order, as they stand at the graph's newest event. An unknown item's is empty."""
        parts, positions, missing = [], [_NOTHING], np.arange(len(hashes))
        for layer in self.layers:
            rows = layer.rows_of(hashes[missing])
            parts.append(layer.vectors.take(rows[rows >= 0]))
            positions.append(missing[rows >= 0])
            missing = missing[rows < 0]
        if len(missing):
            distinct, rows = np.unique(hashes[missing], return_inverse=True)
            parts.append(vectors_of(self.recipe, self.activity, distinct).take(rows))
        found = Vectors.joined(parts).take(np.argsort(np.concatenate([*positions, missing])))
        return found._replace(exponents=found.exponents - self.now)

    @property
    def now(self) -> float:
        """The exponent of the graph's newest event."""
        return (self.activity.graph.newest_ms or 0) / self.recipe.half_life_ms

    @property
    def size_bytes(self) -> int:
        """Without the item side, which models share."""
        return sum(each.size_bytes for each in self.layers) + sum(a.nbytes for a in self.leaders)


def _push_layer(
    vectors: Vectors, layers: tuple[VectorIndex, ...], leaders: InvertedIndex
) -> tuple[VectorIndex, ...]:
    """Layers of like size merge. Only the last can forget an item, as it hides nothing."""
    parts = [vectors]
    while layers and len(layers[0]) <= 2 * sum(len(part.hashes) for part in parts):
        parts, layers = [*parts, layers[0].vectors], layers[1:]
    merged = Vectors.joined(parts)
    if not layers:
        merged = merged.take(np.flatnonzero(leaders.have(merged.hashes)))
    return VectorIndex.of(merged), *layers


def _sorted_distinct(hashes: I64) -> I64:
    hashes = np.sort(hashes)
    return np.append(hashes[:1], hashes[1:][hashes[1:] != hashes[:-1]])


def _items_in(indexes: list[ItemIndex]) -> I64:
    hashes = (table_entries(index.layout.table, 0, 1)[0] for index in indexes)
    return _sorted_distinct(np.concatenate([_NOTHING, *hashes]))


def _dropped_indexes(old: Activity, new: Activity) -> list[ItemIndex] | None:
    """None if the window has moved on by all the sealed segments that it had."""
    count = new.graph.dropped - old.graph.dropped
    firsts = [[each.events for each in graph.segments] for graph in (old.graph, new.graph)]
    if count and not (firsts[1] and firsts[0][count : count + 1] == firsts[1][:1]):
        return None
    return old.sides.indexes[:count]


def _items_changed_by_erasure(old: Activity, new: Activity) -> I64:
    users = unhashed(new.erased_users.unlike(old.erased_users))
    theirs = with_items_of(_NOTHING, new.graph.layout, users, _NOTHING)
    return np.append(hashes_of(theirs), new.erased_items.unlike(old.erased_items))

"""Each item's communities and each community's top items, for one graph under one model.

This is the second stage of SimClusters. A community's leaders are the items with the highest values
for it. The leaders' vectors are stored, since a query reads thousands of them. Any other vector is
computed when it is asked for. So the model bounds the memory, however many items there are.

All vectors decay at the same rate, so the passing of time alone never reorders the leaders.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from recservice.algorithms.communities.item_vectors import (
    Activity,
    ItemVectorParameters,
    vectors_of,
)
from recservice.graphs.realtime.item_index import ItemIndex
from recservice.graphs.realtime.runs import with_items_of
from recservice.graphs.snapshot.community_model import TOP_PER_COMMUNITY
from recservice.kernels.compiler import I64
from recservice.kernels.hash_table import hashes_of, keys_of_hashes, table_entries
from recservice.kernels.inverted_index import InvertedIndex
from recservice.kernels.vectors import VectorIndex, Vectors

# How many leaders are stored for each community. The spare half moves up as others fall back.
_KEPT = 2 * TOP_PER_COMMUNITY
_ITEMS_AT_ONCE = 2**17
_NOTHING = np.zeros(0, np.int64)


@dataclass(frozen=True)
class ItemVectors:
    """An inverted index of each community's leaders, and a cache of vectors. Immutable.

    A leader takes 16 bytes in the index. A cached vector takes 31 bytes, and 8 for each of its
    values. The answers depend only on `parameters` and `activity`, and not on the sequence of
    updates that led there.
    """

    parameters: ItemVectorParameters
    activity: Activity
    leaders: InvertedIndex
    layers: tuple[VectorIndex, ...] = ()
    """The cached vectors, the newest layer first, as in an LSM tree.

    An item's vector in a newer layer hides its vectors in the older layers.
    """

    @classmethod
    def of(cls, parameters: ItemVectorParameters, activity: Activity) -> Self:
        """Compute the vectors of all items in the graph, and index them."""
        no_leaders = InvertedIndex.of(Vectors.concatenate([]), parameters.communities, _KEPT)
        return cls(parameters, activity, no_leaders)._with_items(_items_in(activity.sides.indexes))

    def updated(self, activity: Activity, keys: I64) -> Self:
        """The vectors for a later `activity`. Only the items that have changed are computed again.

        `keys` must have the item of every event and retraction since `self.activity`, and may have
        others. Everything is computed again if the window has moved too far to tell what left it,
        or if a community's list was cut and now has too few leaders.
        """
        if not len(keys) and activity.is_same(self.activity):
            return self
        dropped = _dropped_indexes(self.activity, activity)
        if dropped is None:
            return self.of(self.parameters, activity)
        changes = (
            hashes_of(keys),
            _items_in(dropped),
            _items_changed_by_erasure(self.activity, activity),
        )
        stale = _sorted_distinct(np.concatenate(changes))
        leaders = self.leaders.without(stale) if len(stale) else self.leaders
        new = replace(self, activity=activity, leaders=leaders)._with_items(stale)
        is_short = new.leaders.are_truncated & (np.diff(new.leaders.bounds) < TOP_PER_COMMUNITY)
        return self.of(self.parameters, activity) if is_short.any() else new

    def _with_items(self, hashes: I64) -> Self:
        """Compute and add the vectors of these items, which are distinct and are not leaders."""
        leaders, layers, shares = self.leaders, self.layers, -(-len(hashes) // _ITEMS_AT_ONCE)
        # A batch takes every nth hash and not a range, since a hash table needs its hashes spread
        # out.
        for share in range(shares):
            vectors = vectors_of(self.parameters, self.activity, hashes[share::shares])
            leaders = leaders.with_vectors(vectors, _KEPT)
            layers = _push_layer(vectors, layers, leaders)
        return replace(self, leaders=leaders, layers=layers)

    def get(self, hashes: I64) -> Vectors:
        """The vectors of these items, in order, decayed to the time of the graph's newest event.

        An unknown item has an empty vector.
        """
        parts, positions, missing = [], [_NOTHING], np.arange(len(hashes))
        for layer in self.layers:
            rows = layer.rows_of(hashes[missing])
            parts.append(layer.vectors.take(rows[rows >= 0]))
            positions.append(missing[rows >= 0])
            missing = missing[rows < 0]
        if len(missing):
            distinct, rows = np.unique(hashes[missing], return_inverse=True)
            parts.append(vectors_of(self.parameters, self.activity, distinct).take(rows))
        found = Vectors.concatenate(parts).take(np.argsort(np.concatenate([*positions, missing])))
        return found._replace(exponents=found.exponents - self.now)

    @property
    def now(self) -> float:
        """The time of the graph's newest event as an exponent: in half-lives since 1970."""
        return (self.activity.graph.newest_ms or 0) / self.parameters.half_life_ms

    @property
    def size_bytes(self) -> int:
        """The memory in use, without the graph's index by item, which all models share."""
        return sum(each.size_bytes for each in self.layers) + sum(a.nbytes for a in self.leaders)


def _push_layer(
    vectors: Vectors, layers: tuple[VectorIndex, ...], leaders: InvertedIndex
) -> tuple[VectorIndex, ...]:
    """Put the vectors on top of the layers, and merge layers of similar size.

    Only the oldest layer drops the items that are not leaders. If a newer layer dropped an item,
    that could uncover an outdated vector beneath it.
    """
    parts = [vectors]
    while layers and len(layers[0]) <= 2 * sum(len(part.hashes) for part in parts):
        parts, layers = [*parts, layers[0].vectors], layers[1:]
    merged = Vectors.concatenate(parts)
    if not layers:
        merged = merged.take(np.flatnonzero(leaders.has_entries_for(merged.hashes)))
    return VectorIndex.of(merged), *layers


def _sorted_distinct(hashes: I64) -> I64:
    hashes = np.sort(hashes)
    return np.append(hashes[:1], hashes[1:][hashes[1:] != hashes[:-1]])


def _items_in(indexes: list[ItemIndex]) -> I64:
    """The distinct hashes of the items in these segments, ascending."""
    hashes = (table_entries(index.layout.table, 0, 1)[0] for index in indexes)
    return _sorted_distinct(np.concatenate([_NOTHING, *hashes]))


def _dropped_indexes(old: Activity, new: Activity) -> list[ItemIndex] | None:
    """The item indexes of the segments that have left the window between `old` and `new`.

    Returns None if the window has moved past all the sealed segments of `old`.
    """
    count = new.graph.dropped - old.graph.dropped
    firsts = [[each.events for each in graph.segments] for graph in (old.graph, new.graph)]
    if count and not (firsts[1] and firsts[0][count : count + 1] == firsts[1][:1]):
        return None
    return old.sides.indexes[:count]


def _items_changed_by_erasure(old: Activity, new: Activity) -> I64:
    """The hashes of the items where the erasure of the item, or of one of its users, changed."""
    users = keys_of_hashes(new.erased_users.symmetric_difference(old.erased_users))
    theirs = with_items_of(_NOTHING, new.graph.layout, users, _NOTHING)
    return np.append(hashes_of(theirs), new.erased_items.symmetric_difference(old.erased_items))

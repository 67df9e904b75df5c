"""From the edges of one partition to its file, whose layout `graphs.snapshot.context` describes.

The file's bytes depend only on the set of edges, not on their order. Sorts work on two 32-bit
numbers packed into one int64, such as `user << 32 | influencer`.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recservice.errors import InvalidInputError
from recservice.graphs.snapshot.context import ContextPartition, Widths
from recservice.kernels.compiler import F64, I64, U8, kernel
from recservice.kernels.hash_table import MAX_RANGE_END, build_table, hashes_of
from recservice.kernels.ids import keys_of
from recservice.kernels.memory import PADDING, Bytes, allocate, bytes_of, store_bits
from recservice.kernels.names import Names
from recservice.kernels.texts import texts_from_arrow, texts_from_list


class Counts(NamedTuple):
    """What a build reports. The names of the fields are stored in the manifest."""

    users: int
    edges: int
    repeats: int
    self_follows: int


class _Side(NamedTuple):
    """The users or the influencers of a partition. A vertex is an index in `hashes`."""

    hashes: I64  # Distinct and ascending.
    of_edge: I64  # For each edge, its vertex on this side.
    any_edge: I64  # For each vertex, one of its edges, from which its id can be read.


def index_partition(edges: pa.Table) -> tuple[ContextPartition, Counts]:
    """Index a table with the columns user, influencer and weight.

    Its ids must be all text, or all int64 and not negative. Self-follows are dropped, and a
    repeated edge keeps its highest weight.
    """
    rows = len(edges)
    if rows >= 2**31:
        raise InvalidInputError(f"One partition has {rows:,} rows. Raise --partitions.")
    edges = edges.filter(pc.not_equal(edges["user"], edges["influencer"]))
    user_ids, influencer_ids = (edges[side].combine_chunks() for side in ("user", "influencer"))
    (user_keys, user_names), (influencer_keys, names) = _keys(user_ids), _keys(influencer_ids)
    users, influencers = _side(user_keys), _side(influencer_keys)

    # Number the influencers in order of id, and the weights from the highest down. Sorting those
    # numbers then puts the edges in the file's order.
    by_id = _in_id_order(influencer_keys[influencers.any_edge], influencer_ids, influencers)
    pairs = users.of_edge << 32 | _inverse(by_id)[influencers.of_edge]
    pairs, weight_numbers, weights = _strongest_first(pairs, edges["weight"].to_numpy())
    user_of_edge, influencer_of_edge = pairs >> 32, by_id[pairs & 0xFFFFFFFF]

    user_table, user_slots = _table(users, user_of_edge)
    influencer_table, influencer_slots = _table(influencers, influencer_of_edge)
    widths = Widths(_bits(user_slots), _bits(influencer_slots), _bits(weight_numbers))
    followers = np.sort(influencer_of_edge << 32 | user_slots[user_of_edge]) & 0xFFFFFFFF
    arrays = {
        "users": user_table,
        "influencers": influencer_table,
        "follows": _pack(
            (influencer_slots[influencer_of_edge], widths.influencer_bits),
            (weight_numbers, widths.weight_bits),
        ),
        "followers": _pack((followers, widths.user_bits)),
        "weights": weights.view(np.uint8),
        **_merged_names(user_names, names).to_arrays(),
    }
    counts = Counts(len(users.hashes), len(pairs), len(edges) - len(pairs), rows - len(edges))
    return ContextPartition(arrays, widths), counts


def _keys(ids: pa.Array) -> tuple[I64, Names]:
    """The key of each id, and the texts of the ids that are not numbers."""
    if ids.type == pa.int64():
        return ids.to_numpy().copy(), Names.of(np.zeros(0, np.int64), texts_from_list([]))
    texts = texts_from_arrow(ids)
    keys = keys_of(texts)
    return keys, Names.of(keys, texts, strict=True)


def _merged_names(*parts: Names) -> Names:
    if sum(part.layout.text.size for part in parts) > MAX_RANGE_END:
        raise InvalidInputError("One partition has over 4 GiB of ids. Raise --partitions.")
    return Names.union(parts, strict=True)


def _side(keys: I64) -> _Side:
    hashes, of_edge = np.unique(hashes_of(keys), return_inverse=True)
    any_edge = np.empty(len(hashes), np.int64)
    any_edge[of_edge] = np.arange(len(keys))
    return _Side(hashes, of_edge, any_edge)


def _in_id_order(keys: I64, ids: pa.Array, side: _Side) -> I64:
    """The side's vertices in the order of `sorts_before`: numeric ids first, then texts."""
    numbers, texts = np.flatnonzero(keys >= 0), np.flatnonzero(keys < 0)
    by_text = pc.sort_indices(ids.take(side.any_edge[texts])).to_numpy()
    return np.concatenate([numbers[np.argsort(keys[numbers])], texts[by_text]])


def _inverse(order: I64) -> I64:
    """The inverse of a permutation."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


def _strongest_first(pairs: I64, weights: F64) -> tuple[I64, I64, F64]:
    """Keep each pair's highest weight, and sort by user, falling weight and influencer.

    Returns the pairs, the index of each pair's weight, and the distinct weights, highest first.
    """
    if not len(pairs) or weights.min() == weights.max():
        pairs = np.sort(pairs)
        pairs = pairs[_run_starts(pairs)]
        return pairs, np.zeros(len(pairs), np.int64), weights[:1].copy()
    order = np.argsort(pairs)
    starts = _run_starts(pairs[order])
    pairs, highest = pairs[order[starts]], np.maximum.reduceat(weights[order], starts)
    negated, numbers = np.unique(-highest, return_inverse=True)
    order = np.argsort(pairs >> 32 << 32 | numbers, kind="stable")
    return pairs[order], numbers[order], -negated


def _run_starts(ascending: I64) -> I64:
    """The index at which each run of equal values starts. No value may be negative."""
    return np.flatnonzero(np.diff(ascending, prepend=-1))


def _table(side: _Side, vertex_of_edge: I64) -> tuple[U8, I64]:
    """The hash table from a vertex to its range of edges, and the slot of each vertex."""
    degrees = np.bincount(vertex_of_edge, minlength=len(side.hashes))
    return build_table(side.hashes, np.cumulative_sum(degrees, include_initial=True))


def _bits(values: I64) -> int:
    """How many bits the largest value needs."""
    return int(values.max(initial=0)).bit_length()


def _pack(*columns: tuple[I64, int]) -> U8:
    """Bit-pack the columns, row by row. Each column is its values and their width in bits."""
    row_bits, at_bit = sum(bits for _, bits in columns), 0
    packed = allocate((len(columns[0][0]) * row_bits + 7) // 8 + PADDING)
    for values, bits in columns:
        _store_column(bytes_of(packed), at_bit, row_bits, values)
        at_bit += bits
    return packed


@kernel
def _store_column(packed: Bytes, at_bit: int, row_bits: int, values: I64) -> None:
    for row in range(len(values)):
        store_bits(packed, at_bit + row * row_bits, values[row])

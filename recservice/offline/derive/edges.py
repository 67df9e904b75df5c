"""From a partition's file back to the rows that would build it."""

import numpy as np
import pyarrow as pa

from recservice.algorithms.communities.follows import slots_of
from recservice.algorithms.walks.vertices import distinct_vertices, names_of, vertices_in
from recservice.graphs.snapshot.context import (
    ContextLayout,
    ContextPartition,
    influencer_at,
    weight_number_at,
)
from recservice.kernels.compiler import F64, I64, kernel
from recservice.kernels.hash_table import hash_at, key_of, keys_of_hashes
from recservice.kernels.memory import load_f64


@kernel
def _targets(partition: ContextLayout, count: int) -> tuple[I64, F64]:
    """The influencer's key and the weight of each of the partition's `count` edges."""
    keys, weights = np.empty(count, np.int64), np.empty(count, np.float64)
    for edge in range(count):
        keys[edge] = key_of(hash_at(partition.influencers, influencer_at(partition, edge)))
        weights[edge] = load_f64(partition.weights, 8 * weight_number_at(partition, edge))
    return keys, weights


def keys_in(partition: ContextPartition) -> tuple[I64, I64, F64]:
    """Each edge's user key, influencer key and weight, in the order of the file."""
    hashes, bounds = slots_of(partition.layout.users)
    return np.repeat(keys_of_hashes(hashes), np.diff(bounds)), *_targets(
        partition.layout, bounds[-1]
    )


def id_column(vertices: I64) -> pa.Array:
    """The ids of the vertices as an Arrow column of text. Each distinct id is decoded only once."""
    unique, indexes = distinct_vertices(vertices)
    return pa.array(names_of(unique), pa.large_string()).take(indexes)


def edges_in(partition: ContextPartition) -> pa.Table:
    """The partition's edges as a table of ids and weights, as `index_partition` takes it."""
    return with_ids(partition, keys_in(partition))


def with_ids(partition: ContextPartition, edges: tuple[I64, I64, F64]) -> pa.Table:
    """The same as `edges_in`, for a caller that already has the result of `keys_in`."""
    *sides, weights = edges
    if partition.layout.names.text.size:
        sides = [id_column(vertices_in(partition.layout.names, keys)) for keys in sides]
    return pa.table([*sides, weights], ["user", "influencer", "weight"])

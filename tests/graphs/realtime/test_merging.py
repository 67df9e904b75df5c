import numpy as np
import pytest

from recservice.graphs.realtime.edges import Edges, new_rows, unpack
from recservice.graphs.realtime.merging import merge_edges
from recservice.kernels.compiler import INT64_MAX, INT64_MIN
from recservice.kernels.memory import Bytes
from recservice.limits import MAX_TIME_MS, MIN_TIME_MS


def rows_of(edges):
    rows = new_rows(edges.count)
    assert unpack(edges.layout, Bytes(0, 0), 0, 1, rows) == edges.count
    return rows.tolist()


@pytest.mark.parametrize(
    ("sizes", "sources", "actions"),
    [
        ([0, 5, 1], 3, 2),
        ([9000, 300, 0, 20_000], 5000, 3),
        ([6000, 6000], 1, 1),  # One source overfills its share, and leaves the others empty.
        ([30_000, 30_000], 20_000, 2**40),  # With 49 bits of time, these fill 8 bytes and more.
    ],
)
def test_a_merge_has_the_unmarked_edges_in_order(sizes, sources, actions):
    rng = np.random.default_rng(sum(sizes))
    borders = [INT64_MIN, INT64_MAX, -1, 0, 2**62 - 1, 2**62]
    hashes = np.append(borders, rng.integers(INT64_MIN, INT64_MAX, sources))[:sources]
    parts, wanted = [], []
    for size in sizes:
        columns = rng.integers([-9, 0, MIN_TIME_MS], [9, actions, MAX_TIME_MS], (size, 3))
        rows = np.column_stack([rng.choice(hashes, size), columns])
        edges, is_marked = Edges.of(rows), rng.random(size) < 0.2
        ordered = sorted(rows.tolist())
        assert rows_of(edges) == ordered
        parts.append((edges, np.packbits(is_marked, bitorder="little")))
        wanted += [row for row, marked in zip(ordered, is_marked, strict=True) if not marked]
    assert rows_of(merge_edges(parts, MAX_TIME_MS)) == sorted(wanted)

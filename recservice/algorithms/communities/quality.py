"""How well communities stand for a graph, if two vertices that share one predict an edge."""

from typing import NamedTuple

import numpy as np

from recservice.kernels.compiler import kernel
from recservice.kernels.sparse import Sparse, from_entries, row_numbers


class Quality(NamedTuple):
    precision: float
    recall: float
    f1: float


def quality_of(graph: Sparse, memberships: Sparse, communities: int) -> Quality:
    _, columns, values = memberships
    members = from_entries(communities, columns, row_numbers(memberships), values)
    predicted, right = _count_pairs(graph, memberships, members)
    edges = len(graph.columns)
    return Quality(
        right / max(predicted, 1), right / max(edges, 1), 2 * right / max(predicted + edges, 1)
    )


@kernel
def _count_pairs(graph: Sparse, memberships: Sparse, members: Sparse) -> tuple[int, int]:
    """Those that share a community, and the edges among them. Each counts from both ends."""
    met_by, predicted, right = np.zeros(len(graph.bounds) - 1, np.int64), 0, 0
    for vertex in range(len(met_by)):
        met_by[vertex] = mark = vertex + 1
        for at in range(memberships.bounds[vertex], memberships.bounds[vertex + 1]):
            community = memberships.columns[at]
            for other in members.columns[members.bounds[community] : members.bounds[community + 1]]:
                predicted += met_by[other] != mark
                met_by[other] = mark
        for other in graph.columns[graph.bounds[vertex] : graph.bounds[vertex + 1]]:
            right += met_by[other] == mark
    return predicted, right

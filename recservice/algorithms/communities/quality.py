"""How well communities describe a graph, if sharing a community is taken to predict an edge."""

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
    predicted, correct = _count_pairs(graph, memberships, members)
    edges = len(graph.columns)
    return Quality(
        correct / max(predicted, 1),
        correct / max(edges, 1),
        2 * correct / max(predicted + edges, 1),
    )


@kernel
def _count_pairs(graph: Sparse, memberships: Sparse, members: Sparse) -> tuple[int, int]:
    """Count the pairs of vertices that share a community, and how many of those pairs are edges.

    Each pair is counted from both ends. Each vertex writes its own value in `marks`, so the array
    never needs clearing.
    """
    marks, predicted, correct = np.zeros(len(graph.bounds) - 1, np.int64), 0, 0
    for vertex in range(len(marks)):
        marks[vertex] = mark = vertex + 1
        for at in range(memberships.bounds[vertex], memberships.bounds[vertex + 1]):
            community = memberships.columns[at]
            for other in members.columns[members.bounds[community] : members.bounds[community + 1]]:
                predicted += marks[other] != mark
                marks[other] = mark
        for other in graph.columns[graph.bounds[vertex] : graph.bounds[vertex + 1]]:
            correct += marks[other] == mark
    return predicted, correct

"""The vectors that queries compare, and their scores."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from recservice.algorithms.communities.items import ItemVectors
from recservice.graphs.influencers import NOBODY, influencers_for
from recservice.graphs.snapshot.community_model import Model
from recservice.graphs.snapshot.context import Influencers
from recservice.graphs.visibility import Visibility, may_visit_each
from recservice.kernels.compiler import F64, I64, INT64_MAX
from recservice.kernels.hash_table import hashes_of
from recservice.kernels.sparse import (
    dots_and_lengths,
    only,
    product,
    row_numbers,
    sparse,
    unit_rows,
)
from recservice.kernels.vectors import Vectors
from recservice.v1.answers_pb2 import MEASURE_DOT


class CommunitySpace(NamedTuple):
    """A model, with the item vectors that a node keeps under it."""

    model: Model
    items: Callable[[str], ItemVectors]
    """By the name of a graph, as a request has it."""


class QueryVector(NamedTuple):
    """What others are compared with."""

    vector: Vectors
    dense: F64
    measure: int

    @classmethod
    def of(cls, vector: Vectors, model: Model, measure: int) -> "QueryVector":
        dense = np.zeros(model.count)
        dense[vector.matrix.columns] = vector.matrix.values
        return cls(vector, dense, measure)

    def compare(self, others: Vectors) -> tuple[F64, F64]:
        """Each score is the first times 2 to the power of the second, which may underflow."""
        dots, lengths = dots_and_lengths(others.matrix, self.dense)
        if self.measure == MEASURE_DOT:
            return dots, others.exponents + self.vector.exponents[0]
        lengths *= dots_and_lengths(self.vector.matrix, np.zeros(0))[1]
        cosines = np.divide(dots, lengths, out=np.zeros(len(dots)), where=dots > 0)
        return np.minimum(cosines, 1), np.zeros(len(dots))

    def scores(self, others: Vectors) -> F64:
        values, exponents = self.compare(others)
        return values * np.exp2(exponents)


def interest_of(
    model: Model, visibility: Visibility, given: Influencers = NOBODY, most: int = INT64_MAX
) -> Vectors:
    """From the follows of this moment, so a newcomer has one at once."""
    keys, weights = influencers_for(visibility, given, most)
    rows = model.members.rows_of(hashes_of(keys))
    known = (rows >= 0) & (weights > 0)
    rows, weights = rows[known], weights[known]
    follows = sparse([0, len(rows)], rows, weights / weights[:1])
    sums = product(follows, model.members.vectors.matrix, model.count, model.truncation)
    return Vectors.of(np.array([visibility.user]), unit_rows(sums))


def influences_of(model: Model, visibility: Visibility, keys: I64) -> Vectors:
    """That of an account which is erased, or which the user blocks, is empty."""
    hashes, matrix, exponents = model.influences.get(hashes_of(keys))
    is_kept = may_visit_each(visibility, keys)[row_numbers(matrix)]
    return Vectors(hashes, only(matrix, is_kept), exponents)

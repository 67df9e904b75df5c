"""The vectors of users and accounts as they are now, and the scores of others against them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from recservice.algorithms.communities.item_vector_index import ItemVectors
from recservice.graphs.influencers import NOBODY, influencers_for
from recservice.graphs.snapshot.community_model import Model
from recservice.graphs.snapshot.context import Influencers
from recservice.graphs.visibility import Visibility, may_visit_each
from recservice.kernels.compiler import F64, I64, INT64_MAX, Flags
from recservice.kernels.hash_table import hashes_of
from recservice.kernels.sparse import (
    dots_and_lengths,
    keep_entries,
    product,
    row_numbers,
    sparse,
    unit_rows,
)
from recservice.kernels.vectors import Vectors


class CommunitySpace(NamedTuple):
    """A model of communities, with the item vectors that a node has computed from it."""

    model: Model
    items: Callable[[str], ItemVectors]
    """From a request's `graph` to that graph's item vectors."""
    has_items: Callable[[str], bool] = lambda _: True
    """Whether that graph has item vectors. Its settings can turn them off."""


class QueryVector(NamedTuple):
    """One sparse vector, with a dense copy, against which other vectors are scored."""

    vector: Vectors
    dense: F64
    by_cosine: bool
    """Otherwise a score is the dot product."""

    @classmethod
    def of(cls, vector: Vectors, model: Model, by_cosine: bool) -> QueryVector:
        dense = np.zeros(model.count)
        dense[vector.matrix.columns] = vector.matrix.values
        return cls(vector, dense, by_cosine)

    def compare(self, others: Vectors) -> tuple[F64, F64]:
        """The scores as mantissas and base-2 exponents, since decayed ones can underflow."""
        dots, lengths = dots_and_lengths(others.matrix, self.dense)
        if not self.by_cosine:
            return dots, others.exponents + self.vector.exponents[0]
        lengths *= dots_and_lengths(self.vector.matrix, np.zeros(0))[1]
        cosines = np.divide(dots, lengths, out=np.zeros(len(dots)), where=dots > 0)
        return np.minimum(cosines, 1), np.zeros(len(dots))

    def scores(self, others: Vectors) -> F64:
        values, exponents = self.compare(others)
        return values * np.exp2(exponents)


def interest_of(
    model: Model,
    visibility: Visibility,
    given: Influencers = NOBODY,
    max_influencers: int = INT64_MAX,
) -> Vectors:
    """The user's interests. They come from the live follows, so a newcomer has some at once."""
    keys, weights = influencers_for(visibility, given, max_influencers)
    rows = model.members.rows_of(hashes_of(keys))
    known = (rows >= 0) & (weights > 0)
    rows, weights = rows[known], weights[known]
    follows = sparse([0, len(rows)], rows, weights / weights[:1])
    sums = product(follows, model.members.vectors.matrix, model.count, model.truncation)
    return Vectors.of(np.array([visibility.user]), unit_rows(sums))


def influences_of(model: Model, visibility: Visibility, keys: I64) -> Vectors:
    """The accounts' influence vectors. An account that the user may not see gets an empty one."""
    return only_where(may_visit_each(visibility, keys), model.influences.get(hashes_of(keys)))


def only_where(is_kept: Flags, vectors: Vectors) -> Vectors:
    """The vectors, with an empty one wherever its flag is false."""
    matrix = keep_entries(vectors.matrix, is_kept[row_numbers(vectors.matrix)])
    return vectors._replace(matrix=matrix)

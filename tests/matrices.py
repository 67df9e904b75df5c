"""Between the engine's sparse vectors and plain matrices."""

import random

import numpy as np

from recservice.kernels.hash_table import hashes_of
from recservice.kernels.ids import keys_of
from recservice.kernels.sparse import from_entries, row_numbers
from tests.support import texts


def hashes(ids):
    return hashes_of(keys_of(texts(ids)))


def dense(matrix, width):
    values = np.zeros((len(matrix.bounds) - 1, width))
    values[row_numbers(matrix), matrix.columns] = matrix.values
    return values


def from_dense(values):
    return from_entries(len(values), *values.nonzero(), values[values.nonzero()])


def truncated(values, rule):
    ranks = np.argsort(np.argsort(-values, axis=1, kind="stable"), axis=1)
    return values * ((ranks < rule.most) & (values >= rule.share * values.max(1, keepdims=True)))


def clubs(count, seed=0):
    """Follows. Each club has 20 fans, who follow 5 of its 8 stars."""
    rng = random.Random(seed)
    return [
        (f"fan-{club}-{fan}", f"star-{club}-{star}")
        for club in range(count)
        for fan in range(20)
        for star in rng.sample(range(8), 5)
    ]

"""Telling distinct keys apart in linear time, so that NumPy can count by them."""

import numpy as np

from recservice.kernels.compiler import I64, kernel
from recservice.kernels.hash_table import hash_of, home_of


@kernel
def number_distinct(keys: I64) -> tuple[I64, I64]:
    """The first row of each distinct key, ascending; and each row's place among those."""
    seen = np.zeros(2 * len(keys) + 1, np.uint32)  # A place plus one.
    firsts, places, size = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64), 0
    for row in range(len(keys)):
        slot = home_of(hash_of(keys[row]), len(seen))
        while seen[slot] and keys[firsts[seen[slot] - 1]] != keys[row]:
            slot = slot + 1 if slot + 1 < len(seen) else 0
        if not seen[slot]:
            firsts[size] = row
            seen[slot] = size = size + 1
        places[row] = seen[slot] - 1
    return firsts[:size], places


def ranks_within(groups: I64) -> I64:
    """Each row's place among those of its group, from 0. The groups are ascending."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)

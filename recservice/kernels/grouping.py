"""Grouping rows by key in linear time, so that NumPy can count and sum by group."""

import numpy as np

from recservice.kernels.compiler import I64, kernel
from recservice.kernels.hash_table import hash_of, hash_to_index


@kernel
def number_distinct(keys: I64) -> tuple[I64, I64]:
    """Number the distinct keys from 0, in order of first appearance.

    Returns the first row of each distinct key, and for each row the number of its key. This is like
    `np.unique` with `return_index` and `return_inverse`, but it uses a temporary hash table with
    linear probing, at most half full, instead of a sort.
    """
    slots = np.zeros(2 * len(keys) + 1, np.uint32)  # A key's number plus one, or 0 if empty.
    first_rows, numbers, size = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64), 0
    for row in range(len(keys)):
        slot = hash_to_index(hash_of(keys[row]), len(slots))
        while slots[slot] and keys[first_rows[slots[slot] - 1]] != keys[row]:
            slot = slot + 1 if slot + 1 < len(slots) else 0
        if not slots[slot]:
            first_rows[size] = row
            slots[slot] = size = size + 1
        numbers[row] = slots[slot] - 1
    return first_rows[:size], numbers


def ranks_within(groups: I64) -> I64:
    """Each row's position within its group, from 0. `groups` must be sorted."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)

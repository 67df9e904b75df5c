"""Telling distinct keys apart in linear time, so that NumPy can count by them."""

import numpy as np

from recservice.kernels.compiler import I64, kernel
from recservice.kernels.hash_table import hash_of, hash_to_index


@kernel
def number_distinct(keys: I64) -> tuple[I64, I64]:
    """The first row of each distinct key, ascending; and each row's place among those."""
    slots = np.zeros(2 * len(keys) + 1, np.uint32)  # A place plus one.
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
    """Each row's place among those of its group, from 0. The groups are ascending."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)

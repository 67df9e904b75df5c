"""A Bloom filter with one hash function and 8 bits for each key.

It is small enough to stay in the processor's caches, and saves most look-ups of absent keys.
"""

import numpy as np

from recservice.kernels.compiler import I64, U8, kernel, step
from recservice.kernels.hash_table import hash_to_index
from recservice.kernels.memory import Bytes, load_u8


@kernel
def bloom_filter_of(hashes: I64) -> U8:
    bloom_filter = np.zeros(len(hashes) + 1, np.uint8)
    for hashed in hashes:
        bit = hash_to_index(hashed, 8 * len(bloom_filter))
        bloom_filter[bit >> 3] |= 1 << (bit & 7)
    return bloom_filter


@step
def bloom_may_contain(bloom_filter: Bytes, hashed: int) -> bool:
    """True for every hash in the filter, and for about one in eight of the others."""
    bit = hash_to_index(hashed, 8 * bloom_filter.size)
    return (load_u8(bloom_filter, bit >> 3) >> (bit & 7)) & 1 == 1

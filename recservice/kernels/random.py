"""Counter-based random numbers, in the manner of SplitMix64.

There is no generator state. Each value is a hash of a seed and a counter (`number`), so it does not
depend on the order in which values are drawn.
"""

from recservice.kernels.compiler import F64, step
from recservice.kernels.hash_table import hash_of

_GOLDEN_GAMMA = -0x61C8864680B583EB  # 2^64 divided by the golden ratio, as an int64.


@step
def random_bits(seed: int, number: int) -> int:
    """64 random bits, which can also serve as the seed of another series."""
    return hash_of(hash_of(seed) + (number + 1) * _GOLDEN_GAMMA)


@step
def uniform(seed: int, number: int) -> float:
    """A random float from 0 up to, but not including, 1."""
    return (random_bits(seed, number) & (2**53 - 1)) / 2**53


@step
def weighted_index(running_sums: F64, fraction: float) -> int:
    """Weighted sampling by inverse CDF: a binary search in the cumulative sums of the weights.

    Returns the first index whose sum exceeds `fraction` of the total. For a uniform `fraction`,
    each index is chosen in proportion to its weight.
    """
    low, high, value = 0, len(running_sums) - 1, fraction * running_sums[-1]
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if running_sums[middle] > value else (middle + 1, high)
    return low

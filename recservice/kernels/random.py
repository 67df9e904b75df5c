"""Random numbers without a state: each follows from a seed and its place in the seed's series."""

from recservice.kernels.compiler import F64, step
from recservice.kernels.hash_table import hash_of

_GOLDEN_GAMMA = -0x61C8864680B583EB


@step
def draw(seed: int, number: int) -> int:
    """64 random bits, which can be a seed in turn."""
    return hash_of(hash_of(seed) + (number + 1) * _GOLDEN_GAMMA)


@step
def uniform(seed: int, number: int) -> float:
    """From 0 up to, but not including, 1."""
    return (draw(seed, number) & (2**53 - 1)) / 2**53


@step
def by_weight(running_sums: F64, fraction: float) -> int:
    """The place of the weight in which this share of their total ends."""
    low, high, value = 0, len(running_sums) - 1, fraction * running_sums[-1]
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if running_sums[middle] > value else (middle + 1, high)
    return low

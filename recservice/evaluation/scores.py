"""How good some users' lists are, with 95% confidence intervals over the choice of users."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

_RESAMPLES = 1000
_Z = 1.96


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


def scores_of(
    lists: Sequence[Sequence[str]], truths: Sequence[Collection[str]], limit: int, catalogue: int
) -> dict[str, Estimate]:
    """A short list counts as if it went on with misses."""
    hits, sizes = np.zeros((len(lists), limit)), np.array(list(map(len, truths)))
    for row, (found, truth) in enumerate(zip(lists, truths, strict=True)):
        hits[row, : len(found)] = [each in truth for each in found]
    gains = 1 / np.log2(np.arange(limit) + 2)
    return {
        "recall": resampled(hits.sum(axis=1) / sizes),
        "precision": resampled(hits.mean(axis=1)),
        "ndcg": resampled(hits @ gains / np.cumsum(gains)[np.minimum(sizes, limit) - 1]),
        "coverage": _coverage(lists, catalogue),
    }


def resampled(values: Any, statistic: Callable[[Any], Any] = np.mean) -> Estimate:
    rng = np.random.default_rng(0)
    drawn = [statistic(rng.choice(values, len(values))) for _ in range(_RESAMPLES)]
    return Estimate(float(statistic(values)), *np.percentile(drawn, [2.5, 97.5]).tolist())


def _coverage(lists: Sequence[Sequence[str]], catalogue: int) -> Estimate:
    """By the jackknife, since a resample repeats users, and so always covers less."""
    counts = Counter(each for found in lists for each in found)
    unique = [sum(counts[each] == 1 for each in found) for found in lists]
    error = np.sqrt((len(lists) - 1) * np.var(unique))
    return around(len(counts) / catalogue, error / catalogue, 1)


def around(value: float, error: float, most: float) -> Estimate:
    """From a standard error."""
    return Estimate(value, float(max(value - _Z * error, 0)), float(min(value + _Z * error, most)))

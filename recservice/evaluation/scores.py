"""Ranking metrics of users' lists, with 95% confidence intervals over the sample of users."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

_RESAMPLES = 1000
_Z_95 = 1.96


class Estimate(NamedTuple):
    """A value, with the bounds of its 95% confidence interval."""

    value: float
    low: float
    high: float


def scores_of(
    lists: Sequence[Sequence[str]], truths: Sequence[Collection[str]], limit: int, catalogue: int
) -> dict[str, Estimate]:
    """Recall, precision, NDCG and coverage. A list shorter than `limit` is padded with misses.

    `truths` has each user's right answers. `catalogue` is how many items could be recommended.
    """
    hits, sizes = np.zeros((len(lists), limit)), np.array(list(map(len, truths)))
    for row, (found, truth) in enumerate(zip(lists, truths, strict=True)):
        hits[row, : len(found)] = [each in truth for each in found]
    discounts = 1 / np.log2(np.arange(limit) + 2)
    return {
        "recall": bootstrap(hits.sum(axis=1) / sizes),
        "precision": bootstrap(hits.mean(axis=1)),
        "ndcg": bootstrap(hits @ discounts / np.cumsum(discounts)[np.minimum(sizes, limit) - 1]),
        "coverage": _coverage(lists, catalogue),
    }


def bootstrap(values: Any, statistic: Callable[[Any], Any] = np.mean) -> Estimate:
    """The statistic of the values, with an interval by the percentile bootstrap."""
    rng = np.random.default_rng(0)
    resamples = [statistic(rng.choice(values, len(values))) for _ in range(_RESAMPLES)]
    return Estimate(float(statistic(values)), *np.percentile(resamples, [2.5, 97.5]).tolist())


def _coverage(lists: Sequence[Sequence[str]], catalogue: int) -> Estimate:
    """The share of the catalogue that is in some list.

    The interval is by the jackknife, since a bootstrap resample repeats users, and so covers less.
    """
    counts = Counter(each for found in lists for each in found)
    unique = [sum(counts[each] == 1 for each in found) for found in lists]
    error = np.sqrt((len(lists) - 1) * np.var(unique))
    return estimate_from_error(len(counts) / catalogue, error / catalogue, 1)


def estimate_from_error(value: float, error: float, upper_bound: float) -> Estimate:
    """The normal interval for a standard error, clipped to between 0 and `upper_bound`."""
    return Estimate(
        value, float(max(value - _Z_95 * error, 0)), float(min(value + _Z_95 * error, upper_bound))
    )

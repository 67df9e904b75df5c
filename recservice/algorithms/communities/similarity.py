"""Step 1 of deriving a model: the cosine similarity of accounts, by their followers.

An account's row is summed from its followers' lists of follows, which are read in place in the
context. So only the result takes memory. If an account has more than `max_followers`, a sample of
about that size stands for them, which gives a cosine a standard error of at most 1 /
sqrt(max_followers).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from recservice.algorithms.communities.follows import Accounts, numbers_by_slot
from recservice.graphs.snapshot.context import (
    Context,
    ContextLayout,
    follower_at,
    influencer_at,
    partition_at,
    partition_count,
)
from recservice.kernels.compiler import F64, I64, ZERO, kernel, step
from recservice.kernels.hash_table import find, hash_at, range_at
from recservice.kernels.memory import Bytes
from recservice.kernels.random import uniform
from recservice.kernels.sparse import (
    RowAccumulator,
    Sparse,
    add,
    bounds_of,
    finish_row,
    finished_rows,
    from_entries,
    new_accumulator,
    row_numbers,
    sparse,
)

_ABOVE_ZERO = 1e-30


class SimilaritySettings(NamedTuple):
    threshold: float = 0.02  # The lowest cosine that makes two accounts neighbours.
    neighbours: int = 200  # The most neighbours that one account lists.
    max_followers: int = 20_000
    max_follows: int = 5000
    """A user who follows more is skipped: they say little about any pair, at a quadratic cost."""


class _AccountNumbers(NamedTuple):
    """From an influencer's slot in a partition to its index in `Accounts`, at 4 bytes a slot.

    Partition `p` has `numbers[bounds[p]:bounds[p + 1]]`. All influencers that are not compared
    share one extra index after the last, so that the inner loop needs no branch.
    """

    bounds: I64
    numbers: Any


class AccountSimilarity:
    """Finds the most similar accounts among `accounts`. Immutable, so any thread may call it."""

    def __init__(self, context: Context, accounts: Accounts, settings: SimilaritySettings) -> None:
        self._context, self._accounts, self._settings = context, accounts, settings
        parts = [each.astype(np.int32) for each in numbers_by_slot(context, accounts.hashes)]
        numbers = np.concatenate(parts) % (len(accounts.hashes) + 1)
        self._numbers = _AccountNumbers(bounds_of(list(map(len, parts))), numbers.astype(np.uint32))
        self._scales = np.append(1 / np.sqrt(accounts.followers), 0)

    def neighbours_of(self, rows: I64) -> Sparse:
        """A row for each of these account numbers: the cosines of its most similar accounts."""
        arguments = self._accounts, self._numbers, self._scales, self._settings
        return sparse(*_neighbours(self._context.layout, *arguments, rows))


@step
def _add_follows(
    sums: RowAccumulator,
    count: int,
    partition: ContextLayout,
    numbers: _AccountNumbers,
    first: int,
    user: int,
) -> int:
    """Add 1 to the sum of each account that the user in this slot follows.

    `first` is where the partition starts in `numbers`. Returns the new `count` of touched sums.
    """
    edges = range_at(partition.users, user)
    for edge in range(edges.start, edges.end):
        count = add(sums, count, numbers.numbers[first + influencer_at(partition, edge)], 1.0)
    return count


@kernel
def _neighbours(
    context: Bytes,
    accounts: Accounts,
    numbers: _AccountNumbers,
    scales: F64,
    settings: SimilaritySettings,
    rows: I64,
) -> Sparse:
    """Gustavson's sparse matrix product, a row at a time, keeping each row's largest cosines.

    `scales` has 1 / sqrt(followers) for each account, and 0 for those that are not compared.
    """
    sums = new_accumulator(
        len(rows), len(scales), settings.neighbours, len(rows) * settings.neighbours
    )
    for row in range(len(rows)):
        own, count = rows[row], ZERO
        account, share = accounts.hashes[own], settings.max_followers / accounts.followers[own]
        for number in range(partition_count(context)):
            partition = partition_at(context, number)
            followers = find(partition.influencers, account)
            for edge in range(followers.start, followers.end):
                user = follower_at(partition, edge)
                follows = range_at(partition.users, user)
                if follows.end - follows.start <= settings.max_follows and (
                    share >= 1 or uniform(account, hash_at(partition.users, user)) < share
                ):
                    count = _add_follows(
                        sums, count, partition, numbers, numbers.bounds[number], user
                    )
        sums.totals[own], scale = 0, scales[own] / min(share, 1.0)
        for other in sums.touched[:count]:
            sums.totals[other] = min(sums.totals[other] * scale * scales[other], 1.0)
        finish_row(sums, count, row, max(settings.threshold, _ABOVE_ZERO))
    return finished_rows(sums)


def undirected(parts: Sequence[tuple[I64, Sparse]], count: int) -> Sparse:
    """The symmetric similarity graph of `count` accounts, from all results of `neighbours_of`.

    Each part is some account numbers and their rows. Two accounts are joined if either lists the
    other. If both do, the cosine comes from the less followed account, whose sample is the better
    one.
    """
    rows = np.concatenate([numbers[row_numbers(part)] for numbers, part in parts])
    columns = np.concatenate([part.columns for _, part in parts])
    pairs = np.minimum(rows, columns) << 32 | np.maximum(rows, columns) << 1 | (rows < columns)
    order = np.argsort(pairs)
    order = order[np.diff(pairs[order] >> 1, prepend=-1) > 0]
    values = np.concatenate([part.values for _, part in parts])[order]
    ends = rows[order].astype(np.int32), columns[order]
    return from_entries(count, np.append(*ends), np.append(*ends[::-1]), np.tile(values, 2))

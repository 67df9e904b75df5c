"""What a backtest keeps of its candidates: a count for each user, and a few examples."""

import numpy as np
import pyarrow as pa

from recservice.internal.v1.node_pb2 import Example
from recservice.kernels.compiler import INT64_MAX, Flags
from recservice.kernels.grouping import number_distinct
from recservice.kernels.ids import keys_of
from recservice.kernels.texts import (
    Texts,
    concatenate,
    gather,
    take,
    text_at,
    texts_from_bounds,
    texts_from_list,
    texts_to_arrow,
)
from recservice.v1.standing_pb2 import Candidate, UserCount

_UNSUMMED_ROWS = 1_000_000
_DRAWS_AHEAD = 32_768  # A backtest's chunks have at most this many candidates.


class UserCounts:
    """Counts the candidates of each user.

    Rows are summed whenever enough have gathered, so the memory grows with the number of users and
    not with the number of candidates.
    """

    def __init__(self) -> None:
        self._users, self._counts = texts_from_list([]), np.zeros(0, np.int64)
        self._unsummed: list[Texts] = []
        self._unsummed_rows = 0

    def add(self, users: Texts) -> None:
        """Count a candidate for each of these ids."""
        if not len(users.starts):
            return
        # The copy lets go of the rest of the chunk's buffer.
        self._unsummed.append(texts_from_bounds(*gather(users)))
        self._unsummed_rows += len(users.starts)
        if self._unsummed_rows > max(_UNSUMMED_ROWS, len(self._counts)):
            self._sum()

    def histogram(self) -> dict[int, int]:
        """For each number of candidates, how many users have it."""
        self._sum()
        counts, users = np.unique(self._counts, return_counts=True)
        return dict(zip(counts.tolist(), users.tolist(), strict=True))

    def busiest(self, limit: int) -> list[UserCount]:
        """The users with the most candidates. Equals are in the order of their ids' bytes."""
        self._sum()
        # Sorting by id is slow, so leave out first the users whose counts are too low.
        least = np.sort(self._counts)[::-1][:limit].min(initial=INT64_MAX)
        rows = np.flatnonzero(self._counts >= least)
        users = texts_to_arrow(take(self._users, rows))
        table = pa.table({"user": users, "candidates": self._counts[rows]})
        table = table.sort_by([("candidates", "descending"), ("user", "ascending")])
        return [UserCount(**row) for row in table[:limit].to_pylist()]

    def _sum(self) -> None:
        if not self._unsummed:
            return
        users = concatenate([self._users, *self._unsummed])
        first_rows, numbers = number_distinct(keys_of(users))
        # The users who were summed before come first, so they keep their numbers.
        counts = np.bincount(numbers[len(self._counts) :], minlength=len(first_rows))
        counts[: len(self._counts)] += self._counts
        self._users, self._counts = texts_from_bounds(*gather(take(users, first_rows))), counts
        self._unsummed, self._unsummed_rows = [], 0


class ExampleSample:
    """A uniform sample of candidates, by bottom-k sampling.

    Each candidate gets a random number, and those with the lowest are kept. The numbers are
    returned too, so that the samples of several nodes can be merged. They are drawn ahead of the
    candidates, so that only the few candidates that may be kept have to be serialized.
    """

    def __init__(self, size: int, seed: int) -> None:
        self._size, self._random = size, np.random.default_rng(seed)
        self._draws = self._random.random(_DRAWS_AHEAD)
        self._kept: list[tuple[float, bytes]] = []

    def wanted(self) -> Flags:
        """For each of the candidates that come next, whether `add` needs its value."""
        if len(self._kept) < self._size:
            return np.ones(len(self._draws), np.bool_)
        return self._draws <= (self._kept[-1][0] if self._kept else -1)

    def add(self, values: Texts) -> None:
        """Offer the next candidates, of which there are at most as many as `wanted` has flags."""
        count = len(values.starts)
        rows = np.flatnonzero(self.wanted()[:count])
        rows = rows[np.argsort(self._draws[rows])[: self._size]]
        lowest = [(self._draws[row], text_at(values, row)) for row in rows.tolist()]
        self._kept = sorted(self._kept + lowest)[: self._size]
        self._draws = np.append(self._draws[count:], self._random.random(count))

    def drawn(self) -> list[Example]:
        return [Example(draw=draw, candidate=Candidate.FromString(c)) for draw, c in self._kept]

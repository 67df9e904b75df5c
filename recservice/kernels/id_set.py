"""A set of ids that both NumPy and kernels can search."""

from typing import Self

import numpy as np

from recservice.kernels.compiler import I64, Flags
from recservice.kernels.hash_table import build_table, hashes_of
from recservice.kernels.ids import keys_of
from recservice.kernels.memory import bytes_of
from recservice.kernels.texts import Texts


class IdSet:
    """A set of ids, stored as hashes. Immutable.

    An id costs 23 bytes: 8 in a sorted array, which NumPy searches, and 15 in a hash table, which
    kernels probe.
    """

    def __init__(self, hashes: I64 | None = None) -> None:
        """The hashes must be distinct and ascending."""
        self._hashes = np.zeros(0, np.int64) if hashes is None else hashes
        self._table, _ = build_table(self._hashes, np.arange(len(self._hashes) + 1))
        self.layout = bytes_of(self._table)
        """The hash table, which kernels test with `contains`."""

    def __len__(self) -> int:
        return len(self._hashes)

    def has(self, ids: Texts) -> Flags:
        return self._has(hashes_of(keys_of(ids)))

    def _has(self, hashes: I64) -> Flags:
        after = np.searchsorted(self._hashes, hashes, side="right")
        return after > np.searchsorted(self._hashes, hashes)

    def symmetric_difference(self, other: Self) -> I64:
        """The hashes that are in exactly one of the two sets."""
        if other is self:
            return self._hashes[:0]
        return np.setxor1d(self._hashes, other._hashes, assume_unique=True)

    def with_ids(self, ids: Texts) -> Self:
        """A copy with these ids added, or this same object if it has them all already."""
        return self.with_hashes(hashes_of(keys_of(ids)))

    def with_hashes(self, hashes: I64) -> Self:
        new = np.unique(hashes[~self._has(hashes)])
        if not len(new):
            return self
        return type(self)(np.insert(self._hashes, np.searchsorted(self._hashes, new), new))

    def without_hashes(self, hashes: I64) -> Self:
        """A copy without these hashes, or this same object if it has none of them."""
        present = hashes[self._has(hashes)]
        if not len(present):
            return self
        return type(self)(np.delete(self._hashes, np.searchsorted(self._hashes, present)))

    def union(self, other: Self) -> Self:
        return self.with_hashes(other._hashes)

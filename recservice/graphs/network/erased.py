"""The users and items that have been erased. Immutable; 23 bytes each."""

from typing import NamedTuple, Self

import numpy as np

from recservice.kernels.compiler import I64, Flags
from recservice.kernels.hash_table import build_table, hashes_of
from recservice.kernels.ids import keys_of
from recservice.kernels.memory import bytes_of
from recservice.kernels.texts import Texts


class IdSet:
    def __init__(self, hashes: I64 | None = None) -> None:
        """The hashes are distinct and ascending."""
        self._hashes = np.zeros(0, np.int64) if hashes is None else hashes
        self._table, _ = build_table(self._hashes, np.arange(len(self._hashes) + 1))
        self.layout = bytes_of(self._table)
        """A table, for `contains`."""

    def __len__(self) -> int:
        return len(self._hashes)

    def has(self, ids: Texts) -> Flags:
        return self._has(hashes_of(keys_of(ids)))

    def _has(self, hashes: I64) -> Flags:
        after = np.searchsorted(self._hashes, hashes, side="right")
        return after > np.searchsorted(self._hashes, hashes)

    def unlike(self, other: Self) -> I64:
        """The hashes that only one of the two has."""
        if other is self:
            return self._hashes[:0]
        return np.setxor1d(self._hashes, other._hashes, assume_unique=True)

    def with_ids(self, ids: Texts) -> Self:
        new = np.unique(hashes_of(keys_of(ids)))
        new = new[~self._has(new)]
        if not len(new):
            return self
        return type(self)(np.insert(self._hashes, np.searchsorted(self._hashes, new), new))


class Erased(NamedTuple):
    users: IdSet
    items: IdSet

    @classmethod
    def nothing(cls) -> Self:
        return cls(IdSet(), IdSet())

    def among_items(self, of_accounts: bool) -> IdSet:
        """Post 7 and user 7 have nothing to do with each other, so it is one set or the other."""
        return self.users if of_accounts else self.items

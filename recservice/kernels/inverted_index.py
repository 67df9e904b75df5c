"""An inverted index of sparse vectors: for each column, the ids with the largest values in it.

Each column's posting list is truncated to a maximum length. The list's *floor* is the best entry
that truncation has ever dropped, and the list holds every entry that is better than its floor. So
the head of a list stays exact while vectors are removed and added, until too few entries above the
floor are left.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from recservice.kernels.compiler import I64, U8, Flags, kernel, step
from recservice.kernels.grouping import number_distinct
from recservice.kernels.sparse import bounds_of, row_numbers
from recservice.kernels.vectors import Vectors

ENTRY = np.dtype([("level", "<f8"), ("hash", "<i8")])
"""One posting: the base-2 logarithm of a vector's value (`level`), and the hash of its id."""

_BATCH_ROWS = 2**16


class InvertedIndex(NamedTuple):
    """All posting lists in one array, as in CSR. An entry costs 16 bytes. Immutable.

    The list of column `i` is `entries[bounds[i]:bounds[i + 1]]`, by falling level and then by hash.
    `floors[i]` is its floor, whose level is minus infinity if nothing has been dropped.
    """

    bounds: I64
    entries: Any
    floors: Any

    @classmethod
    def of(cls, vectors: Vectors, width: int, length: int) -> InvertedIndex:
        """Index vectors with `width` columns, and keep at most `length` entries in each list."""
        floors = np.zeros(width, ENTRY)
        floors["level"] = -np.inf
        return cls(np.zeros(width + 1, np.int64), floors[:0], floors).with_vectors(vectors, length)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, U8]) -> Self:
        bounds, entries, floors = (arrays[f"leaders.{part}"] for part in cls._fields)
        return cls(bounds.view(np.int64), entries.view(ENTRY), floors.view(ENTRY))

    def to_arrays(self) -> dict[str, U8]:
        return {f"leaders.{part}": array.view(np.uint8) for part, array in self._asdict().items()}

    @property
    def are_truncated(self) -> Flags:
        """For each column, whether truncation has ever dropped an entry from its list."""
        return np.asarray(self.floors["level"] > -np.inf)

    def head(self, column: int, length: int) -> Any:
        """The column's best entries, up to `length`."""
        return self.entries[self.bounds[column] : self.bounds[column + 1]][:length]

    def has_entries_for(self, hashes: I64) -> Flags:
        """For each hash, whether any list has an entry for it."""
        return _are_among(hashes, np.ascontiguousarray(self.entries["hash"]))

    def without(self, hashes: I64) -> InvertedIndex:
        """A copy without the entries of these ids. The floors stay as they are."""
        rows = np.flatnonzero(~_are_among(np.ascontiguousarray(self.entries["hash"]), hashes))
        return InvertedIndex(
            np.searchsorted(rows, self.bounds), self.entries.take(rows), self.floors
        )

    def with_vectors(self, vectors: Vectors, length: int) -> InvertedIndex:
        """A copy with these vectors added. Their ids must not be in the index already."""
        index, count = self, len(vectors.hashes)
        for first in range(0, count, _BATCH_ROWS):
            hashes, matrix, exponents = vectors.take(
                np.arange(first, min(first + _BATCH_ROWS, count))
            )
            rows = row_numbers(matrix)
            levels = np.log2(matrix.values, dtype=np.float64) + exponents[rows]
            kept = np.flatnonzero(levels >= index.floors["level"][matrix.columns])
            kept = kept[np.lexsort((hashes[rows[kept]], -levels[kept], matrix.columns[kept]))]
            entries = np.empty(len(kept), ENTRY)
            entries["level"], entries["hash"] = levels[kept], hashes[rows[kept]]
            bounds = bounds_of(np.bincount(matrix.columns[kept], minlength=len(self.floors)))
            index = _merged(index, bounds, entries, length)
        return index


def _are_among(hashes: I64, others: I64) -> Flags:
    """`np.isin(hashes, others)`, by hashing instead of sorting."""
    first_rows, numbers = number_distinct(np.concatenate([others, hashes]))
    return first_rows[numbers[len(others) :]] < len(others)


@step
def _ranks_before(one: Any, other: Any) -> bool:
    return bool(one.level > other.level or (one.level == other.level and one.hash < other.hash))


@kernel
def _merged(old: InvertedIndex, bounds: I64, new: Any, length: int) -> InvertedIndex:
    """Merge each column's sorted new entries into its list, and truncate the list to `length`.

    `bounds` divides `new` among the columns. Entries that do not beat the floor are dropped, and
    the first entry that does not fit becomes the new floor.
    """
    capacity = min(len(old.entries) + len(new), len(old.floors) * length)
    merged = InvertedIndex(
        np.zeros(len(bounds), np.int64), np.empty(capacity, ENTRY), old.floors.copy()
    )
    for column in range(len(old.floors)):
        one, other, at = old.bounds[column], bounds[column], merged.bounds[column]
        while one < old.bounds[column + 1] or other < bounds[column + 1]:
            is_old = other == bounds[column + 1] or (
                one < old.bounds[column + 1] and _ranks_before(old.entries[one], new[other])
            )
            entry = old.entries[one] if is_old else new[other]
            if not _ranks_before(entry, old.floors[column]):
                break
            if at == merged.bounds[column] + length:
                merged.floors[column] = entry
                break
            merged.entries[at] = entry
            one, other, at = one + is_old, other + (not is_old), at + 1
        merged.bounds[column + 1] = at
    return InvertedIndex(merged.bounds, merged.entries[: merged.bounds[-1]], merged.floors)

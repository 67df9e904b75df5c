"""The inverted index of some vectors: for each column, the ids with the largest values in it.

A list is cut at some length, and remembers the best entry that it ever lost that way. It has all
that are better. So its head stays exact while vectors change, until too few of those are left.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from recservice.kernels.compiler import I64, U8, Flags, kernel, step
from recservice.kernels.grouping import number_distinct
from recservice.kernels.sparse import bounds_of, row_numbers
from recservice.kernels.vectors import Vectors

ENTRY = np.dtype([("level", "<f8"), ("hash", "<i8")])
"""A level is the base-2 logarithm of a value."""

_BATCH_ROWS = 2**16


class InvertedIndex(NamedTuple):
    """Immutable. Those of column `i` are from `bounds[i]` to `bounds[i + 1]`, the best first."""

    bounds: I64
    entries: Any
    floors: Any

    @classmethod
    def of(cls, vectors: Vectors, width: int, length: int) -> "InvertedIndex":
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
    def are_cut(self) -> Flags:
        return np.asarray(self.floors["level"] > -np.inf)

    def head(self, column: int, length: int) -> Any:
        return self.entries[self.bounds[column] : self.bounds[column + 1]][:length]

    def have(self, hashes: I64) -> Flags:
        return _are_among(hashes, np.ascontiguousarray(self.entries["hash"]))

    def without(self, hashes: I64) -> "InvertedIndex":
        rows = np.flatnonzero(~_are_among(np.ascontiguousarray(self.entries["hash"]), hashes))
        return InvertedIndex(
            np.searchsorted(rows, self.bounds), self.entries.take(rows), self.floors
        )

    def with_vectors(self, vectors: Vectors, length: int) -> "InvertedIndex":
        """Of ids that it does not have."""
        index, count = self, len(vectors.hashes)
        for first in range(0, count, _BATCH_ROWS):
            hashes, matrix, exponents = vectors.take(
                np.arange(first, min(first + _BATCH_ROWS, count))
            )
            rows = row_numbers(matrix)
            levels = np.log2(matrix.values, dtype=np.float64) + exponents[rows]
            candidates = np.flatnonzero(levels >= index.floors["level"][matrix.columns])
            candidates = candidates[
                np.lexsort(
                    (hashes[rows[candidates]], -levels[candidates], matrix.columns[candidates])
                )
            ]
            entries = np.empty(len(candidates), ENTRY)
            entries["level"], entries["hash"] = levels[candidates], hashes[rows[candidates]]
            bounds = bounds_of(np.bincount(matrix.columns[candidates], minlength=len(self.floors)))
            index = _merged(index, bounds, entries, length)
        return index


def _are_among(hashes: I64, others: I64) -> Flags:
    first_rows, numbers = number_distinct(np.concatenate([others, hashes]))
    return first_rows[numbers[len(others) :]] < len(others)


@step
def _ranks_before(one: Any, other: Any) -> bool:
    return bool(one.level > other.level or (one.level == other.level and one.hash < other.hash))


@kernel
def _merged(old: InvertedIndex, bounds: I64, new: Any, length: int) -> InvertedIndex:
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

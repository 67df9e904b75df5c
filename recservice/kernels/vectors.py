"""Sparse vectors that belong to ids, and an index that finds them by the hash of the id."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from recservice.kernels.compiler import F64, I64, U8
from recservice.kernels.hash_table import build_table, starts_in
from recservice.kernels.memory import bytes_of
from recservice.kernels.sparse import Sparse, sparse, stacked, take_rows


class Vectors(NamedTuple):
    """A CSR matrix whose row `i` is the vector of the id with the hash `hashes[i]`. Immutable."""

    hashes: I64
    matrix: Sparse
    exponents: F64
    """Row `i` is scaled by `2 ** exponents[i]`, since its true values may not fit in a float."""

    @classmethod
    def of(cls, hashes: I64, matrix: Sparse) -> Self:
        return cls(hashes, matrix, np.broadcast_to(0.0, len(hashes)))

    @classmethod
    def concatenate(cls, parts: Sequence[Vectors]) -> Self:
        hashes = np.concatenate([np.zeros(0, np.int64), *(part.hashes for part in parts)])
        exponents = np.concatenate([np.zeros(0), *(part.exponents for part in parts)])
        return cls(hashes, stacked([part.matrix for part in parts]), exponents)

    @property
    def sizes(self) -> I64:
        """The number of entries in each vector."""
        return np.diff(self.matrix.bounds)

    def non_empty(self) -> Vectors:
        """Only the vectors that have at least one entry."""
        return self.take(np.flatnonzero(self.sizes))

    def take(self, rows: I64) -> Vectors:
        return Vectors(self.hashes[rows], take_rows(self.matrix, rows), self.exponents[rows])


class VectorIndex:
    """`Vectors` sorted by hash, with a hash table from an id's hash to its row. Immutable.

    Besides its entries, a vector costs 31 bytes: 15 in the table, and 8 each for its hash and its
    offset.
    """

    def __init__(self, vectors: Vectors, table: U8 | None = None) -> None:
        """The vectors' hashes must be distinct and ascending."""
        if table is None:
            table, _ = build_table(vectors.hashes, np.arange(len(vectors.hashes) + 1))
        self.vectors, self._table = vectors, table

    def __len__(self) -> int:
        return len(self.vectors.hashes)

    @classmethod
    def of(cls, vectors: Vectors) -> Self:
        """Index vectors that are in any order. If a hash is repeated, its first vector is kept."""
        return cls(vectors.take(np.unique(vectors.hashes, return_index=True)[1]))

    @classmethod
    def from_arrays(cls, name: str, arrays: Mapping[str, U8]) -> Self:
        kinds = {"hashes": "<i8", "bounds": "<i8", "columns": "<i4", "values": "<f4"}
        hashes, *matrix = (arrays[f"{name}.{part}"].view(kind) for part, kind in kinds.items())
        return cls(Vectors.of(hashes, sparse(*matrix)), arrays[f"{name}.table"])

    def to_arrays(self, name: str) -> dict[str, U8]:
        """The arrays to store in a file. The exponents are not stored."""
        parts: dict[str, Any] = {"table": self._table, "hashes": self.vectors.hashes}
        parts |= self.vectors.matrix._asdict()
        return {f"{name}.{part}": array.view(np.uint8) for part, array in parts.items()}

    @property
    def size_bytes(self) -> int:
        return sum(map(len, self.to_arrays("").values())) + self.vectors.exponents.nbytes

    def rows_of(self, hashes: I64) -> I64:
        """The row of each hash, or -1 if it is absent."""
        return starts_in(bytes_of(self._table), hashes)

    def get(self, hashes: I64) -> Vectors:
        """The vector of each hash, or an empty vector if it is absent. The exponents are all 0."""
        return Vectors.of(hashes, take_rows(self.vectors.matrix, self.rows_of(hashes)))

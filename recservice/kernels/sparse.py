"""Sparse matrices in CSR (compressed sparse row) form, and a product that truncates each row.

Sums are accumulated as float64, and rounded to float32 once, when they are stored.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from recservice.kernels.compiler import F64, I64, ZERO, kernel, step
from recservice.kernels.memory import Bytes, prefetch
from recservice.kernels.top_k import top_by

_PREFETCH_DISTANCE = 8


class Sparse(NamedTuple):
    """A CSR matrix. An entry costs 8 bytes, and so does a row. Immutable; make one with `sparse`.

    Row `i` has the entries `bounds[i]:bounds[i + 1]` of `columns` and `values`.
    """

    bounds: I64
    columns: NDArray[np.int32]
    values: NDArray[np.float32]


class Truncation(NamedTuple):
    """A row keeps its `most` largest values, but none below `share` times its largest."""

    most: int
    share: float


def sparse(bounds: Any, columns: Any, values: Any) -> Sparse:
    # Arrays of mapped files are read-only, so all are made so. Numba would otherwise compile every
    # kernel again for each mix of writable and read-only arrays.
    parts = (bounds, np.int64), (columns, np.int32), (values, np.float32)
    arrays: list[Any] = [np.ascontiguousarray(part, kind).view() for part, kind in parts]
    for array in arrays:
        array.flags.writeable = False
    return Sparse(*arrays)


def bounds_of(sizes: Any) -> I64:
    """CSR offsets for rows of these sizes: 0, and then the cumulative sums."""
    return np.cumulative_sum(sizes, dtype=np.int64, include_initial=True)


def row_numbers(matrix: Sparse) -> I64:
    """The row of each entry."""
    return np.repeat(np.arange(len(matrix.bounds) - 1), np.diff(matrix.bounds))


def from_entries(height: int, rows: Any, columns: Any, values: Any) -> Sparse:
    """Build a matrix of `height` rows from COO triples. The entries of a row keep their order."""
    order = np.argsort(rows, kind="stable")
    return sparse(bounds_of(np.bincount(rows, minlength=height)), columns[order], values[order])


def keep_entries(matrix: Sparse, is_kept: Any) -> Sparse:
    """The matrix with only the entries whose flag in `is_kept` is true. Every row remains."""
    bounds, columns, values = matrix
    return sparse(bounds_of(is_kept)[bounds], columns[is_kept], values[is_kept])


def stacked(parts: Sequence[Sparse]) -> Sparse:
    """The rows of all the parts, in order, as one matrix."""
    if len(parts) == 1:
        return parts[0]
    bounds, columns, values = zip(sparse([0], [], []), *parts, strict=True)
    sizes = np.concatenate(list(map(np.diff, bounds)))
    return sparse(bounds_of(sizes), np.concatenate(columns), np.concatenate(values))


def take_rows(matrix: Sparse, rows: I64) -> Sparse:
    """A matrix of the given rows, in the given order. The index -1 gives an empty row."""
    return sparse(*_take_rows(matrix, rows))


def product(left: Sparse, right: Sparse, width: int, truncation: Truncation) -> Sparse:
    """The matrix product with each row truncated. `right` has `width` columns.

    No value may be negative. Each row of the result is sorted by falling value, then by column.
    """
    return sparse(*_product(left, right, width, *truncation))


def unit_rows(matrix: Sparse) -> Sparse:
    """The matrix with each row scaled to a Euclidean length of 1."""
    lengths = np.repeat(dots_and_lengths(matrix, np.zeros(0))[1], np.diff(matrix.bounds))
    return sparse(matrix.bounds, matrix.columns, matrix.values / lengths)


@kernel
def dots_and_lengths(matrix: Sparse, dense: F64) -> tuple[F64, F64]:
    """Each row's dot product with `dense`, and each row's Euclidean length.

    Pass an empty `dense` if only the lengths are needed.
    """
    dots, lengths = np.empty(len(matrix.bounds) - 1), np.empty(len(matrix.bounds) - 1)
    for row in range(len(dots)):
        dot = squares = 0.0
        for at in range(matrix.bounds[row], matrix.bounds[row + 1]):
            value = np.float64(matrix.values[at])
            dot += value * dense[matrix.columns[at]] if len(dense) else 0.0
            squares += value * value
        dots[row], lengths[row] = dot, np.sqrt(squares)
    return dots, lengths


@step
def _prefetch_at(array: Any, at: int) -> None:
    prefetch(Bytes(int(np.int64(array.ctypes.data)), 0), at * array.itemsize)


@step
def _prefetch_rows(matrix: Sparse, rows: Any, at: int) -> None:
    """Software prefetching in two stages, for a loop over `rows` that has reached index `at`.

    A row's offset is prefetched first, and its entries later, once that offset is in the cache.
    """
    _prefetch_at(matrix.bounds, rows[min(at + 2 * _PREFETCH_DISTANCE, len(rows) - 1)])
    first = matrix.bounds[max(rows[min(at + _PREFETCH_DISTANCE, len(rows) - 1)], 0)]
    _prefetch_at(matrix.columns, first)
    _prefetch_at(matrix.values, first)


@kernel
def _take_rows(matrix: Sparse, rows: I64) -> Sparse:
    bounds = np.zeros(len(rows) + 1, np.int64)
    for i in range(len(rows)):
        bounds[i + 1] = bounds[i] + matrix.bounds[rows[i] + 1] - matrix.bounds[max(rows[i], 0)]
    taken = Sparse(bounds, np.empty(bounds[-1], np.int32), np.empty(bounds[-1], np.float32))
    for i in range(len(rows)):
        _prefetch_rows(matrix, rows, i)
        shift = matrix.bounds[max(rows[i], 0)] - bounds[i]
        for at in range(bounds[i], bounds[i + 1]):
            taken.columns[at], taken.values[at] = (
                matrix.columns[at + shift],
                matrix.values[at + shift],
            )
    return taken


class RowAccumulator(NamedTuple):
    """A sparse accumulator, which sums one row at a time, and the matrix of the finished rows.

    It is scratch memory for one thread, and costs 16 bytes a column besides the result. Call `add`
    for each term of a row and then `finish_row`. After the last row, call `finished_rows`.
    """

    totals: F64  # The current row, dense. All zero between rows.
    touched: I64  # The columns whose totals are not zero.
    top: I64  # A heap of the columns with the largest totals.
    done: Sparse


@kernel
def new_accumulator(height: int, width: int, most: int, capacity: int) -> RowAccumulator:
    """An accumulator for a result with at most `most` entries a row, and `capacity` in all."""
    done = Sparse(
        np.zeros(height + 1, np.int64), np.empty(capacity, np.int32), np.empty(capacity, np.float32)
    )
    return RowAccumulator(
        np.zeros(width), np.empty(width + 1, np.int64), np.empty(most, np.int64), done
    )


@step
def add(sums: RowAccumulator, count: int, column: int, value: float) -> int:
    """Add a value, which must not be negative, to a column of the current row.

    `count` is the number of columns in `touched`, and its new value is returned. The append is
    branchless: the column is always written, but counted only if it is new.
    """
    sums.touched[count], before = column, sums.totals[column]
    sums.totals[column] = before + value
    return int(count + ((before == 0) & (value > 0)))


@step
def _is_larger(totals: F64, one: int, other: int) -> bool:
    return bool(totals[one] > totals[other] or (totals[one] == totals[other] and one < other))


_offer_column, _sort_columns = top_by(_is_larger)


@step
def finish_row(sums: RowAccumulator, count: int, row: int, floor: float) -> None:
    """Store the largest totals that are at least `floor` as row `row`, and clear all totals."""
    (totals, touched, top, done), size = sums, ZERO
    for i in range(count):
        if totals[touched[i]] >= floor:
            size = _offer_column(totals, top, size, touched[i])
    _sort_columns(totals, top, size)
    start = done.bounds[row]
    for i in range(size):
        done.columns[start + i], done.values[start + i] = top[i], totals[top[i]]
    done.bounds[row + 1] = start + size
    for i in range(count):
        totals[touched[i]] = 0


@kernel
def finished_rows(sums: RowAccumulator) -> Sparse:
    """The finished rows, copied into arrays of the exact size."""
    bounds, columns, values = sums.done
    return Sparse(bounds, columns[: bounds[-1]].copy(), values[: bounds[-1]].copy())


_MIN_FLOAT32 = float(np.finfo(np.float32).tiny)


@kernel
def _product(left: Sparse, right: Sparse, width: int, most: int, share: float) -> Sparse:
    """Gustavson's algorithm: each row of the result is a weighted sum of rows of `right`."""
    height = len(left.bounds) - 1
    sums = new_accumulator(height, width, most, height * most)
    for row in range(height):
        count, largest = ZERO, 0.0
        for at in range(left.bounds[row], left.bounds[row + 1]):
            _prefetch_rows(right, left.columns, at)
            inner, factor = left.columns[at], np.float64(left.values[at])
            for other in range(right.bounds[inner], right.bounds[inner + 1]):
                count = add(sums, count, right.columns[other], factor * right.values[other])
        for i in range(count):
            largest = max(largest, sums.totals[sums.touched[i]])
        finish_row(sums, count, row, max(share * largest, _MIN_FLOAT32))
    return finished_rows(sums)

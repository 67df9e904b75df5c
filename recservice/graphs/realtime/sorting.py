"""Sorting edges in their unpacked form: rows of four int64, compared column by column."""

import numpy as np

from recservice.kernels.compiler import I64, INT64_MIN, ZERO, kernel, step
from recservice.kernels.hash_table import hash_to_index

SOURCE_HASH, TARGET, ACTION, TIME = range(4)

_Row = tuple[int, int, int, int]
_SHELL_SORT_ABOVE = 32  # The number of rows in one bucket.


@step
def _get_row(rows: I64, index: int) -> _Row:
    i = np.uint64(index)  # Unsigned, to spare Numba's test for a negative index.
    return rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]


@step
def _set_row(rows: I64, index: int, row: _Row) -> None:
    i = np.uint64(index)
    rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3] = row


@step
def _is_before(one: _Row, other: _Row) -> bool:
    """`one < other`, without a branch for each column."""
    is_before = (one[2] < other[2]) | (one[2] == other[2]) & (one[3] < other[3])
    is_before = (one[1] < other[1]) | (one[1] == other[1]) & is_before
    return (one[0] < other[0]) | (one[0] == other[0]) & is_before


@step
def _insertion_sort(rows: I64, start: int, end: int, gap: int) -> None:
    for i in range(start + gap, end):
        row, at = _get_row(rows, i), i
        while at >= start + gap and _is_before(row, _get_row(rows, at - gap)):
            _set_row(rows, at, _get_row(rows, at - gap))
            at -= gap
        _set_row(rows, at, row)


@step
def shell_sort(rows: I64, start: int, end: int) -> None:
    """Shell sort `rows[start:end]` in place, with Knuth's gaps (1, 4, 13, ...).

    For the usual handful of rows this is a plain insertion sort. The larger gaps keep it fast for a
    very busy user.
    """
    gap = 1
    while gap * 8 < end - start:
        gap = gap * 3 + 1
    while gap:
        _insertion_sort(rows, start, end, gap)
        gap //= 3


@step
def _bucket_of(rows: I64, i: int, shared_bits: int) -> np.uint64:
    """The bucket of row `i`, from the bits of its hash that follow the top `shared_bits`.

    There are as many buckets as rows. Flipping the sign bit around the shift keeps the signed
    order.
    """
    hashed = (rows[i, SOURCE_HASH] ^ INT64_MIN) << shared_bits ^ INT64_MIN
    return np.uint64(hash_to_index(hashed, len(rows)))


@kernel
def sort_rows(rows: I64, result: I64, shared_bits: int) -> None:
    """Sort `rows` into `result` by bucket sort, in expected linear time.

    Source hashes are uniform, so a counting sort on their top bits leaves tiny buckets. The few
    large buckets get a Shell sort, and one pass of insertion sort finishes the rest.

    `shared_bits` is the number of top bits that are the same in all the hashes.
    """
    cursors, start = np.zeros(len(rows), np.uint32), ZERO
    for i in range(len(rows)):
        cursors[_bucket_of(rows, i, shared_bits)] += 1
    for bucket in range(len(rows)):
        cursors[bucket], start = start, start + cursors[bucket]
    for i in range(len(rows)):
        row_bucket = _bucket_of(rows, i, shared_bits)
        _set_row(result, int(np.int64(cursors[row_bucket])), _get_row(rows, i))
        cursors[row_bucket] += 1
    start = ZERO
    for end in cursors:
        if end - start > _SHELL_SORT_ABOVE:
            shell_sort(result, start, int(np.int64(end)))
        start = int(np.int64(end))
    _insertion_sort(result, ZERO, len(rows), 1 + ZERO)

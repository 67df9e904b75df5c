"""The batches of unvalidated cells that the reader of every format hands to `checks.py`."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Lines = NDArray[np.int64]
Mask = NDArray[np.bool_]


class BadRow(NamedTuple):
    line: int
    cause: str  # A short label, the same for all rows with this fault. The report counts by it.
    problem: str
    advice: str = "Fix the row"
    can_skip: bool = True


@dataclass(frozen=True)
class RawBatch:
    """Cells that are not yet validated, in columns that are named after their fields.

    A field that the file lacks has no column. Cells are text, except that Parquet keeps its
    integers and its floating-point weights.
    """

    cells: pa.Table
    lines: Lines  # The number of the line on which each row starts.
    done: float  # The fraction of the file that has been read.
    bad_rows: list[BadRow] = field(default_factory=list)  # These are not in `cells`.
    position: str = "line"  # What messages call a number in `lines`: "line" or "row".
    # The unit of epoch numbers. A reader sets it if the file declares one.
    time_unit: str | None = None


def as_mask(flags: pa.Array) -> Mask:
    return np.asarray(flags.fill_null(False), dtype=np.bool_)

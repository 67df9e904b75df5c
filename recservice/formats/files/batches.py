"""The batches of unvalidated cells that the reader of every format hands to `checks.py`."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Lines = NDArray[np.int64]
Mask = NDArray[np.bool_]

TAG_LIST = pa.large_list(pa.large_string())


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
    integers, its floating-point weights and its lists of tags.
    """

    cells: pa.Table
    lines: Lines  # The number of the line on which each row starts.
    done: float  # The fraction of the file that has been read.
    bad_rows: list[BadRow] = field(default_factory=list)  # These are not in `cells`.
    position: str = "line"  # What messages call a number in `lines`: "line" or "row".
    # The unit of epoch numbers, by field. A reader sets the units that the file declares.
    time_units: dict[str, str] = field(default_factory=dict)


def as_mask(flags: pa.Array) -> Mask:
    return np.asarray(flags.fill_null(False), dtype=np.bool_)

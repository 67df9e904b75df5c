"""What every format hands to the checks."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Lines = NDArray[np.int64]
Mask = NDArray[np.bool_]


class BadRow(NamedTuple):
    line: int
    cause: str  # Short, and the same for all rows of its kind: the report counts by it.
    problem: str
    advice: str = "Fix the row"
    can_skip: bool = True


@dataclass(frozen=True)
class RawBatch:
    """Cells under their fields' names, not yet checked. A field that the file lacks is absent.

    Cells are text, except that Parquet keeps its integers and its floating-point weights.
    """

    cells: pa.Table
    lines: Lines  # Where each row starts.
    done: float  # The fraction of the file that has been read.
    bad_rows: list[BadRow] = field(default_factory=list)  # Already left out of `cells`.
    position: str = "line"  # What `lines` counts.
    time_unit: str | None = None  # Set where the file itself declares it.


def as_mask(flags: pa.Array) -> Mask:
    return np.asarray(flags.fill_null(False), dtype=np.bool_)

"""Reads follows, events and catalog records from files: delimited text, JSON Lines or Parquet.

    sources ─▶ detection ─┬▶ text ─┬▶ delimited/ ─┬▶ batches ─▶ checks ─▶ follows, staging
                          │        └▶ json_lines ─┤
                          └▶ parquet ─────────────┘

Read `follows.py` first. The reader of a format only finds the cells, and `columns.py` tells it
which column holds which field. What the cells mean, and whether they are valid, is decided once for
all formats, by the SQL in `values.py`, `time_values.py` and `item_values.py`.

This package imports `graphs` for its `Url`. It imports no other part of `formats`.
"""

from recservice.formats.files.follows import read_follows
from recservice.formats.files.options import Progress, ReadOptions, ReadReport
from recservice.formats.files.sources import written_ms
from recservice.formats.files.staging import Staged, stage_events, stage_follows, stage_records

__all__ = [
    "Progress",
    "ReadOptions",
    "ReadReport",
    "Staged",
    "read_follows",
    "stage_events",
    "stage_follows",
    "stage_records",
    "written_ms",
]

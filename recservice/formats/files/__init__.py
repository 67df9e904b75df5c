"""Reading people's files: follows and events, from delimited text, JSON Lines or Parquet.

    sources ─▶ formats ─┬▶ text ─┬▶ delimited  ─┬▶ raw batches ─▶ checks ─▶ follows, staging
                        │        └▶ json_lines ─┤
                        └▶ parquet ─────────────┘

A format only finds the cells. What they mean, and whether they are valid, is decided once, in SQL.
"""

from recservice.formats.files.follows import read_follows
from recservice.formats.files.options import Progress, ReadOptions, ReadReport
from recservice.formats.files.sources import written_ms
from recservice.formats.files.staging import Staged, stage_events, stage_follows

__all__ = [
    "Progress",
    "ReadOptions",
    "ReadReport",
    "Staged",
    "read_follows",
    "stage_events",
    "stage_follows",
    "written_ms",
]

"""Reads the follows from which a snapshot is built."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from recservice.formats.files.batches import RawBatch
from recservice.formats.files.checks import check, has_type, no_rows_error
from recservice.formats.files.columns import ReadJob
from recservice.formats.files.database import Database, open_database
from recservice.formats.files.detection import read_raw
from recservice.formats.files.fields import FOLLOWS
from recservice.formats.files.options import Progress, ReadOptions, ReadReport, no_progress
from recservice.formats.files.sources import Source, find_sources
from recservice.formats.files.values import Value, id_value, refused_retract_value, weight_value
from recservice.graphs.snapshot.url import Url


def read_follows(
    path: Path | Url, options: ReadOptions, report: ReadReport, progress: Progress = no_progress
) -> Iterator[pa.RecordBatch]:
    """Batches of `user`, `influencer` and `weight`, in file order and without nulls.

    An id column is int64 if the file stores it as integers that fit, and otherwise large_string;
    the files of a folder may differ. Weights are finite and not negative. Repeats and self-follows
    are passed through. Times are ignored.

    A bad row raises InvalidInputError when it is reached, so earlier batches may have been used. An
    unfollow raises it too, even if bad rows are skipped.
    """
    rows_before = report.rows
    with open_database() as database:
        for source in find_sources(path, database.scratch):
            yield from read_source(source, options, report, database, progress)
    if report.rows == rows_before:
        raise no_rows_error(path, FOLLOWS.noun, report)
    progress(1.0)


def read_source(
    source: Source,
    options: ReadOptions,
    report: ReadReport,
    database: Database,
    progress: Progress = no_progress,
) -> Iterator[pa.RecordBatch]:
    """As `read_follows`, for one file or a piece of one."""
    job = ReadJob(source, FOLLOWS, options, report)
    for batch in read_raw(job, database):
        ids = [id_value(f, as_integer=has_type(batch, f, pa.int64())) for f in FOLLOWS.ids]
        # The rule against unfollows comes first. Otherwise an unfollow that has another fault too
        # could be skipped as a bad row.
        guard = [refused_retract_value()] if "retract" in batch.cells.column_names else []
        follows = check(job, database, batch, [*guard, *ids, weight_of(batch)])
        progress(source.input_done(batch.done))
        if follows.num_rows:
            yield from follows.select([*FOLLOWS.ids, "weight"]).combine_chunks().to_batches()


def weight_of(batch: RawBatch) -> Value:
    return weight_value(is_text=not has_type(batch, "weight", pa.int64(), pa.float64()))

"""Validates files of events or live follows, and stages their rows in a temporary table.

The whole input is validated before any row is handed out, so a bad file publishes nothing.
"""

import pickle
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path

import pyarrow as pa

from recservice.formats.files.batches import RawBatch
from recservice.formats.files.checks import check, has_type, no_rows_error
from recservice.formats.files.columns import ReadJob
from recservice.formats.files.database import Database, open_database
from recservice.formats.files.detection import read_raw
from recservice.formats.files.fields import EVENTS, LIVE_FOLLOWS, Layout
from recservice.formats.files.follows import weight_of
from recservice.formats.files.options import Progress, ReadOptions, ReadReport, no_progress
from recservice.formats.files.sources import Source, find_sources
from recservice.formats.files.time_values import EpochUnitDetector, check_time_options, time_value
from recservice.formats.files.values import Value, action_value, id_value, retract_value
from recservice.graphs.snapshot.url import Url

_ROWS_AT_ONCE = 2**16


class Staged:
    """Checked rows in a temporary table, which lasts until the `with` block that made it ends."""

    count: int
    undated: int
    oldest_ms: int | None  # None if no row has a time.
    newest_ms: int | None

    def __init__(self, database: Database) -> None:
        self._connection = database.connection
        summary = self._connection.execute(
            "SELECT count(*), count(*) - count(time_ms), min(time_ms), max(time_ms) FROM staged"
        )
        [(self.count, self.undated, self.oldest_ms, self.newest_ms)] = summary.fetchall()

    def query(self, sql: str, **tables: pa.Table) -> Iterator[pa.RecordBatch]:
        """Run a query over the table `staged`, whose `rowid` is the file order, and `tables`."""
        with self._connection.cursor() as cursor:
            for name, table in tables.items():
                cursor.register(name, table)
            yield from cursor.sql(sql).to_arrow_reader(_ROWS_AT_ONCE)

    def count_before(self, time_ms: int) -> int:
        """How many rows have an earlier time. Rows without a time do not count."""
        counted = self._connection.sql(f"SELECT count(*) FROM staged WHERE time_ms < {time_ms:d}")
        [(count,)] = counted.fetchall()
        return int(count)

    def batches(self, rows: int, *, by_time: bool = False) -> Iterator[pa.RecordBatch]:
        """Batches in file order, or with `by_time` in order of time.

        Rows of equal time keep their file order, and rows without a time come last. Only the time
        can be null.
        """
        order = "ORDER BY time_ms NULLS LAST, rowid" if by_time else ""
        with self._connection.cursor() as cursor:
            yield from cursor.sql(f"SELECT * FROM staged {order}").to_arrow_reader(rows)


def stage_events(
    path: Path | Url,
    options: ReadOptions,
    report: ReadReport,
    progress: Progress = no_progress,
    *,
    latest_ms: int | None = None,
) -> AbstractContextManager[Staged]:
    """Rows of `user`, `item`, `action`, `time_ms` and `retract`.

    A time after `latest_ms` makes a bad row.
    """
    return stage(EVENTS, path, options, report, progress, latest_ms)


def stage_follows(
    path: Path | Url,
    options: ReadOptions,
    report: ReadReport,
    progress: Progress = no_progress,
    *,
    latest_ms: int | None = None,
) -> AbstractContextManager[Staged]:
    """Rows of `user`, `influencer`, `weight`, `time_ms` and `retract`. Ids are always text.

    A time after `latest_ms` makes a bad row. Repeats and self-follows are passed through.
    """
    return stage(LIVE_FOLLOWS, path, options, report, progress, latest_ms)


@contextmanager
def stage(
    layout: Layout,
    path: Path | Url,
    options: ReadOptions,
    report: ReadReport,
    progress: Progress = no_progress,
    latest_ms: int | None = None,
) -> Iterator[Staged]:
    with open_database() as database:
        sources, has_rows = find_sources(path, database.scratch), False
        for rows in read_timed(layout, sources, options, report, database, progress, latest_ms):
            relation = database.connection.from_arrow(rows)
            (relation.insert_into if has_rows else relation.create)("staged")
            has_rows = True
        if not has_rows:
            raise no_rows_error(path, layout.noun, report)
        progress(1.0)
        yield Staged(database)


def read_timed(
    layout: Layout,
    sources: Iterable[Source],
    options: ReadOptions,
    report: ReadReport,
    database: Database,
    progress: Progress = no_progress,
    latest_ms: int | None = None,
) -> Iterator[pa.Table]:
    """Tables of the good rows, with times. A bad row raises an error when it is reached."""
    check_time_options(options, database)
    for source in sources:
        job = ReadJob(source, layout, options, report)
        for batch in _with_time_unit(job, database, progress):
            rows = check(job, database, batch, _values(job, batch, latest_ms))
            if rows.num_rows:
                yield rows
            progress(source.input_done(batch.done))


def _values(job: ReadJob, batch: RawBatch, latest_ms: int | None) -> list[Value]:
    layout, date_format = job.layout, job.options.date_format
    # With --date-format, an integer such as 20260131 is read as text, unless the file declares a
    # unit.
    is_integer = has_type(batch, "time", pa.int64()) and batch.time_unit is not None
    third = {"action": action_value(), "weight": weight_of(batch), "variant": id_value("variant")}
    return [
        *map(id_value, layout.ids),
        third[layout.fields[2]],
        time_value(batch.time_unit or "s", date_format, latest_ms, is_integer=is_integer),
        retract_value(),
    ]


def _with_time_unit(job: ReadJob, database: Database, progress: Progress) -> Iterator[RawBatch]:
    """A file's batches, with the unit of their epoch numbers set.

    Inferring the unit takes the whole file, so the batches are then spilled to disk and read back.
    """
    options = job.options
    batches = read_raw(job, database)
    first = next(batches, None)
    if first is None:
        return
    if first.time_unit or options.time_unit or options.date_format is not None:
        for batch in chain([first], batches):
            yield replace(batch, time_unit=batch.time_unit or options.time_unit)
        return

    detector, count = EpochUnitDetector(database), 0
    with tempfile.TemporaryFile(dir=database.scratch) as waiting:
        for batch in chain([first], batches):
            detector.add(batch)
            pickle.dump(batch, waiting, pickle.HIGHEST_PROTOCOL)
            count += 1
            progress(job.source.input_done(batch.done / 2))
        unit = detector.unit(job)
        waiting.seek(0)
        for _ in range(count):
            batch = pickle.load(waiting)
            yield replace(batch, time_unit=unit, done=(1 + batch.done) / 2)

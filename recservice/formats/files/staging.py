"""Validates files of events, live follows or catalog records, and stages their rows in a table.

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

from recservice.formats.files.batches import TAG_LIST, RawBatch
from recservice.formats.files.checks import check, has_type, no_rows_error
from recservice.formats.files.columns import ReadJob
from recservice.formats.files.database import Database, open_database
from recservice.formats.files.detection import read_raw
from recservice.formats.files.fields import (
    ACCOUNT_RECORDS,
    EVENTS,
    ITEM_RECORDS,
    LIVE_FOLLOWS,
    Layout,
)
from recservice.formats.files.follows import weight_of
from recservice.formats.files.item_values import audience_value, author_value, tags_value
from recservice.formats.files.options import Progress, ReadOptions, ReadReport, no_progress
from recservice.formats.files.sources import Source, find_sources
from recservice.formats.files.time_values import EpochUnitDetector, check_time_options, time_value
from recservice.formats.files.values import Value, action_value, flag_value, id_value, retract_value
from recservice.graphs.snapshot.url import Url
from recservice.limits import ITEMS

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
        return self.count_where(f"time_ms < {time_ms:d}")

    def count_where(self, condition: str) -> int:
        """How many rows meet a condition in SQL, such as the name of a column of booleans."""
        counted = self._connection.sql(f"SELECT count(*) FROM staged WHERE {condition}")
        [(count,)] = counted.fetchall()
        return int(count)

    def batches(self, rows: int, *, by_time: bool = False) -> Iterator[pa.RecordBatch]:
        """Batches in file order, or with `by_time` in order of time.

        Rows of equal time keep their file order, and rows without a time come last. Only times
        can be null.
        """
        order = "ORDER BY time_ms NULLS LAST, rowid" if by_time else ""
        with self._connection.cursor() as cursor:
            yield from cursor.sql(f"SELECT * FROM staged {order}").to_arrow_reader(rows)

    def drop_replaced(self) -> int:
        """Of one id's catalog records without a time, keep only the last. Returns how many went.

        A record replaces the whole of the one before it, so the outcome is that of the file's
        order, and no record has to be dated ahead to win.
        """
        if not self.undated:
            return 0
        deleted = self._connection.execute(
            """
            DELETE FROM staged USING (
                SELECT id, max(rowid) AS last_row FROM staged WHERE time_ms IS NULL
                GROUP BY id HAVING count(*) > 1
            ) AS repeated
            WHERE staged.id = repeated.id AND time_ms IS NULL AND staged.rowid < last_row
            """
        )
        [(count,)] = deleted.fetchall()
        self.count -= count
        self.undated -= count
        return int(count)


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
def stage_records(
    part: str,
    path: Path | Url,
    options: ReadOptions,
    report: ReadReport,
    progress: Progress = no_progress,
    *,
    latest_ms: int | None = None,
) -> Iterator[Staged]:
    """The records of a `part` of the catalog, which is "items" or "accounts".

    An item's row has `id`, `author`, `created_ms`, `tags`, `hidden`, `for_followers` and `time_ms`.
    An account's row has `id`, `hidden`, `unlisted` and `time_ms`. A `time` after `latest_ms` makes
    a bad row.
    """
    layout = ITEM_RECORDS if part == ITEMS else ACCOUNT_RECORDS
    with stage(layout, path, options, report, progress, latest_ms) as staged:
        if replaced := staged.drop_replaced():
            report.note(f"rows without a time that a later row of their id replaces: {replaced:,}")
        yield staged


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
        for batch in _with_time_units(job, database, progress):
            rows = check(job, database, batch, _values(job, batch, latest_ms))
            if rows.num_rows:
                yield rows
            progress(source.input_done(batch.done))


def _values(job: ReadJob, batch: RawBatch, latest_ms: int | None) -> list[Value]:
    layout = job.layout

    def time_of(field: str, latest_ms: int | None) -> Value:
        unit = batch.time_units.get(field)
        # With --date-format, an integer such as 20260131 is read as text, unless the file declares
        # a unit.
        is_integer = has_type(batch, field, pa.int64()) and unit is not None
        date_format = job.options.date_format
        return time_value(field, unit or "s", date_format, latest_ms, is_integer=is_integer)

    ids, time = map(id_value, layout.ids), time_of("time", latest_ms)
    if layout is ACCOUNT_RECORDS:
        return [*ids, flag_value("hidden"), flag_value("unlisted"), time]
    if layout is ITEM_RECORDS:
        tags = tags_value(is_list=has_type(batch, "tags", TAG_LIST))
        created = time_of("created", None)
        return [*ids, author_value(), created, tags, flag_value("hidden"), audience_value(), time]
    third = {"action": action_value(), "weight": weight_of(batch), "variant": id_value("variant")}
    return [*ids, third[layout.fields[2]], time, retract_value()]


def _with_time_units(job: ReadJob, database: Database, progress: Progress) -> Iterator[RawBatch]:
    """A file's batches, with the units of their epoch numbers set.

    Inferring a unit takes the whole file, so the batches are then spilled to disk and read back.
    """
    options = job.options
    batches = read_raw(job, database)
    first = next(batches, None)
    if first is None:
        return
    undeclared = [field for field in job.layout.times if field not in first.time_units]
    # A file that declares a unit is Parquet, whose first batch shows all of its columns.
    declares_all = first.time_units and not set(undeclared) & set(first.cells.column_names)
    if declares_all or options.time_unit or options.date_format is not None:
        given = dict.fromkeys(undeclared, options.time_unit) if options.time_unit else {}
        for batch in chain([first], batches):
            yield replace(batch, time_units=batch.time_units | given)
        return

    detectors, count = {field: EpochUnitDetector(database, field) for field in undeclared}, 0
    with tempfile.TemporaryFile(dir=database.scratch) as waiting:
        for batch in chain([first], batches):
            for detector in detectors.values():
                detector.add(batch)
            pickle.dump(batch, waiting, pickle.HIGHEST_PROTOCOL)
            count += 1
            progress(job.source.input_done(batch.done / 2))
        units = first.time_units | {field: each.unit(job) for field, each in detectors.items()}
        waiting.seek(0)
        for _ in range(count):
            batch = pickle.load(waiting)
            yield replace(batch, time_units=units, done=(1 + batch.done) / 2)

"""The embedded log, in one SQLite file. Each topic has a single partition.

A row of `batches` holds up to 4,096 records in one blob: the size of each record as a little-endian
uint32, and then the records' bytes. So a record costs 4 bytes beyond its own. A row is never
changed, and one that fails its checksum is reported as a gap.
"""

import sqlite3
import threading
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import xxhash

from recservice.errors import DamagedFileError, UnavailableError
from recservice.graphs.realtime.segment import Epochs, Positions
from recservice.kernels.compiler import INT64_MAX
from recservice.kernels.texts import Texts, gather, take, texts_from_bounds
from recservice.log.base import Bookmark, Discards, Gap, Reader, Records, TopicPolicy, no_records
from recservice.log.high_water import HighWaterMark
from recservice.log.sqlite import SQLITE_ERRORS, connect, describe_error
from recservice.times import now_ms

FORMAT_VERSION = 1

_RECORDS_PER_ROW = 4096
_ROWS_PER_DELETE = 16  # Deletes are small, because an append may have to wait for one.
_ROW_OVERHEAD_BYTES = 120  # The other columns, and the row's entry in the index.
_IF_DAMAGED = (
    "The log is damaged. Restore it from a backup, or move it and its -wal and -shm files away. "
    "The graphs then keep the events that they have saved, and the server says if it lacks blocks "
    "or erasures."
)
_SCHEMA = """
CREATE TABLE topics (name TEXT PRIMARY KEY, id TEXT NOT NULL, end_offset INTEGER NOT NULL);
CREATE TABLE batches (
    topic TEXT NOT NULL, start_offset INTEGER NOT NULL, end_offset INTEGER NOT NULL,
    logged_ms INTEGER NOT NULL, checksum TEXT NOT NULL, records BLOB NOT NULL
);
CREATE INDEX by_offset ON batches (topic, end_offset, start_offset, logged_ms)
"""


class EmbeddedLog:
    """The `Log` of a single server. Only one process may have the file open."""

    is_shared = False

    def __init__(self, path: Path, read_only: bool = False) -> None:
        self._path, self._is_read_only = path, read_only
        self._mark = HighWaterMark(path)
        acknowledged = self._mark.read()
        self._database = self._connect()
        self._inode = path.stat().st_ino
        self._append_error = ""
        self._lock = threading.Lock()
        self._end_changed = threading.Condition()
        self._ends: dict[str, int] = {}
        self._ids: dict[str, str] = {}
        if acknowledged:
            self._check_has(acknowledged)

    def _check_has(self, acknowledged: int) -> None:
        count = 0
        if self.topics():
            with self._transaction() as database:
                count = _appended(database)
        if count < acknowledged:
            self._database.close()
            raise DamagedFileError(
                f"{self._path} lacks the last {acknowledged - count:,} records that were "
                "acknowledged before the server stopped. Restore it together with its -wal "
                f"file. To go on without them, and any blocks among them, delete {self._mark.path}."
            )

    def _is_in_place(self) -> bool:
        with suppress(OSError):
            return self._path.stat().st_ino == self._inode
        return False

    def fault(self) -> str:
        """Why records cannot be appended, or would not outlive the process. Empty if they can."""
        if self._is_in_place():
            return self._append_error
        return (
            f"{self._path} has been deleted or replaced, so its records will be gone when this "
            "server stops. Publish the blocks and erasures again after the next start."
        )

    def _connect(self) -> sqlite3.Connection:
        return connect(self._path, FORMAT_VERSION, _SCHEMA, _IF_DAMAGED, self._is_read_only)

    def error_for(self, error: Exception) -> UnavailableError:
        cause = describe_error(self._path, error, _IF_DAMAGED)
        return UnavailableError(f"The log {self._path} failed: {cause}")

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._database:
                yield self._database
        except SQLITE_ERRORS as error:
            raise self.error_for(error) from error

    def source_of(self, topic: str) -> str:
        return f"{topic} in the embedded log"

    def topics(self) -> list[str]:
        with self._transaction() as database:
            if not database.execute("PRAGMA user_version").fetchone()[0]:
                return []  # An empty file gets no schema while it is read-only.
            return [name for (name,) in database.execute("SELECT name FROM topics")]

    def has_topic(self, topic: str) -> bool:
        return topic in self.topics()

    def open_topic(self, topic: str, policy: TopicPolicy = TopicPolicy.RECENT) -> str:
        with self._transaction() as database:
            query = "SELECT id, end_offset FROM topics WHERE name = ?"
            row = database.execute(query, (topic,)).fetchone()
            topic_id, end = row or (uuid.uuid4().hex, 0)
            # With a wrong end, new records would take the offsets of old ones.
            query = "SELECT max(end_offset) FROM batches WHERE topic = ?"
            (last,) = database.execute(query, (topic,)).fetchone()
            if type(topic_id) is not str or type(end) is not int or last not in (None, end):
                raise sqlite3.DatabaseError(f"the end of {topic} does not match its records")
            if row is None:
                database.execute("INSERT INTO topics VALUES (?, ?, 0)", (topic, topic_id))
        self._ids[topic] = topic_id
        self._advance_end(topic, end)
        return self.source_of(topic)

    def check_structure(self) -> None:
        """Raise UnavailableError unless the tables and the index are whole, and agree."""
        with self._transaction() as database:
            if (verdict := database.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(" ".join(verdict.split()))
        for topic in self.topics():
            self.open_topic(topic)

    def bytes_between(self, topic: str, start: int, end: int) -> int:
        """About how much of the file the rows take that end in this range of offsets."""
        query = """SELECT total(length(records) + ?) FROM batches
                   WHERE topic = ? AND end_offset > ? AND end_offset <= ?"""
        with self._transaction() as database:
            arguments = _ROW_OVERHEAD_BYTES, topic, start, end
            return int(database.execute(query, arguments).fetchone()[0])

    def discards(self, topic: str) -> Discards:
        return Discards()

    def troubles(self, topic: str, check_replicas: bool) -> str:
        return ""

    def why_stalled(self, topic: str, positions: Positions) -> str:
        return ""

    def append(
        self, topic: str, values: Texts, timeout_s: float, keys: Texts | None = None
    ) -> None:
        count, rows = len(values.starts), []
        for start in range(0, count, _RECORDS_PER_ROW):
            data, bounds = gather(take(values, slice(start, start + _RECORDS_PER_ROW)))
            records = np.diff(bounds).astype("<u4").tobytes() + data.tobytes()
            checksum = xxhash.xxh3_64_hexdigest(records)
            rows.append((start, start + len(bounds) - 1, checksum, records))
        try:
            end = self._insert(topic, count, rows)
        except UnavailableError as error:
            self._append_error = str(error)
            raise
        self._append_error = ""
        self._advance_end(topic, end)

    def _insert(self, topic: str, count: int, rows: list[tuple[int, int, str, bytes]]) -> int:
        """The rows' offsets count from 0. Returns the topic's new end."""
        with self._transaction() as database:
            query = "SELECT end_offset FROM topics WHERE name = ?"
            (base,), logged_ms = database.execute(query, (topic,)).fetchone(), now_ms()
            database.execute(
                "UPDATE topics SET end_offset = ? WHERE name = ?", (base + count, topic)
            )
            database.executemany(
                "INSERT INTO batches VALUES (?, ?, ?, ?, ?, ?)",
                [(topic, base + start, base + end, logged_ms, *rest) for start, end, *rest in rows],
            )
            appended = _appended(database)
            database.commit()
            self._mark.write(appended)
        return int(base + count)

    def _advance_end(self, topic: str, end: int) -> None:
        """Record the topic's new end, and wake the readers that wait for it."""
        with self._end_changed:
            self._ends[topic] = max(self._ends.get(topic, 0), end)
            self._end_changed.notify_all()

    def wait_for(self, topic: str, offset: int, timeout_s: float) -> int:
        """Wait while the topic ends at the offset, up to the timeout. Returns the topic's end."""
        with self._end_changed:
            self._end_changed.wait_for(lambda: self._ends[topic] != offset, timeout_s)
            return self._ends[topic]

    def starts(self, topic: str) -> Positions:
        return self.positions_at(topic, 0)

    def end(self, topic: str) -> Bookmark:
        return Bookmark(self._ids[topic], self.ends(topic), {})

    def ends(self, topic: str) -> Positions:
        return {0: self._ends[topic]}

    readable_ends = ends

    def surviving(self, topic: str, saved: Bookmark) -> Positions:
        return saved.positions

    def positions_at(self, topic: str, time_ms: int) -> Positions:
        query = """SELECT start_offset FROM batches WHERE topic = ? AND logged_ms >= ?
                   ORDER BY end_offset LIMIT 1"""
        with self._transaction() as database:
            row = database.execute(query, (topic, time_ms)).fetchone()
            return {0: row[0]} if row else self.ends(topic)

    def reader(
        self,
        topic: str,
        positions: Positions,
        until: Positions | None = None,
        *,
        epochs: Epochs | None = None,
        frugal: bool = False,
    ) -> Reader:
        database = self._connect()
        return _Reader(
            self, database, topic, positions, INT64_MAX if until is None else until.get(0, 0)
        )

    def trim(self, topic: str, positions: Positions) -> None:
        query = """DELETE FROM batches WHERE rowid IN (SELECT rowid FROM batches
                   WHERE topic = ? AND end_offset <= ? ORDER BY end_offset LIMIT ?)"""
        deleted = _ROWS_PER_DELETE
        while deleted == _ROWS_PER_DELETE:
            with self._transaction() as database:
                deleted = database.execute(
                    query, (topic, positions.get(0, 0), _ROWS_PER_DELETE)
                ).rowcount

    def close(self) -> None:
        with self._lock:
            self._database.close()
            # SQLite removes its write-ahead log once all of it is in the main file.
            is_whole = self._is_in_place() and not Path(f"{self._path}-wal").exists()
            if is_whole and not self._is_read_only:
                self._mark.remove()


def _appended(database: sqlite3.Connection) -> int:
    """How many records have ever been appended, to all topics."""
    return int(database.execute("SELECT total(end_offset) FROM topics").fetchone()[0])


class _Reader:
    fault = ""

    def __init__(
        self,
        log: EmbeddedLog,
        database: sqlite3.Connection,
        topic: str,
        positions: Positions,
        until: int,
    ) -> None:
        self._log, self._database, self._topic, self._until = log, database, topic, until
        self.positions, self.reached_end = {0: positions.get(0, 0)}, False
        self.epochs = Epochs()

    def read(self, limit: int, timeout_s: float) -> Records:
        first = self.positions[0]
        end = self._log.wait_for(self._topic, first, timeout_s)
        if end == first or first >= self._until:
            self.reached_end = True
            return no_records()
        if end < first:  # The file was replaced by an older copy.
            return self._skip_to(self._log.starts(self._topic)[0])
        try:
            return self._read(first, min(first + limit, end, self._until))
        except SQLITE_ERRORS as error:
            raise self._log.error_for(error) from error

    def _read(self, first: int, last: int) -> Records:
        """The records from offset `first` up to `last`, stopping at a missing or damaged row.

        If the very first row is missing or damaged, the result is a gap instead.
        """
        # The checksum covers only the records. The other columns are stored in the index too, so
        # the join compares their two copies.
        query = """
            SELECT i.start_offset, i.end_offset, i.logged_ms, t.checksum, t.records,
                   (i.start_offset, i.end_offset, i.logged_ms)
                       IS (t.start_offset, t.end_offset, t.logged_ms)
            FROM batches i INDEXED BY by_offset CROSS JOIN batches t NOT INDEXED
            ON t.rowid = i.rowid WHERE i.topic = ? AND i.end_offset > ? ORDER BY i.end_offset"""
        sizes, data, times, base, reached, resume = [], [], [], first, first, None
        with closing(self._database.execute(query, (self._topic, first))) as rows:
            for start, end, logged_ms, checksum, records, copies_agree in rows:
                if not copies_agree or type(records) is not bytes:
                    raise sqlite3.DatabaseError(f"offset {reached} of {self._topic} is damaged")
                if start > reached or xxhash.xxh3_64_hexdigest(records) != checksum:
                    resume = start if start > reached else end
                    break
                sizes.append(np.frombuffer(records, "<u4", end - start))
                data.append(memoryview(records)[4 * (end - start) :])
                times.append(logged_ms)
                base, reached = min(base, start), end
                if reached >= last:
                    break
        if not sizes:
            return self._skip_to(resume or self._log.ends(self._topic)[0])
        self.positions = {0: min(reached, last)}
        wanted = slice(first - base, self.positions[0] - base)
        bounds = np.cumulative_sum(np.concatenate(sizes), dtype=np.int64, include_initial=True)
        return Records(
            take(texts_from_bounds(b"".join(data), bounds), wanted),
            np.repeat(times, list(map(len, sizes)))[wanted],
            lambda record: (0, first + record),
        )

    def _skip_to(self, offset: int) -> Records:
        gap, self.positions = Gap(0, self.positions[0], offset), {0: offset}
        return no_records([gap])

    def close(self) -> None:
        self._database.close()

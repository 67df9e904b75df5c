"""The embedded log, in one SQLite file. Each topic has a single partition.

A row of `batches` holds up to 4,096 records in one blob: the size of each record as a little-endian
uint32, and then the records' bytes. So a record costs 4 bytes beyond its own. A row is never
changed, and one that fails its checksum is reported as a gap.
"""

import sqlite3
import threading
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import xxhash

from recservice.errors import UnavailableError
from recservice.graphs.realtime.segment import Epochs, Positions
from recservice.kernels.compiler import INT64_MAX
from recservice.kernels.texts import Texts, gather, take, texts_from_bounds
from recservice.log.base import Bookmark, Discards, Gap, Reader, Records, TopicPolicy, no_records
from recservice.log.sqlite import connect
from recservice.times import now_ms

FORMAT_VERSION = 1

_RECORDS_PER_ROW = 4096
_ROWS_PER_DELETE = 16  # Deletes are small, because an append may have to wait for one.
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

    def __init__(self, path: Path) -> None:
        self._path = path
        self._database = connect(path, FORMAT_VERSION, _SCHEMA)
        self._lock = threading.Lock()
        self._end_changed = threading.Condition()
        self._ends: dict[str, int] = {}
        self._ids: dict[str, str] = {}

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._database:
                yield self._database
        except sqlite3.Error as error:
            raise UnavailableError(f"The log {self._path} failed: {error}.") from error

    def open_topic(self, topic: str, policy: TopicPolicy = TopicPolicy.RECENT) -> str:
        with self._transaction() as database:
            database.execute(
                "INSERT OR IGNORE INTO topics VALUES (?, ?, 0)", (topic, uuid.uuid4().hex)
            )
            query = "SELECT id, end_offset FROM topics WHERE name = ?"
            self._ids[topic], end = database.execute(query, (topic,)).fetchone()
        self._advance_end(topic, end)
        return f"{topic} in the embedded log"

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
        self._advance_end(topic, base + count)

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
        database = connect(self._path, FORMAT_VERSION, _SCHEMA)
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
        except sqlite3.Error as error:
            raise UnavailableError(f"The embedded log cannot be read: {error}.") from error

    def _read(self, first: int, last: int) -> Records:
        """The records from offset `first` up to `last`, stopping at a missing or damaged row.

        If the very first row is missing or damaged, the result is a gap instead.
        """
        query = """SELECT start_offset, end_offset, logged_ms, checksum, records FROM batches
                   WHERE topic = ? AND end_offset > ? ORDER BY end_offset"""
        sizes, data, times, base, reached, resume = [], [], [], first, first, None
        with closing(self._database.execute(query, (self._topic, first))) as rows:
            for start, end, logged_ms, checksum, records in rows:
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

"""Bad records and gaps, kept in the data folder for an operator to inspect."""

import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from recservice.kernels.texts import text_at
from recservice.log.base import Records
from recservice.log.sqlite import connect
from recservice.times import now_ms, timestamp
from recservice.v1 import status_pb2

FORMAT_VERSION = 1

_KEPT_RECORDS = 10_000
_KEPT_GAPS = 100
_KEPT_VALUE_BYTES = 4096
# A replay meets the same records again, so duplicates are ignored. `number` then counts each record
# once, and the highest `number` is the total, even after old rows are deleted.
_SCHEMA = """
CREATE TABLE bad_records (
    number INTEGER PRIMARY KEY, partition INTEGER NOT NULL, offset INTEGER NOT NULL,
    reason TEXT NOT NULL, value BLOB NOT NULL, noticed_ms INTEGER NOT NULL,
    UNIQUE (partition, offset) ON CONFLICT IGNORE
);
CREATE TABLE gaps (
    number INTEGER PRIMARY KEY, partition INTEGER NOT NULL, wanted_offset INTEGER NOT NULL,
    resumed_offset INTEGER NOT NULL, noticed_ms INTEGER NOT NULL,
    UNIQUE (partition, wanted_offset, resumed_offset) ON CONFLICT IGNORE
)
"""


class BadRecordStore:
    """The latest bad records and gaps of one ingester, in SQLite. Any thread may call it."""

    def __init__(self, folder: Path | None) -> None:
        """Without a folder, the store is only in memory."""
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        path = folder / "set-aside.sqlite" if folder else Path(":memory:")
        self._database = connect(path, FORMAT_VERSION, _SCHEMA)
        # An fsync for each bad record is not worth delaying the good events.
        self._database.execute("PRAGMA synchronous = NORMAL")
        self._lock = threading.Lock()

    def add(self, records: Records, reasons: Mapping[int, str]) -> None:
        """Store the batch's gaps, and each record whose index is in `reasons`."""
        if records.gaps:
            self._add("gaps", records.gaps, _KEPT_GAPS)
        if rows := [
            (
                *records.partition_and_offset(i),
                reason,
                text_at(records.values, i)[:_KEPT_VALUE_BYTES],
            )
            for i, reason in sorted(reasons.items())
        ]:
            self._add("bad_records", rows, _KEPT_RECORDS)

    def _add(self, table: str, rows: Sequence[tuple[Any, ...]], kept: int) -> None:
        with self._lock, self._database as database:
            marks = "?, " * len(rows[0])
            database.executemany(f"INSERT INTO {table} VALUES (NULL, {marks}{now_ms()})", rows)
            newest = f"SELECT max(number) FROM {table}"
            database.execute(f"DELETE FROM {table} WHERE number <= ({newest}) - {kept}")

    def _latest(self, table: str, limit: int) -> list[Any]:
        with self._lock:
            query = f"SELECT * FROM {table} ORDER BY number DESC LIMIT ?"
            return self._database.execute(query, (limit,)).fetchall()

    def record_count(self) -> int:
        """How many bad records there have been, including those that are no longer stored."""
        return sum(number for number, *_ in self._latest("bad_records", 1))

    def records(self, limit: int) -> list[status_pb2.BadRecord]:
        return [
            status_pb2.BadRecord(
                partition=partition, offset=offset, reason=why, value=value, noticed=timestamp(at)
            )
            for _, partition, offset, why, value, at in self._latest("bad_records", limit)
        ]

    def gaps(self) -> list[status_pb2.Gap]:
        return [
            status_pb2.Gap(
                partition=partition, wanted_offset=lost, resumed_offset=went, noticed=timestamp(at)
            )
            for _, partition, lost, went, at in self._latest("gaps", _KEPT_GAPS)
        ]

    def close(self) -> None:
        with self._lock:
            self._database.close()

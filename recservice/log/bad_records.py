"""Bad records and gaps, kept in the data folder for an operator to inspect."""

import logging
import sqlite3
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from recservice.errors import DamagedFileError, RecServiceError, UnavailableError
from recservice.kernels.texts import text_at
from recservice.log.base import Records
from recservice.log.sqlite import connect, is_damage
from recservice.storage.disk import LaterFormatError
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


_FILE = "set-aside.sqlite"
_IF_DAMAGED = "Delete it: it only lists bad records and gaps."
_MEMORY = Path(":memory:")

logger = logging.getLogger(__name__)


def check_bad_record_store(folder: Path) -> None:
    """Raise if the store is of a later release, which is all that stops a start."""
    try:
        if (folder / _FILE).exists():
            connect(folder / _FILE, FORMAT_VERSION, _SCHEMA, _IF_DAMAGED, read_only=True).close()
    except LaterFormatError:
        raise
    except DamagedFileError, UnavailableError:
        pass


class BadRecordStore:
    """The latest bad records and gaps of one ingester, in SQLite. Any thread may call it.

    Nothing depends on them. So a damaged file is made anew, and while the disk has no room for the
    file, the store is kept in memory.
    """

    def __init__(self, folder: Path | None) -> None:
        """Without a folder, the store is only in memory."""
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        self._path, self._lock = folder / _FILE if folder else _MEMORY, threading.Lock()
        try:
            self._database = self._open(self._path)
        except LaterFormatError:
            raise
        except DamagedFileError as error:
            self._make_anew(error)
        except UnavailableError as error:
            logger.warning("%s Bad records are kept in memory until the next start.", error)
            self._database = self._open(_MEMORY)

    def _open(self, path: Path) -> sqlite3.Connection:
        database = connect(path, FORMAT_VERSION, _SCHEMA, _IF_DAMAGED)
        # An fsync for each bad record is not worth delaying the good events.
        database.execute("PRAGMA synchronous = NORMAL")
        return database

    def _make_anew(self, error: Exception) -> None:
        logger.warning("Making %s anew, because it is damaged: %s", self._path, error)
        try:
            for suffix in ("", "-wal", "-shm"):
                Path(f"{self._path}{suffix}").unlink(missing_ok=True)
            self._database = self._open(self._path)
        except OSError, RecServiceError:
            self._database = self._open(_MEMORY)

    def _repairing[T](self, use: Callable[[], T]) -> T:
        """Run `use` under the lock. If it finds damage, run it again on a new file."""
        with self._lock:
            try:
                return use()
            # A damaged row can have values of any type and size.
            except (sqlite3.Error, TypeError, ValueError, OverflowError) as error:
                if isinstance(error, sqlite3.Error) and not is_damage(error):
                    raise
                self._database.close()
                self._make_anew(error)
                return use()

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
        def insert() -> None:
            with self._database as database:
                marks = "?, " * len(rows[0])
                database.executemany(f"INSERT INTO {table} VALUES (NULL, {marks}{now_ms()})", rows)
                newest = f"SELECT max(number) FROM {table}"
                database.execute(f"DELETE FROM {table} WHERE number <= ({newest}) - {kept}")

        self._repairing(insert)

    def _latest[T](self, table: str, limit: int, convert: Callable[..., T]) -> list[T]:
        """The newest rows first. `convert` gets the columns of each."""
        query = f"SELECT * FROM {table} ORDER BY number DESC LIMIT ?"
        return self._repairing(
            lambda: [convert(*row) for row in self._database.execute(query, (limit,)).fetchall()]
        )

    def record_count(self) -> int:
        """How many bad records there have been, including those that are no longer stored."""
        return sum(self._latest("bad_records", 1, _number_of))

    def gap_count(self) -> int:
        return sum(self._latest("gaps", 1, _number_of))

    def records(self, limit: int) -> list[status_pb2.BadRecord]:
        return self._latest("bad_records", limit, _bad_record)

    def gaps(self, limit: int = _KEPT_GAPS) -> list[status_pb2.Gap]:
        return self._latest("gaps", limit, _gap)

    def close(self) -> None:
        with self._lock:
            self._database.close()


def _number_of(number: int, *_: object) -> int:
    return max(number, 0)


def _bad_record(
    _: int, partition: int, offset: int, reason: str, value: bytes, noticed_ms: int
) -> status_pb2.BadRecord:
    noticed = timestamp(noticed_ms)
    return status_pb2.BadRecord(
        partition=partition, offset=offset, reason=reason, value=value, noticed=noticed
    )


def _gap(_: int, partition: int, wanted: int, resumed: int, noticed_ms: int) -> status_pb2.Gap:
    noticed = timestamp(noticed_ms)
    return status_pb2.Gap(
        partition=partition, wanted_offset=wanted, resumed_offset=resumed, noticed=noticed
    )

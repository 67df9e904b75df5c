"""The embedded log, with deletions put off so that a wrong start or a clock's step can be undone.

`trim` only schedules a deletion. The wait is counted on the monotonic clock while a server runs, so
no step of the system's clock shortens it. The table `deletions` carries it across restarts.
"""

import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from recservice.errors import UnavailableError
from recservice.graphs.realtime.segment import Positions
from recservice.log.embedded import EmbeddedLog

# Release 0.1 ignores this table, so it needs no new version of the file.
_SCHEMA = """CREATE TABLE IF NOT EXISTS deletions (
    topic TEXT NOT NULL, end_offset INTEGER NOT NULL, bytes INTEGER NOT NULL, waited_s REAL NOT NULL
)"""
_SAVE_EVERY_S = 60
# A deletion covers few records, so that the bound on bytes takes little more than it must.
_MAX_RECORDS_EACH = 250_000
# Trims that come within this share of the delay become one deletion, which keeps the list short.
_MERGE_SHARE = 0.01


@dataclass
class _Deletion:
    """The records of a topic that lie between the deletion before this one and `end_offset`."""

    end_offset: int
    size_bytes: int
    scheduled_at: float
    start_offset: int = -1
    """It is -1 for a deletion from an earlier run, into which no new trim is merged."""


class LateDeletingLog(EmbeddedLog):
    """Any thread may call it. One thread must call `delete_due` now and then."""

    def __init__(self, path: Path, delay_s: float, max_bytes: int) -> None:
        super().__init__(path)
        self._delay_s, self._max_bytes = delay_s, max_bytes
        self._scheduling = threading.Lock()
        self._scheduled: dict[str, list[_Deletion]] = {}
        self._save_at = 0.0
        # What the last run scheduled may be needed now. So it stays until this run trims the topic.
        self._inherited = self._load()

    def trim(self, topic: str, positions: Positions) -> None:
        """Schedule the deletion of the records before the position, and cancel any beyond it."""
        end, now = positions.get(0, 0), monotonic()
        with self._scheduling:
            before = self._scheduled.get(topic) or self._inherited.pop(topic, [])
            self._scheduled[topic] = deletions = [each for each in before if each.end_offset <= end]
            start = deletions[-1].end_offset if deletions else self.starts(topic)[0]
            while start < end:
                stop = min(start + _MAX_RECORDS_EACH, end)
                size = self.bytes_between(topic, start, stop)
                if deletions and self._can_extend(last := deletions[-1], stop, now):
                    last.end_offset, last.size_bytes = stop, last.size_bytes + size
                else:
                    # It is dated at the end of the time in which it can be extended.
                    deletions.append(_Deletion(stop, size, now + self._merge_s, start))
                    self._save_at = 0.0
                start = stop

    @property
    def _merge_s(self) -> float:
        return self._delay_s * _MERGE_SHARE

    def _can_extend(self, last: _Deletion, end_offset: int, now: float) -> bool:
        is_small = last.start_offset >= 0 and end_offset - last.start_offset <= _MAX_RECORDS_EACH
        return is_small and now < last.scheduled_at

    def delete_due(self, is_space_low: bool = False) -> None:
        """Delete what has waited long enough, and the oldest of what exceeds the bound on bytes."""
        while self._delete_oldest(0 if is_space_low else self._max_bytes):
            self._save_at = 0.0
        if monotonic() >= self._save_at:
            self._save()

    def _delete_oldest(self, max_bytes: int) -> bool:
        with self._scheduling:
            waiting = {topic: each for topic, each in self._scheduled.items() if each}
            if not waiting:
                return False
            topic = min(waiting, key=lambda topic: waiting[topic][0].scheduled_at)
            oldest = waiting[topic][0]
            is_due = monotonic() >= oldest.scheduled_at + self._delay_s
            total = sum(deletion.size_bytes for each in waiting.values() for deletion in each)
            if not is_due and total <= max_bytes:
                return False
            super().trim(topic, {0: oldest.end_offset})
            del waiting[topic][0]
            return True

    def _load(self) -> dict[str, list[_Deletion]]:
        found: dict[str, list[_Deletion]] = {}
        try:
            with self._transaction() as database:
                rows = database.execute("SELECT * FROM deletions ORDER BY end_offset").fetchall()
            for topic, end_offset, size, waited_s in rows:
                deletion = _Deletion(int(end_offset), int(size), monotonic() - waited_s)
                found.setdefault(topic, []).append(deletion)
        except UnavailableError, TypeError, ValueError:
            return {}  # The table is missing or damaged, so every wait starts again.
        return found

    def _save(self) -> None:
        with self._scheduling:
            now, self._save_at = monotonic(), monotonic() + _SAVE_EVERY_S
            rows = [
                (topic, each.end_offset, each.size_bytes, now - each.scheduled_at)
                for topic, deletions in (self._inherited | self._scheduled).items()
                for each in deletions
            ]
        with self._transaction() as database:
            database.execute(_SCHEMA)
            database.execute("DELETE FROM deletions")
            database.executemany("INSERT INTO deletions VALUES (?, ?, ?, ?)", rows)

    def close(self) -> None:
        with suppress(UnavailableError):  # Without the table, deletions only wait longer.
            self._save()
        super().close()

"""What all feeds share: a reader of one topic, how fresh it is, its gaps and its bad records."""

import logging
import sqlite3
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from recservice.cluster.members import Health
from recservice.cluster.progress import LogPosition
from recservice.errors import DeadlineError, UnavailableError
from recservice.log.bad_records import BadRecordStore
from recservice.log.base import (
    Bookmark,
    Gap,
    Log,
    MissingTopicError,
    Records,
    records_between,
)
from recservice.log.resuming import ResumingReader
from recservice.node.ingest.alarms import Alarms
from recservice.node.ingest.freshness import Freshness
from recservice.node.ingest.trimmer import Trimmer
from recservice.node.problems import Problems
from recservice.node.workers import Workers
from recservice.settings.streams import Stream
from recservice.times import now_ms, timestamp

BATCH_RECORDS = 65_536
MAPPED_BATCH_RECORDS = 4096  # Each may be a thousand events.
POLL_S = 0.1
CAUGHT_UP_MS = 3000

_SMALL_BATCH = 2000
# Only Kafka's records are expected to be visible within 10 ms. A caller of Publish can wait.
_KAFKA_LINGER_S, _EMBEDDED_LINGER_S = 0.004, 0.02
_CUT_OFF_S = 2.5
_RETRY_S = 0.5
_LOOKUP_EVERY_S = 0.5
_STALL_S = 10
_WARNING_EVERY_S = 10

logger = logging.getLogger(__name__)


class IngestResources(NamedTuple):
    """Among the feeds of one process."""

    log: Log
    problems: Problems
    workers: Workers
    trimmer: Trimmer


class Ingester(ABC):
    """One thread reads the topic, and another watches its end. Any thread may call the rest."""

    def __init__(self, stream: Stream[Any], data: Path | None, resources: IngestResources) -> None:
        """`data` is the data folder. Without one, bad records are only kept in memory."""
        self.stream, self.subject, self.topic = stream, stream.subject, stream.topic.name
        self._folder = stream.folder_in(data) if data else None
        self._log, self._problems, self._workers, self._trimmer = resources
        self._next_warning = 0.0
        self._reader = ResumingReader(self._log, self.topic, Bookmark("", {}, {}))
        self._unapplied: Records | None = None
        self._source = ""
        self._alarms = Alarms(self.subject, self._problems)
        self._is_started = False
        self._lookup_wanted = threading.Event()
        self.bad_records = BadRecordStore(self._folder)
        self.freshness = Freshness()
        self._all_readable_ms = 0
        """When it last stood at an open transaction, with all that could be read."""

    @abstractmethod
    def _restore(self) -> None:
        """Find out where to begin. The topic is open."""

    @abstractmethod
    def _ingest_next(self) -> None:
        """Take in a batch, or wait a moment for one."""

    @abstractmethod
    def _handle_gap(self, gap: Gap) -> None:
        """Reading goes on after this gap."""

    @property
    @abstractmethod
    def caught_up(self) -> bool: ...

    @property
    def fresh_ms(self) -> int:
        """What the node's health rests on. An open transaction holds back every replica alike."""
        return max(self.freshness.as_of_ms or 0, self._all_readable_ms)

    @property
    def health(self) -> Health:
        if self.freshness.seconds_since_lookup > _CUT_OFF_S:
            return Health.CUT_OFF
        return Health.FRESH if self.fresh_ms > now_ms() - CAUGHT_UP_MS else Health.BEHIND

    def start(self) -> None:
        """It reads until the workers stop."""
        self._workers.start(f"read {self.subject}", self._run)

    def close(self) -> None:
        """After the workers have stopped."""
        self.bad_records.close()

    def _run(self) -> None:
        try:
            while not self._workers.stopping.is_set():
                with self._problems.noting(f"reading {self.subject}", UnavailableError):
                    if not self._is_started:
                        self._source = self._log.open_topic(self.topic, self.stream.policy)
                        self.look_up_end()
                        self._restore()
                        self._workers.start(
                            f"watch {self.subject}",
                            self._monitor_log,
                            abandon=self._log.is_shared,
                        )
                        self._is_started = True
                    self._ingest_next()
                    continue
                self._workers.stopping.wait(_RETRY_S)
        finally:
            self._lookup_wanted.set()  # So that the watching thread stops at once too.
            self._reader.close()

    def _read_from(self, start: Bookmark) -> None:
        self._reader.close()
        self._reader, self._unapplied = ResumingReader(self._log, self.topic, start), None

    def _read_batch(
        self, limit: int, timeout_s: float, apply_records: Callable[[Records], Mapping[int, str]]
    ) -> int:
        """Hand the next records to `apply_records`, which returns the reasons for the bad ones.

        If that raises, as when a schema registry is away, the next call hands it the same records.
        """
        records = self._unapplied = self._unapplied or self._fetch(limit, timeout_s)
        reasons = apply_records(records) if len(records.logged_ms) else {}
        self._unapplied = None
        self._handle_gaps_and_bad_records(records, reasons)
        return len(records.logged_ms)

    def _fetch(self, limit: int, timeout_s: float) -> Records:
        reader = self._reader
        if reader.needs_connecting(self.freshness.end):
            return reader.connect(self.look_up_end().bookmark)
        records = reader.read(limit, timeout_s)
        self._problems.report_if(bool(reader.fault), f"fetching {self.subject}", reader.fault)
        return records

    def _record_progress(self) -> None:
        self.freshness.record_progress(
            self._reader.bookmark.positions, self._reader.checked_against
        )

    def _linger_after(self, count: int, room: int) -> None:
        """A batch costs about the same however small it is, and takes the GIL from queries."""
        if 0 < count < min(room, _SMALL_BATCH) and self.freshness.lag < _SMALL_BATCH:
            self.freshness.linger(_KAFKA_LINGER_S if self._log.is_shared else _EMBEDDED_LINGER_S)

    def _handle_gaps_and_bad_records(self, records: Records, reasons: Mapping[int, str]) -> None:
        for gap in records.gaps:
            message = "Gap in %s, partition %d: offset %d is gone, so reading goes on from %d."
            logger.error(message, self.topic, *gap)
            self._handle_gap(gap)
        if reasons and time.monotonic() >= self._next_warning:
            self._next_warning, first = time.monotonic() + _WARNING_EVERY_S, min(reasons)
            message = "Bad record in %s, partition %d, offset %d: %s. `bad-records` lists them all."
            logger.warning(
                message, self.topic, *records.partition_and_offset(first), reasons[first]
            )
        if reasons or records.gaps:
            self._store_gaps_and_bad_records(records, reasons)

    def _store_gaps_and_bad_records(self, records: Records, reasons: Mapping[int, str]) -> None:
        with self._problems.noting(f"setting aside for {self.subject}", sqlite3.Error):
            self.bad_records.add(records, reasons)

    def _monitor_log(self) -> None:
        """Callers who wait together share a look-up, and none blocks on an absent broker."""
        while not self._workers.stopping.is_set():
            self._lookup_wanted.clear()
            self._monitor_once()
            self._lookup_wanted.wait(_LOOKUP_EVERY_S)

    def _monitor_once(self) -> None:
        with self._problems.noting(f"log of {self.subject}", UnavailableError):
            try:
                self.look_up_end()
            except MissingTopicError:  # It was deleted. The reader reports the gap.
                self._log.open_topic(self.topic, self.stream.policy)
                self.look_up_end()
            if self.freshness.stalled(_LOOKUP_EVERY_S):
                asked_ms, readable = now_ms(), self._log.readable_ends(self.topic)
                if not records_between(readable, self.freshness.positions):
                    self._all_readable_ms = asked_ms
            self._check_topic()

    def _check_topic(self) -> None:
        stalled, ends = self.freshness.stalled(_STALL_S), self.freshness.ends
        unread = records_between(
            {partition: ends.get(partition, 0) for partition in stalled}, stalled
        )
        # While a long backlog is being read, one partition may wait that long for its turn.
        has_other_work = self.freshness.lag - unread > BATCH_RECORDS
        if stalled and not (has_other_work or self._unapplied or self._reader.fault):
            cause = self._log.why_stalled(self.topic, stalled)
            raise UnavailableError(
                f"{self.topic} has {unread:,} more records, but delivers none. {cause}".strip()
            )

    def look_up_end(self) -> LogPosition:
        return LogPosition(
            self._source, *self.freshness.run_lookup(lambda: self._log.end(self.topic))
        )

    @property
    def last_end(self) -> LogPosition:
        return LogPosition(self._source, *(self.freshness.end or Bookmark("", {}, {})))

    def wait_for_end(self, timeout_s: float) -> None:
        """Until queries see all that was logged before the call, even if a leader changes."""
        called_at = time.monotonic()
        self._lookup_wanted.set()
        while True:
            left_s = called_at + timeout_s - time.monotonic()
            if self.freshness.wait_for_lookup(called_at, min(left_s, POLL_S)):
                return
            if reason := self._reason_to_give_up(is_overdue=left_s <= POLL_S):
                is_cut_off = self.freshness.seconds_since_lookup > _CUT_OFF_S
                error_class = UnavailableError if is_cut_off else DeadlineError
                raise error_class(f"The records are durable, but {reason}")

    def _reason_to_give_up(self, is_overdue: bool) -> str:
        """Why a wait has to end now, if it does."""
        if not (is_overdue or self._workers.stopping.is_set()):
            return ""
        behind = f"the reader of {self.subject} is still {self.freshness.lag:,} behind its log."
        if self.freshness.seconds_since_lookup > _CUT_OFF_S:
            behind = f"the log does not tell where {self.topic} ends."
        return " ".join([behind, *self._problems.about(self.subject)])

    def _status_fields(self) -> dict[str, Any]:
        """Take them before the figures that they vouch for."""
        return {
            "topic": self.topic,
            "fresh_as_of": timestamp(self.freshness.as_of_ms),
            "lag": self.freshness.lag,
            "bad_records": self.bad_records.record_count(),
            "gaps": self.bad_records.gaps(),
        }

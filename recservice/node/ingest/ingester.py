"""The base class of ingesters: it reads one topic, and tracks freshness, gaps and bad records.

A subclass decides where to start reading, and what to do with the records.
"""

import logging
import sqlite3
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from recservice.cluster.members import Health
from recservice.cluster.progress import LogPosition
from recservice.errors import DeadlineError, UnavailableError
from recservice.formats.decoding import Decoded, Decoder
from recservice.limits import MAX_TIME_MS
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
from recservice.node.publishing import CLOCK_TOLERANCE_MS
from recservice.node.workers import Workers
from recservice.settings.streams import Stream
from recservice.times import format_time, now_ms, timestamp

BATCH_RECORDS = 65_536
# A mapping may turn each record into a thousand events, so these batches are smaller.
MAPPED_BATCH_RECORDS = 4096
POLL_S = 0.1
CAUGHT_UP_MS = 3000
"""An ingester is fresh if it has all that was logged this long ago."""

_SMALL_BATCH = 2000
# The pause after a small batch. Only Kafka's records are expected to be visible within 10 ms. The
# embedded log's come through Publish, whose caller can ask to wait, which ends the pause.
_KAFKA_LINGER_S, _EMBEDDED_LINGER_S = 0.004, 0.02
# An ingester is cut off if no look-up of the topic's end has been answered for this long.
_CUT_OFF_S = 2.5
_RETRY_S = 0.5
_LOOKUP_EVERY_S = 0.5
_STALL_S = 10
_WARNING_EVERY_S = 10
_GAP_SHOWN_MS = 86_400_000

logger = logging.getLogger(__name__)


class IngestResources(NamedTuple):
    """What all the ingesters of one process share."""

    log: Log
    problems: Problems
    workers: Workers
    trimmer: Trimmer


class Ingester(ABC):
    """One thread reads the topic, and a second looks up its end offsets twice a second.

    Any thread may call the public methods.
    """

    def __init__(self, stream: Stream[Any], data: Path | None, resources: IngestResources) -> None:
        """`data` is the data folder. Without one, bad records are only kept in memory."""
        self.stream, self.subject, self.topic = stream, stream.subject, stream.topic.name
        self._folder = stream.folder_in(data) if data else None
        self._log, self._problems, self._workers, self._trimmer = resources
        self._next_warning = 0.0
        self._reader = ResumingReader(self._log, self.topic, Bookmark("", {}, {}))
        self._unapplied: Records | None = None
        """A batch that has been fetched, but not yet applied without an error."""
        self._source = ""
        """The label that names the topic and its log. It is empty until the topic is open."""
        self._alarms = Alarms(self.subject, self._problems)
        self._is_started = False
        self._dated_ahead = 0
        self._is_ahead = False
        """Whether a problem names a record that is dated ahead of this server's clock."""
        self._lookup_wanted = threading.Event()
        self.bad_records = BadRecordStore(self._folder)
        self.freshness = Freshness()
        self._all_readable_ms = 0
        """The last time at which the reader was short of the end, yet had all that was readable.

        That happens behind an open transaction.
        """

    @abstractmethod
    def _restore(self) -> None:
        """Load any saved state, and choose where to start reading. The topic is already open."""

    @abstractmethod
    def _ingest_next(self) -> None:
        """Read and apply one batch, or wait a moment for one. The reading thread loops on this."""

    @abstractmethod
    def _handle_gap(self, gap: Gap) -> None:
        """React to records that the log has lost. Reading goes on after the gap."""

    @property
    @abstractmethod
    def caught_up(self) -> bool:
        """Whether enough has been read for the node to begin answering."""

    @property
    def fresh_ms(self) -> int:
        """The freshness by which the node's health is judged.

        Unlike `freshness.as_of_ms`, it moves on behind an open transaction, because that holds back
        every replica alike.
        """
        return max(self.freshness.as_of_ms or 0, self._all_readable_ms)

    @property
    def health(self) -> Health:
        if self.freshness.seconds_since_lookup > _CUT_OFF_S:
            return Health.CUT_OFF
        return Health.FRESH if self.fresh_ms > now_ms() - CAUGHT_UP_MS else Health.BEHIND

    @property
    def read_error(self) -> str:
        """Why the topic cannot be read just now. It is empty if it can."""
        return self._problems.get(f"reading {self.subject}") or self._reader.fault

    def start(self) -> None:
        """Start the reading thread, which runs until the workers stop."""
        self._workers.start(f"read {self.subject}", self._run)

    def close(self) -> None:
        """Call it after the workers have stopped."""
        self.bad_records.close()

    def _run(self) -> None:
        try:
            while not self._workers.stopping.is_set():
                with self._problems.reporting(f"reading {self.subject}", UnavailableError):
                    if not self._is_started:
                        if not self._has_topic_to_read():
                            continue
                        self._source = self._log.open_topic(self.topic, self.stream.policy)
                        self.look_up_end()
                        self._show_latest_gap()
                        self._restore()
                        self._workers.start(
                            f"watch {self.subject}",
                            self._monitor_log,
                            abandon=self._log.is_shared,
                        )
                        self._is_started = True
                    self._ingest_next()
                    continue
                # This is reached only if the log was unavailable.
                self._workers.stopping.wait(_RETRY_S)
        finally:
            # Wake the monitoring thread, so that it stops at once too.
            self._lookup_wanted.set()
            self._reader.close()

    @property
    def is_dormant(self) -> bool:
        """Whether the stream is optional, and is not in use so far."""
        return False

    def _has_topic_to_read(self) -> bool:
        """An ingester that is dormant waits a moment here, and returns False."""
        return True

    def _read_from(self, start: Bookmark) -> None:
        self._reader.close()
        self._reader, self._unapplied = ResumingReader(self._log, self.topic, start), None

    def _read_batch(
        self, limit: int, timeout_s: float, apply_records: Callable[[Records], Mapping[int, str]]
    ) -> int:
        """Pass the next records to `apply_records`, and return how many there were.

        `apply_records` returns the reason for each bad record, by its index. If it raises, as when
        a schema registry is down, the next call passes it the same records.
        """
        records = self._unapplied = self._unapplied or self._fetch(limit, timeout_s)
        reasons = apply_records(records) if len(records.logged_ms) else {}
        self._unapplied = None
        self._handle_gaps_and_bad_records(records, reasons)
        return len(records.logged_ms)

    def _fetch(self, limit: int, timeout_s: float) -> Records:
        """The next records. If the topic's leaders have changed, it only reconnects instead."""
        reader = self._reader
        if reader.needs_connecting(self.freshness.end):
            return reader.connect(self.look_up_end().bookmark)
        records = reader.read(limit, timeout_s)
        self._problems.report_if(bool(reader.fault), f"fetching {self.subject}", reader.fault)
        return records

    def _record_progress(self) -> None:
        """Call it once queries can see all that has been read."""
        self.freshness.record_progress(
            self._reader.bookmark.positions, self._reader.checked_against
        )

    def _linger_after(self, count: int, room: int) -> None:
        """Pause after a small batch, so that the next is larger, unless there is a backlog.

        A batch costs about the same however small it is, and takes the GIL from queries.
        """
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
        with self._problems.reporting(f"setting aside for {self.subject}", sqlite3.Error):
            self.bad_records.add(records, reasons)
        if records.gaps:
            self._show_latest_gap(records.gaps[-1])

    def _show_latest_gap(self, new_gap: Gap | None = None) -> None:
        """A gap is a problem for a day, also across a restart. After that, Status only lists it."""
        gap, age_ms = new_gap, 0
        if gap is None and (stored := self.bad_records.gaps(1)):
            gap = Gap(stored[0].partition, stored[0].wanted_offset, stored[0].resumed_offset)
            age_ms = max(now_ms() - stored[0].noticed.ToMilliseconds(), 0)
        if gap and age_ms < _GAP_SHOWN_MS:
            self._problems.report_for(
                (_GAP_SHOWN_MS - age_ms) / 1000,
                f"gap in {self.subject}",
                f"In partition {gap.partition} of {self.topic}, offset {gap.wanted_offset:,} was "
                f"gone, and reading went on from {gap.resumed_offset:,}. Either the log has lost "
                f"{self.stream.kind.records}, so publish them again; or they left a graph's window "
                "before a standing query saw them.",
            )

    def _decoder_for(self, skew_ms: int) -> Decoder:
        """The stream's decoder, which accepts a record that is dated up to `skew_ms` ahead.

        `Publish` has judged every date in the embedded log. A lower `max_skew` must not undo that.
        """
        decoder: Decoder = self.stream.decoder
        return replace(decoder, skew_ms=skew_ms if self._log.is_shared else MAX_TIME_MS)

    def _note_dates(self, records: Records, decoded: Decoded, latest_ms: int, effect: str) -> None:
        """Count the records that are dated ahead, and name one that is dated after `latest_ms`.

        The decoder has accepted such a record, so its log time must be as far ahead.
        """
        times_ms = decoded.events.times_ms
        self._dated_ahead += int(
            np.count_nonzero(times_ms > decoded.logged_ms + CLOCK_TOLERANCE_MS)
        )
        if (newest_ms := int(times_ms.max(initial=latest_ms))) > latest_ms:
            partition, offset = records.partition_and_offset(int(records.logged_ms.argmax()))
            record = f"The record at offset {offset} of {self.topic}, partition {partition},"
            self._report_ahead(record, newest_ms, effect)

    def _report_ahead(self, record: str, time_ms: int, effect: str) -> None:
        self._is_ahead = True
        self._problems.report(
            f"clocks of {self.subject}",
            f"{record} is dated {format_time(time_ms)}, which is ahead of this server by more than "
            f"max_skew. {effect} Correct the clock that is wrong.",
        )

    def _clear_ahead(self) -> None:
        self._is_ahead = False
        self._problems.clear(f"clocks of {self.subject}")

    def _monitor_log(self) -> None:
        """Look up the topic's end periodically, and at once when a caller starts to wait.

        Doing it in this thread lets callers who wait together share one look-up, and keeps them
        from blocking on an absent broker.
        """
        while not self._workers.stopping.is_set():
            self._lookup_wanted.clear()
            self._monitor_once()
            self._lookup_wanted.wait(_LOOKUP_EVERY_S)

    def _monitor_once(self) -> None:
        with self._problems.reporting(f"log of {self.subject}", UnavailableError):
            try:
                self.look_up_end()
            except MissingTopicError:
                # The topic was deleted, so create it again. The reader will report the gap.
                self._log.open_topic(self.topic, self.stream.policy)
                self.look_up_end()
            # If a partition does not move, see whether an open transaction is all that stops it.
            if self.freshness.stalled(_LOOKUP_EVERY_S):
                asked_ms, readable = now_ms(), self._log.readable_ends(self.topic)
                if not records_between(readable, self.freshness.positions):
                    self._all_readable_ms = asked_ms
            self._check_topic()

    def _check_topic(self) -> None:
        """Raise UnavailableError if a partition has stalled, and nothing else explains that."""
        stalled, ends = self.freshness.stalled(_STALL_S), self.freshness.ends
        unread = records_between(
            {partition: ends.get(partition, 0) for partition in stalled}, stalled
        )
        # While a long backlog is read from other partitions, one partition may wait that long.
        has_other_work = self.freshness.lag - unread > BATCH_RECORDS
        if stalled and not (has_other_work or self._unapplied or self._reader.fault):
            cause = self._log.why_stalled(self.topic, stalled)
            raise UnavailableError(
                f"{self.topic} has {unread:,} more records, but delivers none. {cause}".strip()
            )

    def look_up_end(self) -> LogPosition:
        """Ask the log where the topic ends now, and record the answer in `freshness`."""
        return LogPosition(
            self._source, *self.freshness.run_lookup(lambda: self._log.end(self.topic))
        )

    @property
    def last_end(self) -> LogPosition:
        """Where the topic ended at the latest look-up. It does not ask the log."""
        return LogPosition(self._source, *(self.freshness.end or Bookmark("", {}, {})))

    def wait_for_end(self, timeout_s: float) -> None:
        """Block until queries see all that was logged before the call, even if a leader changes.

        When it gives up, it raises UnavailableError if the log does not answer, and otherwise
        DeadlineError.
        """
        called_at = time.monotonic()
        self._lookup_wanted.set()
        while True:
            left_s = called_at + timeout_s - time.monotonic()
            if self.freshness.wait_for_lookup(called_at, min(left_s, POLL_S)):
                return
            if reason := self._reason_to_give_up(is_overdue=left_s <= POLL_S):
                is_cut_off = self.freshness.seconds_since_lookup > _CUT_OFF_S
                error_class = UnavailableError if is_cut_off else DeadlineError
                raise error_class(reason)

    def _reason_to_give_up(self, is_overdue: bool) -> str:
        """Why a wait has to fail now. Empty if it can go on."""
        if not (is_overdue or self._workers.stopping.is_set()):
            return ""
        behind = f"the reader of {self.subject} is still {self.freshness.lag:,} behind its log."
        if self.freshness.seconds_since_lookup > _CUT_OFF_S:
            behind = f"the log does not tell where {self.topic} ends."
        return " ".join([behind, *self._problems.about(self.subject)])

    def _status_fields(self) -> dict[str, Any]:
        """The fields that every ingester's status has.

        Call it before reading the other figures, so that they include all that `fresh_as_of`
        promises.
        """
        return {
            "topic": self.topic,
            "fresh_as_of": timestamp(self.freshness.as_of_ms),
            "lag": self.freshness.lag,
            "bad_records": self.bad_records.record_count(),
            "gaps": self.bad_records.gaps(),
            "gap_count": self.bad_records.gap_count(),
        }

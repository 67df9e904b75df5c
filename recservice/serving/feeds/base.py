"""What all feeds share: a reader of one topic, how fresh it is, its gaps and its bad records."""

import logging
import sqlite3
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from recservice.cluster.members import Health
from recservice.cluster.progress import Mark
from recservice.errors import DeadlineError, UnavailableError
from recservice.log.base import Gap, Keeping, Log, Reader, Records, no_records
from recservice.log.set_aside import SetAside
from recservice.realtime.segment import Positions
from recservice.serving.feeds.freshness import Freshness
from recservice.serving.feeds.trimmer import Trimmer
from recservice.serving.problems import Problems
from recservice.serving.workers import Workers
from recservice.times import now_ms, timestamp

BATCH_RECORDS = 65_536
MAPPED_BATCH_RECORDS = 4096  # Each may be a thousand events.
POLL_S = 0.1
CAUGHT_UP_MS = 3000

_SMALL_BATCH = 2000
_GATHER_S = 0.02
_CUT_OFF_S = 2.5
_RETRY_S = 0.5
_SIGHTING_S = 0.5
_STALL_S = 10
_WARNING_EVERY_S = 10

logger = logging.getLogger(__name__)


class Shared(NamedTuple):
    """Among the feeds of one process."""

    log: Log
    problems: Problems
    workers: Workers
    trimmer: Trimmer


class Feed(ABC):
    """One thread reads the topic, and another watches its end. Any thread may call the rest."""

    def __init__(
        self, subject: str, topic: str, keeping: Keeping, folder: Path | None, shared: Shared
    ) -> None:
        """`subject` names it in messages. Without a folder, nothing is set aside for long."""
        self.subject, self.topic, self._keeping = subject, topic, keeping
        self._log, self._problems, self._workers, self._trimmer = shared
        self._next_warning = 0.0
        self._reader: Reader | None = None
        self._source = self._topic_id = self._sighted_topic_id = ""
        self._first_ends: Positions | None = None
        self._is_started = False
        self.set_aside = SetAside(folder)
        self.freshness = Freshness()

    @abstractmethod
    def _restore(self) -> None:
        """Find out where to begin. The topic is open."""

    @abstractmethod
    def _advance(self) -> None:
        """Take in a batch, or wait a moment for one."""

    @abstractmethod
    def _cross(self, gap: Gap) -> None:
        """Reading goes on after this gap."""

    @property
    @abstractmethod
    def caught_up(self) -> bool: ...

    @property
    def fresh_ms(self) -> int:
        """What the node's health rests on."""
        return self.freshness.as_of_ms or 0

    @property
    def health(self) -> Health:
        if self.freshness.unsighted_s > _CUT_OFF_S:
            return Health.CUT_OFF
        return Health.FRESH if self.fresh_ms > now_ms() - CAUGHT_UP_MS else Health.BEHIND

    def start(self) -> None:
        """It reads until the workers stop."""
        self._workers.start(f"read {self.subject}", self._run)

    def close(self) -> None:
        """After the workers have stopped."""
        self.set_aside.close()

    def _run(self) -> None:
        try:
            while not self._workers.stopping.is_set():
                with self._problems.noting(f"reading {self.subject}", UnavailableError):
                    if not self._is_started:
                        self._source = self._log.open_topic(self.topic, self._keeping)
                        self._restore()
                        self._workers.repeat(f"watch {self.subject}", self._watch, _SIGHTING_S)
                        self._is_started = True
                    self._advance()
                    continue
                self._workers.stopping.wait(_RETRY_S)
        finally:
            self._disconnect()

    def _connected(self, positions: Positions) -> Reader:
        """A new reader goes on at `positions`, unless the log has been cut back or made anew."""
        if self._reader is None or self._is_new(self._sighted_topic_id):
            self._disconnect()
            topic_id = self._log.topic_id(self.topic)
            starts, ends = self._log.starts(self.topic), self._log.ends(self.topic)
            gaps = [
                Gap(partition, offset, starts.get(partition, 0))
                for partition, offset in positions.items()
                if offset and (self._is_new(topic_id) or offset > ends.get(partition, 0))
            ]
            self._set_aside(no_records(gaps), {})
            self._first_ends = self._first_ends or ends
            self._topic_id = self._sighted_topic_id = topic_id or self._topic_id
            positions = positions | {
                g.partition: min(g.wanted_offset, g.resumed_offset) for g in gaps
            }
            kept = {partition: at for partition, at in positions.items() if partition in ends}
            self._reader = self._log.reader(self.topic, kept)
        self._reader.follow(self.freshness.ends)
        return self._reader

    def _is_new(self, topic_id: str) -> bool:
        return bool(topic_id and self._topic_id) and topic_id != self._topic_id

    def _disconnect(self) -> None:
        reader, self._reader = self._reader, None
        if reader:
            reader.close()

    def _gather_after(self, records: int, room: int) -> None:
        """A batch costs about the same however small it is, and takes the GIL from queries."""
        if 0 < records < min(room, _SMALL_BATCH) and self.freshness.lag < _SMALL_BATCH:
            self.freshness.pause(_GATHER_S)

    def _set_aside(self, records: Records, reasons: Mapping[int, str]) -> None:
        for gap in records.gaps:
            message = "Gap in %s, partition %d: offset %d is gone, so reading goes on from %d."
            logger.error(message, self.topic, *gap)
            self._cross(gap)
        if reasons and time.monotonic() >= self._next_warning:
            self._next_warning, first = time.monotonic() + _WARNING_EVERY_S, min(reasons)
            message = "Bad record in %s, partition %d, offset %d: %s. `bad-records` lists them all."
            logger.warning(message, self.topic, *records.place_of(first), reasons[first])
        if reasons or records.gaps:
            self._note(records, reasons)

    def _note(self, records: Records, reasons: Mapping[int, str]) -> None:
        with self._problems.noting(f"setting aside for {self.subject}", sqlite3.Error):
            self.set_aside.add(records, reasons)

    def _watch(self) -> None:
        with self._problems.noting(f"log of {self.subject}", UnavailableError):
            self._sighted_topic_id = self._log.topic_id(self.topic)
            self.sight_end()
            self._look_after_log()

    def _look_after_log(self) -> None:
        if self.freshness.stalled_s > _STALL_S:
            raise UnavailableError(
                f"{self.topic} has {self.freshness.lag:,} more records, but delivers none. "
                f"A producer may have left a transaction open.{self._log.last_fault}"
            )

    def sight_end(self) -> Mark:
        ends = self.freshness.sight(lambda: self._log.ends(self.topic))
        return Mark(self._source, self._topic_id, ends)

    @property
    def last_end(self) -> Mark:
        return Mark(self._source, self._topic_id, self.freshness.ends)

    def wait_for_end(self, timeout_s: float) -> None:
        """Until queries see all that was logged before the call."""
        if not self.freshness.wait_for(self.sight_end().positions, timeout_s):
            raise DeadlineError(
                f"The records are durable, but the reader of {self.subject} is still "
                f"{self.freshness.lag:,} behind its log."
            )

    def _status_fields(self) -> dict[str, Any]:
        """Take them before the figures that they vouch for."""
        return {
            "topic": self.topic,
            "fresh_as_of": timestamp(self.freshness.as_of_ms),
            "lag": self.freshness.lag,
            "bad_records": self.set_aside.record_count(),
            "gaps": self.set_aside.gaps(),
        }

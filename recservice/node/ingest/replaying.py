"""A feed that saves nothing, and reads its topic again at each start."""

from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from recservice.errors import UnavailableError
from recservice.graphs.realtime.segment import Positions
from recservice.log.base import Bookmark, Gap, Records, records_between
from recservice.node.ingest.ingester import BATCH_RECORDS, POLL_S, Ingester, IngestResources
from recservice.settings.streams import Stream

_SHORT_WAIT_S = 1
_CHECK_RETENTION_EVERY_S = 30


class ReplayingIngester(Ingester):
    """What it reads is a draft, which is published once it has all that the log had."""

    def __init__(self, stream: Stream[Any], data: Path | None, resources: IngestResources) -> None:
        super().__init__(stream, data, resources)
        self._positions: Positions = {}
        self._replay_end: Positions | None = None
        self._is_tailing = self._last_read_had_records = False

    @abstractmethod
    def _apply_records(self, records: Records) -> Mapping[int, str]:
        """Returns the reasons for the bad ones."""

    @abstractmethod
    def _make_visible(self) -> bool:
        """Show the draft to queries, unless it will no longer do."""

    def _handle_gap(self, gap: Gap) -> None:
        """What was read stays."""
        if self._replay_end and gap.resumed_offset < gap.wanted_offset:
            self._replay_end = self.freshness.ends

    def _replay_from(self, start: Positions) -> None:
        end = self.look_up_end()
        self._read_from(Bookmark(end.topic_id, start, {}))
        self._is_tailing = False
        self._positions, self._replay_end = start, end.positions

    def _read(self, room: int) -> None:
        with self.freshness.reading():
            count = 0
            if room:
                skips_wait = self._last_read_had_records or (
                    self._replay_end is not None and not self._is_before_replay_end()
                )
                count = self._read_batch(room, 0 if skips_wait else POLL_S, self._apply_records)
                self._positions = self._reader.bookmark.positions
                self._last_read_had_records = count > 0
            # An open transaction puts the log's end out of reach. All that is readable will do.
            if not (room and self._is_before_replay_end()) or self._reader.reached_end:
                self._replay_end = None
            if is_visible := self._replay_end is None and self._make_visible():
                self._record_progress()
            self._is_tailing = is_visible and room > 0
        if not room:
            self._workers.stopping.wait(POLL_S)
        self._linger_after(count, room)

    def catch_up_briefly(self, positions: Positions | None) -> None:
        """Wait a moment until it has read so far; or else, all that has reached this process."""
        if not self._is_tailing or self.freshness.lag > BATCH_RECORDS:
            return
        if positions is not None:
            self.freshness.wait_for_positions(positions, _SHORT_WAIT_S)
        elif not self._log.is_shared:
            if records_between(self._log.ends(self.topic), self.freshness.positions):
                self.freshness.wait_for_positions(self.look_up_end().positions, _SHORT_WAIT_S)
        elif self._last_read_had_records:
            self.freshness.wait_for_next_read(_SHORT_WAIT_S)

    def _monitor_retention(self) -> None:
        """A topic that someone else has set up may throw away what the next start needs."""

        if (guard := self.stream.kind.loss_guard) is None:
            return

        def watch() -> None:
            while not self._workers.stopping.is_set():
                is_known = False
                with self._problems.noting(f"settings of {self.subject}", UnavailableError):
                    self._problems.report_if(
                        guard.is_at_risk(self._log.discards(self.topic)),
                        guard.problem.format(subject=self.subject),
                        guard.message.format(topic=self.topic),
                    )
                    is_known = True
                self._workers.stopping.wait(_CHECK_RETENTION_EVERY_S if is_known else _SHORT_WAIT_S)

        self._workers.start(f"check {self.subject}", watch, abandon=True)

    def _is_before_replay_end(self) -> bool:
        return bool(records_between(self._replay_end or {}, self._positions))

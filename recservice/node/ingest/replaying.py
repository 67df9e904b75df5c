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

_SETTLE_S = 1
_KEEPING_EVERY_S = 30


class ReplayingIngester(Ingester):
    """What it reads is a draft, which is published once it has all that the log had."""

    def __init__(self, stream: Stream[Any], data: Path | None, shared: IngestResources) -> None:
        super().__init__(stream, data, shared)
        self._positions: Positions = {}
        self._goal: Positions | None = None
        self._is_following = self._is_busy = False

    @abstractmethod
    def _take_in(self, records: Records) -> Mapping[int, str]:
        """Returns the reasons for the bad ones."""

    @abstractmethod
    def _publish(self) -> bool:
        """Show the draft to queries, unless it will no longer do."""

    def _cross(self, gap: Gap) -> None:
        """What was read stays."""
        if self._goal and gap.resumed_offset < gap.wanted_offset:
            self._goal = self.freshness.ends

    def _replay_from(self, start: Positions) -> None:
        end = self.look_up_end()
        self._read_from(Bookmark(end.topic_id, start, {}))
        self._is_following = False
        self._positions, self._goal = start, end.positions

    def _read(self, room: int) -> None:
        with self.freshness.turn():
            count = 0
            if room:
                is_due = self._is_busy or (self._goal is not None and not self._is_behind())
                count = self._read_batch(room, 0 if is_due else POLL_S, self._take_in)
                self._positions, self._is_busy = self._reader.bookmark.positions, count > 0
            # An open transaction puts the log's end out of reach. All that is readable will do.
            if not (room and self._is_behind()) or self._reader.reached_end:
                self._goal = None
            if is_shown := self._goal is None and self._publish():
                self._announce_progress()
            self._is_following = is_shown and room > 0
        if not room:
            self._workers.stopping.wait(POLL_S)
        self._gather_after(count, room)

    def settle(self, positions: Positions | None) -> None:
        """Wait a moment until it has read so far; or else, all that has reached this process."""
        if not self._is_following or self.freshness.lag > BATCH_RECORDS:
            return
        if positions is not None:
            self.freshness.wait_for(positions, _SETTLE_S)
        elif not self._log.is_shared:
            if records_between(self._log.ends(self.topic), self.freshness.positions):
                self.freshness.wait_for(self.look_up_end().positions, _SETTLE_S)
        elif self._is_busy:
            self.freshness.hurry(_SETTLE_S)

    def _guard_against_loss(self) -> None:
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
                self._workers.stopping.wait(_KEEPING_EVERY_S if is_known else _SETTLE_S)

        self._workers.start(f"check {self.subject}", watch, abandon=True)

    def _is_behind(self) -> bool:
        return bool(records_between(self._goal or {}, self._positions))

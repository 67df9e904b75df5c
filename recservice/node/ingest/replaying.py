"""The base class of ingesters whose data is of no use until they have read their whole topic."""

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
    """Applies records to a staged copy of its data, which queries do not see during a replay.

    A replay lasts until the reader reaches the end that the topic had when the replay began. From
    then on the ingester is *tailing*: it makes the staged data visible after every batch.
    """

    def __init__(self, stream: Stream[Any], data: Path | None, resources: IngestResources) -> None:
        super().__init__(stream, data, resources)
        self._positions: Positions = {}
        self._replay_end: Positions | None = None
        """The offsets at which the replay ends. None if no replay is under way."""
        self._is_tailing = self._last_read_had_records = False
        self.has_replayed = False
        """Whether a replay has ended, and `refusal` says what it found."""
        self.refusal = ""
        """If it is not empty, the log has lost records without which the node must not answer."""

    @abstractmethod
    def _apply_records(self, records: Records) -> Mapping[int, str]:
        """Apply records to the staged data. Returns the reason for each bad one, by its index."""

    @abstractmethod
    def _make_visible(self) -> bool:
        """Show the staged data to queries. Returns False if it no longer fits what they need."""

    def _end_replay(self) -> None:
        """Called when a replay has read all that it will, before anything is made visible."""

    def _refuse(self, message: str) -> None:
        """Set `refusal`, and show it as a problem. An empty message clears both."""
        self.refusal = message
        self._problems.report_if(bool(message), f"missing records of {self.subject}", message)

    def _handle_gap(self, gap: Gap) -> None:
        """Keep what has been read. If the log was truncated, a replay aims for the new end."""
        if self._replay_end and gap.resumed_offset < gap.wanted_offset:
            self._replay_end = self.freshness.ends

    def _replay_from(self, start: Positions, saved: Bookmark | None = None) -> None:
        """If an earlier run has `saved` these positions, the reader checks that they still hold."""
        end = self.look_up_end()
        self._read_from(saved or Bookmark(end.topic_id, start, {}))
        self._is_tailing = False
        self._positions, self._replay_end = start, end.positions

    def _read(self, room: int) -> None:
        """Apply at most `room` records, and make the result visible unless a replay goes on.

        If `room` is 0, nothing is read, and a replay ends with the data that it has.
        """
        with self.freshness.reading():
            count = 0
            if room:
                # Do not block for records just after a batch, or when the replay is about to end.
                skips_wait = self._last_read_had_records or (
                    self._replay_end is not None and not self._is_before_replay_end()
                )
                count = self._read_batch(room, 0 if skips_wait else POLL_S, self._apply_records)
                self._positions = self._reader.bookmark.positions
                self._last_read_had_records = count > 0
            # An open transaction puts the log's end out of reach. All that is readable will do.
            if not (room and self._is_before_replay_end()) or self._reader.reached_end:
                if self._replay_end is not None:
                    self._end_replay()
                self._replay_end = None
            if is_visible := self._replay_end is None and self._make_visible():
                self._record_progress()
            self.has_replayed |= self._replay_end is None
            self._is_tailing = is_visible and room > 0
        if not room:
            self._workers.stopping.wait(POLL_S)
        self._linger_after(count, room)

    def catch_up_briefly(self, positions: Positions | None) -> None:
        """Wait, for a second at most, until this ingester has applied the latest records.

        With `positions`, it waits for those. Without, it waits for what has reached this process:
        the end of the embedded log, or one more read from Kafka if the last one had records. It
        does not wait during a replay, or if the ingester is full or far behind.
        """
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
        """Start a thread that shows a problem while the topic deletes what the next start needs.

        That can happen if someone else has set the topic up.
        """

        if (guard := self.stream.kind.loss_guard) is None:
            return

        def watch() -> None:
            while not self._workers.stopping.is_set():
                is_known = False
                with self._problems.reporting(f"settings of {self.subject}", UnavailableError):
                    self._problems.report_if(
                        guard.is_at_risk(self._log.discards(self.topic)),
                        guard.problem.format(subject=self.subject),
                        guard.message.format(topic=self.topic),
                    )
                    is_known = True
                self._workers.stopping.wait(_CHECK_RETENTION_EVERY_S if is_known else _SHORT_WAIT_S)

        self._workers.start(f"check {self.subject}", watch, abandon=True)

    def _reason_to_give_up(self, is_overdue: bool) -> str:
        if self.refusal:
            return f"the server has stopped answering. {self.refusal}"
        return super()._reason_to_give_up(is_overdue)

    def _is_before_replay_end(self) -> bool:
        return bool(records_between(self._replay_end or {}, self._positions))

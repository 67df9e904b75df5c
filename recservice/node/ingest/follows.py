"""The ingester of one context's live follows: the follows and unfollows since its snapshot.

Which follows are needed depends on the snapshot. When a version with a later `as_of` is served, the
follows that it covers are dropped. For an earlier one, as in a rollback, the topic is replayed from
that moment, and queries keep the old follows until the replay ends.
"""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from recservice.errors import UnavailableError
from recservice.formats.mapping.mapper import MAX_ITEMS
from recservice.formats.mapping.settings import EACH
from recservice.graphs.network.live_follows import LiveFollows
from recservice.graphs.realtime.events import Events
from recservice.graphs.realtime.segment import Positions
from recservice.kernels.compiler import INT64_MAX, INT64_MIN
from recservice.limits import MAX_TIME_MS, MIN_TIME_MS
from recservice.log.base import Gap, Records
from recservice.node.ingest.ingester import BATCH_RECORDS, MAPPED_BATCH_RECORDS, IngestResources
from recservice.node.ingest.replaying import ReplayingIngester
from recservice.node.ingest.tally import TALLY_FILE, FollowGuard
from recservice.settings.schema import Settings
from recservice.times import format_time, now_ms
from recservice.v1.status_pb2 import FollowsStatus

_WARNING_SHARE = 0.5
_CHECK_HISTORY_EVERY_S = 60
_TRIM_POLL_S = 0.5
_AHEAD_EFFECT = (
    "Until then, a block or an unfollow so dated wins over every other change of its pair, and a "
    "follow or an unblock loses."
)

logger = logging.getLogger(__name__)


class ContextNeeds(NamedTuple):
    """What one snapshot version needs of a context's live follows."""

    as_of_ms: int
    """The moment that the context describes. Follows dated from then on count."""
    built_ms: int = INT64_MAX
    """When the context was built. A follow logged later but dated before `as_of_ms` is too old."""
    excluding: bool = False


NOT_NEEDED = ContextNeeds(INT64_MAX)
"""Stands for a context that a version does not have, so that no follow is needed."""


class FollowsSince(NamedTuple):
    """A context's live follows from one moment on. Immutable."""

    changes: LiveFollows
    since_ms: int
    """The follows are enough for a snapshot that describes this moment, or a later one."""


class FollowCallbacks(NamedTuple):
    """What a `FollowIngester` calls in the `LiveNetwork` that owns it."""

    on_change: Callable[[], None]
    oldest_as_of_ms: Callable[[str], int]
    """Gives a context's earliest `as_of_ms` among the versions that could be rolled back to."""


class FollowIngester(ReplayingIngester):
    """Holds at most about `max_changes` follows. At that bound it is full, and stops reading."""

    def __init__(
        self, name: str, settings: Settings, resources: IngestResources, callbacks: FollowCallbacks
    ) -> None:
        stream = settings.context_stream(name)
        tally_file = stream.folder_in(settings.data) / TALLY_FILE
        self._guard = FollowGuard(resources.log, stream.topic.name, tally_file)
        super().__init__(stream, settings.data, resources)
        # Follows that were accepted under a larger max_skew must not become bad records now.
        self._skew_ms = max(stream.topic.max_skew_ms, self._guard.complete.lead_ms)
        self._decoder = self._decoder_for(self._skew_ms)
        self.name, self._callbacks = name, callbacks
        self._replay_start: Positions = {}
        self._is_trim_due = False
        self.latest_loss: tuple[int, str] | None = None
        """The date up to which follows were last found missing, and the message about that."""
        self._ahead_ms: int | None = None
        """The latest date among the follows that were read while they were dated ahead."""
        self._max_changes = settings.context(name).max_changes
        self._remedy = (
            f"Build a snapshot with a later --as-of, or raise contexts.{name}.max_changes."
        )
        # Any thread may set `_wanted`. The reading thread then brings `_staged_for` in line.
        self._wanted = self._staged_for = NOT_NEEDED
        self._staged, self._too_old = LiveFollows(), 0
        self._last_history_check = NOT_NEEDED, 0.0
        self._wanted_lock = threading.Lock()
        self.visible: FollowsSince | None = None
        """The follows that queries may use. None until the first replay has ended."""
        self._trimmer.claim(self.topic, self.subject)

    def want(self, needs: ContextNeeds) -> bool:
        """Ask for the follows that a version needs, and return whether `visible` has them now.

        If it does, it goes on having them until the next call.
        """
        with self._wanted_lock:
            self._wanted = needs
            return self.visible is not None and self.visible.since_ms <= needs.as_of_ms

    @property
    def caught_up(self) -> bool:
        return self.visible is not None

    @property
    def _is_full(self) -> bool:
        return self._staged.count >= self._max_changes

    @property
    def fresh_ms(self) -> int:
        """A full ingester counts as fresh: every replica is as full, so none would do better."""
        return now_ms() if self._is_full else super().fresh_ms

    def _restore(self) -> None:
        self._start_over_for(self._wanted)
        self._monitor_retention()
        if not self._log.is_shared:
            self._workers.start(f"trim {self.subject}", self._trim_until_stopped, abandon=True)

    def close(self) -> None:
        with suppress(OSError):
            self._guard.save()
        super().close()

    def _start_over_for(self, needs: ContextNeeds) -> None:
        start = self._start_for(needs.as_of_ms)
        self._guard.begin_replay(self._source, needs.as_of_ms, self.look_up_end().bookmark)
        self._replay_from(start)
        self._staged_for, self._staged, self._too_old = needs, LiveFollows(), 0
        self._replay_start, self._ahead_ms = start, None
        self._clear_ahead()

    def _end_replay(self) -> None:
        bookmark, now = self._reader.bookmark, now_ms()
        self._guard.end_replay(bookmark, self._is_full, self._replay_start, now)

    def _handle_gap(self, gap: Gap) -> None:
        super()._handle_gap(gap)
        self._guard.note_gap(gap, self._replay_end is not None, now_ms())

    def _start_for(self, as_of_ms: int) -> Positions:
        """The offsets from which to read, to get every follow dated from this moment on.

        A record that was logged more than `max_skew` before the moment is also dated before it.
        """
        starts, cut_ms = self._log.starts(self.topic), as_of_ms - self._skew_ms
        if cut_ms <= 0 or starts == self._log.ends(self.topic):
            return starts
        return self._log.positions_at(self.topic, min(cut_ms, now_ms()))

    def _ingest_next(self) -> None:
        if (wanted := self._wanted).as_of_ms < self._staged_for.as_of_ms:
            logger.info("Reading the follows of %s again, for an earlier snapshot", self.subject)
            self._start_over_for(wanted)
        elif self._must_date_again(wanted):
            logger.info(
                "Reading the follows of %s again, since some were dated ahead", self.subject
            )
            self._start_over_for(wanted)
        elif wanted != self._staged_for:
            self._staged = self._staged.since(wanted.as_of_ms)
            self._guard.move_to(wanted.as_of_ms, self._staged.count)
            self._staged_for, self._too_old = wanted, 0
        self._read(self._room())
        self._update_problems()

    def _must_date_again(self, wanted: ContextNeeds) -> bool:
        """Whether the follows that `_dated_back` has dated back now need other dates."""
        if self._ahead_ms is None:
            return False
        return wanted != self._staged_for or self._ahead_ms <= now_ms() + self._skew_ms

    def _room(self) -> int:
        """How many records to read next. A record with a list may overshoot by its length."""
        room, mapping = max(self._max_changes - self._staged.count, 0), self._decoder.mapping
        # What fitted in memory before is read again even past the bound, which may be lower now.
        if self._replay_end is not None:
            room = max(room, self._guard.left_to_reread(self._reader.bookmark))
        if mapping and EACH in (mapping.influencer or ""):
            room = -(-room // MAX_ITEMS)
        return min(room, MAPPED_BATCH_RECORDS if mapping else BATCH_RECORDS)

    def _apply_records(self, records: Records) -> Mapping[int, str]:
        decoded, now = self._decoder.decode(records.values, records.logged_ms), now_ms()
        follows, weights, logged_ms, reasons, sequences, alarms = decoded
        self._alarms.add(alarms)
        self._guard.add(decoded, now)
        self._note_dates(records, decoded, now + self._skew_ms, _AHEAD_EFFECT)
        as_of_ms, built_ms, _ = self._staged_for
        self._too_old += int(np.sum((follows.times_ms < as_of_ms) & (logged_ms >= built_ms)))
        follows = self._dated_back(follows, now + self._skew_ms)
        self._staged = self._staged.with_batch(follows, weights, as_of_ms, sequences)
        return reasons

    def _dated_back(self, follows: Events, latest_ms: int) -> Events:
        """Date back the changes that are dated after `latest_ms` and would show a user more.

        With its own date, such a change could not be undone until that date. A change that shows a
        user less keeps its date, because it is this server's clock that may be wrong.
        """
        is_ahead = follows.times_ms > latest_ms
        if not is_ahead.any():
            return follows
        self._ahead_ms = max(int(follows.times_ms.max()), self._ahead_ms or INT64_MIN)
        shows_more = follows.retracts == self._staged_for.excluding
        earliest_ms = min(max(self._staged_for.as_of_ms, MIN_TIME_MS), MAX_TIME_MS)
        times_ms = np.where(is_ahead & shows_more, earliest_ms, follows.times_ms)
        return follows._replace(times_ms=times_ms)

    def _make_visible(self) -> bool:
        """After a loss, the follows are only enough for a snapshot that is newer than the loss."""
        needs = self._staged_for
        loss = self._guard.loss(needs.excluding)
        latest = FollowsSince(self._staged, loss.until_ms + 1 if loss else needs.as_of_ms)
        with self._wanted_lock:
            # If an earlier moment was asked for meanwhile, the next batch starts a replay.
            if needs.as_of_ms > self._wanted.as_of_ms:
                return False
            has_changed, self.visible = latest != self.visible, latest
        self._refuse(self._guard.describe(loss) if loss else "")
        if loss:
            self.latest_loss = loss.until_ms, self.refusal
        if has_changed:
            self._callbacks.on_change()
        if not loss and needs != NOT_NEEDED:
            self._guard.record_complete(self._reader.bookmark, needs.excluding)
        return not loss

    def _update_problems(self) -> None:
        count, limit = self._staged.count, self._max_changes
        remedy = self._remedy
        self._alarms.show(self._staged_for.as_of_ms)
        self._problems.report_if(
            _WARNING_SHARE * limit <= count < limit,
            f"room in {self.subject}",
            f"It holds {count:,} live follows, and stops reading at {limit:,}. {remedy}",
        )
        self._problems.report_if(
            self._is_full,
            f"{self.subject} being full",
            f"It holds {count:,} live follows. Later ones wait in the log. {remedy}",
        )
        self._problems.report_if(
            self._too_old > 0,
            f"late follows of {self.subject}",
            f"{self._too_old:,} came after the build, yet are dated before the moment that it "
            "describes, so they do not count. Publish them with a later time, or build them in.",
        )

    def _check_topic(self) -> None:
        with self._problems.reporting(f"counting the follows of {self.subject}", OSError):
            self._guard.save()
        needs, checked_at = self._last_history_check
        if self._staged_for != needs or time.monotonic() > checked_at + _CHECK_HISTORY_EVERY_S:
            self._check_history(needs := self._staged_for)
            self._last_history_check = needs, time.monotonic()
        # The check for a stall is left out while the ingester is full or replaying.
        if not self._is_full and self._replay_end is None:
            super()._check_topic()

    def _check_history(self, needs: ContextNeeds) -> None:
        """Show a problem if the topic may not reach back as far as a restart would need."""
        starts, needed = self._log.starts(self.topic), self._start_for(needs.as_of_ms)
        since = f"to {format_time(needs.as_of_ms)}" if 0 < needs.as_of_ms < INT64_MAX else "whole"
        self._problems.report_if(
            needs != NOT_NEEDED and any(0 < at >= needed.get(p, 0) for p, at in starts.items()),
            f"history of {self.subject}",
            f"{self.topic} may no longer reach back {since}, so a server that starts now may miss "
            "follows. Build a newer snapshot, and keep the topic's records for longer.",
        )
        self._is_trim_due = True

    def _trim_until_stopped(self) -> None:
        while not self._workers.stopping.wait(_TRIM_POLL_S):
            if self._is_trim_due:
                self._is_trim_due = False
                self._trim()

    def _trim(self) -> None:
        """Let the embedded log delete the records that no kept version needs.

        It has a thread of its own, because a remote store may take long to list its versions.
        """
        oldest_ms = min(self._callbacks.oldest_as_of_ms(self.name), self._staged_for.as_of_ms)
        with self._problems.reporting(f"trimming {self.subject}", UnavailableError):
            # Keep one record more, which proves to `_check_history` that nothing needed is gone.
            before = min(self._start_for(oldest_ms)[0], self._positions.get(0, 0)) - 1
            self._trimmer.release(self.topic, self.subject, {0: before})

    def _reason_to_give_up(self, is_overdue: bool) -> str:
        if self._is_full and not self._is_tailing:
            return f"{self.subject} is full. {self._remedy}"
        return super()._reason_to_give_up(is_overdue)

    def status(self) -> FollowsStatus:
        fields = self._status_fields()
        changes = self.visible.changes if self.visible else self._staged
        return FollowsStatus(
            **fields,
            context=self.name,
            changes=changes.count,
            size_bytes=changes.size_bytes,
            max_changes=self._max_changes,
            too_old=self._too_old,
            max_skew=timedelta(milliseconds=self.stream.topic.max_skew_ms),
            dated_ahead=self._dated_ahead,
        )

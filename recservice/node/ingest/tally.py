"""The tally of a stream whose loss would reveal something: what this server has read of it.

Follows and erasures are not saved, but read from the log at every start. The tally lets the start
tell whether the log still has them all. If it does not, the node refuses to answer.
"""

import threading
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from recservice.errors import DamagedFileError
from recservice.formats.decoding import Decoded
from recservice.graphs.realtime.segment import Positions
from recservice.kernels.compiler import INT64_MIN
from recservice.log.base import Bookmark, Gap, Log, records_between
from recservice.log.resuming import lost_since
from recservice.log.window import gap_end_ms
from recservice.storage.disk import LaterFormatError, read_document, write_document
from recservice.times import format_time

FORMAT_VERSION = 1
TALLY_FILE = "tally.json"


def read_tally(file: Path) -> dict[str, Any] | None:
    """None if there is no such file."""
    try:
        return read_document(file, FORMAT_VERSION) if file.exists() else None
    except LaterFormatError:
        raise
    except DamagedFileError as error:
        raise DamagedFileError(
            f"{error} It only serves to check that the log has lost nothing. If the log and the "
            "settings are the ones that this server last ran with, delete it."
        ) from None


def write_tally(file: Path, tally: dict[str, Any]) -> None:
    write_document(file, FORMAT_VERSION, tally)


@dataclass(frozen=True)
class FollowTally:
    """What a server has read of one context's topic. It covers the follows dated `since_ms` on."""

    source: str = ""
    since_ms: int = INT64_MIN
    count: int = 0
    """There are at least this many valid records of such follows."""
    newest_ms: int = INT64_MIN
    """The date of the newest. A snapshot of a later moment makes them all unnecessary."""
    lead_ms: int = 0
    """The most that one of them is dated ahead of the time when it was logged."""
    bookmark: Bookmark = Bookmark("", {}, {})  # noqa: RUF009
    """How far the topic has been read."""
    excluding: bool = False

    @classmethod
    def load(cls, file: Path) -> FollowTally:
        """An empty tally if there is no such file."""
        if (saved := read_tally(file)) is None:
            return cls()
        topic_id, positions, epochs = saved["bookmark"]
        saved["bookmark"] = Bookmark(topic_id, dict(positions), dict(epochs))
        return cls(**{field.name: saved[field.name] for field in fields(cls)})

    def save(self, file: Path) -> None:
        topic_id, positions, epochs = self.bookmark
        bookmark = [topic_id, sorted(positions.items()), sorted(epochs.items())]
        write_tally(file, asdict(self) | {"bookmark": bookmark})


class Loss(NamedTuple):
    """Follows that the node lacks. They cease to matter under a snapshot of a later moment."""

    until_ms: int
    cause: str
    was_held: bool
    """Whether this server has had them. If not, only an excluding context stops answering."""


class FollowGuard:
    """Compares each replay of a context's topic with the tally, and keeps the tally up to date.

    The ingester's reading thread calls everything but `save`, which any thread may call.
    """

    def __init__(self, log: Log, topic: str, file: Path) -> None:
        self._log, self._topic, self._file = log, topic, file
        self.complete = self._saved = FollowTally.load(file)
        """The latest tally at which nothing was missing. After a loss it stays as the evidence."""
        self._current, self._saving = FollowTally(), threading.Lock()
        self._recounted = 0
        """How many of the follows that `complete` counts this replay has met."""
        self._losses: list[Loss] = []
        self._lost_from_log_until_ms: int | None = None
        """The log has lost follows up to this date, which this node still has in memory."""

    def begin_replay(self, source: str, as_of_ms: int, end: Bookmark) -> None:
        complete, losses = self.complete, []
        if self._had_follows_since(as_of_ms) and complete.source != source:
            losses = [self._held(f"They were read from {complete.source}, not from {source}.")]
        elif self._had_follows_since(as_of_ms) and lost_since(
            self._log, self._topic, complete.bookmark, end
        ):
            losses = [self._held(f"{source} has been deleted, replaced or cut back since.")]
        self._current, self._recounted = FollowTally(source, as_of_ms), 0
        self._losses, self._lost_from_log_until_ms = losses, None

    def _had_follows_since(self, as_of_ms: int) -> bool:
        return self.complete.count > 0 and self.complete.newest_ms >= as_of_ms

    def _held(self, cause: str) -> Loss:
        return Loss(self.complete.newest_ms, cause, was_held=True)

    def left_to_reread(self, bookmark: Bookmark) -> int:
        """How many records a replay is short of those that this server held for the snapshot."""
        complete, current = self.complete, self._current
        is_same_log = complete.source == current.source
        is_same_topic = is_same_log and complete.bookmark.topic_id == bookmark.topic_id
        if not is_same_topic or current.since_ms < complete.since_ms:
            return 0
        return records_between(complete.bookmark.positions, bookmark.positions)

    def add(self, decoded: Decoded, now_ms: int) -> None:
        times_ms, current = decoded.events.times_ms, self._current
        self._recounted += int(np.count_nonzero(times_ms >= self.complete.since_ms))
        is_counted = times_ms >= current.since_ms
        if count := int(np.count_nonzero(is_counted)):
            self._current = replace(
                current,
                count=current.count + count,
                newest_ms=max(current.newest_ms, min(int(times_ms.max()), now_ms)),
                lead_ms=max(current.lead_ms, int((times_ms - decoded.logged_ms)[is_counted].max())),
            )

    def note_gap(self, gap: Gap, is_replaying: bool, now_ms: int) -> None:
        if gap.resumed_offset <= gap.wanted_offset and not is_replaying:
            # The log has lost what this node still has in memory, so only the next start lacks it.
            self._lost_from_log_until_ms = self._current.newest_ms
            return
        cause = f"Offset {gap.wanted_offset:,} of {self._topic} is deleted or damaged."
        was_read = gap.wanted_offset < self.complete.bookmark.positions.get(gap.partition, 0)
        if was_read and self._had_follows_since(self._current.since_ms):
            self._losses.append(self._held(cause))
        self._losses.append(Loss(gap_end_ms(self._log, self._topic, gap, now_ms), cause, False))

    def end_replay(self, bookmark: Bookmark, is_full: bool, needed: Positions, now_ms: int) -> None:
        """`needed` is where the replay began, which is no earlier than the topic's start."""
        complete, as_of_ms = self.complete, self._current.since_ms
        is_comparable = complete.source == self._current.source and complete.since_ms >= as_of_ms
        is_short = is_comparable and self._recounted < complete.count
        # Under a later snapshot the counts differ anyway, but the newest follow must be there.
        lacks_newest = (
            not is_comparable
            and self._had_follows_since(as_of_ms)
            and self._current.newest_ms < complete.newest_ms <= now_ms
        )
        if is_full and records_between(complete.bookmark.positions, bookmark.positions):
            self._losses.append(Loss(complete.newest_ms, "They do not fit in max_changes.", False))
        elif lacks_newest and not self._losses:
            cause = f"{self._topic} no longer gives the newest. Has its mapping changed?"
            self._losses.append(self._held(cause))
        elif is_short and not self._losses:
            cause = (
                f"{self._topic} gives {self._recounted:,} of the {complete.count:,} that it gave "
                "before. Records have been deleted or damaged, or its mapping has changed."
            )
            self._losses.append(self._held(cause))
        starts = self._log.starts(self._topic)
        # Nothing needed can be gone from the topic's start if this server has followed it along.
        is_history_known = (
            complete.source == self._current.source
            and complete.since_ms <= as_of_ms
            and (complete.since_ms == as_of_ms or not self._had_follows_since(as_of_ms))
            and complete.bookmark.topic_id == bookmark.topic_id
            and not (self._losses or records_between(starts, complete.bookmark.positions))
        )
        if not is_history_known:
            self._check_topic_start(starts, needed, now_ms)

    def _check_topic_start(self, starts: Positions, needed: Positions, now_ms: int) -> None:
        """Note a loss if records from after the snapshot may be gone from the topic's start."""
        trimmed = [Gap(p, 0, start) for p, start in starts.items() if start >= needed.get(p, 0) > 0]
        if not trimmed:
            return
        # Retention deletes only records of some age, unless we have seen it take a younger one.
        keeps_ms = self._log.discards(self._topic).keeps_at_least_ms
        latest_ms = now_ms - keeps_ms
        if records_between(starts, self.complete.bookmark.positions):
            latest_ms = now_ms if self.complete.newest_ms > latest_ms else latest_ms
        if latest_ms >= self._current.since_ms:
            ends_ms = (gap_end_ms(self._log, self._topic, gap, now_ms) for gap in trimmed)
            cause = f"{self._topic} has deleted records that this server may never have read."
            self._losses.append(Loss(min(max(ends_ms), latest_ms), cause, was_held=False))

    def move_to(self, as_of_ms: int, count: int) -> None:
        """Follow a swap to a later snapshot, after which `count` follows are left in memory."""
        if as_of_ms != self._current.since_ms:
            self._current = replace(self._current, since_ms=as_of_ms, count=count)

    def loss(self, excluding: bool) -> Loss | None:
        """The loss that forbids answering under the present snapshot, if there is one."""
        losses = [
            loss
            for loss in self._losses
            if loss.until_ms >= self._current.since_ms and (loss.was_held or excluding)
        ]
        if not losses:
            return None
        return losses[0]._replace(until_ms=max(loss.until_ms for loss in losses))

    def describe(self, loss: Loss) -> str:
        rebuild = (
            "build a snapshot from a fresh export, with an --as-of after "
            f"{format_time(loss.until_ms)}"
        )
        if not loss.was_held:
            return f"Some of its blocks may be missing. {loss.cause} To go on, {rebuild}."
        return (
            f"This server no longer has all the live follows or blocks that it had. {loss.cause} "
            f"Restore the log or the settings, or {rebuild}. To go on without them, delete "
            f"{self._file} and start again."
        )

    def record_complete(self, bookmark: Bookmark, excluding: bool) -> None:
        """Call it when queries see all that has been read, and no loss forbids answering."""
        lacks_ms = self._lost_from_log_until_ms
        if lacks_ms is not None and lacks_ms >= self._current.since_ms and self._current.count:
            return
        before = self.complete
        self.complete = replace(self._current, bookmark=bookmark, excluding=excluding)
        # The count may lag by a moment. A crash must not hide the rest, which seldom changes.
        is_first = self.complete.count and not before.count
        if is_first or before.excluding != excluding or self.complete.lead_ms > before.lead_ms:
            with suppress(OSError):  # The periodic save tries again, and reports it.
                self.save()

    def save(self) -> None:
        """Write the tally if it has changed. Raises OSError."""
        with self._saving:
            if (complete := self.complete) != self._saved:
                complete.save(self._file)
                self._saved = complete

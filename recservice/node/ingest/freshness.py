"""How fresh an ingester's data is: the moment before which it has everything that was logged.

Record timestamps cannot tell that, since a quiet topic has no recent ones. So the ingester keeps
looking up the topic's end offsets, and notes when it asked. Once it has read up to the offsets of a
look-up, it has everything that was logged before that look-up began.

Offsets can be compared only under the same leaders. After an unclean election, or in a topic that
was made anew, an offset that has been read may hold another record.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from recservice.graphs.realtime.segment import Positions
from recservice.log.base import Bookmark, records_between
from recservice.times import now_ms

_MAX_PENDING_LOOKUPS = 1000


class _EndLookup(NamedTuple):
    """One look-up of the end offsets, and when it began by the monotonic and the wall clock."""

    asked_at: float
    asked_ms: int
    ends: Positions


class Freshness:
    """Compares one ingester's read positions with its topic's end. Any thread may call it.

    It also lets callers wait for the reading thread, and cut that thread's pauses short.
    """

    def __init__(self) -> None:
        self.as_of_ms: int | None = None
        """The ingester has everything that was logged before this moment."""
        self.end: Bookmark | None = None
        """The result of the latest look-up."""
        self.positions: Positions = {}
        """Queries see every record before these offsets."""
        self._checked_against: Bookmark | None = None
        self._pending_lookups: deque[_EndLookup] = deque(maxlen=_MAX_PENDING_LOOKUPS)
        """The look-ups whose offsets have yet to be reached, oldest first."""
        self._behind_since: dict[int, tuple[int, float]] = {}
        """For each partition that lags: its offset, and since when it has stood there."""
        self._asked_at = self._answered_at = time.monotonic()
        self._reached_lookup_at = 0.0
        """When the latest look-up whose offsets have been reached began, by the monotonic clock."""
        self._waiters = self._reads_requested = self._reads_done = 0
        self._changed = threading.Condition()

    @property
    def ends(self) -> Positions:
        end = self.end
        return end.positions if end else {}

    def run_lookup(self, look_up_end: Callable[[], Bookmark]) -> Bookmark:
        """Call `look_up_end`, record its result with the time of asking, and return the result."""
        asked_at, asked_ms = time.monotonic(), now_ms()
        end = look_up_end()
        with self._changed:
            # A look-up that began later has already been answered, and it knows more.
            if asked_at < self._asked_at:
                return end
            # A log that was truncated or made anew may never reach its earlier ends. So forget the
            # look-ups that were made under other leaders, and those that lie past the new end.
            if self.end and not self.end.has_same_leaders(end):
                self._pending_lookups.clear()
            while self._pending_lookups and records_between(
                self._pending_lookups[-1].ends, end.positions
            ):
                self._pending_lookups.pop()
            self.end, self._asked_at, self._answered_at = end, asked_at, time.monotonic()
            self._pending_lookups.append(_EndLookup(asked_at, asked_ms, end.positions))
            self._track_lagging_partitions()
            self._advance_as_of()
        return end

    def _track_lagging_partitions(self) -> None:
        previous, self._behind_since = self._behind_since, {}
        for partition, end in self.ends.items():
            if (offset := self.positions.get(partition, 0)) < end:
                previous_offset, since = previous.get(partition, (-1, 0))
                self._behind_since[partition] = (
                    offset,
                    since if previous_offset == offset else self._answered_at,
                )

    def record_progress(self, positions: Positions, checked_against: Bookmark | None) -> None:
        """Record that queries see every record before `positions`.

        `checked_against` has the leaders under which the reader found its positions valid. With
        None, only the lag changes, and `as_of_ms` stands still.
        """
        with self._changed:
            self.positions, self._checked_against = positions, checked_against
            self._advance_as_of()

    def _advance_as_of(self) -> None:
        """Move `as_of_ms` to the latest look-up that has been reached. The caller has the lock.

        Nothing moves until the reader has checked its positions under the present leaders.
        """
        checked, pending = self._checked_against, self._pending_lookups
        if checked and self.end and checked.has_same_leaders(self.end):
            while pending and not records_between(pending[0].ends, self.positions):
                self._reached_lookup_at, self.as_of_ms, _ = pending.popleft()
        self._changed.notify_all()

    def wait_for_lookup(self, asked_after: float, timeout_s: float) -> bool:
        """Wait until the ingester has reached the end of a look-up that began after this time.

        `asked_after` is a `time.monotonic()`. Returns False if the time runs out.
        """
        return self._wait(lambda: self._reached_lookup_at >= asked_after, timeout_s)

    def wait_for_positions(self, positions: Positions, timeout_s: float) -> bool:
        """Wait until queries see every record before `positions`. False if the time runs out."""
        return self._wait(lambda: not records_between(positions, self.positions), timeout_s)

    def _wait(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        with self._changed:
            self._waiters += 1
            self._changed.notify_all()
            is_met = self._changed.wait_for(condition, timeout_s)
            self._waiters -= 1
            return is_met

    def linger(self, timeout_s: float) -> None:
        """Pause the reading thread, but not while a caller is waiting for it to read."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._reads_requested > self._reads_done or (self._waiters and self.lag),
                timeout_s,
            )

    def wait_for_next_read(self, timeout_s: float) -> None:
        """End any `linger`, and wait for a `reading` block that begins after this call to end."""
        with self._changed:
            self._reads_requested = wanted = self._reads_requested + 1
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._reads_done >= wanted, timeout_s)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Wraps one read, in which the reading thread applies the records that have arrived."""
        requested = self._reads_requested
        yield
        with self._changed:
            self._reads_done = requested
            self._changed.notify_all()

    def stalled(self, for_s: float) -> Positions:
        """The offsets of the partitions that have lagged without moving for longer than `for_s`."""
        with self._changed:
            behind = self._behind_since.items()
            return {p: offset for p, (offset, since) in behind if self._answered_at > since + for_s}

    @property
    def seconds_since_lookup(self) -> float:
        """How long ago the log last answered a look-up of its end."""
        return time.monotonic() - self._answered_at

    @property
    def lag(self) -> int:
        """How many offsets the ingester is behind the latest look-up, over all partitions."""
        return records_between(self.ends, self.positions)

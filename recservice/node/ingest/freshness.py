"""How far a feed has read, against where its log was seen to end."""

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
    asked_at: float
    asked_ms: int
    ends: Positions


class Freshness:
    """Any thread may call it. A sighting is one look-up of the log's end."""

    def __init__(self) -> None:
        self.as_of_ms: int | None = None
        """The feed has everything that was logged before this moment."""
        self.end: Bookmark | None = None
        """The latest sighting."""
        self.positions: Positions = {}
        self._checked_against: Bookmark | None = None
        self._pending_lookups: deque[_EndLookup] = deque(maxlen=_MAX_PENDING_LOOKUPS)
        self._behind_since: dict[int, tuple[int, float]] = {}
        self._asked_at = self._answered_at = time.monotonic()
        self._reached_lookup_at = 0.0
        self._waiters = self._reads_requested = self._reads_done = 0
        self._changed = threading.Condition()

    @property
    def ends(self) -> Positions:
        end = self.end
        return end.positions if end else {}

    def run_lookup(self, look_up_end: Callable[[], Bookmark]) -> Bookmark:
        asked_at, asked_ms = time.monotonic(), now_ms()
        end = look_up_end()
        with self._changed:
            if asked_at < self._asked_at:  # A later look-up has overtaken it, and knows more.
                return end
            # A log that was cut or made anew will never reach its earlier ends.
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
        """Queries see all before `positions`, which were found good under those leaders."""
        with self._changed:
            self.positions, self._checked_against = positions, checked_against
            self._advance_as_of()

    def _advance_as_of(self) -> None:
        """Under a new leader, an offset that was already reached may hold another record."""
        checked, pending = self._checked_against, self._pending_lookups
        if checked and self.end and checked.has_same_leaders(self.end):
            while pending and not records_between(pending[0].ends, self.positions):
                self._reached_lookup_at, asked_ms, _ = pending.popleft()
                self.as_of_ms = max(asked_ms, self.as_of_ms or 0)
        self._changed.notify_all()

    def wait_for_lookup(self, asked_after: float, timeout_s: float) -> bool:
        """Until the feed has reached an end that was looked up after that monotonic time."""
        return self._wait(lambda: self._reached_lookup_at >= asked_after, timeout_s)

    def wait_for_positions(self, positions: Positions, timeout_s: float) -> bool:
        return self._wait(lambda: not records_between(positions, self.positions), timeout_s)

    def _wait(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        with self._changed:
            self._waiters += 1
            self._changed.notify_all()
            is_met = self._changed.wait_for(condition, timeout_s)
            self._waiters -= 1
            return is_met

    def linger(self, timeout_s: float) -> None:
        """Sleep, but not while someone is waiting for the feed."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._reads_requested > self._reads_done or (self._waiters and self.lag),
                timeout_s,
            )

    def wait_for_next_read(self, timeout_s: float) -> None:
        """End a pause, and wait for a whole `reading`."""
        with self._changed:
            self._reads_requested = wanted = self._reads_requested + 1
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._reads_done >= wanted, timeout_s)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """In which the reader takes in what has reached it."""
        requested = self._reads_requested
        yield
        with self._changed:
            self._reads_done = requested
            self._changed.notify_all()

    def stalled(self, for_s: float) -> Positions:
        """The partitions that have been behind for so long without moving, and where they stand."""
        with self._changed:
            behind = self._behind_since.items()
            return {p: offset for p, (offset, since) in behind if self._answered_at > since + for_s}

    @property
    def seconds_since_lookup(self) -> float:
        """For how long the log has not told where it ends."""
        return time.monotonic() - self._answered_at

    @property
    def lag(self) -> int:
        return records_between(self.ends, self.positions)

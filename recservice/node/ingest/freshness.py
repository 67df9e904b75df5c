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

_KEPT_SIGHTINGS = 1000


class _Sighting(NamedTuple):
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
        self._sightings: deque[_Sighting] = deque(maxlen=_KEPT_SIGHTINGS)
        self._behind_since: dict[int, tuple[int, float]] = {}
        self._asked_at = self._sighted_at = time.monotonic()
        self._reached_at = 0.0
        self._waiting = self._hurried = self._heeded = 0
        self._changed = threading.Condition()

    @property
    def ends(self) -> Positions:
        end = self.end
        return end.positions if end else {}

    def sight(self, look_up_end: Callable[[], Bookmark]) -> Bookmark:
        asked_at, asked_ms = time.monotonic(), now_ms()
        end = look_up_end()
        with self._changed:
            if asked_at < self._asked_at:  # A later look-up has overtaken it, and knows more.
                return end
            # A log that was cut or made anew will never reach its earlier ends.
            if self.end and not self.end.has_same_leaders(end):
                self._sightings.clear()
            while self._sightings and records_between(self._sightings[-1].ends, end.positions):
                self._sightings.pop()
            self.end, self._asked_at, self._sighted_at = end, asked_at, time.monotonic()
            self._sightings.append(_Sighting(asked_at, asked_ms, end.positions))
            self._note_lagging_partitions()
            self._settle()
        return end

    def _note_lagging_partitions(self) -> None:
        before, self._behind_since = self._behind_since, {}
        for partition, end in self.ends.items():
            if (offset := self.positions.get(partition, 0)) < end:
                then, since = before.get(partition, (-1, 0))
                self._behind_since[partition] = (
                    offset,
                    since if then == offset else self._sighted_at,
                )

    def reached(self, positions: Positions, checked_against: Bookmark | None) -> None:
        """Queries see all before `positions`, which were found good under those leaders."""
        with self._changed:
            self.positions, self._checked_against = positions, checked_against
            self._settle()

    def _settle(self) -> None:
        """Under a new leader, an offset that was already reached may hold another record."""
        checked, sightings = self._checked_against, self._sightings
        if checked and self.end and checked.has_same_leaders(self.end):
            while sightings and not records_between(sightings[0].ends, self.positions):
                self._reached_at, asked_ms, _ = sightings.popleft()
                self.as_of_ms = max(asked_ms, self.as_of_ms or 0)
        self._changed.notify_all()

    def wait_for_sighting(self, asked_after: float, timeout_s: float) -> bool:
        """Until the feed has reached an end that was looked up after that monotonic time."""
        return self._wait(lambda: self._reached_at >= asked_after, timeout_s)

    def wait_for(self, positions: Positions, timeout_s: float) -> bool:
        return self._wait(lambda: not records_between(positions, self.positions), timeout_s)

    def _wait(self, holds: Callable[[], bool], timeout_s: float) -> bool:
        with self._changed:
            self._waiting += 1
            self._changed.notify_all()
            has_held = self._changed.wait_for(holds, timeout_s)
            self._waiting -= 1
            return has_held

    def pause(self, timeout_s: float) -> None:
        """Sleep, but not while someone is waiting for the feed."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._hurried > self._heeded or (self._waiting and self.lag), timeout_s
            )

    def hurry(self, timeout_s: float) -> None:
        """End a pause, and wait for a whole `turn`."""
        with self._changed:
            self._hurried = wanted = self._hurried + 1
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._heeded >= wanted, timeout_s)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """In which the reader takes in what has reached it."""
        hurried = self._hurried
        yield
        with self._changed:
            self._heeded = hurried
            self._changed.notify_all()

    def stalled(self, for_s: float) -> Positions:
        """The partitions that have been behind for so long without moving, and where they stand."""
        with self._changed:
            behind = self._behind_since.items()
            return {p: offset for p, (offset, since) in behind if self._sighted_at > since + for_s}

    @property
    def unsighted_s(self) -> float:
        """For how long the log has not told where it ends."""
        return time.monotonic() - self._sighted_at

    @property
    def lag(self) -> int:
        return records_between(self.ends, self.positions)

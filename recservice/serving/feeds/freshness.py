"""How far a graph has read, against where its log was seen to end."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from recservice.log.base import records_between
from recservice.realtime.segment import Positions
from recservice.times import now_ms

_KEPT_SIGHTINGS = 1000


class Freshness:
    """Any thread may call it."""

    def __init__(self) -> None:
        self.as_of_ms: int | None = None
        """The graph has everything that was logged before this moment."""
        self.ends: Positions = {}
        self.positions: Positions = {}
        self._sightings: deque[tuple[int, Positions]] = deque(maxlen=_KEPT_SIGHTINGS)
        self._moved_at, self._waiting = time.monotonic(), 0
        self._asked_at = self._sighted_at = time.monotonic()
        self._hurried = self._heeded = 0
        self._changed = threading.Condition()

    def sight(self, ask_for_ends: Callable[[], Positions]) -> Positions:
        asked_at, asked_ms = time.monotonic(), now_ms()
        ends = ask_for_ends()
        with self._changed:
            if asked_at < self._asked_at:  # Overtaken. Its ends would hide what was logged since.
                return ends
            self._asked_at = asked_at
            if not self.ends:  # Reading begins only now, however long compiling took.
                self._moved_at = time.monotonic()
            self.ends, self._sighted_at = ends, time.monotonic()
            # A log that was made anew will never reach its earlier ends.
            while self._sightings and records_between(self._sightings[-1][1], ends):
                self._sightings.pop()
            self._sightings.append((asked_ms, ends))
            self._settle()
        return ends

    def graph_reached(self, positions: Positions) -> None:
        with self._changed:
            if positions != self.positions or not self.lag:
                self._moved_at = time.monotonic()
            self.positions = positions
            self._settle()

    def _settle(self) -> None:
        while self._sightings and not records_between(self._sightings[0][1], self.positions):
            self.as_of_ms = max(self._sightings.popleft()[0], self.as_of_ms or 0)
        self._changed.notify_all()

    def wait_for(self, ends: Positions, timeout_s: float) -> bool:
        with self._changed:
            self._waiting += 1
            self._changed.notify_all()
            reached = self._changed.wait_for(
                lambda: not records_between(ends, self.positions), timeout_s
            )
            self._waiting -= 1
            return reached

    def pause(self, timeout_s: float) -> None:
        """Sleep, but not while someone is waiting for the graph."""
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

    @property
    def stalled_s(self) -> float:
        """For how long the graph has been behind without reading anything."""
        return time.monotonic() - self._moved_at if self.lag else 0

    @property
    def unsighted_s(self) -> float:
        """For how long the log has not told where it ends."""
        return time.monotonic() - self._sighted_at

    @property
    def lag(self) -> int:
        return records_between(self.ends, self.positions)

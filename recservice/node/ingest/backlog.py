"""The batches that the graphs have taken in, and standing queries have yet to see."""

import threading
from collections import deque
from typing import NamedTuple

from recservice.cluster.progress import LogPosition
from recservice.graphs.realtime.events import Events
from recservice.graphs.realtime.segment import Positions
from recservice.graphs.realtime.view import GraphView
from recservice.node.ingest.live_network import Overlay

# Each batch holds on to its graph as it was, so these bound memory.
_MAX_BATCHES = 500
_MAX_EVENTS = 200_000
_MAX_JOINED_EVENTS = 20_000


class Reached(NamedTuple):
    """A graph, and the stretch of its log that it holds."""

    view: GraphView
    start: Positions
    end: LogPosition


class Batch(NamedTuple):
    graph: str
    events: list[Events]
    after: Reached
    is_plain: bool
    """It only added events. What was dropped after it must not count for later ones."""
    overlay: Overlay
    """The live follows when it came."""

    @property
    def size(self) -> int:
        return sum(len(events.users) for events in self.events)


class Backlog:
    """One order for all graphs' batches. A full backlog holds their readers back."""

    def __init__(self, stopping: threading.Event) -> None:
        self._stopping = stopping
        self._waiting: deque[Batch] = deque()
        self._events = 0
        self._dropped: dict[str, int] = {}
        self._changed = threading.Condition()

    def put(self, graph: str, events: Events | None, after: Reached, overlay: Overlay) -> None:
        with self._changed:
            is_plain = self._dropped.get(graph) == after.view.dropped
            self._dropped[graph] = after.view.dropped
            batch = Batch(graph, [events] if events else [], after, is_plain, overlay)
            self._waiting.append(batch)
            self._events += batch.size
            self._changed.notify_all()

    def wait_for_room(self) -> None:
        with self._changed:
            while len(self._waiting) >= _MAX_BATCHES or self._events >= _MAX_EVENTS:
                if self._stopping.is_set():
                    return
                self._changed.wait(0.1)

    def take(self, timeout_s: float) -> Batch | None:
        """Consecutive batches of one graph come as one, which costs less to evaluate."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._waiting, timeout_s):
                return None
            self._changed.notify_all()
            last = self._waiting.popleft()
            events, size = list(last.events), last.size
            while self._waiting and self._waiting[0].graph == last.graph:
                is_alike = last.is_plain and last.overlay is self._waiting[0].overlay
                if not is_alike or size >= _MAX_JOINED_EVENTS:
                    break
                last = self._waiting.popleft()
                events, size = events + last.events, size + last.size
            self._events -= size
            return last._replace(events=events)

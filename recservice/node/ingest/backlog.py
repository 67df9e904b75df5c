"""The queue of batches that the graphs have applied, and standing queries have yet to evaluate."""

import threading
from collections import deque
from typing import NamedTuple

from recservice.cluster.progress import LogPosition
from recservice.graphs.realtime.events import Events
from recservice.graphs.realtime.segment import Positions
from recservice.graphs.realtime.view import GraphView
from recservice.node.ingest.live_network import FollowsByContext

# Each batch keeps its view of the graph alive, so these limits bound memory.
_MAX_BATCHES = 500
_MAX_EVENTS = 200_000
_MAX_MERGED_EVENTS = 20_000


class GraphAtPosition(NamedTuple):
    """A graph at one moment, and the range of its topic that it then held."""

    view: GraphView
    start: Positions
    end: LogPosition


class Batch(NamedTuple):
    """Events that were added to a graph, with the graph as it was just after them.

    A batch may have no events, if only the graph's segments or its position changed.
    """

    graph: str
    events: list[Events]
    after: GraphAtPosition
    only_adds: bool
    """Whether the graph dropped no segment along with this batch.

    If it did drop one, later batches are not merged into this batch, because the dropped events
    must not count for them.
    """
    live_follows: FollowsByContext
    """The live follows at the time when the batch was read."""

    @property
    def size(self) -> int:
        return sum(len(events.users) for events in self.events)


class Backlog:
    """One queue for the batches of all graphs. Their ingesters put, and the emitter takes.

    Nothing is ever dropped: while the queue is full, the ingesters block in `wait_for_room`.
    """

    def __init__(self, stopping: threading.Event) -> None:
        self._stopping = stopping
        self._batches: deque[Batch] = deque()
        self._event_count = 0
        self._dropped_segments: dict[str, int] = {}
        self._changed = threading.Condition()

    def put(
        self,
        graph: str,
        events: Events | None,
        after: GraphAtPosition,
        live_follows: FollowsByContext,
    ) -> None:
        with self._changed:
            only_adds = self._dropped_segments.get(graph) == after.view.dropped
            self._dropped_segments[graph] = after.view.dropped
            batch = Batch(graph, [events] if events else [], after, only_adds, live_follows)
            self._batches.append(batch)
            self._event_count += batch.size
            self._changed.notify_all()

    def wait_for_room(self) -> None:
        with self._changed:
            while len(self._batches) >= _MAX_BATCHES or self._event_count >= _MAX_EVENTS:
                if self._stopping.is_set():
                    return
                self._changed.wait(0.1)

    def take(self, timeout_s: float) -> Batch | None:
        """The next batch, or None if none comes in time.

        Consecutive batches of one graph with the same live follows are merged, since one large
        batch costs less to evaluate.
        """
        with self._changed:
            if not self._changed.wait_for(lambda: self._batches, timeout_s):
                return None
            self._changed.notify_all()
            last = self._batches.popleft()
            events, size = list(last.events), last.size
            while self._batches and self._batches[0].graph == last.graph:
                can_merge = last.only_adds and last.live_follows is self._batches[0].live_follows
                if not can_merge or size >= _MAX_MERGED_EVENTS:
                    break
                last = self._batches.popleft()
                events, size = events + last.events, size + last.size
            self._event_count -= size
            return last._replace(events=events)

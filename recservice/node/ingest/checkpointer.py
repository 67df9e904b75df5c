"""Deciding when to save a graph, and trimming its topic afterwards."""

import time
from collections.abc import Callable

from recservice.errors import UnavailableError
from recservice.graphs.realtime.checkpoint import Checkpoint
from recservice.graphs.realtime.graph import GraphState, Retention
from recservice.graphs.realtime.segment import Positions
from recservice.log.base import Bookmark
from recservice.node.problems import Problems

# The open segment is saved this often, since on a quiet topic it can outlive Kafka's retention.
_EVERY_S = 300


class Checkpointer:
    """The graph's writer offers every state. Another thread calls `save`, which saves some."""

    def __init__(
        self,
        name: str,
        checkpoint: Checkpoint,
        retention: Retention,
        trim: Callable[[Positions], None],
        problems: Problems,
    ) -> None:
        self._subject, self._problems = f"saving graph {name}", problems
        self._checkpoint, self._retention, self._trim = checkpoint, retention, trim
        self._offered: tuple[GraphState, Bookmark] | None = None
        self._saved_structure: object = None
        self._saved_end: Positions = {}
        self._saved_at = 0.0

    def offer(self, state: GraphState, bookmark: Bookmark) -> None:
        self._offered = state, bookmark

    def save(self, stopping: bool = False) -> None:
        """Save the latest state, if a segment was sealed or dropped, or after a gap or an election.

        If the open segment has only grown, that waits for `_EVERY_S` or a stop, since the log still
        has those events.
        """
        if self._offered is None:
            return
        state, (topic_id, _, epochs) = self._offered
        structure = (
            state.start,
            state.horizon_ms,
            state.dropped,
            len(state.sealed),
            topic_id,
            epochs,
        )
        overdue = stopping or time.monotonic() > self._saved_at + _EVERY_S
        if structure != self._saved_structure or (overdue and state.end != self._saved_end):
            with self._problems.reporting(self._subject, OSError, UnavailableError):
                # The log keeps the whole window, so that a damaged segment can be made again. The
                # trim comes first, because on a full disk it may be what makes room for the save.
                self._trim(state.start)
                try:
                    self._checkpoint.save(state, topic_id, epochs, self._retention)
                except OSError:
                    self._checkpoint.delete_dropped(state)
                    raise
                self._saved_structure, self._saved_end = structure, state.end
                self._saved_at = time.monotonic()

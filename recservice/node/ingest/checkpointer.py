"""When a graph is saved, and its log trimmed."""

import time
from collections.abc import Callable

from recservice.errors import UnavailableError
from recservice.graphs.realtime.checkpoint import Checkpoint
from recservice.graphs.realtime.graph import GraphState
from recservice.graphs.realtime.segment import Positions
from recservice.log.base import Bookmark
from recservice.node.problems import Problems

_EVERY_S = 300  # On a quiet topic, an open segment can outlive Kafka's retention.


class Checkpointer:
    """The graph's writer offers each state, and another thread saves some of them."""

    def __init__(
        self,
        name: str,
        checkpoint: Checkpoint,
        trim: Callable[[Positions], None],
        problems: Problems,
    ) -> None:
        self._subject, self._problems = f"saving graph {name}", problems
        self._checkpoint, self._trim = checkpoint, trim
        self._offered: tuple[GraphState, Bookmark] | None = None
        self._saved_structure: object = None
        self._saved_end: Positions = {}
        self._saved_at = 0.0

    def offer(self, state: GraphState, bookmark: Bookmark) -> None:
        self._offered = state, bookmark

    def save(self, stopping: bool = False) -> None:
        """At once after a seal, a drop or a gap. Mere growth can wait, since the log has it."""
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
            with self._problems.noting(self._subject, OSError, UnavailableError):
                self._checkpoint.save(state, topic_id, epochs)
                # The log keeps the whole window, so that a damaged segment can be made again.
                self._trim(state.start)
                self._saved_structure, self._saved_end = structure, state.end
                self._saved_at = time.monotonic()

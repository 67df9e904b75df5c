"""A real-time graph: a queue of sealed segments, followed by one open segment.

The open segment is a few immutable *pieces*, each of which is itself a `Segment`. Every batch adds
a piece, and pieces of similar size are merged, like the carries of a binary counter (the
logarithmic method, as in an LSM tree). *Sealing* merges all the pieces into one segment. So queries
read only one kind of index, and nothing is ever changed in place.

One thread writes. It publishes each change by replacing `state` and `view`, which any thread may
read without a lock.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from recservice.graphs.realtime.events import Events
from recservice.graphs.realtime.segment import Positions, Segment
from recservice.graphs.realtime.view import GraphView
from recservice.limits import MAX_TIME_MS

_SEGMENTS_PER_WINDOW = 10
# Large segments make queries faster, since a query looks in every segment. The size is capped
# because ingest waits while a segment is sealed.
_MAX_SEGMENT_EVENTS = 5_000_000
# This allows 3 million text ids in a segment. Text ids are slower to seal, and their texts must
# stay under the 4 GiB that a hash table can address.
_MAX_NAME_TABLE_BYTES = 45_000_000
_LARGE_PIECE = 250_000  # A piece with more events is not merged again until the segment is sealed.


@dataclass(frozen=True)
class Retention:
    """How many events a graph keeps, and for how long. Only whole segments are dropped."""

    max_events: int = 10_000_000
    """The graph keeps the fewest of its newest segments that together have this many events."""
    max_age_ms: int | None = None
    """A segment is dropped once its newest event is older than this."""

    def would_keep_more(self, state: GraphState, now_ms: int) -> bool:
        """Whether the last segment that the graph dropped would still be kept, at this time."""
        if not state.dropped or state.horizon_ms is None:
            return False
        is_too_old = self.max_age_ms is not None and state.horizon_ms < now_ms - self.max_age_ms
        return not is_too_old and state.received < self.max_events

    def is_below(self, other: Retention) -> bool:
        is_younger = (self.max_age_ms or math.inf) < (other.max_age_ms or math.inf)
        return is_younger or self.max_events < other.max_events

    @property
    def segment_events(self) -> int:
        return min(-(-self.max_events // _SEGMENTS_PER_WINDOW), _MAX_SEGMENT_EVENTS)


class GraphState(NamedTuple):
    """The whole state of a graph at one moment. Immutable, so another thread can save it."""

    start: Positions
    """The log positions at which the oldest segment begins."""
    horizon_ms: int | None = None
    """Events dated up to this time may have been dropped or lost. None if none have."""
    newest_ms: int | None = None
    """The newest event's time, from which scores decay. An event far ahead does not move it."""
    dropped: int = 0
    """How many segments have been dropped so far."""
    sealed: tuple[Segment, ...] = ()
    pieces: tuple[Segment, ...] = ()
    """The pieces of the open segment, in order of arrival."""
    opened_ms: int = 0
    """When the open segment received its first batch."""

    @property
    def segments(self) -> tuple[Segment, ...]:
        return self.sealed + self.pieces

    @property
    def received(self) -> int:
        """How many events the window spans, with repeats and retractions."""
        return sum(segment.received for segment in self.segments)

    @property
    def end(self) -> Positions:
        """The log positions from which to go on reading."""
        return self.segments[-1].end if self.segments else self.start


def _later(time_ms: int | None, other_ms: int) -> int:
    return other_ms if time_ms is None else max(time_ms, other_ms)


def _newest_until(latest_ms: int, known_ms: int | None, segments: Sequence[Segment]) -> int | None:
    """The newest of `known_ms` and the segments' times that is not after `latest_ms`."""
    times_ms = known_ms, *(segment.newest_until(latest_ms) for segment in segments)
    return max((each for each in times_ms if each is not None and each <= latest_ms), default=None)


class RealtimeGraph:
    """The writer of one graph. Only one thread may call its methods."""

    state: GraphState
    view: GraphView

    def __init__(self, retention: Retention, state: GraphState) -> None:
        self._retention, self.state = retention, state
        # Saved segments have no bitmaps, so apply each one's retractions to those before it.
        segments: list[Segment] = []
        for segment in state.segments:
            segments = [*(older.cancelled_by(segment) for older in segments), segment]
        count = len(state.sealed)
        self._publish(sealed=tuple(segments[:count]), pieces=tuple(segments[count:]))

    def _publish(self, **fields: Any) -> None:
        self.state = state = self.state._replace(**fields)
        self.view = GraphView(state.segments, state.newest_ms, state.horizon_ms, state.dropped)

    @property
    def room(self) -> int:
        """How many more events the open segment takes. The batch that fills it is its last."""
        pieces = self.state.pieces
        if sum(piece.names.layout.table.size for piece in pieces) > _MAX_NAME_TABLE_BYTES:
            return 0
        return self._retention.segment_events - sum(piece.received for piece in pieces)

    def add(
        self, events: Events, end: Positions, now_ms: int, latest_ms: int = MAX_TIME_MS
    ) -> None:
        """Add a batch of events. `end` is the log positions just after the batch.

        An event dated after `latest_ms` is kept, but it does not advance the graph's `newest_ms`.
        """
        if not len(events.users):
            return
        state, piece = self.state, Segment.of(events, end)
        for segment in (*state.segments, piece):
            piece = piece.cancelled_by(segment)
        self._publish(
            sealed=tuple(segment.cancelled_by(piece) for segment in state.sealed),
            pieces=(*(older.cancelled_by(piece) for older in state.pieces), piece),
            newest_ms=_newest_until(latest_ms, state.newest_ms, [piece]),
            opened_ms=state.opened_ms if state.pieces else now_ms,
        )
        if self.room > 0:
            self._merge_pieces()
        self.expire(now_ms, latest_ms)

    def expire(self, now_ms: int, latest_ms: int = MAX_TIME_MS) -> None:
        """Seal the open segment and drop old segments, as far as the retention calls for it.

        Call it periodically even when no events arrive, since segments also expire by age.
        Events dated after `latest_ms` count neither for `newest_ms` nor for a segment's age.
        """
        newest_ms = _newest_until(latest_ms, self.state.newest_ms, self.state.segments)
        if newest_ms != self.state.newest_ms:
            self._publish(newest_ms=newest_ms)
        max_age_ms, open_ms = self._retention.max_age_ms, now_ms - self.state.opened_ms
        is_too_old = max_age_ms and abs(open_ms) >= max_age_ms / _SEGMENTS_PER_WINDOW
        if self.state.pieces and (is_too_old or self.room <= 0):
            self._seal()
        while self.state.sealed:
            # A segment that has only events dated ahead is taken to be as old as the next one.
            times_ms = (segment.newest_until(latest_ms) for segment in self.state.segments)
            oldest_ms = next((each for each in times_ms if each is not None), latest_ms)
            if not self._oldest_is_due(oldest_ms, now_ms):
                break
            self._drop_oldest(oldest_ms)

    def missed(self, until_ms: int) -> None:
        """Record that events dated up to this time were lost before the graph could read them."""
        self._publish(horizon_ms=_later(self.state.horizon_ms, until_ms))

    def rewind(self, partition: int, offset: int) -> None:
        """Record that the partition is read from `offset` on, by lowering any later position.

        No segment then claims to cover the records from that offset on.
        """

        def capped(positions: Positions) -> Positions:
            return positions | {partition: min(positions.get(partition, 0), offset)}

        def rewound(segments: tuple[Segment, ...]) -> tuple[Segment, ...]:
            return tuple(replace(segment, end=capped(segment.end)) for segment in segments)

        state = self.state
        self._publish(
            start=capped(state.start), sealed=rewound(state.sealed), pieces=rewound(state.pieces)
        )

    def _merge_pieces(self) -> None:
        """Merge the newest pieces while they are of similar size. Large ones wait for sealing."""
        pieces, large = self.state.pieces, min(self._retention.segment_events // 4, _LARGE_PIECE)
        first, size = len(pieces) - 1, pieces[-1].received
        while first and pieces[first - 1].received <= min(size + size // 2, large):
            first -= 1
            size += pieces[first].received
        if first < len(pieces) - 1:
            self._publish(pieces=(*pieces[:first], Segment.merge(pieces[first:])))

    def _seal(self) -> None:
        # Merging removes the events that have been cancelled so far. From here on, only retractions
        # in later segments can cancel this segment's events. Later segments are dropped later, so a
        # cancelled event never comes back.
        self._publish(sealed=(*self.state.sealed, Segment.merge(self.state.pieces)), pieces=())

    def _oldest_is_due(self, oldest_ms: int, now_ms: int) -> bool:
        _, *rest = self.state.segments
        max_age_ms = self._retention.max_age_ms
        too_old = max_age_ms is not None and oldest_ms < now_ms - max_age_ms
        return too_old or sum(segment.received for segment in rest) >= self._retention.max_events

    def _drop_oldest(self, oldest_ms: int) -> None:
        state, oldest = self.state, self.state.sealed[0]
        self._publish(
            start=oldest.end,
            horizon_ms=_later(state.horizon_ms, oldest_ms),
            dropped=state.dropped + 1,
            sealed=state.sealed[1:],
        )

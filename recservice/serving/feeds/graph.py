"""One real-time graph, kept up with its topic and saved as it goes."""

import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from functools import partial

import numpy as np

from recservice.cluster.progress import Mark
from recservice.errors import UnavailableError
from recservice.log.base import Gap, Reader, no_records
from recservice.log.window import gap_end_ms, read_between, records_for, window_start
from recservice.realtime.checkpoint import Checkpoint
from recservice.realtime.events import Events, joined, no_events
from recservice.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.realtime.item_side import ItemSides, TwoSidedView
from recservice.realtime.segment import Positions
from recservice.realtime.view import GraphView
from recservice.serving.backlog import Backlog, Reached
from recservice.serving.feeds.base import (
    BATCH_RECORDS,
    CAUGHT_UP_MS,
    MAPPED_BATCH_RECORDS,
    POLL_S,
    Feed,
    Shared,
)
from recservice.serving.feeds.saver import Saver
from recservice.serving.live_network import LiveNetwork
from recservice.serving.settings import Settings
from recservice.storage.kernel import I64
from recservice.times import now_ms, timestamp
from recservice.v1.status_pb2 import GraphStatus

_MILLISECOND = timedelta(milliseconds=1)

logger = logging.getLogger(__name__)


class GraphFeed(Feed):
    """A third thread saves the graph."""

    def __init__(
        self, name: str, settings: Settings, shared: Shared, backlog: Backlog, live: LiveNetwork
    ) -> None:
        own, (topic, self._decoder, keeping) = settings.graphs[name], settings.graph_source(name)
        self._folder = settings.data / "graphs" / name
        super().__init__(f"graph {name}", topic.name, keeping, self._folder, shared)
        self.name, self.accounts_of = name, own.context
        self._backlog, self._live = backlog, live
        max_age_ms = own.max_age // _MILLISECOND if own.max_age else None
        self._retention, self._skew_ms = Retention(own.max_events, max_age_ms), topic.max_skew_ms
        self._batch_records = MAPPED_BATCH_RECORDS if self._decoder.mapping else BATCH_RECORDS
        self._saver: Saver | None = None
        self._submitted: tuple[GraphState, Positions] | None = None
        self.graph = RealtimeGraph(self._retention, GraphState({}))
        self._item_sides, self._keeps_item_side = ItemSides(own.reservoir), own.item_side
        self._items: deque[I64] | None = None
        self._trimmer.claim(self.topic, self.subject)
        if own.context and self._decoder.follows:  # That feed may come only with a snapshot.
            self._trimmer.claim(self.topic, f"context {own.context}")

    @property
    def caught_up(self) -> bool:
        """An open transaction puts the log's end out of reach. All that is readable will do."""
        reader = self._reader
        at_end = self.fresh_ms > now_ms() - CAUGHT_UP_MS or bool(reader and reader.reached_end)
        return self._submitted is not None and at_end

    def two_sided(self, view: GraphView) -> TwoSidedView:
        """For walks, on any thread. From the first on, the feed indexes events as they come."""
        self._keeps_item_side = True
        return self._item_sides.view([view])

    def take_items(self) -> I64:
        """For one other thread: the keys in the events that have come since its last call."""
        self._items = batches = deque() if self._items is None else self._items
        taken = [batches.popleft() for _ in range(len(batches))]
        return np.concatenate([np.zeros(0, np.int64), *taken])

    def close(self) -> None:
        if self._saver:
            self._saver.save(stopping=True)
        super().close()

    def _restore(self) -> None:
        checkpoint = Checkpoint(self._folder, self._source)
        state, self._topic_id, damage = checkpoint.load()
        if damage:
            logger.error("%s Reading that part of graph %s from the log again.", damage, self.name)
        if state is None:
            self._topic_id = self._log.topic_id(self.topic)
            records = records_for(self._log, self.topic, self._decoder, self._retention.max_events)
            span = replace(self._retention, max_events=records)
            state = window_start(self._log, self.topic, span, self._skew_ms, now_ms())
        self.graph = RealtimeGraph(self._retention, state)
        self.graph.expire(now_ms())
        trim = partial(self._trimmer.release, self.topic, self.subject)
        self._saver = Saver(self.name, checkpoint, trim, self._problems)
        self._workers.repeat(f"save {self.name}", self._saver.save, POLL_S)

    def _advance(self) -> None:
        reader = self._connected(self.graph.state.end)
        # The graph as it was restored goes first, since standing queries may have stopped there.
        events = self._read(reader) if self._submitted else None
        state, count = self.graph.state, len(events.users) if events else 0
        if self._keeps_item_side:
            self._item_sides.index(self.graph.view)
        if (state, reader.positions) != self._submitted and self._saver:
            self._saver.offer(state, self._topic_id)
            end = Mark(self._source, self._topic_id, reader.positions)
            overlay = self._live.overlay_for(self.topic, reader.positions)
            self._backlog.put(
                self.name, events, Reached(self.graph.view, state.start, end), overlay
            )
            self._submitted = state, reader.positions
        self.freshness.graph_reached(reader.positions)
        self._backlog.wait_for_room()
        self._gather_after(count, self.graph.room)

    def _read(self, reader: Reader) -> Events | None:
        records = reader.read(min(self.graph.room, self._batch_records), POLL_S)
        events, reasons = None, dict[int, str]()
        if len(records.logged_ms):
            decoded = self._decoder.decode(records.values, records.logged_ms)
            events, reasons = decoded.events, decoded.reasons
            self.graph.add(events, reader.positions, now_ms())
            if self._items is not None:
                self._items.append(events.items)
        self.graph.expire(now_ms())
        self._set_aside(records, reasons)
        return events

    def _cross(self, gap: Gap) -> None:
        logged_ms = now_ms()
        with suppress(UnavailableError):
            logged_ms = gap_end_ms(self._log, self.topic, gap, logged_ms)
        self.graph.missed(logged_ms + self._skew_ms)
        self.graph.rewind(gap.partition, gap.resumed_offset)

    def carried_over(self, mark: Mark) -> Mark:
        """What a saved mark stands for now, if the log was changed, made anew or cut back since."""
        ends = self.sight_end()
        if mark.source != self._source:
            logger.warning("Standing queries start at the end of %s, which is new.", self._source)
            return ends._replace(positions=self._first_ends or {})
        if self._is_new(mark.topic_id):
            return ends._replace(positions={})
        kept = {p: at for p, at in mark.positions.items() if at <= ends.positions.get(p, -1)}
        return mark._replace(positions=kept)

    def read_again(self, start: Positions, reached: Reached, check: Callable[[], None]) -> Events:
        """The events from `start` that the graph had then. What it no longer had is a gap."""
        ends = reached.end.positions
        kept = {p: max(start.get(p, 0), reached.start.get(p, 0)) for p in ends}
        gaps = [Gap(p, start.get(p, 0), at) for p, at in kept.items() if at > start.get(p, 0)]
        batches = [no_events()]
        for records in read_between(self._log, self.topic, kept, ends):
            check()
            gaps += records.gaps
            if len(records.logged_ms):
                batches.append(self._decoder.decode(records.values, records.logged_ms).events)
        for gap in gaps:
            message = "Standing queries miss %s, partition %d, from offset %d to %d: it is gone."
            logger.error(message, self.topic, *gap)
        self._note(no_records(gaps), {})
        return joined(batches)

    def status(self) -> GraphStatus:
        fields, state = self._status_fields(), self.graph.state
        return GraphStatus(
            **fields,
            name=self.name,
            position=sum(self.freshness.positions.values()),
            events=sum(segment.received for segment in state.segments),
            segments=len(state.sealed) + bool(state.pieces),
            size_bytes=sum(segment.size_bytes for segment in state.segments),
            newest_event=timestamp(state.newest_ms),
            horizon=timestamp(state.horizon_ms),
            max_skew=self._skew_ms * _MILLISECOND,
        )

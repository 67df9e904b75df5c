"""The ingester of one real-time graph: it adds its topic's events, and saves the graph."""

import logging
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import timedelta
from functools import partial

import numpy as np

from recservice.cluster.progress import LogPosition
from recservice.errors import UnavailableError
from recservice.graphs.network.scope import ItemKind
from recservice.graphs.realtime.checkpoint import Checkpoint
from recservice.graphs.realtime.events import Events, concatenate_events, no_events
from recservice.graphs.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.graphs.realtime.item_index import ItemIndexCache, ItemIndexedView
from recservice.graphs.realtime.segment import Epochs, Positions
from recservice.graphs.realtime.view import GraphView
from recservice.kernels.compiler import I64, INT64_MIN
from recservice.log.base import Bookmark, Gap, Records, no_records, records_between
from recservice.log.resuming import lost_since, rewound
from recservice.log.window import WindowSearch, gap_end_ms, read_between
from recservice.node.ingest.backlog import Backlog, GraphAtPosition
from recservice.node.ingest.checkpointer import Checkpointer
from recservice.node.ingest.ingester import (
    BATCH_RECORDS,
    CAUGHT_UP_MS,
    MAPPED_BATCH_RECORDS,
    POLL_S,
    Ingester,
    IngestResources,
)
from recservice.node.ingest.live_network import LiveNetwork
from recservice.node.problems import NOTICE_S
from recservice.settings.schema import Settings
from recservice.times import now_ms, timestamp
from recservice.v1.status_pb2 import GraphStatus

_MILLISECOND = timedelta(milliseconds=1)
_AHEAD_EFFECT = "It counts as new, but scores do not decay from it."

logger = logging.getLogger(__name__)


class GraphIngester(Ingester):
    """The only writer of `graph`. It also hands each batch to standing queries, through `Backlog`.

    Besides the two threads of every ingester, a third saves checkpoints.
    """

    def __init__(
        self,
        name: str,
        settings: Settings,
        resources: IngestResources,
        backlog: Backlog,
        live_network: LiveNetwork,
    ) -> None:
        graph_settings, stream = settings.graphs[name], settings.graph_stream(name)
        super().__init__(stream, settings.data, resources)
        self._decoder = self._decoder_for(stream.topic.max_skew_ms)
        self._checkpoint_folder = stream.folder_in(settings.data)
        self.name, self.items = name, ItemKind(graph_settings.context, graph_settings.catalog)
        self._backlog, self._live_network = backlog, live_network
        max_age_ms = graph_settings.max_age // _MILLISECOND if graph_settings.max_age else None
        self._retention = Retention(graph_settings.max_events, max_age_ms)
        self._skew_ms = stream.topic.max_skew_ms
        self._batch_records = MAPPED_BATCH_RECORDS if self._decoder.mapping else BATCH_RECORDS
        self._checkpointer: Checkpointer | None = None
        self._submitted: tuple[GraphState, Bookmark] | None = None
        """What was last handed to the checkpointer and the backlog. None until the first time."""
        self._window_search: WindowSearch | None = None
        """Set while a graph with no checkpoint is still looking for where to start in the log."""
        self._ends_at_start = Positions()
        self._new_events: Events | None = None
        self._warn_after_dropped: int | None = None
        """If it is set, a warning is due once the graph has dropped more segments than this."""
        self.graph = RealtimeGraph(self._retention, GraphState({}))
        self._item_indexes = ItemIndexCache(graph_settings.reservoir)
        self._indexes_items = graph_settings.item_side
        self._changed_items: deque[I64] | None = None
        """The item keys of each batch, for `take_changed_items`. None until its first call."""
        self._trimmer.claim(self.topic, self.subject)
        # Claim the topic for the context too: its ingester may start later, with a snapshot.
        if stream.shares_topic_of:
            self._trimmer.claim(self.topic, stream.shares_topic_of)

    @property
    def caught_up(self) -> bool:
        """Whether the graph is filled, and is fresh or has read all that is readable.

        The latter is enough because an open transaction puts the log's end out of reach.
        """
        at_end = self.fresh_ms > now_ms() - CAUGHT_UP_MS or self._reader.reached_end
        return self._submitted is not None and at_end

    def item_indexed(self, view: GraphView) -> ItemIndexedView:
        """The view with its index by item, which walks need. Any thread may call it.

        From the first call on, the reading thread indexes events as they come.
        """
        self._indexes_items = True
        return self._item_indexes.view([view])

    def take_changed_items(self) -> I64:
        """The item keys of the events since the last call. Only one thread may call it."""
        if self._changed_items is None:
            self._changed_items = deque()
        batches = self._changed_items
        taken = [batches.popleft() for _ in range(len(batches))]
        return np.concatenate([np.zeros(0, np.int64), *taken])

    def close(self) -> None:
        if self._checkpointer:
            self._checkpointer.save(stopping=True)
        super().close()

    def _restore(self) -> None:
        checkpoint = Checkpoint(self._checkpoint_folder, self._source)
        state, topic_id, epochs, damage, saved_retention = checkpoint.load()
        if damage:
            logger.error("%s Reading that part of graph %s from the log again.", damage, self.name)
        self._ends_at_start = self.freshness.ends
        had_checkpoint = state is not None
        if state and not damage and self._log_has_more(state):
            logger.info("Reading graph %s from the log again, for its larger window.", self.name)
            checkpoint, state, epochs = Checkpoint(self._checkpoint_folder, self._source), None, {}
        if state is None:
            self._window_search = WindowSearch(
                self._log, self.topic, self.stream.decoder, self._retention
            )
            state, topic_id = self._window_search.first_guess(), self.last_end.topic_id
        elif topic_id not in ("", self.last_end.topic_id) and not any(state.end.values()):
            # The reader finds no gap at offset 0, though the old topic may have had records.
            self._store_gaps_and_bad_records(no_records([Gap(0, 0, 0)]), {})
        self._start_with(state, topic_id, epochs)
        self._check_window(state if had_checkpoint else None, saved_retention)
        trim = partial(self._trimmer.release, self.topic, self.subject)
        self._checkpointer = Checkpointer(
            self.name, checkpoint, self._retention, trim, self._problems
        )
        self._workers.repeat(f"save {self.name}", self._checkpointer.save, POLL_S)

    def _log_has_more(self, state: GraphState) -> bool:
        """Whether the log has events that the graph has dropped, but its retention would keep.

        That is so after a start with too low a retention, or with a clock that was ahead.
        """
        if not self._retention.would_keep_more(state, now_ms()):
            return False
        starts = self._log.starts(self.topic)
        has_whole_window = not records_between(starts, state.start)
        is_same_log = not records_between(state.end, self.freshness.ends)
        if not (is_same_log and has_whole_window and records_between(state.start, starts)):
            return False
        # A gap raises the horizon too, so the horizon alone does not prove the events are recent.
        max_age_ms = self._retention.max_age_ms
        recent = self._log.positions_at(self.topic, now_ms() - max_age_ms) if max_age_ms else starts
        return records_between(state.start, recent) > 0

    def _check_window(self, saved: GraphState | None, before: Retention | None) -> None:
        """Arrange a warning if the window has shrunk since the last run, which may be a mistake."""
        state = self.graph.state
        if saved is None:
            # Kafka often has more than a window. The embedded log had this graph as its reader.
            if not self._log.is_shared and any(self.freshness.ends.values()):
                self._warn_after_dropped = state.dropped
                if records_between(state.start, self._log.starts(self.topic)):
                    self._warn_of_dropping()
        elif before and self._retention.is_below(before):
            self._warn_after_dropped = saved.dropped
        # With the same settings, a large drop comes from a long stop or from a wrong clock.
        elif saved.received - state.received > (saved.received // 2 if before else 0):
            self._warn_of_dropping()

    def _warn_of_dropping(self) -> None:
        self._warn_after_dropped = None
        self._problems.report_for(
            NOTICE_S,
            f"window of {self.subject}",
            "This start's max_events or max_age drops events. If the settings or the clock are "
            "wrong, correct them and start again while the log still has the events.",
        )

    def _start_with(self, state: GraphState, topic_id: str, epochs: Epochs) -> None:
        self.graph = RealtimeGraph(self._retention, state)
        self._expire()
        self._read_from(Bookmark(topic_id, self.graph.state.end, epochs))

    def _expire(self) -> None:
        now = now_ms()
        self.graph.expire(now, now + self._skew_ms)

    def _ingest_next(self) -> None:
        # The first call only connects, and reads nothing. So standing queries first get the graph
        # just as it was restored, which is where their progress may stand.
        self._new_events = None
        count = self._read_batch(
            min(self.graph.room, self._batch_records), POLL_S, self._apply_records
        )
        self._expire()
        self._update_problems()
        if self._is_still_filling():
            self.freshness.record_progress(self._reader.bookmark.positions, None)
            return
        if self._indexes_items:
            self._item_indexes.index(self.graph.view)
        self._submit(self._new_events)
        self._record_progress()
        self._backlog.wait_for_room()
        self._linger_after(count, self.graph.room)

    def _apply_records(self, records: Records) -> Mapping[int, str]:
        decoded = self._decoder.decode(records.values, records.logged_ms)
        events, now = decoded.events, now_ms()
        self.graph.add(events, self._reader.bookmark.positions, now, now + self._skew_ms)
        self._alarms.add(alarm for alarm in decoded.alarms if alarm.concerns_graphs)
        if self._changed_items is not None:
            self._changed_items.append(events.items)
        self._note_dates(records, decoded, now + self._skew_ms, _AHEAD_EFFECT)
        self._new_events = events
        return decoded.reasons

    def _update_problems(self) -> None:
        state, latest_ms = self.graph.state, now_ms() + self._skew_ms
        self._alarms.show(INT64_MIN if state.horizon_ms is None else state.horizon_ms)
        if self._warn_after_dropped is not None and state.dropped > self._warn_after_dropped:
            self._warn_of_dropping()
        newest_ms = max((segment.newest_ms for segment in state.segments), default=latest_ms)
        if newest_ms <= latest_ms:
            self._clear_ahead()
        elif not self._is_ahead:  # The event was saved by an earlier run, or the clock went back.
            self._report_ahead(f"An event from {self.topic}", newest_ms, _AHEAD_EFFECT)

    def _check_topic(self) -> None:
        self._problems.report_if(
            self._window_search is None and self._log_has_more(self.graph.state),
            f"dropped events of {self.subject}",
            "The clock has gone back, and max_age would keep events that were dropped before that. "
            "Restart the server, which then reads them from the log again.",
        )
        super()._check_topic()

    def _is_still_filling(self) -> bool:
        """Whether a new graph may not yet reach back far enough. Till then it is not saved or used.

        If the topic has been read and gave too few events, this starts over from an earlier offset.
        """
        if self._window_search is None:
            return False
        state, bookmark = self.graph.state, self._reader.bookmark
        if self._window_search.is_enough(state):
            self._window_search, self._new_events = None, None
            return False
        if self._window_search.has_read_all(bookmark.positions) or self._reader.reached_end:
            self._start_with(self._window_search.next_guess(state), bookmark.topic_id, {})
        return True

    def _submit(self, events: Events | None) -> None:
        """Hand the graph to the checkpointer and the standing queries, if anything has changed."""
        state, bookmark = self.graph.state, self._reader.bookmark
        if (state, bookmark) != self._submitted and self._checkpointer:
            self._checkpointer.offer(state, bookmark)
            graph_at = GraphAtPosition(
                self.graph.view, state.start, LogPosition(self._source, *bookmark)
            )
            live_follows = self._live_network.follows_logged_before(self.topic, bookmark.positions)
            self._backlog.put(self.name, events, graph_at, live_follows)
            self._submitted = state, bookmark

    def _handle_gap(self, gap: Gap) -> None:
        """Move the horizon past the lost events, and keep saved offsets from lying past the gap."""
        logged_ms = now_ms()
        with suppress(UnavailableError):
            logged_ms = gap_end_ms(self._log, self.topic, gap, logged_ms)
        self.graph.missed(logged_ms + self._skew_ms)
        self.graph.rewind(gap.partition, gap.resumed_offset)

    def position_in_current_log(self, saved: LogPosition) -> LogPosition:
        """Translate a standing query's saved position into the log as it is now.

        If the topic was truncated or made anew since, the position goes back to where records were
        lost. If it is of another topic or log, the result is where this topic ended when the node
        started.
        """
        end = self.look_up_end()
        if saved.source != self._source:
            logger.warning("Standing queries start at the end of %s, which is new.", self._source)
            return end._replace(positions=self._ends_at_start)
        gaps = lost_since(self._log, self.topic, saved.bookmark, end.bookmark)
        return end._replace(positions=rewound(saved.positions, gaps))

    def read_again(
        self, start: Positions, graph_at: GraphAtPosition, check: Callable[[], None]
    ) -> Events:
        """Read the events from `start` up to `graph_at.end` from the log, for standing queries.

        Events that the graph had already dropped, or that the log has lost, are reported as gaps.
        `check` is called for each batch, and may raise to end the reading.
        """
        ends = graph_at.end.positions
        retained_from = {p: max(start.get(p, 0), graph_at.start.get(p, 0)) for p in ends}
        gaps = [
            Gap(p, start.get(p, 0), at) for p, at in retained_from.items() if at > start.get(p, 0)
        ]
        batches = [no_events()]
        for records in read_between(self._log, self.topic, retained_from, ends):
            check()
            gaps += records.gaps
            if len(records.logged_ms):
                batches.append(self._decoder.decode(records.values, records.logged_ms).events)
        for gap in gaps:
            message = "Standing queries miss %s, partition %d, from offset %d to %d: it is gone."
            logger.error(message, self.topic, *gap)
        self._store_gaps_and_bad_records(no_records(gaps), {})
        return concatenate_events(batches)

    def status(self) -> GraphStatus:
        fields, state = self._status_fields(), self.graph.state
        return GraphStatus(
            **fields,
            name=self.name,
            position=sum(self.freshness.positions.values()),
            events=state.received,
            dated_ahead=self._dated_ahead,
            segments=len(state.sealed) + bool(state.pieces),
            size_bytes=sum(segment.size_bytes for segment in state.segments),
            newest_event=timestamp(state.newest_ms),
            horizon=timestamp(state.horizon_ms),
            max_skew=self._skew_ms * _MILLISECOND,
        )

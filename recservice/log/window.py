"""Finds and reads ranges of a topic: where a new graph's window starts, and when a gap ends.

A graph's window is the recent events that its retention keeps. A cut is the positions of all
partitions at one moment.
"""

import bisect
import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace

from recservice.errors import UnavailableError
from recservice.formats.decoding import Decoder
from recservice.graphs.realtime.graph import GraphState, Retention
from recservice.graphs.realtime.segment import Positions
from recservice.log.base import Gap, Log, Reader, Records, records_between
from recservice.times import now_ms

_BATCH_RECORDS = 65_536
_POLL_S = 0.1
_STALL_S = 10
_SAMPLE_RECORDS = 10_000
_MARGIN = 1.1


def _latest_cut(log: Log, topic: str, now_ms: int, is_late: Callable[[Positions], bool]) -> int:
    """The latest time for whose positions `is_late` is false, found by binary search."""
    first_late = bisect.bisect_left(
        range(now_ms + 1), True, key=lambda time_ms: is_late(log.positions_at(topic, time_ms))
    )
    return max(first_late - 1, 0)


def window_start(
    log: Log, topic: str, retention: Retention, skew_ms: int, now_ms: int
) -> GraphState:
    """An empty graph that starts no earlier in the log than its retention needs.

    All partitions are cut at one moment. An event that was logged before the cut is dated at most
    `skew_ms` after the cut. That gives the graph's horizon, the time after which it lacks no event,
    without reading the earlier records.
    """
    # A record with a timestamp in the future keeps every cut of its partition before that record.
    # The records after it are read anyway. They are not counted, or they would use up the other
    # partitions' share of `max_events`.
    starts, ends = log.starts(topic), log.positions_at(topic, now_ms + 1)
    unneeded = max(sum(ends.values()) - retention.max_events, sum(starts.values()))
    cut_ms = 0
    if unneeded:
        cut_ms = _latest_cut(log, topic, now_ms, lambda cut: sum(cut.values()) > unneeded)
    if retention.max_age_ms:
        cut_ms = max(cut_ms, now_ms - retention.max_age_ms - skew_ms)
    start = log.positions_at(topic, cut_ms) if cut_ms else starts
    return GraphState(start, horizon_ms=cut_ms + skew_ms if any(start.values()) else None)


class WindowSearch:
    """Finds where a new graph has to start reading, to get `max_events` events.

    Offsets give only an estimate, because transaction markers, compaction, bad records and a
    mapping's filters leave fewer events than offsets. So the graph reads from a guess, and again
    from an earlier guess if it got too few events.
    """

    def __init__(self, log: Log, topic: str, decoder: Decoder, retention: Retention) -> None:
        self._log, self._topic, self._decoder, self._retention = log, topic, decoder, retention
        self._offsets, self._is_earliest, self._goal = 0, False, Positions()

    def first_guess(self) -> GraphState:
        per_event = self._sample_offsets_per_event() if self._decoder.mapping else 1
        return self._guess(self._retention.max_events * per_event)

    def next_guess(self, state: GraphState) -> GraphState:
        """An earlier start, at least twice as far back, after `state` got too few events."""
        shortfall = self._retention.max_events / max(state.received, 1)
        return self._guess(self._offsets * max(shortfall, 2))

    def has_read_all(self, positions: Positions) -> bool:
        """Whether the positions have reached the ends that the topic had at the last guess."""
        return not records_between(self._goal, positions)

    def is_enough(self, state: GraphState) -> bool:
        """Whether a graph that began at the last guess has no need of an earlier one."""
        return self._is_earliest or state.received >= self._retention.max_events

    def _guess(self, offsets: float) -> GraphState:
        """An empty graph that starts this many offsets, plus a margin, before the topic's end."""
        log, topic, skew_ms, now = self._log, self._topic, self._decoder.skew_ms, now_ms()
        goal, offsets = log.readable_ends(topic), math.ceil(offsets * _MARGIN)
        earliest = window_start(
            log, topic, replace(self._retention, max_events=2**63), skew_ms, now
        )
        guess = window_start(log, topic, replace(self._retention, max_events=offsets), skew_ms, now)
        self._offsets, self._goal = offsets, goal
        self._is_earliest = not records_between(guess.start, earliest.start)
        return guess

    def _sample_offsets_per_event(self) -> float:
        log, topic = self._log, self._topic
        starts, ends = log.starts(topic), log.readable_ends(topic)
        each = _SAMPLE_RECORDS // len(ends)
        start = {p: max(end - each, starts.get(p, 0)) for p, end in ends.items()}
        batches = (batch for batch in read_between(log, topic, start, ends) if len(batch.logged_ms))
        decoded = (self._decoder.decode(batch.values, batch.logged_ms) for batch in batches)
        found = sum(len(batch.weights) for batch in decoded)
        return max(records_between(ends, start), 1) / max(found, 1)


def gap_end_ms(log: Log, topic: str, gap: Gap, now_ms: int) -> int:
    """The latest time at which the records lost in a gap can have been logged."""
    if gap.resumed_offset <= gap.wanted_offset:
        return now_ms  # The log was truncated or recreated, at an unknown time.
    found_ms = _latest_cut(
        log, topic, now_ms, lambda cut: cut.get(gap.partition, 0) > gap.resumed_offset
    )
    return found_ms or now_ms


def read_between(log: Log, topic: str, start: Positions, ends: Positions) -> Iterator[Records]:
    """The records from `start` up to `ends`, in batches, which may be empty."""
    until = {partition: end for partition, end in ends.items() if end > start.get(partition, 0)}
    if not until:
        return
    with closing(log.reader(topic, start, until)) as reader:
        yield from read_until(log, topic, reader, until, _BATCH_RECORDS)


def read_until(
    log: Log, topic: str, reader: Reader, until: Positions, batch: int
) -> Iterator[Records]:
    """Batches up to `until`. Raises UnavailableError, with the cause, if the reader stalls."""
    moved_at = time.monotonic()
    while left := records_between(until, reader.positions):
        yield (records := reader.read(batch, _POLL_S))
        if reader.fault:
            raise UnavailableError(reader.fault)
        # A gap that leads backwards means that the log was truncated, so `until` may be too far.
        if any(gap.resumed_offset < gap.wanted_offset for gap in records.gaps):
            ends = log.readable_ends(topic)
            until = {p: min(offset, ends.get(p, 0)) for p, offset in until.items()}
        if records_between(until, reader.positions) != left:
            moved_at = time.monotonic()
        elif time.monotonic() > moved_at + _STALL_S:
            cause = log.why_stalled(topic, reader.positions)
            raise UnavailableError(f"{topic} does not deliver its records. {cause}".strip())

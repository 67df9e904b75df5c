"""A segment: the events of one contiguous part of a graph's log, indexed by user. Immutable.

It has an `Edges` index of events, a bitmap with one bit for each event, and the `Names` of its text
ids. See `edges.py` for the cost of an event.

A *retraction*, such as an unlike, cancels the events with the same user, item and action that are
not later than it. Retractions have an `Edges` index of their own, which point queries never read.
Instead, a cancelled event is marked in the bitmap as soon as both it and its retraction have
arrived. Marking is copy-on-write: it makes a new `Segment` that shares all but the bitmap, so a
query in progress sees no change.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import numpy as np

from recservice.graphs.realtime.edges import Edges, EdgesLayout, new_rows, no_edges, unpack
from recservice.graphs.realtime.events import Events
from recservice.graphs.realtime.merging import merge_edges
from recservice.graphs.realtime.retractions import newly_cancelled
from recservice.graphs.realtime.sorting import ACTION, SOURCE_HASH, TARGET, TIME
from recservice.kernels.compiler import I64, INT64_MIN, U8, Flags, kernel
from recservice.kernels.hash_table import hash_of
from recservice.kernels.memory import NO_BYTES, Bytes, allocate, bytes_of, flatten
from recservice.kernels.names import Names, NamesLayout
from recservice.storage.array_files import read_file, write_file

Positions = dict[int, int]
"""For each partition of a topic, the offset of the next record to read."""
Epochs = dict[int, int]
"""For each partition of a Kafka topic, a leader epoch. It grows with each change of leader."""

_NO_MARKS = np.zeros(0, np.uint8)
_KIND = "segment"


class SegmentLayout(NamedTuple):
    events: EdgesLayout
    cancelled: Bytes  # A bitmap over `events`, to be read with `is_marked`.
    names: NamesLayout


@dataclass(frozen=True, eq=False)
class Segment:
    events: Edges
    cancelled: U8
    retractions: Edges
    names: Names
    received: int
    """How many records the segment took in, including retractions and cancelled events."""
    newest_ms: int
    end: Positions
    """The log positions just after the segment's last batch."""
    item_indexes: WeakValueDictionary[int | None, Any] = field(default_factory=WeakValueDictionary)
    """The segment's `ItemIndex` for each reservoir size, for as long as anyone holds that index.

    This lets walks and standing queries share one index.
    """

    @classmethod
    def of(cls, events: Events, end: Positions) -> Self:
        """Index one batch, which must not be empty."""
        rows = new_rows(len(events.users))
        event_count = _split_rows(*events[:5], rows)
        newest_ms = int(events.times_ms.max())
        indexed_events, indexed_retractions = _index(rows[:event_count]), _index(rows[event_count:])
        return cls(
            indexed_events, _NO_MARKS, indexed_retractions, events.names, len(rows), newest_ms, end
        )

    @classmethod
    def merge(cls, parts: Sequence[Segment]) -> Self:
        """Merge consecutive segments into one, and leave out their cancelled events."""
        newest_ms = max(part.newest_ms for part in parts)
        return cls(
            merge_edges([(part.events, part.cancelled) for part in parts], newest_ms),
            _NO_MARKS,
            merge_edges([(part.retractions, _NO_MARKS) for part in parts], newest_ms),
            Names.union([part.names for part in parts]),
            sum(part.received for part in parts),
            newest_ms,
            parts[-1].end,
        )

    def cancelled_by(self, other: Segment) -> Self:
        """A copy in which the events that `other`'s retractions cancel are marked.

        If there is nothing new to mark, the result is this same object.
        """
        if not other.retractions.count or other.newest_ms < self.events.layout.shape.oldest_ms:
            return self
        found = newly_cancelled(self.events.layout, self.layout.cancelled, other.retractions.layout)
        if not len(found):
            return self
        marks = np.zeros(self.events.count // 8 + 1, np.uint8)
        marks[: len(self.cancelled)] = self.cancelled
        np.bitwise_or.at(marks, found >> 3, (1 << (found & 7)).astype(np.uint8))
        return replace(self, cancelled=marks)

    def newest_until(self, latest_ms: int) -> int | None:
        """The newest time in the segment that is not after `latest_ms`, or None if all are.

        Only a segment with an event that is dated after `latest_ms` has to be scanned, and the
        result is kept until `latest_ms` passes the time of another event.
        """
        if self.newest_ms <= latest_ms:
            return self.newest_ms
        before_ms, after_ms = self._times_around
        if not before_ms <= latest_ms < after_ms:
            times_ms = np.concatenate([_times_of(self.events), _times_of(self.retractions)])
            before_ms = int(times_ms.max(initial=INT64_MIN, where=times_ms <= latest_ms))
            after_ms = int(times_ms.min(initial=self.newest_ms, where=times_ms > latest_ms))
            self._times_around[:] = before_ms, after_ms
        return None if before_ms == INT64_MIN else before_ms

    @cached_property
    def _times_around(self) -> list[int]:
        """The two times on either side of the last `latest_ms`. Only the graph's writer uses it."""
        return [0, 0]

    @cached_property
    def layout(self) -> SegmentLayout:
        return SegmentLayout(self.events.layout, bytes_of(self.cancelled), self.names.layout)

    @cached_property
    def flat_layout(self) -> bytes:
        """`layout` as one struct of a `StructArray`, so that a `GraphView` need only join them."""
        return np.array(flatten(self.layout), np.int64).tobytes()

    @cached_property
    def flat_retractions_layout(self) -> bytes:
        return np.array(flatten(self.retractions.layout), np.int64).tobytes()

    @property
    def size_bytes(self) -> int:
        # `valuerefs` returns a list, so it is safe while other threads add indexes.
        indexes = (each() for each in self.item_indexes.valuerefs())
        own = sum(map(len, self._arrays().values())) + len(self.cancelled)
        return own + sum(index.size_bytes for index in indexes if index)

    def _arrays(self) -> dict[str, U8]:
        return (
            self.events.to_arrays("events")
            | self.retractions.to_arrays("retractions")
            | self.names.to_arrays()
        )

    def write(self, path: Path) -> str:
        """Save the segment, and return the file's checksum.

        The bitmap is not saved. After loading, the retractions of later segments restore it.
        """
        facts = {
            "events": self.events.layout.shape._asdict(),
            "retractions": self.retractions.layout.shape._asdict(),
            "received": self.received,
            "newest_ms": self.newest_ms,
        }
        return write_file(path, _KIND, facts, self._arrays())

    @classmethod
    def read(cls, path: Path, checksum: str, end: Positions) -> Self:
        """Load a saved segment into memory of its own, like that of a segment just sealed.

        Queries read a segment at random, which is slower in a mapped file, since its pages are
        small and so cause more TLB misses.
        """
        _, facts, mapped = read_file(path, checksum, _KIND)
        arrays = {name: allocate(len(array)) for name, array in mapped.items()}
        for name, array in arrays.items():
            array[:] = mapped[name]
        return cls(
            Edges.from_arrays("events", arrays, facts["events"]),
            _NO_MARKS,
            Edges.from_arrays("retractions", arrays, facts["retractions"]),
            Names.from_arrays(arrays),
            facts["received"],
            facts["newest_ms"],
            end,
        )


def _index(rows: I64) -> Edges:
    return Edges.of(rows) if len(rows) else no_edges()


def _times_of(edges: Edges) -> I64:
    rows = new_rows(edges.count)
    if edges.count:
        unpack(edges.layout, NO_BYTES, 0, 1, rows)
    return rows[:, TIME]


@kernel
def _split_rows(
    users: I64, items: I64, actions: I64, times_ms: I64, retracts: Flags, rows: I64
) -> int:
    """Fill `rows` with events from the front, and with retractions from the back.

    Returns the number of events.
    """
    front, back = 0, len(rows)
    for i in range(len(rows)):
        back -= retracts[i]
        at = back if retracts[i] else front
        front += not retracts[i]
        rows[at, SOURCE_HASH], rows[at, TARGET] = hash_of(users[i]), items[i]
        rows[at, ACTION], rows[at, TIME] = actions[i], times_ms[i]
    return front

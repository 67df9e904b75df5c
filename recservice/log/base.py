"""The interface of Kafka and of the embedded log. One test suite runs against both.

`Positions` maps each partition to the offset of the next record to read. `Epochs` maps each
partition to Kafka's leader epoch, which grows whenever the partition gets a new leader.
"""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

from recservice.errors import UnavailableError
from recservice.graphs.realtime.segment import Epochs, Positions
from recservice.kernels.compiler import I64
from recservice.kernels.texts import Texts, texts_from_list


class TopicPolicy(Enum):
    """Which records a topic must retain if RecService creates it, or that it is never created."""

    RECENT = "as the log sees fit"
    ALL = "every record"
    LAST_OF_KEY = "the last record of each key"
    EXTERNAL = "it is never created"
    """The topic belongs to another system, and is read through a field mapping."""


class Discards(NamedTuple):
    """Which records a topic deletes by itself."""

    old: bool = False
    """Whether it deletes records by age or by size (retention)."""
    superseded: bool = False
    """Whether it deletes a record once a later one has the same key (compaction)."""
    keeps_at_least_ms: int = 0
    """If it deletes only by age, this is that age. Otherwise it is 0."""


class MissingTopicError(UnavailableError):
    """The log says that it has no topic of that name."""


class NotAuthorizedError(UnavailableError):
    """The log denies this client a look-up of the topic, whether or not the topic exists."""


class AppendError(UnavailableError):
    """The records at the indexes `unsent_rows` may not have been appended. The rest are durable."""

    def __init__(self, message: str, unsent_rows: list[int]) -> None:
        super().__init__(message)
        self.unsent_rows = unsent_rows


class Bookmark(NamedTuple):
    """Positions in a topic, with what is needed to tell later whether they are still valid."""

    topic_id: str
    """An id that changes if the topic is deleted and created again. Empty if it is unknown."""
    positions: Positions
    epochs: Epochs
    """The leader epochs in which the positions were valid. A later leader may lack some records."""

    def has_same_leaders(self, other: Bookmark) -> bool:
        """Whether both are of one topic, with the same partitions under the same leaders."""
        is_same_topic = (self.topic_id, len(self.positions)) == (
            other.topic_id,
            len(other.positions),
        )
        return is_same_topic and self.epochs == other.epochs


class Gap(NamedTuple):
    """The log no longer had the offset that a reader wanted."""

    partition: int
    wanted_offset: int
    resumed_offset: int


class Records(NamedTuple):
    """A batch of records, as columns, and any gaps that the reader met before them."""

    values: Texts
    logged_ms: I64
    partition_and_offset: Callable[[int], tuple[int, int]]
    """Gives the partition and the offset of the record at an index."""
    gaps: Sequence[Gap] = ()


def no_records(gaps: Sequence[Gap] = ()) -> Records:
    places: list[tuple[int, int]] = []
    return Records(texts_from_list([]), np.zeros(0, np.int64), places.__getitem__, gaps)


def records_between(ends: Positions, positions: Positions) -> int:
    """How many offsets the positions are behind the ends, summed over the partitions."""
    return sum(max(end - positions.get(partition, 0), 0) for partition, end in ends.items())


class Reader(Protocol):
    """Reads every partition of one topic. Only one thread may use it."""

    positions: Positions
    """The offsets just after the records that `read` has returned."""
    epochs: Epochs
    reached_end: bool
    """Whether every partition has been read to its end at some time.

    Only a read that returns nothing sets this, so by then the caller has handled the last records.
    """

    def read(self, limit: int, timeout_s: float) -> Records:
        """Up to `limit` records. Blocks until there is one, or the time is up."""

    @property
    def fault(self) -> str:
        """Why some partition cannot be read, for as long as that lasts. Otherwise it is empty."""

    def close(self) -> None: ...


class Log(Protocol):
    """A set of topics. Any thread may call it.

    A call that cannot be served in time raises UnavailableError.
    """

    is_shared: bool
    """Whether other programs can read the log."""

    def source_of(self, topic: str) -> str:
        """The label that `open_topic` would return. The topic need not exist."""

    def has_topic(self, topic: str) -> bool: ...

    def open_topic(self, topic: str, policy: TopicPolicy = TopicPolicy.RECENT) -> str:
        """Create the topic if it is missing. Returns a label that names the topic and its log."""

    def discards(self, topic: str) -> Discards: ...

    def troubles(self, topic: str, check_replicas: bool) -> str:
        """Sentences on what endangers the topic or blocks writes to it. Empty if nothing does."""

    def why_stalled(self, topic: str, positions: Positions) -> str:
        """A sentence on why a reader gets no further than these positions. Empty if unknown."""

    def append(
        self, topic: str, values: Texts, timeout_s: float, keys: Texts | None = None
    ) -> None:
        """Append the records, and block until they are durable.

        After an error, some may be durable all the same: an AppendError lists those that are in
        doubt. Records with the same key go to the same partition.
        """

    def starts(self, topic: str) -> Positions:
        """The offset of the oldest record that each partition still has."""

    def end(self, topic: str) -> Bookmark:
        """The end of each partition, which a reader can reach once no transaction is open."""

    def ends(self, topic: str) -> Positions:
        """The positions of `end`."""

    def readable_ends(self, topic: str) -> Positions:
        """How far a reader can get now. An open transaction holds back all that follows it."""

    def surviving(self, topic: str, saved: Bookmark) -> Positions:
        """Each saved position, or the offset at which a later leader truncated its partition."""

    def positions_at(self, topic: str, time_ms: int) -> Positions:
        """The first offset logged at or after the time in each partition, or its readable end."""

    def reader(
        self,
        topic: str,
        positions: Positions,
        until: Positions | None = None,
        *,
        epochs: Epochs | None = None,
        frugal: bool = False,
    ) -> Reader:
        """A reader that starts at the positions.

        With `until`, it reads only the partitions listed there, and stops at those offsets. A
        `frugal` reader prefetches little, to save memory where there are many readers.
        """

    def trim(self, topic: str, positions: Positions) -> None:
        """Allow the records before the positions to be deleted. A shared log ignores this."""

    def close(self) -> None:
        """Close the log. The caller must close its readers first."""

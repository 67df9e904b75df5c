"""What Kafka and the embedded log have in common. One test suite holds both to it."""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

from recservice.errors import UnavailableError
from recservice.graphs.realtime.segment import Epochs, Positions
from recservice.kernels.compiler import I64
from recservice.kernels.texts import Texts, texts_from_list


class TopicPolicy(Enum):
    """What a topic is to keep, if it has to be created."""

    RECENT = "as the log sees fit"
    ALL = "every record"
    LAST_OF_KEY = "the last record of each key"
    THEIRS = "it is never created"


class Discards(NamedTuple):
    """Which records a topic deletes by itself."""

    old: bool = False
    superseded: bool = False
    """By a later one with the same key."""


class MissingTopicError(UnavailableError):
    """The log says that it has no topic of that name."""


class AppendError(UnavailableError):
    """Some records may not have been appended. The others are durable."""

    def __init__(self, message: str, unsent_rows: list[int]) -> None:
        super().__init__(message)
        self.unsent_rows = unsent_rows


class Bookmark(NamedTuple):
    """Positions in a topic, with what is needed to tell later whether they still hold."""

    topic_id: str
    """It changes if the topic is deleted and made anew. It is empty if it is unknown."""
    positions: Positions
    epochs: Epochs
    """The leaders under which the positions were good. A later leader may lack some records."""

    def has_same_leaders(self, other: "Bookmark") -> bool:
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
    values: Texts
    logged_ms: I64
    place_of: Callable[[int], tuple[int, int]]
    """The partition and offset of a record."""
    gaps: Sequence[Gap] = ()


def no_records(gaps: Sequence[Gap] = ()) -> Records:
    places: list[tuple[int, int]] = []
    return Records(texts_from_list([]), np.zeros(0, np.int64), places.__getitem__, gaps)


def records_between(ends: Positions, positions: Positions) -> int:
    """How far the positions are behind the ends."""
    return sum(max(end - positions.get(partition, 0), 0) for partition, end in ends.items())


class Reader(Protocol):
    """Reads every partition of one topic. For one thread."""

    positions: Positions
    """Just after what `read` has returned."""
    epochs: Epochs
    reached_end: bool
    """Whether every partition has had, at some time, nothing more that could be read.

    Only a read that returns nothing sets it, so the caller has dealt with the last records by then.
    """

    def read(self, limit: int, timeout_s: float) -> Records:
        """Up to `limit` records. Blocks until there is one, or the time is up."""

    @property
    def fault(self) -> str:
        """Why some partition cannot be read, for as long as that lasts. Otherwise it is empty."""

    def close(self) -> None: ...


class Log(Protocol):
    """Any thread may call it. A call that cannot be served in time raises UnavailableError."""

    is_shared: bool
    """Whether other programs can read it."""

    def open_topic(self, topic: str, keeping: TopicPolicy = TopicPolicy.RECENT) -> str:
        """Create the topic if it is missing. Returns a name for it that also names the log."""

    def discards(self, topic: str) -> Discards: ...

    def troubles(self, topic: str, check_replicas: bool) -> str:
        """Sentences on what endangers the topic or keeps it from taking records, or nothing."""

    def why_stalled(self, topic: str, positions: Positions) -> str:
        """A sentence on why a reader gets no further than these positions, or nothing."""

    def append(
        self, topic: str, values: Texts, timeout_s: float, keys: Texts | None = None
    ) -> None:
        """Blocks until the records are durable. After an error, some of them may be: an
        AppendError tells which are not known to be.

        Records with one key go to one partition.
        """

    def starts(self, topic: str) -> Positions:
        """The oldest offsets that are still there."""

    def end(self, topic: str) -> Bookmark:
        """Where a reader will be that has read everything, once no transaction is open."""

    def ends(self, topic: str) -> Positions:
        """The positions of `end`."""

    def readable_ends(self, topic: str) -> Positions:
        """How far a reader can get now. An open transaction holds back all that follows it."""

    def surviving(self, topic: str, saved: Bookmark) -> Positions:
        """Each position, or an earlier one if a later leader has cut the partition there."""

    def positions_at(self, topic: str, time_ms: int) -> Positions:
        """The first records logged at or after a time, or else the readable ends."""

    def reader(
        self,
        topic: str,
        positions: Positions,
        until: Positions | None = None,
        *,
        epochs: Epochs | None = None,
        frugal: bool = False,
    ) -> Reader:
        """With `until`, its positions go that far and no further, in just those partitions.

        A `frugal` one is one of many, and reads little ahead.
        """

    def trim(self, topic: str, positions: Positions) -> None:
        """This process no longer needs what lies before. A shared log ignores that."""

    def close(self) -> None:
        """Close its readers first."""

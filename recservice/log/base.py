"""What Kafka and the embedded log have in common. One test suite holds both to it."""

from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

from recservice.realtime.segment import Positions
from recservice.storage.kernel import I64
from recservice.storage.texts import Texts, texts_from_list

NO_TIMESTAMP = -1


class Keeping(Enum):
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
    reached_end: bool
    """Whether every partition has had, at some time, nothing more that could be read.

    Only a read that returns nothing sets it, so the caller has dealt with the last records by then.
    """

    def read(self, limit: int, timeout_s: float) -> Records:
        """Up to `limit` records. Blocks until there is one, or the time is up."""

    def follow(self, partitions: Iterable[int]) -> None:
        """Also read, from their beginning, those of these partitions that are new."""

    def close(self) -> None: ...


class Log(Protocol):
    """Any thread may call it. A call that cannot be served in time raises UnavailableError."""

    is_shared: bool
    """Whether other programs can read it."""
    last_fault: str
    """A sentence to append to a complaint about the log, or nothing."""

    def open_topic(self, topic: str, keeping: Keeping = Keeping.RECENT) -> str:
        """Create the topic if it is missing. Returns a name for it that also names the log."""

    def discards(self, topic: str) -> Discards: ...

    def topic_id(self, topic: str) -> str:
        """It changes if the topic is deleted and made anew. Empty if the log cannot tell."""

    def append(
        self, topic: str, values: Texts, timeout_s: float, keys: Texts | None = None
    ) -> None:
        """Blocks until the records are durable. After an error, some of them may be.

        Records with one key go to one partition.
        """

    def starts(self, topic: str) -> Positions:
        """The oldest offsets that are still there."""

    def ends(self, topic: str) -> Positions:
        """The positions of a reader that has read everything, once no transaction is open."""

    def positions_at(self, topic: str, time_ms: int) -> Positions:
        """The first records logged at or after a time, or the ends where there are none."""

    def reader(
        self,
        topic: str,
        positions: Positions,
        until: Positions | None = None,
        *,
        frugal: bool = False,
    ) -> Reader:
        """With `until`, its positions go that far and no further, in just those partitions.

        A `frugal` one is one of many, and reads little ahead.
        """

    def trim(self, topic: str, positions: Positions) -> None:
        """This process no longer needs what lies before. A shared log ignores that."""

    def close(self) -> None:
        """Close its readers first."""

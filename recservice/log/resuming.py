"""Resumes reading from a bookmark, though the topic may have been truncated, recreated or grown."""

import time

from recservice.errors import UnavailableError
from recservice.graphs.realtime.segment import Positions
from recservice.log.base import Bookmark, Gap, Log, Reader, Records, no_records

_METADATA_DELAY_S = 2
"""How long a broker may take to hear that a new leader was elected."""


def lost_since(log: Log, topic: str, saved: Bookmark, end: Bookmark) -> list[Gap]:
    """A gap for each partition that has lost records from before the saved bookmark.

    `end` must have been looked up after the bookmark was reached. If the offset of a truncation
    cannot be found, reading resumes at the oldest record: repeats are harmless, but omissions are
    not.
    """
    is_recreated = bool(saved.topic_id and end.topic_id) and saved.topic_id != end.topic_id
    if not is_recreated and any(end.epochs.get(p, then) < then for p, then in saved.epochs.items()):
        # A leader epoch went backwards. Either the cluster was restored from a backup, or a broker
        # has yet to hear of an election.
        time.sleep(_METADATA_DELAY_S)
        if not log.end(topic).has_same_leaders(end):
            raise UnavailableError(f"The leaders of {topic} are changing.")
    lost, doubtful = Positions(), Positions()
    for number, offset in saved.positions.items():
        then, now = saved.epochs.get(number), end.epochs.get(number)
        epochs_passed = 0 if then is None or now is None else now - then
        if offset and epochs_passed > 0 and not is_recreated:
            doubtful[number] = offset
        elif offset and (is_recreated or epochs_passed or offset > end.positions.get(number, 0)):
            lost[number] = offset
    starts = log.starts(topic) if lost else {}
    gaps = [Gap(number, offset, starts.get(number, 0)) for number, offset in lost.items()]
    if doubtful:
        cuts = log.surviving(topic, saved._replace(positions=doubtful))
        gaps += [Gap(p, offset, cuts[p]) for p, offset in doubtful.items() if cuts[p] < offset]
    return sorted(gaps)


def rewound(positions: Positions, gaps: list[Gap]) -> Positions:
    """The positions, with each partition that has a gap set to the gap's lower offset."""
    return positions | {gap.partition: min(gap.wanted_offset, gap.resumed_offset) for gap in gaps}


class ResumingReader:
    """Reads a topic for as long as a server runs. Only one thread may use it.

    Its owner looks up the topic's end now and then. Whenever the end shows a new topic id, leader
    or partition, the owner calls `connect`, which checks that the positions are still valid.
    """

    def __init__(self, log: Log, topic: str, start: Bookmark, *, frugal: bool = False) -> None:
        self._log, self._topic, self._frugal = log, topic, frugal
        self._start = start
        self._reader: Reader | None = None
        self.checked_against: Bookmark | None = None
        """The end that `connect` was last given."""

    @property
    def bookmark(self) -> Bookmark:
        """The place just after the records that `read` has returned."""
        if self._reader is None:
            return self._start
        return Bookmark(self._start.topic_id, self._reader.positions, self._reader.epochs)

    @property
    def reached_end(self) -> bool:
        reader = self._reader
        return reader is not None and reader.reached_end

    @property
    def fault(self) -> str:
        reader = self._reader
        return reader.fault if reader else ""

    def needs_connecting(self, end: Bookmark | None) -> bool:
        return not (end and self.checked_against and self.checked_against.has_same_leaders(end))

    def connect(self, end: Bookmark) -> Records:
        """Start a new reader. Returns an empty batch that holds any gaps.

        `end` must have been looked up since the last read.
        """
        here = self.bookmark
        gaps = lost_since(self._log, self._topic, here, end)
        positions = rewound(here.positions, gaps)
        positions = {number: positions.get(number, 0) for number in end.positions}
        reader = self._log.reader(self._topic, positions, epochs=end.epochs, frugal=self._frugal)
        self.close()
        self._start, self._reader = end._replace(positions=positions), reader
        self.checked_against = end
        return no_records(gaps)

    def read(self, limit: int, timeout_s: float) -> Records:
        assert self._reader is not None, "Call connect first."
        return self._reader.read(limit, timeout_s)

    def close(self) -> None:
        self._start, reader, self._reader = self.bookmark, self._reader, None
        self.checked_against = None
        if reader:
            reader.close()

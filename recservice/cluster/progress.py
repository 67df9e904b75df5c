"""How far each standing query has read for one partition, and the JSON in which that is saved."""

from collections.abc import Mapping
from typing import NamedTuple

from recservice.cluster.coordinator import Document
from recservice.graphs.realtime.segment import Epochs, Positions
from recservice.log.base import Bookmark


class LogPosition(NamedTuple):
    """A place in a graph's topic. `source` names the log, since offsets mean nothing in another."""

    source: str
    topic_id: str
    positions: Positions
    epochs: Epochs

    @property
    def bookmark(self) -> Bookmark:
        return Bookmark(self.topic_id, self.positions, self.epochs)


LogPositions = Mapping[str, LogPosition]
"""A position for each graph, by the graph's name."""


class QueryProgress(NamedTuple):
    """One query's progress: every match among the events before `log_positions` is handled."""

    log_positions: LogPositions
    events_seen: int = 0
    candidates_emitted: int = 0


Progress = Mapping[str, QueryProgress]
"""The progress of each standing query, by the id of its registration."""


def positions_document(marks: LogPositions) -> Document:
    return {
        graph: mark._asdict() | {"positions": _pairs(mark.positions), "epochs": _pairs(mark.epochs)}
        for graph, mark in marks.items()
    }


def _pairs(by_partition: Mapping[int, int]) -> list[list[int]]:
    return list(map(list, sorted(by_partition.items())))


def positions_of(fields: Document) -> LogPositions:
    return {
        graph: LogPosition(
            mark["source"], mark["topic_id"], dict(mark["positions"]), dict(mark.get("epochs", ()))
        )
        for graph, mark in fields.items()
    }


def progress_document(progress: Progress) -> Document:
    """The progress as JSON. Most queries are at the same positions, which are written only once."""
    distinct: list[LogPositions] = []
    queries = {}
    for id_, done in progress.items():
        if done.log_positions not in distinct:
            distinct.append(done.log_positions)
        queries[id_] = [
            distinct.index(done.log_positions),
            done.events_seen,
            done.candidates_emitted,
        ]
    return {"marks": list(map(positions_document, distinct)), "queries": queries}


def progress_of(fields: Document) -> Progress:
    distinct = list(map(positions_of, fields["marks"]))
    queries = fields["queries"].items()
    return {
        id_: QueryProgress(distinct[marks], seen, emitted)
        for id_, (marks, seen, emitted) in queries
    }

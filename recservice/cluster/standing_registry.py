"""The registered standing queries, which are stored in the coordinator."""

import uuid
from collections.abc import Mapping
from typing import NamedTuple

from google.protobuf.json_format import MessageToDict, ParseDict

from recservice.cluster.coordinator import Change, Coordinator, Document, Entry, Folder
from recservice.cluster.progress import LogPositions, positions_document, positions_of
from recservice.errors import find
from recservice.v1.standing_pb2 import StandingQuery


class Registered(NamedTuple):
    id: str
    """Unique to each registration, so that a new query never inherits progress by its name."""
    query: StandingQuery
    registered_ms: int
    start: LogPositions
    """Where the graphs' topics ended when the query was registered."""
    version: int
    is_understood: bool
    """False if the query uses something that only a later release has."""


class StandingRegistry:
    """Reads and changes the registered queries. Any thread may call it."""

    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._entries: Mapping[str, Entry] | None = None
        self.known: Mapping[str, Registered] = {}
        """The queries by name, as of the last `refresh`, even while the coordinator is down."""

    def refresh(self) -> None:
        entries = self._coordinator.watched(Folder.QUERIES)
        if entries is not self._entries:
            self._entries, self.known = entries, _parsed(entries)

    def read(self) -> Mapping[str, Registered]:
        return _parsed(self._coordinator.read(Folder.QUERIES))

    def get(self, name: str) -> Registered:
        return find("standing query", self.read(), name)

    def put(
        self, query: StandingQuery, start: LogPositions, now_ms: int, old: Registered | None
    ) -> bool:
        """Register the query in place of `old`. False if the name's entry has changed meanwhile."""
        fields = {
            "id": uuid.uuid4().hex[:16],
            "query": _document(query),
            "registered_ms": now_ms,
            "start": positions_document(start),
        }
        version = old.version if old else None
        return self._coordinator.commit(Change(Folder.QUERIES, query.name, fields, version))

    def remove(self, old: Registered) -> bool:
        return self._coordinator.commit(Change(Folder.QUERIES, old.query.name, None, old.version))


def _parsed(entries: Mapping[str, Entry]) -> dict[str, Registered]:
    return {name: _registered(entry) for name, entry in sorted(entries.items())}


def _registered(entry: Entry) -> Registered:
    fields = entry.value
    query = ParseDict(fields["query"], StandingQuery(), ignore_unknown_fields=True)
    return Registered(
        fields["id"],
        query,
        fields["registered_ms"],
        positions_of(fields["start"]),
        entry.version,
        _document(query) == fields["query"],
    )


def _document(query: StandingQuery) -> Document:
    return MessageToDict(query, preserving_proto_field_name=True)

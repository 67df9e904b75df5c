"""Reads what one of a team's records says about an item or an account, through a field mapping.

A mistyped path must not make items public. So a mapped author, audience or time that is missing is
a fault, although RecService's own records may leave those out.
"""

from recservice.formats.catalog.encoding import RecordRow
from recservice.formats.events.encoding import NO_TIME
from recservice.formats.mapping.catalog_rows import as_tags
from recservice.formats.mapping.catalog_settings import CatalogMapping
from recservice.formats.mapping.debezium.records import UNAVAILABLE
from recservice.formats.mapping.paths import (
    Condition,
    FieldPath,
    Record,
    conditions_of,
    first,
    is_set,
    missing,
    paths_of,
    required,
    value_at,
)
from recservice.formats.mapping.settings import text_of
from recservice.formats.mapping.values import BadRecordError, as_text, as_time_ms
from recservice.v1.catalog_pb2 import AUDIENCE_EVERYONE, AUDIENCE_FOLLOWERS

_NO_ONE = -1
_AUDIENCES = {"everyone": AUDIENCE_EVERYONE, "followers": AUDIENCE_FOLLOWERS, "hidden": _NO_ONE}


class CatalogFields:
    """The fields that the mapping does not name are left at their defaults."""

    def __init__(self, mapping: CatalogMapping) -> None:
        self._author, self._audience = paths_of(mapping.author), paths_of(mapping.audience)
        self._created, self._time = paths_of(mapping.created), paths_of(mapping.time)
        self._tags = [
            (prefix.encode(), paths_of(path))
            for prefix, paths in mapping.tags.items()
            for path in paths
        ]
        renamed = {old: _AUDIENCES[new] for old, new in mapping.rename_audiences.items()}
        self._audiences = _AUDIENCES | renamed
        self._hidden = paths_of(mapping.hidden), conditions_of(mapping.hidden_if)
        self._unlisted = paths_of(mapping.unlisted), conditions_of(mapping.unlisted_if)

    def row(self, id_: bytes, record: Record) -> RecordRow:
        """Raises BadRecordError. Of a hidden record, only the time is read."""
        time_ms = as_time_ms(*required(record, self._time)) if self._time else NO_TIME
        if _is_on(record, *self._hidden) or (audience := self._audience_of(record)) == _NO_ONE:
            return RecordRow(id_, hidden=True, time_ms=time_ms)
        created, path = first(record, self._created)
        return RecordRow(
            id_,
            self._author_of(record),
            NO_TIME if created is None else as_time_ms(created, path),
            [prefix + tag for prefix, paths in self._tags for tag in _tags_at(record, paths)],
            audience,
            time_ms=time_ms,
            unlisted=_is_on(record, *self._unlisted),
        )

    def _author_of(self, record: Record) -> bytes:
        if not self._author:
            return b""
        if not (author := as_text(*required(record, self._author))):
            raise missing(self._author)  # No block would apply to an item without an author.
        return author

    def _audience_of(self, record: Record) -> int:
        if not self._audience:
            return 0
        value, path = required(record, self._audience)
        if (audience := self._audiences.get(text_of(value) or "")) is None:
            raise BadRecordError(
                f"{path} {value!r:.80} is neither everyone nor followers. "
                "Add it to rename_audiences"
            )
        return audience


def _is_on(record: Record, flag: list[FieldPath], conditions: list[Condition]) -> bool:
    """Whether the flag is set or a condition holds. A value that cannot be compared is a fault."""
    for paths, wanted in conditions:
        value, path = first(record, paths)
        if value is not None and (text_of(value) or as_text(value, path).decode()) in wanted:
            return True
    return is_set(first(record, flag)[0])


def _tags_at(record: Record, paths: list[FieldPath]) -> list[bytes]:
    """The tags at the first of these paths that has a value: one, or a list of them."""
    for text, names, in_each in paths:
        if (value := value_at(record, names)) is None:
            continue
        if type(value) is not list:
            if in_each is not None:
                raise BadRecordError(f"{'.'.join(names)} is not a list")
            value = [value]
        if UNAVAILABLE in value:
            raise BadRecordError(f"Debezium left out {text}. Set REPLICA IDENTITY FULL")
        return as_tags((value_at(each, in_each or []) for each in value), text)
    return []

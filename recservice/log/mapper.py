"""A topic's own records, rewritten through a field mapping so that one parser checks them all."""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from recservice.log.event_encoding import (
    NO_TIME,
    EventColumns,
    FollowColumns,
    encode_events,
    encode_follows,
)
from recservice.log.mapped_records import ParsedRecord, RecordParser
from recservice.log.mapped_values import BadRecordError, as_text, as_time_ms, as_weight
from recservice.log.mapping import EACH, FieldMapping, alternatives, text_of
from recservice.log.schema_registry import SchemaRegistry
from recservice.storage.kernel import I64
from recservice.storage.texts import Texts, texts_from_list

MAX_ITEMS = 1000

_PART_EVENTS = 32_768  # Each event repeats its user, so lists can make a batch far larger.
_RECORDS_PER_TURN = 64


class Rewritten(NamedTuple):
    values: Texts
    """Serialized events or follows."""
    origins: I64
    """The index of the record that each came from."""
    reasons: dict[int, str]
    """Of the bad records."""
    skipped: dict[int, str]
    """Why other records gave nothing."""


class _Row(NamedTuple):
    origin: int
    user: bytes
    item: bytes
    action: bytes
    weight: float
    time_ms: int
    retract: bool


class _Path(NamedTuple):
    text: str
    names: list[str]
    in_each: list[str] | None
    """If `names` lead to a list, the way on from each element."""


class _SkippedError(Exception):
    """The record is not bad, but gives nothing. The message says why."""


class Mapper:
    """Any thread may call it. Making one raises InvalidInputError if its descriptors do not fit."""

    def __init__(
        self, mapping: FieldMapping, follows: bool, registry: SchemaRegistry | None
    ) -> None:
        self._follows = follows
        self._parser = RecordParser(mapping, registry)
        self._user, self._item = _paths(mapping.user), _paths(mapping.item or mapping.influencer)
        self._action, self._action_from = mapping.action or "", _paths(mapping.action_from)
        self._renamed = {old.encode(): new.encode() for old, new in mapping.rename_actions.items()}
        self._weight, self._time = _paths(mapping.weight), _paths(mapping.time)
        self._only_if, self._skip_if = _conditions(mapping.only_if), _conditions(mapping.skip_if)
        self._retract_if = _conditions(mapping.retract_if)
        self._retract_if_set = _paths(mapping.retract_if_set)
        self._retract_time = _paths(mapping.retract_time) or self._time

    def rewrite(self, values: Texts) -> Iterator[Rewritten]:
        """In one or more parts, each of whole records."""
        rows: list[_Row] = []
        reasons: dict[int, str] = {}
        skipped: dict[int, str] = {}
        for index, record in enumerate(self._parser.parse(values)):
            try:
                rows += self._rows(index, record)
            except _SkippedError as why:
                skipped[index] = str(why)
            except BadRecordError as why:
                reasons[index] = str(why)
            if len(rows) >= _PART_EVENTS:
                yield Rewritten(*_encoded(rows, self._follows), reasons, skipped)
                rows, reasons, skipped = [], {}, {}
            if not (index + 1) % _RECORDS_PER_TURN:
                time.sleep(0)  # A query needs the GIL several times, and would wait for each.
        yield Rewritten(*_encoded(rows, self._follows), reasons, skipped)

    def _rows(self, origin: int, record: ParsedRecord) -> list[_Row]:
        if isinstance(record, BadRecordError):
            raise record
        if record is None:
            raise _SkippedError("it is a tombstone")
        self._filter(record)
        items, user = self._items(record), as_text(*_required(record, self._user))
        action, retract = self._action_of(record), self._retracts(record)
        weight, weight_path = _first(record, self._weight)
        weight = 1.0 if weight is None else as_weight(weight, weight_path)
        times = self._retract_time if retract else self._time
        time_ms = as_time_ms(*_required(record, times)) if times else NO_TIME
        return [_Row(origin, user, item, action, weight, time_ms, retract) for item in items]

    def _filter(self, record: dict[str, Any]) -> None:
        for paths, wanted in self._only_if:
            if text_of(_first(record, paths)[0]) not in wanted:
                raise _SkippedError(f"it is filtered out by only_if, on {_either(paths)}")
        for paths, unwanted in self._skip_if:
            if text_of(_first(record, paths)[0]) in unwanted:
                raise _SkippedError(f"it is filtered out by skip_if, on {_either(paths)}")

    def _items(self, record: dict[str, Any]) -> list[bytes]:
        for text, names, in_each in self._item:
            if (value := _at(record, names)) is None:
                continue
            if in_each is None:
                return [as_text(value, text)]
            if not isinstance(value, list):
                raise BadRecordError(f"{'.'.join(names)} is not a list")
            if len(value) > MAX_ITEMS:
                raise BadRecordError(f"{'.'.join(names)} has more than {MAX_ITEMS} elements")
            ids = (_at(element, in_each) for element in value)
            if items := [as_text(id_, text) for id_ in ids if id_ is not None]:
                return items
            break
        else:
            if all(path.in_each is None for path in self._item):
                raise _missing(self._item)
        raise _SkippedError(f"it has nothing in {_either(self._item)}")

    def _action_of(self, record: dict[str, Any]) -> bytes:
        value, path = _first(record, self._action_from)
        if value is not None:
            action = as_text(value, path)
            return self._renamed.get(action, action)
        if self._action_from and not self._action:
            raise _missing(self._action_from)
        return self._action.encode()

    def _retracts(self, record: dict[str, Any]) -> bool:
        for paths, wanted in self._retract_if:
            if text_of(_first(record, paths)[0]) in wanted:
                return True
        return _first(record, self._retract_if_set)[0] not in (None, False, "")  # 0 equals False.


def _path(text: str) -> _Path:
    head, each, tail = text.partition(EACH)
    return _Path(text, head.split("."), tail.split(".")[1:] if each else None)


def _paths(text: str | None) -> list[_Path]:
    return list(map(_path, alternatives(text)))


def _conditions(table: Mapping[str, Sequence[str]]) -> list[tuple[list[_Path], frozenset[str]]]:
    return [(_paths(text), frozenset(values)) for text, values in table.items()]


def _at(value: Any, names: list[str]) -> Any:
    for name in names:
        if type(value) is not dict:
            return None
        value = value.get(name)
    return value


def _first(record: dict[str, Any], paths: list[_Path]) -> tuple[Any, str]:
    """The first value that is there and its path, or None."""
    for path in paths:
        if (value := _at(record, path.names)) is not None:
            return value, path.text
    return None, ""


def _required(record: dict[str, Any], paths: list[_Path]) -> tuple[Any, str]:
    found = _first(record, paths)
    if found[0] is None:
        raise _missing(paths)
    return found


def _missing(paths: list[_Path]) -> BadRecordError:
    return BadRecordError(f"it has no {_either(paths)}")


def _either(paths: list[_Path]) -> str:
    return " or ".join(path.text for path in paths)


def _encoded(rows: list[_Row], follows: bool) -> tuple[Texts, I64]:
    columns = zip(*rows, strict=True) if rows else [()] * len(_Row._fields)
    origins, users, items, actions, weights, times_ms, retracts = columns
    ids = texts_from_list(users), texts_from_list(items)
    rest = np.array(times_ms, np.int64), np.array(retracts, np.bool_)
    if follows:
        values = encode_follows(FollowColumns(*ids, np.array(weights), *rest))
    else:
        values = encode_events(EventColumns(*ids, texts_from_list(actions), *rest))
    return values, np.array(origins, np.int64)

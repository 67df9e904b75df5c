"""Rewrites a team's own records as protobuf events or follows, through a field mapping.

The result goes to `events/parsing.py`, so that one parser validates the records of every format.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from recservice.formats.events.encoding import (
    NO_TIME,
    EventColumns,
    FollowColumns,
    encode_events,
    encode_follows,
)
from recservice.formats.mapping.debezium.checks import ChangeChecker, Finding
from recservice.formats.mapping.debezium.records import (
    fallback_columns,
    with_nulls_kept,
    with_old_row,
)
from recservice.formats.mapping.parsers.connect_types import MAX_DAYS
from recservice.formats.mapping.parsers.record_parser import ParsedRecord, RecordParser
from recservice.formats.mapping.parsers.schema_registry import SchemaRegistry
from recservice.formats.mapping.paths import (
    Record,
    RowFilter,
    SkippedError,
    either,
    first,
    missing,
    paths_of,
    required,
    time_if_any,
    value_at,
)
from recservice.formats.mapping.settings import FieldMapping
from recservice.formats.mapping.values import (
    BadRecordError,
    as_sequence,
    as_text,
    as_time_ms,
    as_weight,
)
from recservice.kernels.compiler import I64, Flags
from recservice.kernels.texts import Texts, texts_from_list

MAX_ITEMS = 1000

# A batch is rewritten in parts of about this many events. A list gives an event for each element,
# each with a copy of the user, so the output can be far larger than the input.
_PART_EVENTS = 32_768
_MAX_DAYS_AS_MS = MAX_DAYS * 1000


class Rewritten(NamedTuple):
    """The output for some records. The arrays have an entry for each event or follow.

    The dicts are keyed by the record's index in the batch.
    """

    values: Texts
    """Serialized events or follows."""
    origins: I64
    """The index of the record that each event came from."""
    sequences: I64
    """Zeros, unless the mapping has a `sequence`."""
    of_old_row: Flags
    """Whether each event retracts an update's old row. A fault in such an event spoils no other."""
    reasons: dict[int, str]
    """Why each bad record is bad."""
    skipped: dict[int, str]
    """Why each record that is not bad gave no event."""
    findings: dict[int, Finding]
    """What records show to be wrong with their source."""


class _Row(NamedTuple):
    user: bytes
    item: bytes
    action: bytes
    weight: float
    time_ms: int
    retract: bool
    sequence: int
    origin: int
    of_old_row: bool


class Mapper:
    """Applies one field mapping. Any thread may call it.

    The constructor raises InvalidInputError if the mapping does not fit its protobuf descriptors.
    """

    def __init__(
        self, mapping: FieldMapping, follows: bool, registry: SchemaRegistry | None
    ) -> None:
        self._follows = follows
        self._parser = RecordParser(mapping, registry)
        self._checker = ChangeChecker(mapping, follows)
        self._user, self._item = (
            paths_of(mapping.user),
            paths_of(mapping.item or mapping.influencer),
        )
        self._action = (mapping.action or "").encode()
        self._action_from = paths_of(mapping.action_from)
        self._renamed = {old.encode(): new.encode() for old, new in mapping.rename_actions.items()}
        self._weight, self._time = paths_of(mapping.weight), paths_of(mapping.time)
        self._sequence = paths_of(mapping.sequence)
        self._filter = RowFilter(mapping)
        self._retract_time = paths_of(mapping.retract_time) or self._time
        self._fallback_columns = fallback_columns(
            [self._user, self._item, self._action_from, self._weight, *self._filter.paths]
        )

    def rewrite(self, values: Texts) -> Iterator[Rewritten]:
        """Rewrite a batch, in one or more parts. All events of a record are in the same part."""
        rows: list[_Row] = []
        reasons: dict[int, str] = {}
        skipped: dict[int, str] = {}
        findings: dict[int, Finding] = {}
        for index, record in enumerate(self._parser.parse(values)):
            try:
                rows += self._checked_rows(index, record, findings)
            except SkippedError as why:
                skipped[index] = str(why)
            except BadRecordError as why:
                reasons[index] = str(why)
            if len(rows) >= _PART_EVENTS:
                yield Rewritten(*_encoded(rows, self._follows), reasons, skipped, findings)
                rows, reasons, skipped, findings = [], {}, {}, {}
        yield Rewritten(*_encoded(rows, self._follows), reasons, skipped, findings)

    def _checked_rows(
        self, origin: int, record: ParsedRecord, findings: dict[int, Finding]
    ) -> list[_Row]:
        """The record's rows. Any fault of the record's source is added to `findings`."""
        if isinstance(record, BadRecordError):
            raise record
        if record is None:
            if finding := self._checker.check_tombstone():
                findings[origin] = finding
            raise SkippedError("it is a tombstone")
        if finding := self._checker.check(record):
            findings[origin] = finding
        try:
            if record.get("op") == "u" and (old := with_old_row(record)):
                rows = self._rows_of_update(origin, record, old)
            else:
                rows = self._rows(origin, record)
        except BadRecordError:
            self._refuse_encoded_values(origin, record, findings)
            raise
        # A decimal in base64 can pass for an id, and a date in days for a time. The full check is
        # slow, so it runs only for a row that looks suspect.
        row = rows[0]
        if b"=" in row.user or b"=" in row.item or abs(row.time_ms) < _MAX_DAYS_AS_MS:
            self._refuse_encoded_values(origin, record, findings)
        return rows

    def _refuse_encoded_values(
        self, origin: int, record: Record, findings: dict[int, Finding]
    ) -> None:
        if finding := self._checker.check_types(record):
            findings.setdefault(origin, finding)
            raise BadRecordError(finding.message.removesuffix("."))

    def _rows(self, origin: int, record: Record) -> list[_Row]:
        self._filter.check(record)
        items, user = self._items(record), as_text(*required(record, self._user))
        action = self._action_of(record) if self._action_from else self._action
        weight = self._weight_of(record) if self._weight else 1.0
        if retract := self._filter.retracts(record):
            time_ms = self._retraction_time_ms(record)
        else:
            time_ms = as_time_ms(*required(record, self._time)) if self._time else NO_TIME
        sequence = as_sequence(*required(record, self._sequence)) if self._sequence else 0
        return [
            _Row(user, item, action, weight, time_ms, retract, sequence, origin, False)
            for item in items
        ]

    def _rows_of_update(self, origin: int, update: Record, old: Record) -> list[_Row]:
        """The new row's events, and a retraction of each event that only the old row gave."""
        old_rows: list[_Row] = []
        with suppress(SkippedError, BadRecordError):  # Then the old row never gave an event.
            old_rows = [row for row in self._rows(origin, old) if not row.retract]
        update = with_nulls_kept(update, self._fallback_columns)
        try:
            rows = self._rows(origin, update)
        except (SkippedError, BadRecordError) as why:
            # If the new row is filtered out, or an id is now NULL, the old row's events are
            # retracted. After any other fault, the meaning of the new row is unknown.
            has_ids = all(first(update, paths)[0] is not None for paths in (self._user, self._item))
            if not old_rows or (isinstance(why, BadRecordError) and has_ids):
                raise
            rows = []
        kept = {(row.user, row.item, row.action) for row in rows}
        ended = [row for row in old_rows if (row.user, row.item, row.action) not in kept]
        if not ended:
            return rows
        time_ms = max(ended[0].time_ms, time_if_any(old, self._retract_time))
        if self._follows:  # A context ignores changes that are dated before its snapshot.
            time_ms = max(time_ms, time_if_any(update, self._time))
        return rows + [
            row._replace(time_ms=time_ms, retract=True, of_old_row=True) for row in ended
        ]

    def _retraction_time_ms(self, record: Record) -> int:
        """The time of a retraction: never before the row's own, or it would cancel nothing."""
        if not self._retract_time:
            return NO_TIME
        time_ms = as_time_ms(*required(record, self._retract_time))
        if self._retract_time is not self._time:
            time_ms = max(time_ms, time_if_any(record, self._time))
        if old := with_old_row(record):
            time_ms = max(time_ms, time_if_any(old, self._time))
        return time_ms

    def _items(self, record: Record) -> list[bytes]:
        for text, names, in_each in self._item:
            if (value := value_at(record, names)) is None:
                continue
            if in_each is None:
                return [as_text(value, text)]
            if not isinstance(value, list):
                raise BadRecordError(f"{'.'.join(names)} is not a list")
            if len(value) > MAX_ITEMS:
                raise BadRecordError(f"{'.'.join(names)} has more than {MAX_ITEMS} elements")
            ids = (value_at(element, in_each) for element in value)
            if items := [as_text(id_, text) for id_ in ids if id_ is not None]:
                return items
            break
        else:
            if all(path.in_each is None for path in self._item):
                raise missing(self._item)
        raise SkippedError(f"it has nothing in {either(self._item)}")

    def _action_of(self, record: Record) -> bytes:
        value, path = first(record, self._action_from)
        if value is not None:
            action = as_text(value, path)
            return self._renamed.get(action, action)
        if not self._action:
            raise missing(self._action_from)
        return self._action

    def _weight_of(self, record: Record) -> float:
        value, path = first(record, self._weight)
        return 1.0 if value is None else as_weight(value, path)


def _encoded(rows: list[_Row], follows: bool) -> tuple[Texts, I64, I64, Flags]:
    columns = zip(*rows, strict=True) if rows else [()] * len(_Row._fields)
    users, items, actions, weights, times_ms, retracts, sequences, origins, of_old_row = columns
    ids = texts_from_list(users), texts_from_list(items)
    rest = np.array(times_ms, np.int64), np.array(retracts, np.bool_)
    if follows:
        values = encode_follows(FollowColumns(*ids, np.array(weights), *rest))
    else:
        values = encode_events(EventColumns(*ids, texts_from_list(actions), *rest))
    numbers = np.array(origins, np.int64), np.array(sequences, np.int64)
    return values, *numbers, np.array(of_old_row, np.bool_)

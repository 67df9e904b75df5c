"""Decodes a batch of log records into events, and gives a reason for each bad record.

Every record ends up in the one parser in `events/parsing.py`, so the same rules apply to all
formats. Protobuf and plain JSON are parsed directly. Other JSON, and records that are read through
a field mapping, are first rewritten as protobuf.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from recservice.errors import InvalidInputError
from recservice.formats.events.general_json import json_to_protobuf
from recservice.formats.events.parsing import Fault, Parsed, parse_events, reason_for
from recservice.formats.framing import may_be_avro, unframed
from recservice.formats.mapping.debezium.checks import UNREAD_SNAPSHOT
from recservice.formats.mapping.mapper import Mapper, Rewritten
from recservice.formats.mapping.parsers.schema_registry import SchemaRegistry
from recservice.formats.mapping.settings import FieldMapping
from recservice.graphs.realtime.events import Events, concatenate_events, events_of
from recservice.kernels.compiler import F64, I64, U8, Flags
from recservice.kernels.texts import Texts, concatenate, take, texts_from_spans

# Only unknown fields can make a record this large, and a broker could refuse it.
_MAX_RECORD_BYTES = 65_536
_FRAMED = (
    ". It is framed for a schema registry, so it may be Avro, which needs a mapping and the "
    "setting schema_registry, or another message, which needs a mapping"
)


class Alarm(NamedTuple):
    """Evidence in a record that answers now differ from the source, so an operator must act."""

    kind: str
    """A few words that name the kind of alarm. The status shows one problem for each kind."""
    message: str
    time_ms: int
    """When the fault happened. A later snapshot, or a window that begins later, is unaffected."""

    @property
    def concerns_graphs(self) -> bool:
        """False if only a context is affected, and not a graph that reads the context's topic."""
        return self.kind != UNREAD_SNAPSHOT


class Decoded(NamedTuple):
    """The result of decoding a batch. The arrays have one entry for each valid event."""

    events: Events
    """The valid events, in order. A follow's item is its influencer, and its action is `follow`."""
    weights: F64
    """The weight of each follow. An event has the weight 1."""
    logged_ms: I64
    """For each event, when its record was logged."""
    reasons: dict[int, str]
    """Why each bad record is bad, by the record's index in the batch."""
    sequences: I64 | None = None
    """For each follow, a number that orders changes of equal time. None unless it is mapped."""
    alarms: Sequence[Alarm] = ()
    """The latest alarm of each kind."""


@dataclass(frozen=True)
class Decoder:
    """Decodes the records of one graph's or one context's topic. Any thread may call it.

    `skew_ms` is how far an event's time may lie after the time at which its record was logged.
    `follows` is true for a context, whose topic holds follows rather than events.

    The constructor reads the mapping's descriptor set, if any, and may raise InvalidInputError.
    """

    skew_ms: int
    follows: bool = False
    mapping: FieldMapping | None = None
    registry: SchemaRegistry | None = None
    _mapper: Mapper | None = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        mapper = Mapper(self.mapping, self.follows, self.registry) if self.mapping else None
        object.__setattr__(self, "_mapper", mapper)

    def decode(self, values: Texts, logged_ms: I64) -> Decoded:
        """Decode a batch. A bad record gives no event. With a mapping, a record may give many."""
        if self._mapper is None:
            return self._decode_own(values, logged_ms)
        parts = [self._decode_rewritten(part, logged_ms) for part in self._mapper.rewrite(values)]
        sequences = [part.sequences for part in parts if part.sequences is not None]
        return Decoded(
            concatenate_events([part.events for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.logged_ms for part in parts]),
            {index: reason for part in parts for index, reason in part.reasons.items()},
            np.concatenate(sequences) if sequences else None,
            _latest_of_each_kind(alarm for part in parts for alarm in part.alarms),
        )

    def check_all(self, records: Texts, now_ms: int) -> I64:
        """Raise InvalidInputError unless all of these protobuf records could be logged now.

        Returns the records' times, but for those of self-follows, which are ignored.
        """
        _, parsed = self._parse(records, np.full(len(records.starts), now_ms))
        raise_first_reason("follows" if self.follows else "events", records, self._reasons(parsed))
        times_ms: I64 = parsed.times_ms[parsed.faults == 0]
        return times_ms

    def why_skipped(self, value: Texts) -> str:
        """Why a single record, which is not bad, gave no event."""
        skipped = next(self._mapper.rewrite(value)).skipped if self._mapper else {}
        return skipped.get(0, "it is a self-follow")

    def _decode_own(self, values: Texts, logged_ms: I64) -> Decoded:
        """Decode RecService's own Event or Follow records, which need no mapping."""
        bodies = unframed(values)
        data, parsed = self._parse(bodies, logged_ms)
        json_reasons: dict[int, str] = {}
        if len(unusual := np.flatnonzero(parsed.faults == Fault.UNUSUAL_JSON.value)):
            bodies, json_reasons = self._with_protobuf(bodies, unusual)
            data, parsed = self._parse(bodies, logged_ms)
        reasons = self._reasons(parsed)
        for index in reasons:
            # Avro may also parse as protobuf with only unknown fields, and so lack a user.
            if parsed.faults[index] in (Fault.MALFORMED, Fault.USER_SIZE) and may_be_avro(
                values, index
            ):
                reasons[index] += _FRAMED
        return _select_good(data, parsed, parsed.faults == 0, logged_ms, reasons | json_reasons)

    def _with_protobuf(self, values: Texts, in_json: I64) -> tuple[Texts, dict[int, str]]:
        """The values, with those at the indexes `in_json` rewritten from JSON as protobuf.

        Also returns the reason for each value that could not be rewritten, by its index.
        """
        rewritten, reasons = json_to_protobuf(take(values, in_json), self.follows)
        rows = np.arange(len(values.starts))
        rows[in_json] = len(rows) + np.arange(len(in_json))
        by_record = {int(in_json[i]): reason for i, reason in reasons.items()}
        return take(concatenate([values, rewritten]), rows), by_record

    def _decode_rewritten(self, part: Rewritten, logged_ms: I64) -> Decoded:
        """Parse the mapper's output. If one event of a record is bad, all its events are dropped.

        The exception is a bad retraction of an update's old row, which is dropped alone.
        """
        alarms = [
            Alarm(kind, message, int(logged_ms[index]) if time_ms is None else time_ms)
            for index, (kind, message, time_ms) in part.findings.items()
        ]
        logged_ms = logged_ms[part.origins]
        data, parsed = self._parse(part.values, logged_ms)
        refused = {
            int(part.origins[i]): reason
            for i, reason in self._reasons(parsed).items()
            if not part.of_old_row[i]
        }
        good = parsed.faults == 0
        if refused:
            good &= ~np.isin(part.origins, list(refused))
        sequences = part.sequences[good] if self.mapping and self.mapping.sequence else None
        decoded = _select_good(data, parsed, good, logged_ms, part.reasons | refused)
        return decoded._replace(sequences=sequences, alarms=alarms)

    def _parse(self, values: Texts, logged_ms: I64) -> tuple[U8, Parsed]:
        return parse_events(values, logged_ms, self.skew_ms, self.follows)

    def _reasons(self, parsed: Parsed) -> dict[int, str]:
        faults = parsed.faults
        return {
            index: reason_for(faults[index], self.follows)
            for index in np.flatnonzero(faults).tolist()
            if faults[index] != Fault.SELF_FOLLOW
        }


def raise_first_reason(field: str, records: Texts, reasons: dict[int, str]) -> None:
    """Raise InvalidInputError if a record in this field of a PublishRequest is bad or too large."""
    for index in np.flatnonzero(records.ends - records.starts > _MAX_RECORD_BYTES).tolist():
        reasons.setdefault(index, f"it is larger than {_MAX_RECORD_BYTES} bytes")
    if reasons:
        first = min(reasons)
        raise InvalidInputError(f"{field}[{first}]: {reasons[first]}. Nothing was published.")


def _latest_of_each_kind(alarms: Iterable[Alarm]) -> list[Alarm]:
    in_order = sorted(alarms, key=lambda alarm: alarm.time_ms)
    return list({alarm.kind: alarm for alarm in in_order}.values())


def _select_good(
    data: U8, parsed: Parsed, good: Flags, logged_ms: I64, reasons: dict[int, str]
) -> Decoded:
    """The parsed rows for which `good` is true, as a `Decoded`."""
    if not good.all():
        parsed, logged_ms = Parsed._make(column[..., good] for column in parsed), logged_ms[good]
    ids = texts_from_spans(data, parsed.starts.ravel(), parsed.ends.ravel())
    events = events_of(ids, parsed.times_ms, parsed.retracts)
    return Decoded(events, parsed.weights, logged_ms, reasons)

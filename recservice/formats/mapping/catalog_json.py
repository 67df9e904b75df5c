"""Reads RecService's own ItemRecords and AccountRecords in JSON, which need no mapping."""

import numpy as np
from pydantic_core import from_json

from recservice.formats.catalog.encoding import RecordRow
from recservice.formats.events.encoding import NO_TIME
from recservice.formats.mapping.catalog_rows import RewrittenRecords, as_tags, serialized
from recservice.formats.mapping.paths import Record, is_set, paths_of, time_if_any
from recservice.formats.mapping.settings import text_of
from recservice.formats.mapping.values import BadRecordError, as_text, as_time_ms
from recservice.kernels.texts import Texts, texts_to_list
from recservice.limits import ACCOUNTS
from recservice.v1.catalog_pb2 import AUDIENCE_EVERYONE, AUDIENCE_FOLLOWERS, Audience

_AUDIENCES = {"everyone": AUDIENCE_EVERYONE, "followers": AUDIENCE_FOLLOWERS} | {
    spelling: number for name, number in Audience.items() for spelling in (name, str(number))
}
_TIME = paths_of("time")


def rewrite_json(values: Texts, part: str) -> RewrittenRecords:
    """`part` is "items" or "accounts". A bad record whose id can be read hides that id."""
    row_of = _account_row if part == ACCOUNTS else _item_row
    rows: list[RecordRow] = []
    origins: list[int] = []
    reasons: dict[int, str] = {}
    for index, value in enumerate(texts_to_list(values)):
        try:
            record = _parsed(value)
            id_ = as_text(record["id"], "id")
        except BadRecordError as why:
            reasons[index] = str(why)
            continue
        try:
            rows.append(row_of(id_, record))
        except BadRecordError as why:
            reasons[index] = str(why)
            rows.append(RecordRow(id_, hidden=True, time_ms=time_if_any(record, _TIME)))
        origins.append(index)
    zeros = np.zeros(len(rows), np.int64)
    return RewrittenRecords(
        serialized(rows, part), np.array(origins, np.int64), zeros, zeros, reasons
    )


def _parsed(value: bytes) -> Record:
    try:
        record = from_json(value, cache_strings="keys")
    except ValueError as error:
        raise BadRecordError(f"it is not JSON: {error}") from None
    if type(record) is not dict or record.get("id") is None:
        raise BadRecordError("it has no id")
    return record


def _item_row(id_: bytes, record: Record) -> RecordRow:
    if "unlisted" in record:
        raise BadRecordError("it has the field unlisted, so it may be an AccountRecord")
    get = record.get
    author, created, tags, time = get("author"), get("created"), get("tags"), get("time")
    return RecordRow(
        id_,
        b"" if author is None else as_text(author, "author"),
        NO_TIME if created is None else as_time_ms(created, "created"),
        as_tags(tags if type(tags) is list else [tags], "tags"),
        _audience(record["audience"]) if "audience" in record else 0,
        "hidden" in record and is_set(record["hidden"]),
        NO_TIME if time is None else as_time_ms(time, "time"),
    )


def _account_row(id_: bytes, record: Record) -> RecordRow:
    for name in ("author", "audience"):
        if name in record:
            raise BadRecordError(f"it has the field {name}, so it may be an ItemRecord")
    time = record.get("time")
    return RecordRow(
        id_,
        hidden=is_set(record.get("hidden")),
        time_ms=NO_TIME if time is None else as_time_ms(time, "time"),
        unlisted=is_set(record.get("unlisted")),
    )


def _audience(value: object) -> int:
    audience = 0 if value is None else _AUDIENCES.get(text_of(value) or "")
    if audience is None:
        raise BadRecordError(f"audience {value!r:.80} is neither everyone nor followers")
    return audience

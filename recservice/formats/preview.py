"""Shows how a single record is decoded, with its ids as text. It is for people, and is not fast."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recservice.formats.catalog_decoding import CatalogDecoder
from recservice.formats.decoding import Alarm, Decoder
from recservice.graphs.catalog.records import HAS_AUTHOR, HAS_SEQUENCE, HIDDEN, RESTRICTED
from recservice.kernels.ids import keys_of
from recservice.kernels.texts import Texts, texts_from_list, texts_to_list


class ReadEvent(NamedTuple):
    user: str
    item: str
    action: str
    weight: float
    time_ms: int
    retract: bool


class Outcome(NamedTuple):
    """A record's events, or why it was skipped, or why it is bad. Exactly one is not empty."""

    events: list[ReadEvent]
    skipped: str
    bad: str


class ReadRecord(NamedTuple):
    """The record of an item or of an account."""

    id: str
    author: str | None
    created_ms: int
    tags: list[str]
    hidden: bool
    restricted: bool
    """An item is for its author's followers, or an account is unlisted."""
    time_ms: int
    sequence: int | None


class CatalogOutcome(NamedTuple):
    """What a record of the catalog's topic gives. A bad one may give a record that hides its id."""

    records: list[ReadRecord]
    skipped: str
    bad: str


def alarms_of(decoder: Decoder | CatalogDecoder, value: bytes, logged_ms: int) -> Sequence[Alarm]:
    """The alarms that the record raises about its source, whatever the record's `Outcome`."""
    return decoder.decode(texts_from_list([value]), np.array([logged_ms], np.int64)).alarms


def explain(decoder: Decoder, value: bytes, logged_ms: int) -> Outcome:
    values = texts_from_list([value])
    events, weights, _, reasons, *_ = decoder.decode(values, np.array([logged_ms], np.int64))
    if reasons:
        return Outcome([], "", reasons[0])
    if not len(weights):
        return Outcome([], decoder.why_skipped(values), "")
    _, names = events.names.entries()
    ids = (_texts_of(keys, names) for keys in (events.users, events.items, events.actions))
    rest = (column.tolist() for column in (weights, events.times_ms, events.retracts))
    return Outcome([ReadEvent(*row) for row in zip(*ids, *rest, strict=True)], "", "")


def explain_catalog(decoder: CatalogDecoder, value: bytes, logged_ms: int) -> CatalogOutcome:
    values = texts_from_list([value])
    records, _, reasons, _ = decoder.decode(values, np.array([logged_ms], np.int64))
    id_names, skipped = decoder.ids_and_skipped(values)
    _, names = records.names.entries()
    ids, authors = _texts_of(records.ids, id_names), _texts_of(records.authors, names)
    tags, bounds = _texts_of(records.tags, names), records.tag_bounds
    read = [
        ReadRecord(
            ids[i],
            authors[i] if flags & HAS_AUTHOR else None,
            int(records.created_ms[i]),
            tags[bounds[i] : bounds[i + 1]],
            bool(flags & HIDDEN),
            bool(flags & RESTRICTED),
            int(records.times_ms[i]),
            int(records.sequences[i]) if flags & HAS_SEQUENCE else None,
        )
        for i, flags in enumerate(records.flags.tolist())
    ]
    return CatalogOutcome(read, skipped, reasons.get(0, ""))


def _texts_of(keys: NDArray[np.int64], names: Texts) -> list[str]:
    """The text of each key. A key that is not among the names is a number, and its own text."""
    by_key = dict(zip(keys_of(names).tolist(), texts_to_list(names), strict=True))
    return [by_key.get(key, b"%d" % key).decode(errors="replace") for key in keys.tolist()]

"""Shows how a single record is decoded, with its ids as text. It is for people, and is not fast."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recservice.formats.decoding import Alarm, Decoder
from recservice.kernels.ids import keys_of
from recservice.kernels.texts import texts_from_list, texts_to_list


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


def alarms_of(decoder: Decoder, value: bytes, logged_ms: int) -> Sequence[Alarm]:
    """The alarms that the record raises about its source, whatever the record's `Outcome`."""
    return decoder.decode(texts_from_list([value]), np.array([logged_ms], np.int64)).alarms


def explain(decoder: Decoder, value: bytes, logged_ms: int) -> Outcome:
    values = texts_from_list([value])
    events, weights, _, reasons, *_ = decoder.decode(values, np.array([logged_ms], np.int64))
    if reasons:
        return Outcome([], "", reasons[0])
    if not len(weights):
        return Outcome([], decoder.why_skipped(values), "")
    _, texts = events.names.entries()
    names = dict(zip(keys_of(texts).tolist(), map(bytes.decode, texts_to_list(texts)), strict=True))
    ids = (
        [names.get(key, str(key)) for key in keys.tolist()]
        for keys in (events.users, events.items, events.actions)
    )
    rest = (column.tolist() for column in (weights, events.times_ms, events.retracts))
    return Outcome([ReadEvent(*row) for row in zip(*ids, *rest, strict=True)], "", "")

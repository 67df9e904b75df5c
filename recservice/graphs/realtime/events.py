"""A batch of events in columns, which is the input of a real-time graph."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recservice.kernels.compiler import I64, Flags
from recservice.kernels.ids import keys_of
from recservice.kernels.names import Names
from recservice.kernels.texts import Texts, texts_from_list


class Events(NamedTuple):
    """Parallel arrays with one element for each event, 33 bytes in all.

    Users, items and actions are keys, and `names` has the texts of those that are not numeric.
    """

    users: I64
    items: I64
    actions: I64
    times_ms: I64
    retracts: Flags
    names: Names


def events_of(ids: Texts, times_ms: I64, retracts: Flags) -> Events:
    """`ids` holds all the users, then all the items, then all the actions."""
    keys = keys_of(ids)
    users, items, actions = np.reshape(keys, (3, -1))
    return Events(users, items, actions, times_ms, retracts, Names.of(keys, ids))


def no_events() -> Events:
    return events_of(texts_from_list([]), np.zeros(0, np.int64), np.zeros(0, np.bool_))


def concatenate_events(batches: Sequence[Events]) -> Events:
    if len(batches) == 1:
        return batches[0]
    *columns, names = zip(*batches, strict=True)
    users, items, actions, times_ms, retracts = map(np.concatenate, columns)
    return Events(users, items, actions, times_ms, retracts, Names.union(names))

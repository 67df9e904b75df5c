"""What the tests of the catalog's decoder share."""

import json

import numpy as np

from recservice.formats.preview import explain_catalog
from recservice.graphs.catalog.records import HIDDEN, RESTRICTED
from recservice.graphs.catalog.table import RecordTable
from recservice.kernels.ids import keys_of
from recservice.kernels.texts import texts_from_list

NOW = 1_800_000_000_000
LOGGED = NOW + 500
SKEW_MS = 300_000


def as_value(record):
    return record if isinstance(record, bytes) else json.dumps(record).encode()


def decode(decoder, *records, logged_ms=LOGGED):
    values = texts_from_list(list(map(as_value, records)))
    return decoder.decode(values, np.full(len(records), logged_ms))


def outcome(decoder, record, logged_ms=LOGGED):
    return explain_catalog(decoder, as_value(record), logged_ms)


def only_record(decoder, record):
    [read], _, bad = outcome(decoder, record)
    assert not bad
    return read


def state(decoder, *records, id_="7"):
    """What the catalog holds for the id after these records, whichever way round they come."""
    states = set()
    for ordered in (records, records[::-1]):
        table = RecordTable()
        for record in ordered:
            table = table.with_records(decode(decoder, record).records)
        [flags] = table.flags_of(keys_of(texts_from_list([id_.encode()])))
        states.add("hidden" if flags & HIDDEN else "restricted" if flags & RESTRICTED else "shown")
    [only] = states
    return only

"""Serializes the checked rows of a file of items or accounts as requests of a bounded size."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from recservice.formats.catalog.encoding import RecordColumns, encode_records
from recservice.formats.events.encoding import NO_TIME
from recservice.kernels.texts import texts_from_arrow, texts_from_bounds, texts_from_list
from recservice.limits import ITEMS, MAX_REQUEST_BYTES
from recservice.v1.catalog_pb2 import AUDIENCE_FOLLOWERS

_MAX_RECORDS_BYTES = MAX_REQUEST_BYTES - 1024  # The request's other fields need a little room.


def serialized_records(
    batch: pa.RecordBatch, times_ms: NDArray[np.int64], part: str
) -> Iterator[tuple[bytes, int]]:
    """Yields the records of each request, serialized as its field `part`, and how many they are."""
    columns = _item_columns if part == ITEMS else _account_columns
    records = encode_records(columns(batch, times_ms), part)
    done, start = 0, 0
    while done < len(batch):
        fitting = int(np.searchsorted(records.ends, start + _MAX_RECORDS_BYTES, side="right"))
        end = int(records.ends[fitting - 1])
        yield records.data[start:end].tobytes(), fitting - done
        done, start = fitting, end


def _item_columns(batch: pa.RecordBatch, times_ms: NDArray[np.int64]) -> RecordColumns:
    tag_counts = np.asarray(pc.list_value_length(batch["tags"]))
    return RecordColumns(
        ids=texts_from_arrow(batch["id"]),
        authors=texts_from_arrow(batch["author"]),
        created_ms=np.array(batch["created_ms"].fill_null(NO_TIME), np.int64),
        tags=texts_from_arrow(batch["tags"].flatten()),
        tag_bounds=np.append(0, np.cumsum(tag_counts, dtype=np.int64)),
        audiences=_flags(batch["for_followers"]).astype(np.int64) * AUDIENCE_FOLLOWERS,
        hidden=_flags(batch["hidden"]),
        times_ms=times_ms,
        unlisted=np.zeros(len(batch), np.bool_),
    )


def _account_columns(batch: pa.RecordBatch, times_ms: NDArray[np.int64]) -> RecordColumns:
    zeros = np.zeros(len(batch) + 1, np.int64)
    return RecordColumns(
        ids=texts_from_arrow(batch["id"]),
        authors=texts_from_bounds(b"", zeros),
        created_ms=np.full(len(batch), NO_TIME, np.int64),
        tags=texts_from_list([]),
        tag_bounds=zeros,
        audiences=zeros[1:],
        hidden=_flags(batch["hidden"]),
        times_ms=times_ms,
        unlisted=_flags(batch["unlisted"]),
    )


def _flags(column: pa.Array) -> NDArray[np.bool_]:
    return np.array(column, np.bool_)

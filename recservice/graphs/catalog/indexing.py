"""Making a piece from those records of a batch that win over the catalog's present records.

Between two records of one id, the winner is decided by:

- the latest time;
- then the highest sequence;
- then, with sequences, a row that exists over a deleted one, because a database sends a change of
  a row's key as a delete and an insert with the same number;
- then a hidden record, and then a restricted one;
- then the rest of the content, in a fixed order, so that replicas agree.
"""

from typing import NamedTuple

import numpy as np

from recservice.graphs.catalog.piece import (
    CREATED_AT,
    NO_PIECE,
    SEQUENCE_AT,
    TIME_AT,
    CatalogPiece,
    CatalogPieceLayout,
    Record,
    author_of,
    created_of,
    exists,
    flags_of,
    locate_records,
    located_record,
    sequence_of,
    tag_at,
    tag_bytes_for,
    tags_start,
    time_of,
)
from recservice.graphs.catalog.records import (
    DELETED,
    FLAG_BITS,
    HAS_SEQUENCE,
    HIDDEN,
    RESTRICTED,
    CatalogRecords,
)
from recservice.kernels.compiler import I64, INT64_MIN, kernel, step
from recservice.kernels.grouping import number_distinct
from recservice.kernels.hash_table import hash_of, hashes_of
from recservice.kernels.memory import PADDING, Bytes, bytes_of, store_i64
from recservice.kernels.texts import gather, texts_from_spans
from recservice.limits import MIN_TIME_MS


class Horizon(NamedTuple):
    """The records whose time and id's hash are not above this pair have been dropped.

    Such records are also ignored when they come later. Otherwise an old record could take the
    place of a dropped one that had won over it. The hash lets a drop part records of equal time.
    """

    time_ms: int
    hashed: int


NO_HORIZON = Horizon(INT64_MIN, INT64_MIN)


@step
def is_past(horizon: Horizon, record: Record, hashed: int) -> bool:
    """Whether the record of the id with this hash is new enough to be kept."""
    return (time_of(record), hashed) > (horizon.time_ms, horizon.hashed)


def piece_of_winners(
    records: CatalogRecords, pieces: Bytes, horizon: Horizon
) -> tuple[CatalogPiece | None, int]:
    """The piece, or None if no record wins, and how many of its ids had no record in `pieces`."""
    firsts, tag_indexes = number_distinct(records.tags)
    tags, hashes = records.tags[firsts], hashes_of(records.ids)
    tag_bytes, has_sequence = tag_bytes_for(len(tags)), records.flags & HAS_SEQUENCE != 0
    sizes = SEQUENCE_AT + 8 * has_sequence + tag_bytes * np.diff(records.tag_bounds)
    bounds = np.append(0, np.cumsum(sizes))
    rows = np.zeros(bounds[-1] + PADDING, np.uint8)
    batch = NO_PIECE._replace(rows=bytes_of(rows), tags=bytes_of(tags), tag_bytes=tag_bytes)
    _write_rows(batch, bounds, *records[1:7], tag_indexes)
    order = np.argsort(hashes)
    winners, new_count = _winners(batch, bounds, order, records.ids[order], pieces, horizon)
    if not len(winners):
        return None, 0
    kept, kept_bounds = gather(texts_from_spans(rows, bounds[winners], bounds[winners + 1]))
    padded = np.append(kept, np.zeros(PADDING, np.uint8))
    return CatalogPiece.of(hashes[winners], kept_bounds, padded, tags, records.names), new_count


@kernel
def _write_rows(
    batch: CatalogPieceLayout,
    bounds: I64,
    authors: I64,
    created_ms: I64,
    times_ms: I64,
    flags: I64,
    sequences: I64,
    tag_bounds: I64,
    tag_indexes: I64,
) -> None:
    """Every store writes 8 bytes, and the next store overwrites those that were too many."""
    for i in range(len(flags)):
        at = bounds[i]
        store_i64(batch.rows, at, authors[i])
        store_i64(batch.rows, at + TIME_AT, (times_ms[i] - MIN_TIME_MS) << FLAG_BITS | flags[i])
        store_i64(batch.rows, at + CREATED_AT, created_ms[i] - MIN_TIME_MS)
        at += SEQUENCE_AT
        if flags[i] & HAS_SEQUENCE:
            store_i64(batch.rows, at, sequences[i])
            at += 8
        for tag in range(tag_bounds[i], tag_bounds[i + 1]):
            store_i64(batch.rows, at, tag_indexes[tag])
            at += batch.tag_bytes


@step
def _precedence(record: Record) -> tuple[int, int, int, int]:
    """Of two records of one id, the one with the greater tuple wins."""
    flags, sequence = flags_of(record), INT64_MIN
    if flags & HAS_SEQUENCE:
        sequence = sequence_of(record)
    is_insert = flags & (HAS_SEQUENCE | DELETED) == HAS_SEQUENCE
    rank = 4 * is_insert + 2 * (flags & HIDDEN != 0) + (flags & RESTRICTED != 0)
    content = hash_of(hash_of(hash_of(flags) ^ author_of(record)) ^ created_of(record))
    for at in range(tags_start(record), record.end, record.piece.tag_bytes):
        content += hash_of(tag_at(record.piece, at))
    return time_of(record), sequence, rank, content


@kernel
def _winners(
    batch: CatalogPieceLayout, bounds: I64, order: I64, keys: I64, pieces: Bytes, horizon: Horizon
) -> tuple[I64, int]:
    """The index of each id's winner, if it is in the batch, and how many of those ids are new.

    `order` lists the batch's records by the hash of their id, and `keys` has their ids likewise.
    """
    located, winners = locate_records(pieces, keys), np.empty(len(keys), np.int64)
    count = new_count = end = 0
    while end < len(keys):
        first, winner = end, -1
        best = present = located_record(pieces, located, first)
        while end < len(keys) and keys[end] == keys[first]:
            record = Record(batch, bounds[order[end]], bounds[order[end] + 1])
            if not exists(best) or _precedence(record) > _precedence(best):
                best, winner = record, order[end]
            end += 1
        if winner >= 0 and is_past(horizon, best, hash_of(keys[first])):
            winners[count], count = winner, count + 1
            new_count += not exists(present)
    return winners[:count], new_count

"""Merging consecutive pieces of the catalog into one, and listing the records that are in effect.

Every piece's table is sorted by hash, so both are a k-way merge of the tables.
"""

from collections.abc import Sequence

import numpy as np

from recservice.graphs.catalog.indexing import Horizon, is_past
from recservice.graphs.catalog.piece import (
    CatalogPiece,
    Record,
    author_of,
    catalog_piece_at,
    catalog_piece_count,
    flags_of,
    tag_bytes_for,
    tag_index_at,
    tags_start,
    time_of,
)
from recservice.kernels.compiler import I64, INT64_MAX, U8, Flags, kernel, step
from recservice.kernels.grouping import number_distinct
from recservice.kernels.hash_table import hash_at, hashes_of, range_at, slot_count
from recservice.kernels.memory import (
    PADDING,
    Bytes,
    StructArray,
    allocate,
    bytes_of,
    load_i64,
    store_i64,
)
from recservice.kernels.names import Names

_SLOT_MASK = 2**32 - 1  # A place is `piece << 32 | slot`.


def merge_pieces(parts: Sequence[CatalogPiece], horizon: Horizon) -> CatalogPiece:
    """One piece with each id's newest record, unless that record is not past the horizon.

    Tags that no record uses any longer are left out, or an app that keeps changing its items' tags
    would fill the memory with old ones.
    """
    pieces = StructArray(part.layout for part in parts)
    count = sum(part.count for part in parts)
    hashes, places = winning_places(pieces.layout, count, horizon)
    # The tags of all parts are numbered in one series, in which part `n` begins at `tag_starts[n]`.
    old_tags = np.concatenate([part.tags for part in parts])
    tag_starts = np.cumsum([0, *(len(part.tags) for part in parts)])
    is_used = np.zeros(len(old_tags), np.bool_)
    fixed_bytes, tag_count = _measure(pieces.layout, places, tag_starts, is_used)
    new_indexes = np.zeros(len(old_tags), np.int64)
    firsts, new_indexes[is_used] = number_distinct(old_tags[is_used])
    tags = old_tags[is_used][firsts]
    tag_bytes = tag_bytes_for(len(tags))
    rows = allocate(fixed_bytes + tag_bytes * tag_count + PADDING)
    bounds = _copy_rows(pieces.layout, places, tag_starts, new_indexes, tag_bytes, bytes_of(rows))
    names = Names.union([part.names for part in parts])
    if len(hashes) < max(part.count for part in parts) or not is_used.all():
        names = names.subset(hashes_of(np.append(tags, _text_authors(pieces.layout, places))))
    return CatalogPiece.of(hashes, bounds, rows, tags, names)


@step
def _record_at(pieces: Bytes, place: int) -> Record:
    piece = catalog_piece_at(pieces, place >> 32)
    start, end = range_at(piece.table, place & _SLOT_MASK)
    return Record(piece, start, end)


@step
def _advance(pieces: Bytes, number: int, slots: I64, heads: I64) -> None:
    """Move one piece's cursor to its next record. After the last record, its slot is -1."""
    table, slot = catalog_piece_at(pieces, number).table, slots[number] + 1
    while slot < slot_count(table) and range_at(table, slot).start == range_at(table, slot).end:
        slot += 1
    is_left = slot < slot_count(table)
    slots[number], heads[number] = (slot, hash_at(table, slot)) if is_left else (-1, INT64_MAX)


@kernel
def winning_places(pieces: Bytes, capacity: int, horizon: Horizon) -> tuple[I64, I64]:
    """The hash and the place of each id's record, in order of hash: at most `capacity`."""
    hashes, places, count = np.empty(capacity, np.int64), np.empty(capacity, np.int64), 0
    slots = np.empty(catalog_piece_count(pieces), np.int64)
    heads = np.empty(len(slots), np.int64)
    for number in range(len(slots)):
        slots[number] = -1
        _advance(pieces, number, slots, heads)
    while True:
        newest, lowest = -1, INT64_MAX
        for number in range(len(slots)):
            if slots[number] >= 0 and heads[number] <= lowest:
                newest, lowest = number, heads[number]
        if newest < 0:
            return hashes[:count], places[:count]
        place = newest << 32 | slots[newest]
        if is_past(horizon, _record_at(pieces, place), lowest):
            hashes[count], places[count], count = lowest, place, count + 1
        for number in range(newest + 1):
            if slots[number] >= 0 and heads[number] == lowest:
                _advance(pieces, number, slots, heads)


@kernel
def times_and_flags(pieces: Bytes, places: I64) -> tuple[I64, U8]:
    times_ms, flags = np.empty(len(places), np.int64), np.empty(len(places), np.uint8)
    for i in range(len(places)):
        record = _record_at(pieces, places[i])
        times_ms[i], flags[i] = time_of(record), flags_of(record)
    return times_ms, flags


@kernel
def _measure(pieces: Bytes, places: I64, tag_starts: I64, is_used: Flags) -> tuple[int, int]:
    """The records' bytes without their tags, and their number of tags. It also fills `is_used`."""
    fixed_bytes = tag_count = 0
    for place in places:
        record = _record_at(pieces, place)
        at = tags_start(record)
        fixed_bytes += at - record.start
        while at < record.end:
            is_used[tag_starts[place >> 32] + tag_index_at(record.piece, at)] = True
            at, tag_count = at + record.piece.tag_bytes, tag_count + 1
    return fixed_bytes, tag_count


@kernel
def _copy_rows(
    pieces: Bytes, places: I64, tag_starts: I64, new_indexes: I64, tag_bytes: int, rows: Bytes
) -> I64:
    """Copy the records into `rows` with their tags renumbered, and return the rows' bounds.

    Every store writes 8 bytes, and the next store overwrites those that were too many.
    """
    bounds, end = np.empty(len(places) + 1, np.int64), 0
    for i in range(len(places)):
        record, bounds[i] = _record_at(pieces, places[i]), end
        at = tags_start(record)
        for word in range(0, at - record.start, 8):
            store_i64(rows, end + word, load_i64(record.piece.rows, record.start + word))
        end += at - record.start
        while at < record.end:
            old_index = tag_starts[places[i] >> 32] + tag_index_at(record.piece, at)
            store_i64(rows, end, new_indexes[old_index])
            at, end = at + record.piece.tag_bytes, end + tag_bytes
    bounds[-1] = end
    return bounds


@kernel
def _text_authors(pieces: Bytes, places: I64) -> I64:
    """The distinct keys of those of the records' authors whose ids are not numbers."""
    authors, count = np.empty(len(places), np.int64), 0
    for place in places:
        authors[count] = author_of(_record_at(pieces, place))
        count += authors[count] < 0
    firsts, _ = number_distinct(authors[:count])
    for i in range(len(firsts)):
        authors[i] = authors[firsts[i]]
    return authors[: len(firsts)]

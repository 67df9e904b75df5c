"""A piece: an immutable index of some of the catalog's records, by the hash of their id.

A hash table maps an id to the bytes of its row. A row has:

    8 bytes      the author's key
    7 bytes      the flags in the low bits, and the record's time above them
    7 bytes      the time when the item was created
    8 bytes      the sequence, only if the flag HAS_SEQUENCE is set
    each tag     an index into the piece's distinct tags (dictionary encoding), in `tag_bytes`

Times are milliseconds since the year 1. With 15 bytes in the table and 1 in a Bloom filter of the
ids, a record costs 38 bytes. A tag adds 1 to 4 more, since an index takes as few bytes as the
number of distinct tags allows.

Kernels take a list of pieces, the oldest first. A piece holds only records that won over those in
the pieces before it, so an id's record is the one in the newest piece that has the id.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from recservice.graphs.catalog.records import FLAG_BITS, HAS_AUTHOR, HAS_SEQUENCE
from recservice.kernels.bloom import bloom_filter_of, bloom_may_contain
from recservice.kernels.compiler import I64, U8, ZERO, kernel, step, subroutine
from recservice.kernels.hash_table import build_table, find, hash_of, prefetch_probe
from recservice.kernels.memory import (
    NO_BYTES,
    Bytes,
    bytes_of,
    load_bits,
    load_i64,
    prefetch,
    struct_readers,
)
from recservice.kernels.names import Id, Names, NamesLayout, id_of
from recservice.limits import MIN_TIME_MS
from recservice.storage.array_files import read_file, write_file

TIME_AT, CREATED_AT, SEQUENCE_AT = 8, 15, 22  # Offsets in a row.

_FIELD_BITS = 56
_KIND = "catalog"
_ARRAYS = ("table", "bloom_filter", "rows", "tags")
_HASH, _PIECE, _START, _END = range(4)  # The columns of the array that `locate_records` returns.
_AHEAD = 16  # How many look-ups ahead to prefetch.


class CatalogPieceLayout(NamedTuple):
    table: Bytes  # A hash table from an id to its bytes in `rows`.
    bloom_filter: Bytes
    rows: Bytes
    tags: Bytes  # The keys of the distinct tags, as int64.
    tag_bytes: int
    names: NamesLayout


class Record(NamedTuple):
    """Where one record's row is. If the id has no record, `start` equals `end`."""

    piece: CatalogPieceLayout
    start: int
    end: int


NO_PIECE = CatalogPieceLayout(
    NO_BYTES, NO_BYTES, NO_BYTES, NO_BYTES, 1, NamesLayout(NO_BYTES, NO_BYTES)
)

catalog_piece_count, catalog_piece_at = struct_readers(NO_PIECE)


def tag_bytes_for(distinct_tags: int) -> int:
    return max((max(distinct_tags - 1, 0).bit_length() + 7) // 8, 1)


class CatalogPiece:
    """Owns the arrays of one piece. Kernels read them through `layout`."""

    def __init__(self, arrays: Mapping[str, U8], count: int) -> None:
        self._arrays, self.count = arrays, count
        self.tags, self.names = arrays["tags"].view(np.int64), Names.from_arrays(arrays)
        table, bloom_filter, rows, tags = (bytes_of(arrays[name]) for name in _ARRAYS)
        self.layout = CatalogPieceLayout(
            table, bloom_filter, rows, tags, tag_bytes_for(len(self.tags)), self.names.layout
        )

    @classmethod
    def of(cls, hashes: I64, bounds: I64, rows: U8, tags: I64, names: Names) -> Self:
        """The id with `hashes[i]` has `rows[bounds[i]:bounds[i + 1]]`. The hashes must ascend."""
        own = build_table(hashes, bounds)[0], bloom_filter_of(hashes), rows, tags.view(np.uint8)
        return cls(dict(zip(_ARRAYS, own, strict=True)) | names.to_arrays(), len(hashes))

    @property
    def size_bytes(self) -> int:
        return sum(map(len, self._arrays.values()))

    def write(self, path: Path) -> str:
        """Save the piece, and return the file's checksum."""
        return write_file(path, _KIND, {"count": self.count}, self._arrays)

    @classmethod
    def read(cls, path: Path, checksum: str) -> Self:
        _, facts, arrays = read_file(path, checksum, _KIND)
        return cls(arrays, facts["count"])


@step
def no_record() -> Record:
    nothing = Bytes(ZERO, ZERO)
    piece = CatalogPieceLayout(
        nothing, nothing, nothing, nothing, 1 + ZERO, NamesLayout(nothing, nothing)
    )
    return Record(piece, ZERO, ZERO)


@subroutine
def find_record(pieces: Bytes, hashed: int) -> Record:
    """The record of the id with this hash."""
    for number in range(catalog_piece_count(pieces) - 1, -1, -1):
        start, end = find(catalog_piece_at(pieces, number).table, hashed)
        if start < end:
            return Record(catalog_piece_at(pieces, number), start, end)
    return no_record()


@kernel
def locate_records(pieces: Bytes, keys: I64) -> I64:
    """Look up many keys at once, for `located_record`. The rows are prefetched too.

    Cache misses are most of the cost. So this searches one piece at a time, and prefetches the
    slots of later keys while it looks up earlier ones. Most keys are in the oldest piece, so the
    other pieces' Bloom filters are tested first, with a branchless append.
    """
    located, searched = np.empty((len(keys), 4), np.int64), np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        located[i, _HASH], located[i, _START], located[i, _END] = hash_of(keys[i]), 0, 0
    for number in range(catalog_piece_count(pieces) - 1, -1, -1):
        piece, count = catalog_piece_at(pieces, number), 0
        for i in range(len(keys)):
            is_likely = number == 0 or bloom_may_contain(piece.bloom_filter, located[i, _HASH])
            searched[count] = i
            count += is_likely & (located[i, _START] == located[i, _END])
        for i in range(min(_AHEAD, count)):
            prefetch_probe(piece.table, located[searched[i], _HASH])
        for i in range(count):
            prefetch_probe(piece.table, located[searched[min(i + _AHEAD, count - 1)], _HASH])
            row = searched[i]
            start, end = find(piece.table, located[row, _HASH])
            located[row, _PIECE], located[row, _START], located[row, _END] = number, start, end
            prefetch(piece.rows, start)
            prefetch(piece.rows, end + 7)
    return located


@step
def located_record(pieces: Bytes, located: I64, i: int) -> Record:
    """The record of the key at index `i` of those that were passed to `locate_records`."""
    if located[i, _START] == located[i, _END]:
        return no_record()
    return Record(
        catalog_piece_at(pieces, located[i, _PIECE]), located[i, _START], located[i, _END]
    )


@step
def exists(record: Record) -> bool:
    return record.start < record.end


@step
def flags_of(record: Record) -> int:
    """The record's flags. An id without a record has none."""
    if not exists(record):
        return 0
    return load_bits(record.piece.rows, 8 * (record.start + TIME_AT), FLAG_BITS)


@step
def has_author(record: Record) -> bool:
    return flags_of(record) & HAS_AUTHOR != 0


@step
def author_of(record: Record) -> int:
    """The author's key. Like the functions below, it needs a record that exists."""
    return load_i64(record.piece.rows, record.start)


@step
def author_id_of(record: Record) -> Id:
    return id_of(record.piece.names, author_of(record))


@step
def time_of(record: Record) -> int:
    field = load_bits(record.piece.rows, 8 * (record.start + TIME_AT), _FIELD_BITS)
    return MIN_TIME_MS + (field >> FLAG_BITS)


@step
def created_of(record: Record) -> int:
    return MIN_TIME_MS + load_bits(record.piece.rows, 8 * (record.start + CREATED_AT), _FIELD_BITS)


@step
def sequence_of(record: Record) -> int:
    """It needs a record with the flag HAS_SEQUENCE."""
    return load_i64(record.piece.rows, record.start + SEQUENCE_AT)


@step
def tags_start(record: Record) -> int:
    """The offset of the first tag. The others follow in steps of `tag_bytes`, up to `end`."""
    if not exists(record):
        return record.end
    return record.start + SEQUENCE_AT + 8 * (flags_of(record) & HAS_SEQUENCE != 0)


@step
def tag_index_at(piece: CatalogPieceLayout, at: int) -> int:
    """The index among the piece's distinct tags of the tag at this offset of the rows."""
    return load_bits(piece.rows, 8 * at, 8 * piece.tag_bytes)


@step
def tag_at(piece: CatalogPieceLayout, at: int) -> int:
    """The key of the tag at this offset of the rows."""
    return load_i64(piece.tags, 8 * tag_index_at(piece, at))

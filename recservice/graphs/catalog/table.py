"""The winning record of each item, or of each account. Immutable.

The records are in a few pieces, as in a leveled LSM tree. Each batch adds a piece, and a piece is
merged into the one before it unless that one is many times as large. A look-up may have to search
every piece, so the ratio is high: the price is that a record is copied more often.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from recservice.graphs.catalog.indexing import NO_HORIZON, Horizon, piece_of_winners
from recservice.graphs.catalog.merging import merge_pieces, times_and_flags, winning_places
from recservice.graphs.catalog.piece import (
    CatalogPiece,
    flags_of,
    locate_records,
    located_record,
)
from recservice.graphs.catalog.records import CatalogRecords
from recservice.kernels.compiler import I64, U8, kernel
from recservice.kernels.memory import Bytes, StructArray

_SIZE_RATIO = 16
_ALWAYS_MERGED = 1024  # Merging a piece of up to this many records costs next to nothing.
# A table addresses 4 GiB of rows, and a merge can make each tag four times as wide.
_MAX_MERGED_BYTES = 2**30


class RecordTable:
    def __init__(
        self, pieces: Sequence[CatalogPiece] = (), count: int = 0, horizon: Horizon = NO_HORIZON
    ) -> None:
        """`count` is the number of distinct ids in the pieces."""
        self.pieces, self.count, self.horizon = pieces, count, horizon
        self._structs = StructArray(piece.layout for piece in pieces)
        self.layout = self._structs.layout
        """The pieces' layouts, which kernels pass to `find_record` and `locate_records`."""

    @property
    def has_dropped(self) -> bool:
        """Whether an id without a record may have had one."""
        return self.horizon != NO_HORIZON

    @property
    def size_bytes(self) -> int:
        return sum(piece.size_bytes for piece in self.pieces)

    def with_records(self, records: CatalogRecords) -> Self:
        """A copy with these records applied, or this same object if none of them wins."""
        piece, new_count = piece_of_winners(records, self.layout, self.horizon)
        if piece is None:
            return self
        pieces, parts = list(self.pieces), [piece]
        while pieces and _should_merge(pieces[-1], parts):
            parts.insert(0, pieces.pop())
        pieces.append(merge_pieces(parts, self.horizon) if parts[1:] else piece)
        return type(self)(pieces, self.count + new_count, self.horizon)

    def newest(self, count: int) -> Self:
        """A copy with only the `count` records of the latest times. It must have more than that."""
        hashes, times_ms, _ = self.listed()
        last = len(hashes) - count - 1
        time_ms = int(np.partition(times_ms, last)[last])
        tied = hashes[times_ms == time_ms]
        return self.past(Horizon(time_ms, int(tied[last - np.count_nonzero(times_ms < time_ms)])))

    def past(self, horizon: Horizon) -> Self:
        """A copy without the records that are not past this horizon."""
        if horizon <= self.horizon:
            return self
        # A record that lost to a dropped record is no newer than that one, so it goes too.
        pieces = [merge_pieces([piece], horizon) for piece in self.pieces]
        uncounted = type(self)([piece for piece in pieces if piece.count], 0, horizon)
        return type(self)(uncounted.pieces, len(uncounted.listed()[0]), horizon)

    def listed(self) -> tuple[I64, I64, U8]:
        """The hash, the time and the flags of every record, in order of hash."""
        capacity = sum(piece.count for piece in self.pieces)
        hashes, places = winning_places(self.layout, capacity, self.horizon)
        return hashes, *times_and_flags(self.layout, places)

    def flags_of(self, keys: I64) -> I64:
        """The flags of each key's record, or 0 if it has none."""
        return _flags_of_each(self.layout, keys)


def _should_merge(older: CatalogPiece, newer: Sequence[CatalogPiece]) -> bool:
    if sum(piece.layout.rows.size for piece in (older, *newer)) > _MAX_MERGED_BYTES:
        return False
    return older.count <= max(_SIZE_RATIO * sum(piece.count for piece in newer), _ALWAYS_MERGED)


@kernel
def _flags_of_each(pieces: Bytes, keys: I64) -> I64:
    located, flags = locate_records(pieces, keys), np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        flags[i] = flags_of(located_record(pieces, located, i))
    return flags

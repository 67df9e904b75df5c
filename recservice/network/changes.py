"""The follows and unfollows that lie over a context. Immutable.

They are a few pieces, merged as in a binary counter. A piece is an `Edges` from a user to the hash
of an influencer, with only the winning change of each pair. Its "action" is the weight's bits,
which sort as weights do. That is 12 to 14 bytes a change and 15 a user, and as much again for the
transpose, which is made only if a standing query asks for it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from recservice.limits import MAX_ID_BYTES
from recservice.realtime.edges import Edges, EdgesLayout, new_rows, unpack
from recservice.realtime.events import Events
from recservice.realtime.sorting import ACTION, SOURCE_HASH, TARGET, TIME, sort_rows
from recservice.realtime.view import EXAMPLE_LAYOUT
from recservice.storage import wire
from recservice.storage.ids import partition_in
from recservice.storage.kernel import F64, I64, INT64_MAX, U8, ZERO, kernel, step
from recservice.storage.memory import Bytes, Rows, row_readers
from recservice.storage.names import Id, Names, NamesLayout, id_of
from recservice.storage.table import hashes_of, key_of

UNFOLLOW = INT64_MAX
"""In place of a weight. It sorts after them all, and so wins a tie."""
SPELLING_BYTES = MAX_ID_BYTES + 8
"""The working memory of `partition_of_id`."""

_MAX_PIECE_CHANGES = 1_000_000  # Keeps a merge short.
_ANY_COUNT = 2**31  # A partition out of this many tells the partition out of any number.


class PieceLayout(NamedTuple):
    edges: EdgesLayout
    names: NamesLayout


piece_count, piece_at = row_readers(PieceLayout(EXAMPLE_LAYOUT.events, EXAMPLE_LAYOUT.names))


class _Piece:
    def __init__(self, rows: I64, names: Names) -> None:
        rows = _winners(rows)
        self.edges, self.names = Edges.of(rows), names
        self.oldest_ms, self.newest_ms = int(rows[:, TIME].min()), int(rows[:, TIME].max())

    def rows(self) -> I64:
        rows = new_rows(self.edges.count)
        unpack(self.edges.layout, Bytes(0, 0), 0, 1, rows)
        return rows

    def since(self, time_ms: int) -> "_Piece":
        if self.oldest_ms >= time_ms:
            return self
        rows = self.rows()
        rows = rows[rows[:, TIME] >= time_ms]
        return _Piece(rows, self.names.only(rows[:, [SOURCE_HASH, TARGET]].ravel()))

    @cached_property
    def transposed(self) -> Edges:
        rows = self.rows()
        rows = rows[rows[:, ACTION] != UNFOLLOW]
        _transpose(rows, self.names.layout)
        return Edges.of(rows)


class Changes:
    def __init__(self, pieces: Sequence[_Piece] = ()) -> None:
        self._pieces = pieces
        self.count = sum(piece.edges.count for piece in pieces)
        self._by_user = Rows(PieceLayout(p.edges.layout, p.names.layout) for p in pieces)
        self.layout = self._by_user.layout
        """For kernels, which read it with `piece_count` and `piece_at`."""

    @cached_property
    def transposed(self) -> Rows:
        """Likewise, from an influencer to all who have followed, though some have unfollowed since.

        In place of a time, an edge has a number whose remainder is the follower's partition.
        """
        # Two threads may each make a piece's transpose, and the piece keeps only one.
        held = [(piece.transposed, piece.names) for piece in self._pieces]
        return Rows((PieceLayout(edges.layout, names.layout) for edges, names in held), held)

    @property
    def size_bytes(self) -> int:
        arrays = (p.edges.to_arrays("") | p.names.to_arrays() for p in self._pieces)
        return sum(len(array) for each in arrays for array in each.values())

    def with_batch(
        self, follows: Events, weights: F64, since_ms: int, sequences: I64 | None = None
    ) -> Self:
        """With those of a batch that are dated `since_ms` or later. Its items are influencers."""
        values = np.where(follows.retracts, UNFOLLOW, weights.view(np.int64))
        columns = hashes_of(follows.users), hashes_of(follows.items), values, follows.times_ms
        rows = np.column_stack(columns)[follows.times_ms >= since_ms]
        if not len(rows):
            return self
        pieces, parts, names, size = list(self._pieces), [rows], [follows.names], len(rows)
        while pieces and pieces[-1].edges.count <= min(2 * size, _MAX_PIECE_CHANGES - size):
            parts.append(pieces[-1].rows())
            names.append(pieces.pop().names)
            size += len(parts[-1])
        return type(self)([*pieces, _Piece(np.concatenate(parts), Names.union(names))])

    def since(self, time_ms: int) -> Self:
        return type(self)([p.since(time_ms) for p in self._pieces if p.newest_ms >= time_ms])


def _winners(unsorted: I64) -> I64:
    """Of each pair's rows, the latest; and of those the last, by weight."""
    rows = new_rows(len(unsorted))
    sort_rows(unsorted, rows, 0)
    users, influencers, times_ms = rows[:, SOURCE_HASH], rows[:, TARGET], rows[:, TIME]
    is_first = np.append(True, (users[1:] != users[:-1]) | (influencers[1:] != influencers[:-1]))
    if is_first.all():
        return rows
    starts = np.flatnonzero(is_first)
    is_latest = times_ms == np.maximum.reduceat(times_ms, starts)[np.cumsum(is_first) - 1]
    return rows[np.maximum.reduceat(np.arange(len(rows)) * is_latest, starts)]


@step
def partition_of_id(user: Id, partitions: int, spelling: U8) -> int:
    """It follows from the id's text, which a number has to be given first."""
    end = wire.put_id(spelling, 0, 1, user)
    return partition_in(spelling, wire.read_field(spelling, 0, end).value, end, partitions)


@kernel
def _transpose(rows: I64, names: NamesLayout) -> None:
    spelling = np.empty(SPELLING_BYTES, np.uint8)
    for i in range(len(rows)):
        user = rows[i, SOURCE_HASH]
        rows[i, SOURCE_HASH], rows[i, TARGET], rows[i, ACTION] = rows[i, TARGET], user, 0
        rows[i, TIME] = partition_of_id(id_of(names, key_of(user)), _ANY_COUNT + ZERO, spelling)

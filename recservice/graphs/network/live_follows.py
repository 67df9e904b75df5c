"""The follows and unfollows that lie over a context. Immutable.

They are a few pieces, merged as in a binary counter. A piece is an `Edges` from a user to the hash
of an influencer, with only the winning change of each pair. Its "action" is the weight's bits,
which sort as weights do. That is 12 to 14 bytes a change and 15 a user, and as much again for the
transpose, which is made only if a standing query asks for it. Changes that come with sequences
take 8 bytes more, in an array beside the edges.

Of a pair's changes the latest wins, and of those the one with the highest sequence. If that is
equal too, a follow beats an unfollow: a database sends a change of a row's key as a delete and an
insert with one sequence. Without sequences the unfollow wins instead. Last, the higher weight wins.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from recservice.graphs.realtime.edges import (
    Edges,
    EdgesLayout,
    action_at,
    new_rows,
    time_at,
    unpack,
)
from recservice.graphs.realtime.events import Events
from recservice.graphs.realtime.sorting import ACTION, SOURCE_HASH, TARGET, TIME, sort_rows
from recservice.graphs.realtime.view import EXAMPLE_LAYOUT
from recservice.kernels import wire
from recservice.kernels.compiler import F64, I64, INT64_MAX, INT64_MIN, U8, ZERO, kernel, step
from recservice.kernels.hash_table import hashes_of, key_of
from recservice.kernels.ids import partition_in
from recservice.kernels.memory import (
    NO_BYTES,
    Bytes,
    StructArray,
    bytes_of,
    load_i64,
    struct_readers,
)
from recservice.kernels.names import Id, Names, NamesLayout, id_of
from recservice.limits import MAX_ID_BYTES

UNFOLLOW = INT64_MAX
"""In place of a weight. It sorts after them all, and so wins a tie without sequences."""
NO_SEQUENCE = INT64_MIN
SPELLING_BYTES = MAX_ID_BYTES + 8
"""The working memory of `partition_of_id`."""

_BELOW_ANY_WEIGHT = -1
_MAX_PIECE_CHANGES = 1_000_000  # Keeps a merge short.
_FULL_HASH_RANGE = 2**31  # A partition out of this many tells the partition out of any number.


class PieceLayout(NamedTuple):
    edges: EdgesLayout
    names: NamesLayout
    sequences: Bytes  # One for each edge, or empty.


piece_count, piece_at = struct_readers(
    PieceLayout(EXAMPLE_LAYOUT.events, EXAMPLE_LAYOUT.names, NO_BYTES)
)


class _Piece:
    def __init__(self, rows: I64, names: Names, sequences: I64 | None) -> None:
        if sequences is None:
            rows = _winners(rows)
        else:
            rows, sequences = _winners_by_sequence(rows, sequences)
        self.edges, self.names, self.sequences = Edges.of(rows), names, sequences
        sequence_bytes = NO_BYTES if sequences is None else bytes_of(sequences)
        self.layout = PieceLayout(self.edges.layout, names.layout, sequence_bytes)
        self.oldest_ms, self.newest_ms = int(rows[:, TIME].min()), int(rows[:, TIME].max())

    def rows(self) -> I64:
        rows = new_rows(self.edges.count)
        unpack(self.edges.layout, NO_BYTES, 0, 1, rows)
        return rows

    def since(self, time_ms: int) -> "_Piece":
        if self.oldest_ms >= time_ms:
            return self
        rows = self.rows()
        is_kept = rows[:, TIME] >= time_ms
        rows = rows[is_kept]
        names = self.names.only(rows[:, [SOURCE_HASH, TARGET]].ravel())
        return _Piece(rows, names, None if self.sequences is None else self.sequences[is_kept])

    @cached_property
    def transposed(self) -> Edges:
        rows = self.rows()
        rows = rows[rows[:, ACTION] != UNFOLLOW]
        _transpose(rows, self.names.layout)
        return Edges.of(rows)


class LiveFollows:
    def __init__(self, pieces: Sequence[_Piece] = ()) -> None:
        self._pieces = pieces
        self.count = sum(piece.edges.count for piece in pieces)
        self._by_user = StructArray(piece.layout for piece in pieces)
        self.layout = self._by_user.layout
        """For kernels, which read it with `piece_count` and `piece_at`."""

    @cached_property
    def transposed(self) -> StructArray:
        """Likewise, from an influencer to all who have followed, though some have unfollowed since.

        In place of a time, an edge has a number whose remainder is the follower's partition.
        """
        # Two threads may each make a piece's transpose, and the piece keeps only one.
        keep_alive = [(piece.transposed, piece.names) for piece in self._pieces]
        layouts = (PieceLayout(edges.layout, names.layout, NO_BYTES) for edges, names in keep_alive)
        return StructArray(layouts, keep_alive)

    @property
    def size_bytes(self) -> int:
        arrays = (p.edges.to_arrays("") | p.names.to_arrays() for p in self._pieces)
        sequence_bytes = sum(piece.layout.sequences.size for piece in self._pieces)
        return sequence_bytes + sum(len(array) for each in arrays for array in each.values())

    def with_batch(
        self, follows: Events, weights: F64, since_ms: int, sequences: I64 | None = None
    ) -> Self:
        """With those of a batch that are dated `since_ms` or later. Its items are influencers."""
        values = np.where(follows.retracts, UNFOLLOW, weights.view(np.int64))
        columns = hashes_of(follows.users), hashes_of(follows.items), values, follows.times_ms
        is_kept = follows.times_ms >= since_ms
        rows = np.column_stack(columns)[is_kept]
        if not len(rows):
            return self
        pieces, parts, names, size = list(self._pieces), [rows], [follows.names], len(rows)
        sequence_parts = [None if sequences is None else sequences[is_kept]]
        while pieces and pieces[-1].edges.count <= min(2 * size, _MAX_PIECE_CHANGES - size):
            parts.append(pieces[-1].rows())
            sequence_parts.append(pieces[-1].sequences)
            names.append(pieces.pop().names)
            size += len(parts[-1])
        merged = _Piece(
            np.concatenate(parts), Names.union(names), _concatenate_sequences(sequence_parts, parts)
        )
        return type(self)([*pieces, merged])

    def since(self, time_ms: int) -> Self:
        return type(self)([p.since(time_ms) for p in self._pieces if p.newest_ms >= time_ms])


def _concatenate_sequences(sequences: Sequence[I64 | None], parts: Sequence[I64]) -> I64 | None:
    """One sequence for each row of the parts, or None if no part has sequences."""
    if all(each is None for each in sequences):
        return None
    return np.concatenate(
        [
            np.full(len(rows), NO_SEQUENCE) if each is None else each
            for each, rows in zip(sequences, parts, strict=True)
        ]
    )


def _winners(unsorted: I64) -> I64:
    """Of each pair's rows, the latest; and of those the last, by weight."""
    rows = new_rows(len(unsorted))
    sort_rows(unsorted, rows, 0)
    return rows[_last_of_each_pair(rows, [rows[:, TIME]])]


def _winners_by_sequence(unsorted: I64, sequences: I64) -> tuple[I64, I64]:
    """Each pair's winning row and its sequence, in the order in which `Edges` keeps the rows."""
    # The sort moves only four columns, so each row's index travels in place of its weight.
    numbered, rows = unsorted.copy(), new_rows(len(unsorted))
    numbered[:, ACTION] = np.arange(len(unsorted))
    sort_rows(numbered, rows, 0)
    sequences, weight_bits = sequences[rows[:, ACTION]], unsorted[rows[:, ACTION], ACTION]
    rows[:, ACTION] = weight_bits
    loses_ties = (weight_bits == UNFOLLOW) & (sequences != NO_SEQUENCE)
    ranks = np.where(loses_ties, _BELOW_ANY_WEIGHT, weight_bits)
    winners = _last_of_each_pair(rows, [rows[:, TIME], sequences, ranks])
    return rows[winners], sequences[winners]


def _last_of_each_pair(rows: I64, columns: Sequence[I64]) -> I64 | slice:
    """For each pair in the sorted rows, the index of its last row when ordered by the columns."""
    users, influencers = rows[:, SOURCE_HASH], rows[:, TARGET]
    is_first = np.append(True, (users[1:] != users[:-1]) | (influencers[1:] != influencers[:-1]))
    if is_first.all():
        return slice(None)
    starts, pairs = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    is_best = columns[0] == np.maximum.reduceat(columns[0], starts)[pairs]
    for column in columns[1:]:
        best = np.maximum.reduceat(np.where(is_best, column, INT64_MIN), starts)
        is_best &= column == best[pairs]
    return np.maximum.reduceat(np.arange(len(rows)) * is_best, starts)


@step
def precedence_at(piece: PieceLayout, edge: int) -> tuple[int, int, int]:
    """A change's time, sequence and rank. Of two changes of a pair, the greater tuple wins."""
    sequence = load_i64(piece.sequences, 8 * edge) if piece.sequences.size else NO_SEQUENCE
    rank = action_at(piece.edges, edge)
    if sequence != NO_SEQUENCE and rank == UNFOLLOW:
        rank = _BELOW_ANY_WEIGHT
    return time_at(piece.edges, edge), sequence, rank


@step
def partition_of_id(user: Id, partitions: int, buffer: U8) -> int:
    """It follows from the id's text, which a number has to be given first."""
    end = wire.put_id(buffer, 0, 1, user)
    return partition_in(buffer, wire.read_field(buffer, 0, end).value, end, partitions)


@kernel
def _transpose(rows: I64, names: NamesLayout) -> None:
    buffer = np.empty(SPELLING_BYTES, np.uint8)
    for i in range(len(rows)):
        user = rows[i, SOURCE_HASH]
        rows[i, SOURCE_HASH], rows[i, TARGET], rows[i, ACTION] = rows[i, TARGET], user, 0
        rows[i, TIME] = partition_of_id(id_of(names, key_of(user)), _FULL_HASH_RANGE + ZERO, buffer)

"""The follows and unfollows (*changes*) that have arrived since a context was built. Immutable.

Changes are stored in a few *pieces*. Each batch adds a piece, and pieces of similar size are
merged, like the carries of a binary counter (the logarithmic method, as in an LSM tree).

A piece is an `Edges` index from a user to the hashes of influencers, with only the winning change
of each (user, influencer) pair. The edge's action column holds the bits of the float64 weight,
which sort as the weights do, or `UNFOLLOW`. A change costs 12 to 14 bytes and a user 15. The
transpose costs as much again, and is built only when it is first asked for. Changes that come with
sequence numbers take 8 bytes more, in an array beside the edges.

Among the changes of one pair, the winner is decided by:

- the latest time;
- then the highest sequence number;
- then, with sequence numbers, a follow over an unfollow, because a database sends a change of a
  row's key as a delete and an insert with the same number. Without them, the unfollow wins;
- then the higher weight.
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
"""Stored in place of a weight. It exceeds every weight, so it wins a tie without sequences."""
NO_SEQUENCE = INT64_MIN
ID_BUFFER_BYTES = MAX_ID_BYTES + 8
"""The size of the buffer that `partition_of_id` needs."""

_BELOW_ANY_WEIGHT = -1
_MAX_PIECE_CHANGES = 1_000_000  # Bounds the time that one merge takes.
# With this many partitions, a user's partition is the partitioner's whole 31-bit hash. Its
# remainder then gives the user's partition for any real count.
_FULL_HASH_RANGE = 2**31


class PieceLayout(NamedTuple):
    edges: EdgesLayout
    names: NamesLayout
    sequences: Bytes  # An int64 for each edge, or empty if the changes have no sequence numbers.


piece_count, piece_at = struct_readers(
    PieceLayout(EXAMPLE_LAYOUT.events, EXAMPLE_LAYOUT.names, NO_BYTES)
)


class _Piece:
    """The winning change of each pair among some rows, indexed by user. Immutable."""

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

    def since(self, time_ms: int) -> _Piece:
        """The piece without its changes before `time_ms`. At least one change must remain."""
        if self.oldest_ms >= time_ms:
            return self
        rows = self.rows()
        is_kept = rows[:, TIME] >= time_ms
        rows = rows[is_kept]
        names = self.names.subset(rows[:, [SOURCE_HASH, TARGET]].ravel())
        return _Piece(rows, names, None if self.sequences is None else self.sequences[is_kept])

    @cached_property
    def transposed(self) -> Edges:
        """The piece's follows, without its unfollows, indexed by influencer."""
        rows = self.rows()
        rows = rows[rows[:, ACTION] != UNFOLLOW]
        _transpose(rows, self.names.layout)
        return Edges.of(rows)


class LiveFollows:
    """All the live changes of one context, as a list of pieces in order of arrival."""

    def __init__(self, pieces: Sequence[_Piece] = ()) -> None:
        self._pieces = pieces
        self.count = sum(piece.edges.count for piece in pieces)
        self._by_user = StructArray(piece.layout for piece in pieces)
        self.layout = self._by_user.layout
        """The pieces' layouts, which kernels read with `piece_count` and `piece_at`."""

    @cached_property
    def transposed(self) -> StructArray:
        """The pieces indexed by influencer, which kernels also read with `piece_at`.

        An influencer's edges lead to the hashes of users who have followed. Some of those users may
        have unfollowed in another piece, so check each. An edge's time column holds the follower's
        partitioner hash: modulo the partition count, it is the follower's partition.
        """
        # Two threads may each build a piece's transpose, and the piece caches only one of the two.
        # So the array itself keeps alive the transposes that it points to.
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
        """A copy with the batch's changes added, except for those dated before `since_ms`.

        In `follows`, the items are the influencers, and a retraction is an unfollow.
        """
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
        """A copy without the changes that are dated before `time_ms`."""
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
    """Each pair's winning row, sorted: the latest, then an unfollow, then the highest weight."""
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
    """For each pair in the sorted rows, the index of the row that is greatest by `columns`.

    The columns are compared in order, and of equal rows the last is chosen. If no pair is repeated,
    the result is a slice of all rows.
    """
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
    """The user's partition. `buffer` is scratch memory of `ID_BUFFER_BYTES`.

    The partitioner hashes an id's text, so a numeric id has to be formatted first. Writing the id
    into `buffer` as a protobuf field does that.
    """
    end = wire.put_id(buffer, 0, 1, user)
    return partition_in(buffer, wire.read_field(buffer, 0, end).value, end, partitions)


@kernel
def _transpose(rows: I64, names: NamesLayout) -> None:
    """Swap each row's user and influencer in place, and put the user's partitioner hash in TIME."""
    buffer = np.empty(ID_BUFFER_BYTES, np.uint8)
    for i in range(len(rows)):
        user = rows[i, SOURCE_HASH]
        rows[i, SOURCE_HASH], rows[i, TARGET], rows[i, ACTION] = rows[i, TARGET], user, 0
        rows[i, TIME] = partition_of_id(id_of(names, key_of(user)), _FULL_HASH_RANGE + ZERO, buffer)

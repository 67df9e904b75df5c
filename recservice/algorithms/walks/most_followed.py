"""The accounts with the most followers in a context. Counting them takes every partition."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recservice.algorithms.walks.followers import follower_counts
from recservice.algorithms.walks.vertices import names_of, put_vertex
from recservice.graphs.network.live_follows import (
    ID_BUFFER_BYTES,
    UNFOLLOW,
    LiveFollows,
    partition_of_id,
    piece_at,
    piece_count,
)
from recservice.graphs.network.user_follows import (
    LiveContext,
    LiveContextLayout,
    is_in_snapshot,
    latest_change,
    user_follows_of,
)
from recservice.graphs.realtime.edges import target_at
from recservice.graphs.snapshot.context import Context, partition_at, partition_count
from recservice.kernels.compiler import I64, kernel
from recservice.kernels.grouping import number_distinct
from recservice.kernels.hash_table import (
    hash_at,
    key_of,
    keys_of_hashes,
    range_at,
    slot_count,
    table_entries,
)
from recservice.kernels.names import id_of

MAX_MOST_FOLLOWED = 10_000

_CHUNK_BYTES = 2**24  # The tables are read in chunks of about this size, which bounds the memory.
_NO_KEYS = np.zeros(0, np.int64)


class MostFollowed(NamedTuple):
    """The accounts by falling count, then by key. It refers to no snapshot, so it can be cached."""

    keys: I64
    counts: I64
    ids: Sequence[str]


def most_followed_in(built: Context) -> MostFollowed:
    tables = [partition.layout.influencers for partition in built.partitions.values()]
    chunks = sum(table.size for table in tables) // _CHUNK_BYTES + 1
    keys = counts = _NO_KEYS
    for chunk in range(chunks):
        entries = (table_entries(table, chunk, chunks) for table in tables)
        hashes, starts, ends = map(np.concatenate, zip(*entries, strict=True))
        accounts, sums = _sums(keys_of_hashes(hashes), ends - starts)
        keys, counts = _top(np.append(keys, accounts), np.append(counts, sums))
    return _named(LiveContext(built, LiveFollows()), keys, counts)


def with_live_follows(built: MostFollowed, context: LiveContext) -> MostFollowed:
    """The list of the context's snapshot, with the live follows and unfollows counted too."""
    accounts, changes = _net_changes(context.layout, context.changes.count)
    keys, sums = _sums(np.append(accounts, built.keys), np.append(changes, 0 * built.counts))
    return _named(context, *_top(keys, sums + follower_counts(context.built.layout, keys)))


def _sums(keys: I64, values: I64) -> tuple[I64, I64]:
    firsts, numbers = number_distinct(keys)
    return keys[firsts], np.bincount(numbers, values).astype(np.int64)


def _top(keys: I64, counts: I64) -> tuple[I64, I64]:
    least = 1
    if len(counts) > MAX_MOST_FOLLOWED:
        least = max(np.partition(counts, -MAX_MOST_FOLLOWED)[-MAX_MOST_FOLLOWED], 1)
    keys, counts = keys[counts >= least], counts[counts >= least]
    order = np.lexsort((keys, -counts))[:MAX_MOST_FOLLOWED]
    return keys[order], counts[order]


def _named(context: LiveContext, keys: I64, counts: I64) -> MostFollowed:
    return MostFollowed(keys, counts, names_of(_vertices(context.layout, keys)))


@kernel
def _net_changes(context: LiveContextLayout, capacity: int) -> tuple[I64, I64]:
    """For each live change that is in effect, its account's key, and the followers that it adds."""
    accounts, changes = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    id_buffer, count = np.empty(ID_BUFFER_BYTES, np.uint8), 0
    for number in range(piece_count(context.pieces)):
        edges, names, _ = piece_at(context.pieces, number)
        for slot in range(slot_count(edges.table)):
            user, (start, end) = hash_at(edges.table, slot), range_at(edges.table, slot)
            if start == end:
                continue
            partitions = partition_count(context.partitions)
            home = partition_of_id(id_of(names, key_of(user)), partitions, id_buffer)
            user_follows = user_follows_of(context, home, user)
            for edge in range(start, end):
                account = target_at(edges, edge)
                change = latest_change(user_follows, account)
                if change.piece == number:
                    accounts[count], changes[count] = (
                        key_of(account),
                        change.weight_bits != UNFOLLOW,
                    )
                    changes[count] -= is_in_snapshot(user_follows, account)
                    count += 1
    return accounts[:count], changes[:count]


@kernel
def _vertices(context: LiveContextLayout, keys: I64) -> I64:
    """The text of an account's id is in any partition or piece in which it has a follower."""
    vertices = np.empty((len(keys), 3), np.int64)
    for i in range(len(keys)):
        found = id_of(partition_at(context.partitions, 0).names, keys[i])
        for number in range(partition_count(context.partitions)):
            if found.key < 0 and not found.text.size:
                found = id_of(partition_at(context.partitions, number).names, keys[i])
        for number in range(piece_count(context.pieces)):
            if found.key < 0 and not found.text.size:
                found = id_of(piece_at(context.pieces, number).names, keys[i])
        put_vertex(vertices, i, found)
    return vertices

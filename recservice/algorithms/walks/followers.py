"""A uniform sample of some accounts' followers, from every partition and from the live follows.

An account has one list of followers in each partition, and one in each piece of the live follows.
Each list is sorted by hash. The sample is the followers who come first after a random hash, as on a
consistent-hashing ring, and is found by a k-way merge of the lists. So it does not depend on how
the followers are divided among the lists.
"""

import numpy as np

from recservice.algorithms.walks.vertices import KEY, follows_of_account, id_at, put_vertex
from recservice.graphs.network.live_follows import ID_BUFFER_BYTES, piece_at, piece_count
from recservice.graphs.network.scope import Scope, scope_at
from recservice.graphs.network.user_follows import is_following
from recservice.graphs.realtime.edges import target_at
from recservice.graphs.snapshot.context import follower_at, partition_at, partition_count
from recservice.graphs.visibility import Visibility, may_see_account
from recservice.kernels.compiler import F64, I64, Flags, kernel, step
from recservice.kernels.hash_table import Range, find, hash_at, hash_of, key_of, prefetch_probe
from recservice.kernels.memory import Bytes
from recservice.kernels.names import Id, id_of
from recservice.kernels.random import random_bits

_AHEAD = 8  # How many look-ups ahead to prefetch.
_MAX_TRIES_PER_FOLLOWER = 8  # Bounds the work where most entries are hidden or have unfollowed.


def sample_followers(
    scope: Scope, visibility: Visibility, accounts: I64, per_account: int, seed: int
) -> tuple[I64, I64]:
    """Up to `per_account` followers of each account, never including the user who asks.

    Returns the followers as vertices, and for each follower the row of the account that they
    follow.
    """
    transposed = scope.context.changes.transposed
    return _sample(visibility, transposed.layout, accounts, per_account, seed)


@step
def _follower_range(partitions: Bytes, pieces: Bytes, number: int, account: int) -> Range:
    """The range of the account's followers in the list with this number.

    The partitions' lists are numbered first, and then those of the live follows' pieces.
    """
    if number < partition_count(partitions):
        return find(partition_at(partitions, number).influencers, account)
    return find(piece_at(pieces, number - partition_count(partitions)).edges.table, account)


@kernel
def _follower_hash(partitions: Bytes, pieces: Bytes, number: int, edge: int) -> int:
    if number < partition_count(partitions):
        partition = partition_at(partitions, number)
        return hash_at(partition.users, follower_at(partition, edge))
    return target_at(piece_at(pieces, number - partition_count(partitions)).edges, edge)


@step
def _follower_id(partitions: Bytes, pieces: Bytes, number: int, follower: int) -> Id:
    if number < partition_count(partitions):
        return id_of(partition_at(partitions, number).names, key_of(follower))
    return id_of(piece_at(pieces, number - partition_count(partitions)).names, key_of(follower))


# The columns of a cursor into one list: the list's range, the current edge, how many followers
# remain (with the current one), and the hash of the current follower.
_START, _END, _EDGE, _REMAINING, _HEAD = range(5)


@step
def _seek_cursors(
    partitions: Bytes, pieces: Bytes, account: int, start_hash: int, cursors: I64
) -> None:
    """Put each cursor at its list's first follower from `start_hash` on, by binary search."""
    for number in range(len(cursors)):
        start, end = low, high = _follower_range(partitions, pieces, number, account)
        while low < high:
            middle = (low + high) >> 1
            is_before = _follower_hash(partitions, pieces, number, middle) < start_hash
            low, high = (middle + 1, high) if is_before else (low, middle)
        cursors[number, _START], cursors[number, _END] = start, end
        cursors[number, _EDGE], cursors[number, _REMAINING] = low - 1, end - start + 1
        _advance(partitions, pieces, cursors, number)


@step
def _advance(partitions: Bytes, pieces: Bytes, cursors: I64, number: int) -> None:
    """Move one cursor to the next follower. It wraps around from the last to the first."""
    edge = cursors[number, _EDGE] + 1
    cursors[number, _EDGE] = edge if edge < cursors[number, _END] else cursors[number, _START]
    cursors[number, _REMAINING] -= 1
    if cursors[number, _REMAINING]:
        cursors[number, _HEAD] = _follower_hash(partitions, pieces, number, cursors[number, _EDGE])


@step
def _next_list(cursors: I64, start_hash: int) -> int:
    """The list whose current follower comes first after `start_hash`, or -1 if all are used up."""
    best = -1
    for number in range(len(cursors)):
        distance = np.uint64(cursors[number, _HEAD] - start_hash)
        if cursors[number, _REMAINING] and (
            best < 0 or distance < np.uint64(cursors[best, _HEAD] - start_hash)
        ):
            best = number
    return best


@kernel
def _sample(
    visibility: Visibility, pieces: Bytes, accounts: I64, per_account: int, seed: int
) -> tuple[I64, I64]:
    partitions = scope_at(visibility.scope, 0).context.partitions
    cursors = np.empty((partition_count(partitions) + piece_count(pieces), 5), np.int64)
    found = np.empty((len(accounts) * per_account, 3), np.int64)
    followed_rows = np.empty(len(accounts) * per_account, np.int64)
    id_buffer, count = np.empty(ID_BUFFER_BYTES, np.uint8), 0
    for row in range(len(accounts)):
        account, full = hash_of(accounts[row, KEY]), count + per_account
        # No one follows themselves, so the account's own hash can stand for "no previous follower".
        start_hash, previous = random_bits(seed, account), account
        _seek_cursors(partitions, pieces, account, start_hash, cursors)
        for _ in range(per_account * _MAX_TRIES_PER_FOLLOWER):
            number = _next_list(cursors, start_hash)
            if number < 0 or count == full:
                break
            follower = cursors[number, _HEAD]
            name = _follower_id(partitions, pieces, number, follower)
            if follower != previous and may_see_account(visibility, follower):
                put_vertex(found, count, name)
                followed_rows[count] = row
                # Branchless append. The lists still have followers who have since unfollowed.
                count += is_following(
                    follows_of_account(visibility.scope, name, id_buffer), account
                )
            previous = follower
            _advance(partitions, pieces, cursors, number)
    return found[:count], followed_rows[:count]


def snapshot_degrees(scope: Scope, keys: I64) -> tuple[F64, F64]:
    """For each account's key, its numbers of followers and of influencers in the snapshot."""
    partitions = scope.context.built.layout
    followers, influencers = (_degrees(partitions, keys, side) for side in (True, False))
    return followers.astype(np.float64), influencers.astype(np.float64)


def follower_counts(partitions: Bytes, keys: I64) -> I64:
    return _degrees(partitions, keys, True)


@kernel
def _degrees(partitions: Bytes, keys: I64, of_followers: bool) -> I64:
    degrees = np.zeros(len(keys), np.int64)
    for number in range(partition_count(partitions)):
        partition = partition_at(partitions, number)
        table = partition.influencers if of_followers else partition.users
        for i in range(len(keys)):
            prefetch_probe(table, hash_of(keys[min(i + _AHEAD, len(keys) - 1)]))
            start, end = find(table, hash_of(keys[i]))
            degrees[i] += end - start
    return degrees


@kernel
def are_followers_of(scope: Bytes, accounts: I64, followed: int) -> Flags:
    """For each of these vertices, whether that account follows the one with the hash `followed`."""
    flags, id_buffer = np.empty(len(accounts), np.bool_), np.empty(ID_BUFFER_BYTES, np.uint8)
    for row in range(len(accounts)):
        flags[row] = is_following(
            follows_of_account(scope, id_at(accounts, row), id_buffer), followed
        )
    return flags


def are_followers_of_user(visibility: Visibility, accounts: I64) -> Flags:
    return are_followers_of(visibility.scope, accounts, visibility.user)

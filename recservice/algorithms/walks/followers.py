"""An even sample of some accounts' followers, from every partition and from the live follows.

Each list of followers is in order of hash. The sample is those who come first after a random hash,
so it does not depend on how the followers are divided among lists.
"""

import numpy as np

from recservice.algorithms.walks.vertices import KEY, follows_of_account, id_at, put_vertex
from recservice.graphs.network.live_follows import SPELLING_BYTES, piece_at, piece_count
from recservice.graphs.network.scope import Scope, scope_at
from recservice.graphs.network.user_follows import is_among
from recservice.graphs.realtime.edges import target_at
from recservice.graphs.snapshot.context import follower_at, partition_at, partition_count
from recservice.graphs.visibility import Visibility, may_see_account
from recservice.kernels.compiler import F64, I64, Flags, kernel, step
from recservice.kernels.hash_table import Range, find, hash_at, hash_of, key_of, prefetch_probe
from recservice.kernels.memory import Bytes
from recservice.kernels.names import Id, id_of
from recservice.kernels.random import draw

_AHEAD = 8
_MAX_PASSED = 8  # For each follower wanted, so many may turn out not to count.


def sample_followers(
    scope: Scope, visibility: Visibility, accounts: I64, each: int, seed: int
) -> tuple[I64, I64]:
    """Up to `each` for each account, but not the user; and whose follower each one is."""
    transposed = scope.context.changes.transposed
    return _sample(visibility, transposed.layout, accounts, each, seed)


@step
def _run_in(partitions: Bytes, pieces: Bytes, number: int, account: int) -> Range:
    """The lists are numbered: the partitions', and then the pieces'."""
    if number < partition_count(partitions):
        return find(partition_at(partitions, number).influencers, account)
    return find(piece_at(pieces, number - partition_count(partitions)).edges.table, account)


@kernel
def _hash_in(partitions: Bytes, pieces: Bytes, number: int, edge: int) -> int:
    if number < partition_count(partitions):
        partition = partition_at(partitions, number)
        return hash_at(partition.users, follower_at(partition, edge))
    return target_at(piece_at(pieces, number - partition_count(partitions)).edges, edge)


@step
def _id_in(partitions: Bytes, pieces: Bytes, number: int, follower: int) -> Id:
    if number < partition_count(partitions):
        return id_of(partition_at(partitions, number).names, key_of(follower))
    return id_of(piece_at(pieces, number - partition_count(partitions)).names, key_of(follower))


_START, _END, _EDGE, _LEFT, _HEAD = range(5)


@step
def _open(partitions: Bytes, pieces: Bytes, account: int, point: int, lists: I64) -> None:
    """Put each list at its first follower from `point` on. After its last comes its first."""
    for number in range(len(lists)):
        start, end = low, high = _run_in(partitions, pieces, number, account)
        while low < high:
            middle = (low + high) >> 1
            is_before = _hash_in(partitions, pieces, number, middle) < point
            low, high = (middle + 1, high) if is_before else (low, middle)
        lists[number, _START], lists[number, _END] = start, end
        lists[number, _EDGE], lists[number, _LEFT] = low - 1, end - start + 1
        _advance(partitions, pieces, lists, number)


@step
def _advance(partitions: Bytes, pieces: Bytes, lists: I64, number: int) -> None:
    edge = lists[number, _EDGE] + 1
    lists[number, _EDGE] = edge if edge < lists[number, _END] else lists[number, _START]
    lists[number, _LEFT] -= 1
    if lists[number, _LEFT]:
        lists[number, _HEAD] = _hash_in(partitions, pieces, number, lists[number, _EDGE])


@step
def _nearest(lists: I64, point: int) -> int:
    """The list whose head comes first after `point`, or -1 if all are used up."""
    best = -1
    for number in range(len(lists)):
        distance = np.uint64(lists[number, _HEAD] - point)
        if lists[number, _LEFT] and (best < 0 or distance < np.uint64(lists[best, _HEAD] - point)):
            best = number
    return best


@kernel
def _sample(
    visibility: Visibility, pieces: Bytes, accounts: I64, each: int, seed: int
) -> tuple[I64, I64]:
    partitions = scope_at(visibility.scope, 0).context.partitions
    lists = np.empty((partition_count(partitions) + piece_count(pieces), 5), np.int64)
    found, whose = (
        np.empty((len(accounts) * each, 3), np.int64),
        np.empty(len(accounts) * each, np.int64),
    )
    spelling, count = np.empty(SPELLING_BYTES, np.uint8), 0
    for row in range(len(accounts)):
        account, full = hash_of(accounts[row, KEY]), count + each
        point, previous = draw(seed, account), account  # No one follows themselves.
        _open(partitions, pieces, account, point, lists)
        for _ in range(each * _MAX_PASSED):
            number = _nearest(lists, point)
            if number < 0 or count == full:
                break
            follower = lists[number, _HEAD]
            name = _id_in(partitions, pieces, number, follower)
            if follower != previous and may_see_account(visibility, follower):
                put_vertex(found, count, name)
                whose[count] = row
                count += is_among(follows_of_account(visibility.scope, name, spelling), account)
            previous = follower
            _advance(partitions, pieces, lists, number)
    return found[:count], whose[:count]


@kernel
def built_degrees(scope: Bytes, keys: I64) -> tuple[F64, F64]:
    """How many followers each has in the snapshot, and how many influencers."""
    partitions = scope_at(scope, 0).context.partitions
    followers, influencers = np.zeros(len(keys)), np.zeros(len(keys))
    for number in range(partition_count(partitions)):
        partition = partition_at(partitions, number)
        for i in range(len(keys)):
            later = hash_of(keys[min(i + _AHEAD, len(keys) - 1)])
            prefetch_probe(partition.influencers, later)
            prefetch_probe(partition.users, later)
            start, end = find(partition.influencers, hash_of(keys[i]))
            followers[i] += end - start
            start, end = find(partition.users, hash_of(keys[i]))
            influencers[i] += end - start
    return followers, influencers


@kernel
def follow_the_user(visibility: Visibility, accounts: I64) -> Flags:
    verdicts, spelling = np.empty(len(accounts), np.bool_), np.empty(SPELLING_BYTES, np.uint8)
    for row in range(len(accounts)):
        user_follows = follows_of_account(visibility.scope, id_at(accounts, row), spelling)
        verdicts[row] = is_among(user_follows, visibility.user)
    return verdicts

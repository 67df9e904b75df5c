"""Reading a whole context as sparse matrices, one partition or some accounts at a time."""

from typing import NamedTuple

import numpy as np

from recservice.graphs.snapshot.context import (
    Context,
    ContextLayout,
    follower_at,
    influencer_at,
    partition_at,
    partition_count,
    weight_number_at,
)
from recservice.kernels.compiler import I64, INT64_MAX, kernel
from recservice.kernels.hash_table import (
    build_table,
    find,
    hash_at,
    range_at,
    slot_count,
    starts_in,
)
from recservice.kernels.memory import Bytes, bytes_of, load_f64
from recservice.kernels.names import Names
from recservice.kernels.sparse import Sparse, keep_entries, sparse
from recservice.kernels.vectors import Vectors


class Accounts(NamedTuple):
    """Accounts and their numbers of followers, the most followed first.

    An account's number, in the similarity graph and elsewhere, is its index in these arrays.
    """

    hashes: I64
    followers: I64


@kernel
def slots_of(table: Bytes) -> tuple[I64, I64]:
    """The hash in each slot of a hash table, and the CSR bounds of the slots' ranges.

    Empty slots are included, with empty ranges.
    """
    hashes = np.empty(slot_count(table), np.int64)
    bounds = np.zeros(len(hashes) + 1, np.int64)
    for slot in range(len(hashes)):
        hashes[slot], bounds[slot + 1] = hash_at(table, slot), range_at(table, slot).end
    return hashes, bounds


@kernel
def _follow_matrix(partition: ContextLayout, bounds: I64) -> Sparse:
    columns, values = np.empty(bounds[-1], np.int32), np.empty(bounds[-1], np.float32)
    for slot in range(len(bounds) - 1):
        highest = 0.0
        for edge in range(bounds[slot], bounds[slot + 1]):
            weight = load_f64(partition.weights, 8 * weight_number_at(partition, edge))
            highest = max(highest, weight)
            columns[edge] = influencer_at(partition, edge)
            values[edge] = weight / highest if weight else 0.0
    return Sparse(bounds, columns, values)


def follows_in(partition: ContextLayout) -> Vectors:
    """A partition's follows, with a row for each user's slot and a column for each influencer's.

    Each row is scaled so that the user's strongest weight is 1.
    """
    hashes, bounds = slots_of(partition.users)
    return Vectors.of(hashes, sparse(*_follow_matrix(partition, bounds)))


def most_followed(context: Context, max_follows: int = INT64_MAX) -> Accounts:
    """All accounts that have a follower, the most followed first.

    A user who follows more than `max_follows` accounts does not count as a follower.
    """
    hashes, followers = np.zeros(0, np.int64), np.zeros(0, np.int64)
    for partition in context.partitions.values():
        follows, slots = follows_in(partition.layout), slots_of(partition.layout.influencers)[0]
        counted = keep_entries(
            follows.matrix, np.repeat(follows.sizes <= max_follows, follows.sizes)
        )
        counts = np.bincount(counted.columns, minlength=len(slots))
        hashes, indexes = np.unique(np.append(hashes, slots[counts > 0]), return_inverse=True)
        followers = np.bincount(indexes, np.append(followers, counts[counts > 0])).astype(np.int64)
    order = np.argsort(-followers, kind="stable")
    return Accounts(hashes[order], followers[order])


def names_in(context: Context, hashes: I64) -> Names:
    """The ids of the accounts with these hashes, gathered from all partitions."""
    return Names.union(
        [partition.names.subset(hashes) for partition in context.partitions.values()]
    )


def numbers_by_slot(context: Context, hashes: I64) -> list[I64]:
    """For each partition, an array from an influencer's slot to its index in `hashes`, or to -1."""
    order = np.argsort(hashes)
    table, _ = build_table(hashes[order], np.arange(len(order) + 1))
    slots = (slots_of(context.partitions[n].layout.influencers)[0] for n in range(context.count))
    return [np.append(order, -1)[starts_in(bytes_of(table), each)] for each in slots]


@kernel
def _followers(context: Bytes, accounts: I64) -> tuple[I64, I64]:
    bounds = np.zeros(len(accounts) + 1, np.int64)
    for number in range(partition_count(context)):
        for i in range(len(accounts)):
            edges = find(partition_at(context, number).influencers, accounts[i])
            bounds[i + 1] += edges.end - edges.start
    for i in range(len(accounts)):
        bounds[i + 1] += bounds[i]
    users, ends = np.empty(bounds[-1], np.int64), bounds.copy()
    for number in range(partition_count(context)):
        partition = partition_at(context, number)
        for i in range(len(accounts)):
            edges = find(partition.influencers, accounts[i])
            for edge in range(edges.start, edges.end):
                users[ends[i]] = hash_at(partition.users, follower_at(partition, edge))
                ends[i] += 1
    return bounds, users


def followers_of(context: Context, accounts: I64) -> tuple[I64, I64]:
    """The followers of the accounts with these hashes, in CSR form: bounds and hashes."""
    return _followers(context.layout, accounts)

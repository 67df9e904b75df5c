"""Step 3 of deriving a model: each user's interests, and each account's influence."""

import numpy as np

from recservice.algorithms.communities.follows import followers_of, follows_in, slots_of
from recservice.graphs.snapshot.context import Context
from recservice.kernels.compiler import I64
from recservice.kernels.sparse import Truncation, keep_entries, product, sparse, unit_rows
from recservice.kernels.vectors import VectorIndex, Vectors

INTEREST_TRUNCATION = Truncation(32, 0.1)
INFLUENCE_TRUNCATION = Truncation(64, 0.02)


def interests_in(context: Context, members: VectorIndex, count: int, number: int) -> Vectors:
    """The interests of one partition's users: the weighted sum of their influencers' memberships.

    Vectors are scaled to length 1, and users without interests are left out. `count` is the number
    of communities, and `number` is the partition.
    """
    partition = context.partitions[number].layout
    hashes, follows, _ = follows_in(partition)
    memberships = members.get(slots_of(partition.influencers)[0]).matrix
    return Vectors.of(
        hashes, unit_rows(product(follows, memberships, count, INTEREST_TRUNCATION))
    ).non_empty()


def influences_of(context: Context, interests: VectorIndex, count: int, accounts: I64) -> Vectors:
    """The influence of the accounts with these hashes: the sum of their followers' interests.

    Accounts without influence are left out. `count` is the number of communities.
    """
    bounds, users = followers_of(context, accounts)
    rows = interests.rows_of(users)
    followers = keep_entries(sparse(bounds, rows, np.ones(len(rows), np.float32)), rows >= 0)
    sums = product(followers, interests.vectors.matrix, count, INFLUENCE_TRUNCATION)
    return Vectors.of(accounts, sums).non_empty()

"""Step 3: what each user is interested in, and where each account has influence."""

import numpy as np

from recservice.algorithms.communities.follows import followers_of, follows_in, slots_of
from recservice.graphs.snapshot.context import Context
from recservice.kernels.compiler import I64
from recservice.kernels.sparse import Truncation, only, product, sparse, unit_rows
from recservice.kernels.vectors import VectorIndex, Vectors

INTEREST_TRUNCATION = Truncation(32, 0.1)
INFLUENCE_TRUNCATION = Truncation(64, 0.02)


def interests_in(context: Context, members: VectorIndex, count: int, number: int) -> Vectors:
    """Of the users of one partition who have any. `count` is the number of communities."""
    partition = context.partitions[number].layout
    hashes, follows, _ = follows_in(partition)
    memberships = members.get(slots_of(partition.influencers)[0]).matrix
    return Vectors.of(
        hashes, unit_rows(product(follows, memberships, count, INTEREST_TRUNCATION))
    ).filled()


def influences_of(context: Context, interests: VectorIndex, count: int, accounts: I64) -> Vectors:
    """Of those among these hashes who have any."""
    bounds, users = followers_of(context, accounts)
    rows = interests.rows_of(users)
    followers = only(sparse(bounds, rows, np.ones(len(rows), np.float32)), rows >= 0)
    sums = product(followers, interests.vectors.matrix, count, INFLUENCE_TRUNCATION)
    return Vectors.of(accounts, sums).filled()

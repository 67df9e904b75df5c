"""Which change of a pair wins, whatever the order of arrival and however the pieces merge."""

import random
from typing import NamedTuple

import numba
import numpy as np
import pytest

from recservice.graphs.influencers import current_influencers
from recservice.graphs.network.live_follows import LiveFollows
from recservice.graphs.network.user_follows import LiveContext, LiveContextLayout, user_follows_of
from recservice.kernels.compiler import INT64_MAX, ZERO
from recservice.kernels.hash_table import hash_of
from tests.oracle import Happened
from tests.support import columns_of, context_of

USERS = range(1, 6)
SEQUENCES = [-(2**63) + 1, -1, 0, 1, 2**53, 2**53 + 1, 2**63 - 1]


class Change(NamedTuple):
    user: int
    influencer: int
    time_ms: int
    sequence: int | None
    retract: bool
    weight: float = 1.0


@numba.njit
def _influencers(context: LiveContextLayout, user: int):
    return current_influencers(user_follows_of(context, ZERO, hash_of(user)), INT64_MAX + ZERO)


def with_batch(changes, batch, since_ms=0):
    events = [Happened(str(c.user), str(c.influencer), "f", c.time_ms, c.retract) for c in batch]
    sequences = None if batch[0].sequence is None else np.array([c.sequence for c in batch])
    weights = np.array([c.weight for c in batch])
    return changes.with_batch(columns_of(events), weights, since_ms, sequences)


def served(changes, as_of_ms=0):
    context = LiveContext(context_of([("98", "99")]), changes, as_of_ms)
    return {
        (user, int(influencer)): weight
        for user in USERS
        for influencer, weight in zip(*_influencers(context.layout, user), strict=True)
    }


def expected(history, as_of_ms):
    def order(change):
        if change.sequence is None:
            return change.time_ms, -(2**64), change.retract, change.weight
        return change.time_ms, change.sequence, not change.retract, change.weight

    last = {c[:2]: c for c in sorted(history, key=order) if c.time_ms >= as_of_ms}
    return {pair: change.weight for pair, change in last.items() if not change.retract}


@pytest.mark.parametrize("seed", range(150))
def test_random_histories_agree_with_sorting(seed):
    rng = random.Random(seed)
    choices = rng.sample(SEQUENCES, rng.randint(1, 4)) + [None] * (seed % 3 == 0)
    history = [
        Change(
            *rng.sample(USERS, 2),
            rng.randint(0, 2),
            rng.choice(choices),
            rng.random() < 0.5,
            rng.choice([0.0, 0.5, 2.0]),
        )
        for _ in range(rng.choice([10, 60, 300]))
    ]
    as_of_ms, changes = rng.randint(0, 2), LiveFollows()
    rest = history + rng.sample(history, len(history) // 3)
    rng.shuffle(rest)
    while rest:  # Falling sizes leave several pieces.
        size = rng.choice([1, 2, len(rest) * 3 // 4 + 1])
        batch, rest = rest[:size], rest[size:]
        for has_sequence in (True, False):
            if part := [c for c in batch if (c.sequence is not None) == has_sequence]:
                changes = with_batch(changes, part, rng.randint(0, as_of_ms))
        if rng.random() < 0.2:
            changes = changes.since(rng.randint(0, as_of_ms))
    assert served(changes, as_of_ms) == expected(history, as_of_ms)


@pytest.mark.parametrize("apart", [False, True], ids=["one piece", "two pieces"])
@pytest.mark.parametrize(
    ("follow", "unfollow", "stays"),
    [
        ((5, 2), (5, 1), True),
        ((5, 1), (5, 2), False),
        ((5, 1), (5, 1), True),
        ((5, 9), (6, 1), False),
        ((5, None), (5, None), False),
    ],
)
def test_time_decides_then_sequence_and_then_the_follow(follow, unfollow, stays, apart):
    others = [Change(2, other, *follow, False) for other in range(10, 20 if apart else 10)]
    changes = with_batch(LiveFollows(), [Change(1, 2, *follow, False), *others])
    changes = with_batch(changes, [Change(1, 2, *unfollow, True)])
    assert changes.count == len(others) + 1 + apart
    assert ((1, 2) in served(changes)) == stays


def test_only_changes_with_sequences_take_memory_for_them():
    def size_bytes(sequence):
        batch = [Change(1, other, 0, sequence, False) for other in range(2, 102)]
        return with_batch(LiveFollows(), batch).size_bytes

    assert size_bytes(7) - size_bytes(None) == 8 * 100

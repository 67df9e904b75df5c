"""Random live follows, blocks and erasures, as the engine has them and as the oracle does."""

import numpy as np

from recservice.graphs.network.erased import Erased, IdSet
from recservice.graphs.network.live_follows import LiveFollows
from recservice.graphs.network.scope import Scope
from recservice.graphs.network.user_follows import LiveContext
from tests.oracle import Changed, Happened, Rules, ties
from tests.support import columns_of, context_of, texts

PARTITIONS = 3


def with_batch(changes, batch, since_ms=-(10**15)):
    events = [Happened(c.user, c.influencer, "follow", c.time_ms, c.retract) for c in batch]
    return changes.with_batch(columns_of(events), np.array([c.weight for c in batch]), since_ms)


def live_context(built, batches, as_of_ms, shed_ms=None):
    changes = LiveFollows()
    for batch in batches:
        changes = with_batch(changes, batch)
    changes = changes if shed_ms is None else changes.since(shed_ms)
    return LiveContext(context_of(built, PARTITIONS), changes, as_of_ms)


def _random_context(rng, built, users, accounts, weights, count):
    """The changes come in any order, some twice, and some are older than what was built."""
    pairs = [(rng.choice(users), rng.choice(accounts)) for _ in range(count // 2 + 1)]
    changes = [
        Changed(*pair, rng.choice(weights), rng.randint(-3, 6), rng.random() < 0.4)
        for pair in rng.choices(pairs, k=count)
        if pair[0] != pair[1]
    ]
    as_of_ms, rest, batches = (
        rng.randint(-4, 3),
        changes + rng.sample(changes, len(changes) // 3),
        [],
    )
    rng.shuffle(rest)
    while rest:  # Falling sizes leave several pieces.
        size = rng.choice([1, 2, len(rest) * 3 // 4 + 1])
        batches, rest = [*batches, rest[:size]], rest[size:]
    shed_ms = rng.choice([None, as_of_ms, as_of_ms - 1])
    return live_context(built, batches, as_of_ms, shed_ms), ties(built, changes, as_of_ms)


def random_network(rng, follows, users, items, weights, of_accounts=False):
    """A Scope, and the same as Rules. Each kind of thing is absent from some."""
    newcomers = rng.sample(users, rng.choice([0, 0, 2]))
    built = [follow for follow in follows if not {*follow[:2]} & {*newcomers}]
    context, ties_ = _random_context(rng, built, users, users, weights, rng.choice([0, 6, 120]))

    def other(size):
        rows = [(rng.choice(users), rng.choice(users + items), 1.0) for _ in range(size)]
        return _random_context(rng, rows, users, users + items, [1.0], rng.choice([0, size]))

    excluding = [other(rng.choice([3, 12])) for _ in range(rng.choice([0, 0, 1, 2]))]
    accounts = rng.choice([(None, None)] * 3 + [(context, ties_), other(20)])
    accounts = (context, ties_) if of_accounts else accounts
    erased = [
        rng.sample(ids, min(rng.choice([0, 0, 1, 2]), len(ids) - 1)) for ids in (users, items)
    ]
    sets = (IdSet().with_ids(texts(ids[:1])).with_ids(texts(ids)) for ids in erased)
    return (
        Scope(context, Erased(*sets), [live for live, _ in excluding], accounts[0]),
        Rules(ties_, [weights for _, weights in excluding], *erased, accounts[1]),
    )

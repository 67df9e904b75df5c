"""Random follows, blocks, erasures and records, as the engine has them and as the oracle does."""

from datetime import timedelta

import numpy as np

from recservice.formats.catalog_decoding import CatalogDecoder
from recservice.graphs.catalog.catalog import Catalog, no_catalog
from recservice.graphs.network.erased import Erased
from recservice.graphs.network.exclusions import Exclusion, Purpose, index_by_account
from recservice.graphs.network.live_follows import LiveFollows
from recservice.graphs.network.scope import Scope
from recservice.graphs.network.user_follows import LiveContext
from recservice.kernels.id_set import IdSet
from recservice.kernels.texts import texts_from_list
from recservice.limits import ACCOUNTS, ITEMS, MAX_TIME_MS
from recservice.times import timestamp
from recservice.v1.catalog_pb2 import AccountRecord, ItemRecord
from tests.oracle import Account, Changed, Happened, Item, Rules, reversed_ties, ties
from tests.support import columns_of, context_of, texts

PARTITIONS = 3
TAGS = ["lang:fi", "7", "é", "t" * 128]


def with_batch(changes, batch, since_ms=-(10**15)):
    events = [Happened(c.user, c.influencer, "follow", c.time_ms, c.retract) for c in batch]
    return changes.with_batch(columns_of(events), np.array([c.weight for c in batch]), since_ms)


def live_context(built, batches, as_of_ms, shed_ms=None):
    changes = LiveFollows()
    for batch in batches:
        changes = with_batch(changes, batch)
    changes = changes if shed_ms is None else changes.since(shed_ms)
    return LiveContext(context_of(built, PARTITIONS), changes, as_of_ms)


def _in_batches(rng, records):
    """The records in any order, and some of them twice."""
    rest, batches = records + rng.sample(records, len(records) // 3), []
    rng.shuffle(rest)
    while rest:  # Falling sizes leave several pieces.
        size = rng.choice([1, 2, len(rest) * 3 // 4 + 1])
        batches, rest = [*batches, rest[:size]], rest[size:]
    return batches


def _random_context(rng, built, users, accounts, weights, count):
    """The changes come in any order, some twice, and some are older than what was built."""
    pairs = [(rng.choice(users), rng.choice(accounts)) for _ in range(count // 2 + 1)]
    changes = [
        Changed(*pair, rng.choice(weights), rng.randint(-3, 6), rng.random() < 0.4)
        for pair in rng.choices(pairs, k=count)
        if pair[0] != pair[1]
    ]
    as_of_ms, batches = rng.randint(-4, 3), _in_batches(rng, changes)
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
    exclusions, applying = [], []
    for number, (live, weights) in enumerate(excluding):
        applies_to = rng.choice([tuple(Purpose)] * 3 + [(Purpose.NOTIFICATIONS,)])
        by_account = index_by_account(live.built) if rng.random() < 0.5 else None
        exclusions.append(Exclusion(f"blocks-{number}", live, applies_to, by_account))
        if Purpose.ITEMS in applies_to:
            applying += [weights, reversed_ties(weights)] if by_account else [weights]
    records = random_records(rng, users, items) if rng.random() < 0.7 else []
    hides_unknown = bool(records) and rng.random() < 0.2
    catalog = catalog_of(_in_batches(rng, records), hides_unknown)
    follows, audiences = rng.choice([(context, ties_), other(40)])
    return (
        Scope(
            context,
            Erased(*sets),
            exclusions,
            accounts[0],
            catalog.without_items() if accounts[0] else catalog,
            follows,
        ),
        Rules(
            ties_,
            applying,
            *erased,
            accounts[1],
            records=records,
            hides_unknown=hides_unknown,
            follows=audiences,
        ),
    )


def random_records(rng, users, items, latest_ms=3):
    """Several for most ids, with many equal times. Records that the rules leave tied are equal."""
    records = {}
    for id_ in rng.choices(items, k=2 * len(items)):
        author = rng.choice(["", *users[: rng.choice([2, 100])]])
        record = Item(
            id_,
            author,
            rng.choice([None, latest_ms - rng.randint(0, 9)]),
            tuple(rng.choices(TAGS, k=rng.randint(0, 4))),
            for_followers=bool(author) and rng.random() < 0.25,
            hidden=rng.random() < 0.1,
            time_ms=latest_ms - rng.randint(0, 3),
        )
        records[id_, record.time_ms, record.hidden, record.for_followers] = record
    states = (
        Account(id_, rng.random() < 0.2, rng.random() < 0.3, latest_ms - rng.randint(0, 2))
        for id_ in rng.choices([*users, *items], k=len(users) // 2)
    )
    return [*records.values(), *states]


def random_filter(rng):
    fields = {
        name: rng.sample(TAGS, rng.randint(1, 2)) for name in ("any_tags", "all_tags", "no_tags")
    }
    fields |= {"max_age": timedelta(milliseconds=rng.randint(1, 6))}
    cap = {"max_per_author": rng.randint(1, 3)} if rng.random() < 0.5 else {}
    return {name: value for name, value in fields.items() if rng.random() < 0.2} | cap


def message_of(record):
    """An Item or an Account of the oracle's, as a message."""
    fields = {"id": record.id, "hidden": record.hidden, "time": timestamp(record.time_ms)}
    if isinstance(record, Account):
        return AccountRecord(**fields, unlisted=record.unlisted)
    audience = "AUDIENCE_FOLLOWERS" if record.for_followers else None
    created = timestamp(record.created_ms)
    return ItemRecord(
        **fields, author=record.author, tags=record.tags, created=created, audience=audience
    )


def records_of(part, records):
    values = texts_from_list([message_of(record).SerializeToString() for record in records])
    decoded = CatalogDecoder(part, MAX_TIME_MS).decode(values, np.zeros(len(records), np.int64))
    assert not decoded.reasons
    return decoded.records


def catalog_of(batches, hides_unknown=False):
    items, accounts, *_ = no_catalog()
    for batch in batches:
        items = items.with_records(records_of(ITEMS, [r for r in batch if isinstance(r, Item)]))
        states = [record for record in batch if isinstance(record, Account)]
        accounts = accounts.with_records(records_of(ACCOUNTS, states))
    return Catalog(items, accounts, hides_unknown)

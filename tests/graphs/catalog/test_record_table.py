"""The table of records against a plain dict, through merges, drops and a checkpoint."""

import random

import numpy as np
import pytest

from recservice.errors import DamagedFileError
from recservice.graphs.catalog import table as table_module
from recservice.graphs.catalog.checkpoint import CatalogCheckpoint
from recservice.graphs.catalog.indexing import Horizon
from recservice.graphs.catalog.records import DELETED, HAS_SEQUENCE, HIDDEN, RESTRICTED
from recservice.graphs.catalog.table import RecordTable
from recservice.kernels.compiler import INT64_MAX
from recservice.kernels.ids import keys_of
from recservice.limits import ITEMS, MAX_TIME_MS, MIN_TIME_MS
from tests.matrices import hashes
from tests.networks import records_of
from tests.oracle import Item, winners
from tests.support import flip_bit, texts


@pytest.fixture(autouse=True)
def _many_pieces(monkeypatch):
    monkeypatch.setattr(table_module, "_ALWAYS_MERGED", 0)
    monkeypatch.setattr(table_module, "_SIZE_RATIO", 2)


def table_of(records, rng, table=None):
    table = table or RecordTable()
    while records:
        size = rng.choice([1, 3, 40])
        table, records = table.with_records(records_of(ITEMS, records[:size])), records[size:]
    return table


def random_items(rng, count=300):
    times_ms = [MIN_TIME_MS, -1, 0, *range(5, 20), MAX_TIME_MS]
    return [
        Item(
            rng.choice(["", "id "]) + str(rng.randrange(60)),
            rng.choice(["ann", "7"]),
            tags=tuple(f"tag {rng.randrange(400)}" for _ in range(rng.randrange(5))),
            for_followers=rng.random() < 0.3,
            hidden=rng.random() < 0.3,
            time_ms=rng.choice(times_ms),
        )
        for _ in range(count)
    ]


def contents(table):
    found, times_ms, flags = table.listed()
    assert table.count == len(found)
    states = zip(times_ms.tolist(), (flags & (HIDDEN | RESTRICTED)).tolist(), strict=True)
    return dict(zip(found.tolist(), states, strict=True))


def expected(records):
    return {
        int(hashes([r.id])[0]): (r.time_ms, HIDDEN * r.hidden + RESTRICTED * r.for_followers)
        for r in winners(records).values()
    }


@pytest.mark.parametrize("seed", range(20))
def test_the_same_records_win_in_any_order_and_however_often(seed):
    rng = random.Random(seed)
    records = random_items(rng)
    jumbled = rng.sample(records * 2, 2 * len(records))
    one, other = table_of(records, rng), table_of(jumbled, rng)
    assert contents(one) == contents(other) == expected(records)
    # Even where the documented rules leave a tie, the two have chosen the same record.
    assert one.with_records(records_of(ITEMS, jumbled)) is one
    assert other.with_records(records_of(ITEMS, records)) is other


@pytest.mark.parametrize("seed", range(20))
def test_a_drop_takes_the_oldest_and_no_older_record_takes_their_place(seed):
    rng = random.Random(seed)
    records, kept = random_items(rng), rng.randint(1, 50)
    everything, table = expected(records), table_of(records, rng).newest(kept)
    assert table.count == kept
    assert contents(table).items() <= everything.items()
    dropped_ms = max(state[0] for id_, state in everything.items() if id_ not in contents(table))
    assert dropped_ms <= min(time_ms for time_ms, _ in contents(table).values())
    assert contents(table_of(records, rng, table)) == contents(table)
    assert all(time_ms > 10 for time_ms, _ in contents(table.past(Horizon(10, INT64_MAX))).values())


@pytest.mark.parametrize(
    ("one", "other", "is_hidden"),
    [
        ((HIDDEN, 0), (0, 0), True),
        ((HAS_SEQUENCE | HIDDEN, 1), (HAS_SEQUENCE, 2), False),
        ((HAS_SEQUENCE | HIDDEN | DELETED, 2), (HAS_SEQUENCE, -1), True),
        ((HAS_SEQUENCE | HIDDEN | DELETED, 2), (HAS_SEQUENCE, 2), False),
        ((HAS_SEQUENCE | HIDDEN, 2), (HAS_SEQUENCE, 2), True),
        ((HIDDEN | DELETED, 0), (0, 0), True),
    ],
)
def test_a_sequence_orders_equal_times_and_then_an_insert_wins(one, other, is_hidden):
    for pair in ((one, other), (other, one)):
        table = RecordTable()
        for flags, sequence in pair:
            batch = records_of(ITEMS, [Item("x", tags=("a", "b"))])
            table = table.with_records(
                batch._replace(flags=np.array([flags]), sequences=np.array([sequence]))
            )
        assert bool(table.flags_of(keys_of(texts(["x"])))[0] & HIDDEN) == is_hidden


def test_tags_and_authors_that_no_record_has_any_longer_free_their_memory():
    def with_round(table, number):
        ids = map(str, range(300))
        fresh = [Item(i, f"ann {number} {i}", tags=(f"{number} {i}",), time_ms=number) for i in ids]
        return table.with_records(records_of(ITEMS, fresh))

    table = with_round(RecordTable(), 100)
    size = table.size_bytes
    for number in range(101, 130):
        table = with_round(table, number)
    assert table.size_bytes < 1.1 * size


def test_a_record_with_numeric_ids_and_three_tags_takes_at_most_48_bytes():
    records = [Item(str(n), str(n), tags=("a", f"b{n % 70}", f"c{n % 300}")) for n in range(20_000)]
    assert RecordTable().with_records(records_of(ITEMS, records)).size_bytes <= 48 * len(records)


def test_a_checkpoint_writes_only_new_pieces_and_notices_damage(tmp_path):
    rng, checkpoint = random.Random(0), CatalogCheckpoint(tmp_path)
    table = table_of(random_items(rng), rng).newest(50)
    checkpoint.save(table, {"source": "log"})
    first = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.piece")}
    table = table.with_records(records_of(ITEMS, [Item("new", time_ms=MAX_TIME_MS)]))
    checkpoint.save(table, {"source": "log"})
    files = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.piece")}
    assert len(files) == len(table.pieces)
    assert first.items() & files.items()
    loaded = CatalogCheckpoint(tmp_path).load()
    assert (contents(loaded), loaded.horizon) == (contents(table), table.horizon)
    flip_bit(next(iter(files)))
    with pytest.raises(DamagedFileError):
        CatalogCheckpoint(tmp_path).load()

import random

import numba
import numpy as np
import pyarrow as pa
import pytest

from recservice.errors import InvalidInputError
from recservice.graphs.snapshot.context import follower_at, influencers_of
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.kernels.hash_table import find, hash_at, hash_of, key_of
from recservice.kernels.ids import keys_of, partition_of
from recservice.offline.build import partition
from recservice.offline.build.context import BuildOptions, build_context
from tests.graphs.snapshot.lookups import influencers, key
from tests.oracle import Oracle
from tests.support import build, follows_batch


@numba.njit
def followers_of(context, influencer):
    edges = find(context.influencers, hash_of(influencer))
    return [key_of(hash_at(context.users, follower_at(context, e))) for e in range(*edges)]


@pytest.mark.parametrize("partitions", [1, 5, 200])
def test_both_directions_hold_exactly_the_edges(tmp_path, partitions):
    rng = random.Random(partitions)
    ids = [*map(str, range(40)), *(f"name {n}" for n in range(40))]
    follows = [(*rng.choices(ids, k=2), rng.choice([0.1, 1.0, 7.0])) for _ in range(2000)]
    counts = build(tmp_path, follows, partitions=partitions).component.counts
    oracle, context = Oracle(follows, []), SnapshotStore(tmp_path).open(1).contexts["follows"]

    edges = {follow[:2] for follow in follows if follow[0] != follow[1]}
    selves = sum(user == influencer for user, influencer, _ in follows)
    repeats = 2000 - selves - len(edges)
    assert counts == {"users": 80, "edges": len(edges), "self_follows": selves, "repeats": repeats}
    for id_ in ids:
        found = influencers_of(
            context.partitions[context.partition_of_user(id_.encode())].layout, key(id_), 10**9
        )
        assert list(zip(*found, strict=True)) == [(key(i), w) for i, w in oracle.influencers(id_)]
        followers = {
            (number, follower)
            for number, part in context.partitions.items()
            for follower in followers_of(part.layout, key(id_))
        }
        places = ((user, partition_of(user.encode(), partitions)) for user, i in edges if i == id_)
        assert followers == {(number, key(user)) for user, number in places}


def test_files_depend_on_the_edges_alone(tmp_path):
    rng = random.Random(1)
    pairs = [(rng.randrange(-3, 300), rng.randrange(300)) for _ in range(3000)]
    numbers = pa.record_batch(
        [*zip(*pairs, strict=True), [1.0] * 3000], names=["user", "influencer", "weight"]
    )
    as_text = follows_batch([tuple(map(str, pair)) for pair in rng.sample(pairs, 3000)])
    inputs = [[numbers], [as_text], [numbers[:5], as_text, numbers[5:9]]]
    reports = [
        build_context(batches, SnapshotStore(tmp_path), BuildOptions()) for batches in inputs
    ]
    assert len({tuple(report.component.checksums) for report in reports}) == 1


def test_undirected_rows_count_both_ways(tmp_path):
    report = build(tmp_path, [("a", "b", 2.0), ("c", "c")], undirected=True)
    assert report.component.counts == {"users": 2, "edges": 2, "repeats": 0, "self_follows": 1}
    assert influencers(SnapshotStore(tmp_path), "b") == [(key("a"), 2.0)]


def test_ids_that_collide_in_different_partitions_fail_the_build(tmp_path, monkeypatch):
    monkeypatch.setattr(partition, "keys_of", lambda ids: np.maximum(keys_of(ids), -1))
    assert partition_of(b"1", 16) != partition_of(b"2", 16)
    with pytest.raises(InvalidInputError, match="same 63-bit hash"):
        build(tmp_path, [("1", "one"), ("2", "two")])
    assert SnapshotStore(tmp_path).versions() == []


@pytest.mark.parametrize("name", ["../up", "", "Follows", "a b"])
def test_a_context_needs_a_plain_name(tmp_path, name):
    with pytest.raises(InvalidInputError, match="cannot name a context"):
        build(tmp_path, [("a", "b")], context=name)

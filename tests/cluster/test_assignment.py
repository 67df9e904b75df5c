"""The assignment, simulated."""

import random
from collections import Counter

import pytest

from recservice.cluster.assignment import Location, assign
from recservice.cluster.members import (
    Assignment,
    AssignmentInputs,
    Health,
    Member,
    format_partitions,
)


def places_of(nodes, zones=0, per_host=1):
    return {
        f"n{n}": Location(f"z{n // per_host % zones}" if zones else "", f"h{n // per_host}")
        for n in range(nodes)
    }


def moved(before, after):
    return sum(len(set(new) - set(old)) for old, new in zip(before, after, strict=True))


def check(holders, places, replicas):
    loads = Counter(dict.fromkeys(places, 0))
    loads.update(node for nodes in holders for node in nodes)
    assert loads.keys() == places.keys()
    assert max(loads.values()) - min(loads.values()) <= 1
    assert {(len(nodes), len(set(nodes))) for nodes in holders} == {
        (min(replicas, len(places)),) * 2
    }
    return loads


def are_apart(holders, places, field):
    return all(len({getattr(places[n], field) for n in nodes}) == len(nodes) for nodes in holders)


@pytest.mark.parametrize(("zones", "per_host"), [(0, 1), (0, 4), (3, 1), (4, 2)])
def test_256_partitions_on_128_nodes_move_little_when_one_leaves_or_joins(zones, per_host):
    places = places_of(128, zones, per_host)
    holders = assign([[]] * 256, places, 2)
    loads = check(holders, places, 2)
    assert assign(holders, places, 2) == holders
    for leaver in random.Random(1).sample(sorted(places), 8):
        rest = {node: place for node, place in places.items() if node != leaver}
        without = assign(holders, rest, 2)
        again = assign(without, places, 2)
        for old, new, members in ((holders, without, rest), (without, again, places)):
            check(new, members, 2)
            assert moved(old, new) <= 2 * loads[leaver]
            assert are_apart(new, places, "zone" if zones else "host")


@pytest.mark.parametrize("seed", range(40))
def test_any_comings_and_goings_leave_it_even_and_at_rest(seed):
    rng = random.Random(seed)
    everyone = places_of(12, rng.choice([0, 2, 3]), rng.choice([1, 2, 12]))
    holders = [[]] * rng.choice([1, 5, 16, 50])
    for _ in range(8):
        places = {node: everyone[node] for node in rng.sample(sorted(everyone), rng.randint(1, 12))}
        replicas = rng.randint(1, 3)
        holders = assign(holders, places, replicas)
        check(holders, places, replicas)
        assert assign(holders, places, replicas) == holders


def test_nodes_that_join_one_by_one_end_up_in_different_zones():
    everyone, holders = dict(sorted(places_of(6, 2).items(), key=lambda each: each[1])), [[]] * 24
    for count in range(1, 7):
        holders = assign(holders, dict(list(everyone.items())[:count]), 2)
    assert are_apart(holders, everyone, "zone")


def test_a_zone_with_one_node_is_used_as_far_as_evenness_allows():
    places = places_of(3, 1) | {"lone": Location("other", "lone")}
    holders = assign([[]] * 16, places, 2)
    assert check(holders, places, 2)["lone"] == 8


def test_where_room_is_short_each_partition_gets_one_replica_first():
    holders = assign([[]] * 16, places_of(1), 2, max_partitions=6)
    assert sum(map(len, holders)) == 6
    holders = assign(holders, places_of(3), 2, max_partitions=6)
    assert sorted(map(len, holders)) == [1] * 14 + [2] * 2
    assert set(Counter(node for nodes in holders for node in nodes).values()) == {6}


def test_nodes_that_come_back_get_what_they_still_serve():
    places = places_of(4)
    before = assign([[]] * 16, places, 2)
    serving = {node: [p for p in range(16) if node in before[p]] for node in places}
    assert moved(before, assign([[]] * 16, places, 2, serving=serving)) == 0


def test_a_node_that_is_cut_off_is_replaced_unless_the_log_is_at_fault():
    def takers(*healths):
        members = [Member(str(n), Location("", ""), 2, None, {}, h) for n, h in enumerate(healths)]
        return "".join(AssignmentInputs.of({member.address: member for member in members}).places)

    assert takers(Health.FRESH, Health.CUT_OFF, Health.BEHIND, Health.STARTING) == "02"
    assert takers(Health.FRESH, Health.CUT_OFF, Health.CUT_OFF) == "012"
    assert takers(Health.FRESH, Health.CUT_OFF) == "01"


def test_its_documents_read_back_and_partitions_are_named_briefly():
    member = Member("a:1", Location("z", "h"), 2, 9, {}, Health.FRESH, serving=frozenset({1}))
    assignment = Assignment.first(3).revised({"a:1": member})
    assert Member.of("a:1", member.document() | {"later": 1}) == member
    assert Assignment.of(assignment.document()) == assignment
    assert (format_partitions([3]), format_partitions([9, 0, 1, 2, 4, 5])) == (
        "partition 3",
        "partitions 0-2, 4-5, 9",
    )

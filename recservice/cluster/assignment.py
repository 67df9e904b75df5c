"""Decides which nodes hold each partition, as a pure function of the nodes and the last result.

In order of priority: the nodes' loads differ by at most one partition; a partition's replicas are
in different zones, then on different hosts; and as few replicas as possible move.
"""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

# The penalties for two replicas of one partition that would fail together.
_SAME_HOST, _SAME_ZONE = 1, 1000


class Location(NamedTuple):
    """Where a node runs. An empty zone is unknown, and matches no other."""

    zone: str
    host: str


def assign(
    previous: Sequence[Sequence[str]],
    places: Mapping[str, Location],
    replicas: int,
    max_partitions: int | None = None,
    serving: Mapping[str, Collection[int]] | None = None,
) -> list[list[str]]:
    """The nodes that should hold each partition.

    `serving` gives the partitions that each node has already, and so would not have to fetch.
    """
    count = len(previous)
    slots = min(min(replicas, len(places)) * count, (max_partitions or count) * len(places))
    plan = _Plan(previous, places, serving or {})
    # Where room is short, every partition gets one replica before any gets two.
    plan.fill([slots // count + (number < slots % count) for number in range(count)])
    plan.balance()
    plan.spread()
    return plan.holders


class _Plan:
    """An assignment that is improved by greedy steps: `fill`, then `balance`, then `spread`."""

    def __init__(
        self,
        previous: Sequence[Sequence[str]],
        places: Mapping[str, Location],
        serving: Mapping[str, Collection[int]],
    ) -> None:
        self._places = dict(sorted(places.items()))
        self.holders = [[node for node in nodes if node in places] for nodes in previous]
        self._loads: dict[str, set[int]] = {node: set() for node in self._places}
        for partition, nodes in enumerate(self.holders):
            for node in nodes:
                self._loads[node].add(partition)
        self._already_fetched = {n: {*load, *serving.get(n, ())} for n, load in self._loads.items()}

    def _move(self, partition: int, source: str | None, target: str | None) -> None:
        if source:
            self.holders[partition].remove(source)
            self._loads[source].remove(partition)
        if target:
            self.holders[partition].append(target)
            self._loads[target].add(partition)

    def _penalty(self, partition: int, node: str, without: str | None = None) -> int:
        """The penalty for the zone and host that this node shares with the partition's holders.

        The holder `without` is not counted.
        """
        zone, host = self._places[node]
        others = (self._places[n] for n in self.holders[partition] if n not in (node, without))
        return sum(
            _SAME_ZONE * (bool(zone) and other.zone == zone) + _SAME_HOST * (other.host == host)
            for other in others
        )

    def _penalty_change(self, partition: int, source: str, target: str) -> int:
        """How much the penalty would grow if the replica moved from `source` to `target`."""
        return self._penalty(partition, target, source) - self._penalty(partition, source)

    def _extra_fetches(self, partition: int, source: str, target: str) -> int:
        """How many more replicas would have to be fetched after this move."""
        return (partition in self._already_fetched[source]) - (
            partition in self._already_fetched[target]
        )

    def _load(self, node: str) -> int:
        return len(self._loads[node])

    def fill(self, wanted: Sequence[int]) -> None:
        """Remove and add replicas until each partition has the wanted number."""
        for partition, nodes in enumerate(self.holders):
            while len(nodes) > wanted[partition]:
                self._move(partition, max(nodes, key=self._load), None)
        full = -(-sum(wanted) // len(self._places))
        for partition, nodes in enumerate(self.holders):
            while len(nodes) < wanted[partition]:
                choices = (
                    (
                        self._load(node) >= full,
                        self._penalty(partition, node),
                        partition not in self._already_fetched[node],
                        self._load(node),
                        # Avoid pairing the same two nodes for all their partitions.
                        sum(len(self._loads[node] & self._loads[other]) for other in nodes),
                        node,
                    )
                    for node in self._places
                    if node not in nodes
                )
                self._move(partition, None, min(choices)[-1])

    def balance(self) -> None:
        """Move replicas from the fullest nodes to the emptiest, until loads are within one."""
        while True:
            lightest = min(self._places, key=self._load)
            most = max(map(self._load, self._places))
            if most - self._load(lightest) <= 1:
                return
            *_, partition, source = min(
                (
                    self._penalty_change(p, node, lightest),
                    self._extra_fetches(p, node, lightest),
                    p,
                    node,
                )
                for node, load in self._loads.items()
                if len(load) == most
                for p in load - self._loads[lightest]
            )
            self._move(partition, source, lightest)

    def spread(self) -> None:
        """Separate replicas that share a zone or a host, until no move or swap improves that."""
        while any([self._spread_partition(p) for p in range(len(self.holders))]):  # noqa: C419
            pass

    def _spread_partition(self, partition: int) -> bool:
        """Make the cheapest move or swap that spreads this partition. False if there is none."""
        holders = self.holders[partition]
        sources = [node for node in holders if self._penalty(partition, node)]
        options: list[tuple[int, int, str, str, int]] = []
        for source, target in itertools.product(sources, self._places):
            if (
                target in holders
                or (change := self._penalty_change(partition, source, target)) >= 0
            ):
                continue
            cost = self._extra_fetches(partition, source, target)
            if self._load(target) < self._load(source):
                options.append((change, cost, source, target, -1))
            for other in self._loads[target] - self._loads[source]:
                if (both := change + self._penalty_change(other, target, source)) < 0:
                    cost_of_both = cost + self._extra_fetches(other, target, source)
                    options.append((both, cost_of_both, source, target, other))
        if options:
            _, _, source, target, other = min(options, key=lambda o: (o[1], o))
            self._move(partition, source, target)
            if other >= 0:
                self._move(other, target, source)
        return bool(options)

"""The documents that describe a cluster: each node's `Member` entry, and the `Assignment`."""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple, Self

from recservice.cluster.assignment import Location, assign
from recservice.cluster.coordinator import Document, Entry

ASSIGNMENT = "assignment"
"""The name of the assignment's entry in Folder.CLUSTER."""


class Health(StrEnum):
    """A node's state, the best first. NodeState in status.proto explains each."""

    FRESH = "fresh"
    BEHIND = "behind"
    CUT_OFF = "cut_off"
    STARTING = "starting"

    @classmethod
    def _missing_(cls, value: object) -> Health:
        return cls.BEHIND  # A value that only a later release knows.


class Topic(NamedTuple):
    """What a publisher needs to know about the topic of a graph or a context."""

    name: str
    max_skew_ms: int
    refusal: str = ""
    """Why nothing may be published to the topic. Empty if publishing is allowed."""
    of_accounts: bool = False
    """Whether the items of the topic's events are accounts."""
    max_age_ms: int | None = None
    """A graph's `max_age`, if it has one. Nodes of release 0.1 do not announce it."""
    as_of_ms: int | None = None
    """The moment that a context's snapshot describes. Nodes of release 0.1 do not announce it."""


@dataclass(frozen=True)
class Member:
    """What a node announces about itself, in its entry in Folder.MEMBERS."""

    address: str
    place: Location
    replicas: int
    max_partitions: int | None
    graphs: Mapping[str, Topic]
    health: Health = Health.STARTING
    draining: bool = False
    serving: frozenset[int] = frozenset()
    sources: Mapping[str, str] = field(default_factory=dict)
    """For each ingester, a label that names its topic and that topic's log."""
    contexts: Mapping[str, Topic] = field(default_factory=dict)
    erasures: str = ""
    """The name of the erasures topic."""
    whole: bool = False
    """Whether the node maps every partition of the snapshot, whichever it is assigned."""
    catalog: Mapping[str, Topic] = field(default_factory=dict)
    """The topics of the catalog's parts."""
    is_outdated: bool = False
    """Whether the node is of release 0.1, which ignores the catalog and the newer fields."""

    @property
    def takes_partitions(self) -> bool:
        return self.health != Health.STARTING and not self.draining

    def serves_all(self, partitions: int) -> bool:
        """Whether the node is `whole`, or a small cluster has assigned it every partition."""
        return self.whole or len(self.serving) == partitions

    def document(self) -> Document:
        return {
            **self.place._asdict(),
            "replicas": self.replicas,
            "max_partitions": self.max_partitions,
            "graphs": {name: topic._asdict() for name, topic in self.graphs.items()},
            "health": self.health.value,
            "draining": self.draining,
            "serving": sorted(self.serving),
            "sources": dict(self.sources),
            "contexts": {name: topic._asdict() for name, topic in self.contexts.items()},
            "erasures": self.erasures,
            "whole": self.whole,
            "catalog": {name: topic._asdict() for name, topic in self.catalog.items()},
        }

    @classmethod
    def of(cls, address: str, fields: Document) -> Self:
        """Parse a member's document. Fields that a later release adds are ignored."""
        return cls(
            address,
            Location(fields["zone"], fields["host"]),
            fields["replicas"],
            fields["max_partitions"],
            _topics(fields["graphs"]),
            Health(fields["health"]),
            fields["draining"],
            frozenset(fields["serving"]),
            fields["sources"],
            _topics(fields["contexts"]),
            fields["erasures"],
            fields["whole"],
            _topics(fields.get("catalog", {})),
            is_outdated="catalog" not in fields,
        )


def _topics(by_name: Document) -> dict[str, Topic]:
    """A field that an earlier release does not write has its default."""
    return {
        name: Topic(**{key: each[key] for key in Topic._fields if key in each})
        for name, each in by_name.items()
    }


Members = Mapping[str, Member]


def members_of(entries: Mapping[str, Entry]) -> Members:
    return {address: Member.of(address, entry.value) for address, entry in sorted(entries.items())}


def usable(members: Members, is_restricted: bool) -> Members:
    """Once restrictions are in use, outdated nodes do not count, since they would ignore those."""
    return {
        a: member for a, member in members.items() if not (is_restricted and member.is_outdated)
    }


class AssignmentInputs(NamedTuple):
    """Everything that an assignment depends on, other than the previous assignment."""

    places: Mapping[str, Location]
    replicas: int
    max_partitions: int | None

    @classmethod
    def of(cls, members: Members) -> Self:
        """The terms for these members.

        While a setting is being rolled out, the members disagree, and the safer value is used: the
        most replicas, and the lowest `max_partitions`.
        """
        takers = [member for member in members.values() if member.takes_partitions]
        replicas = max((member.replicas for member in takers), default=1)
        reading = [member for member in takers if member.health != Health.CUT_OFF]
        # Nodes that are cut off from the log are left out, but only if a majority can read it and
        # is enough for the replicas. Otherwise the log itself is likely at fault.
        if len(reading) >= replicas and 2 * len(reading) > len(takers):
            takers = reading
        return cls(
            {member.address: member.place for member in takers},
            replicas,
            min((m.max_partitions for m in takers if m.max_partitions), default=None),
        )


@dataclass(frozen=True)
class Assignment:
    """Which nodes should hold each partition, and the terms that this was computed for."""

    terms: AssignmentInputs
    holders: list[list[str]]
    """The nodes' addresses for each partition. A cluster's number of partitions never changes."""

    @classmethod
    def first(cls, partitions: int) -> Self:
        return cls(AssignmentInputs.of({}), [[] for _ in range(partitions)])

    def revised(self, members: Members) -> Self:
        terms, serving = (
            AssignmentInputs.of(members),
            {name: m.serving for name, m in members.items()},
        )
        return type(self)(terms, assign(self.holders, *terms, serving))

    def document(self) -> Document:
        numbers = {address: number for number, address in enumerate(self.terms.places)}
        return {
            "nodes": [[address, *place] for address, place in self.terms.places.items()],
            "replicas": self.terms.replicas,
            "max_partitions": self.terms.max_partitions,
            "holders": [[numbers[address] for address in nodes] for nodes in self.holders],
        }

    @classmethod
    def of(cls, fields: Document) -> Self:
        places = {address: Location(zone, host) for address, zone, host in fields["nodes"]}
        addresses = list(places)
        return cls(
            AssignmentInputs(places, fields["replicas"], fields["max_partitions"]),
            [[addresses[number] for number in numbers] for numbers in fields["holders"]],
        )

    def partitions_of(self, address: str) -> frozenset[int]:
        return frozenset(p for p, nodes in enumerate(self.holders) if address in nodes)

    def is_served(self, partition: int, members: Members) -> bool:
        """Whether all assigned nodes are fresh and serve the partition, so others may drop it."""
        holders = [members.get(address) for address in self.holders[partition]]
        return bool(holders) and all(
            member and member.health == Health.FRESH and partition in member.serving
            for member in holders
        )

    def emitter(self, partition: int, members: Members) -> str | None:
        """The address of the node that should hold the partition's lease, if any serves it.

        Ties are broken by rendezvous hashing, so every node computes the same answer.

        Being behind does not count against a node. Emitting may be what holds the node back, and
        the lease would then move to and fro without the work ever being done.
        """

        def rank(member: Member) -> tuple[bool, bool, bool, bytes]:
            draw = hashlib.sha256(f"{partition} {member.address}".encode()).digest()
            is_leaving = member.address not in self.holders[partition]
            return member.health == Health.CUT_OFF, member.draining, is_leaving, draw

        serving = [member for member in members.values() if partition in member.serving]
        return min(serving, key=rank).address if serving else None


def format_partitions(partitions: Collection[int]) -> str:
    """The partitions as text for a message: "partition 3", or "partitions 0-4, 9"."""
    runs: list[list[int]] = []
    for number in sorted(partitions):
        if runs and runs[-1][-1] == number - 1:
            runs[-1][1:] = [number]
        else:
            runs.append([number])
    listed = ", ".join("-".join(map(str, run)) for run in runs)
    return f"partition{'s' * (len(partitions) > 1)} {listed}" if runs else "no partition"

"""The routing table: which nodes a proxy can call for each partition."""

import math
import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from recservice.cluster.members import Assignment, Health, Members, Topic, usable
from recservice.proxy.node_connection import ChannelFactory, NodeConnection

_KEEP_DEPARTED_S = 60


class Topics(NamedTuple):
    graphs: Mapping[str, Topic]
    contexts: Mapping[str, Topic]
    erasures: str
    catalog: Mapping[str, Topic]


def _merged(announced: Iterable[Mapping[str, Topic]]) -> dict[str, Topic]:
    """Nodes differ during a rollout. The topic by which the most records are too old then wins."""

    def strictness(named: tuple[str, Topic]) -> tuple[float, float]:
        _, topic = named
        as_of_ms = -math.inf if topic.as_of_ms is None else topic.as_of_ms
        return as_of_ms, -(topic.max_age_ms or math.inf)

    return dict(sorted((named for each in announced for named in each.items()), key=strictness))


def catalog_conflict(members: Members, part: str) -> str:
    """A message if the ready nodes have different topics for this part. Otherwise it is empty.

    A node whose other topics differ cannot join. But a dormant reader has yet to open its topic,
    so a rollout can change that topic, and a record would then reach only some of the nodes.
    """
    addresses = {
        member.catalog[part].name: address
        for address, member in members.items()
        if member.health != Health.STARTING and part in member.catalog
    }
    if len(addresses) < 2:
        return ""
    places = ", but ".join(f"{topic} on {address}" for topic, address in sorted(addresses.items()))
    return (
        f"The topic of the catalog's {part} is {places}, so a record would reach only some nodes. "
        "Give all nodes the same."
    )


def _topics(members: Members) -> Topics | None:
    """The topics that the ready nodes announce, or None if no node is ready."""
    ready = [member for member in members.values() if member.health != Health.STARTING]
    graphs = _merged(member.graphs for member in ready)
    contexts = _merged(member.contexts for member in ready)
    catalog = _merged(member.catalog for member in ready)
    for part, topic in catalog.items():
        catalog[part] = topic._replace(refusal=catalog_conflict(members, part) or topic.refusal)
    return Topics(graphs, contexts, ready[0].erasures, catalog) if ready else None


@dataclass(frozen=True)
class Routes:
    """The routing table, which is replaced as a whole whenever the proxy reads ZooKeeper.

    Connections carry over from one table to the next, with what they know of their nodes' health.
    """

    assignment: Assignment = field(default_factory=lambda: Assignment.first(0))
    members: Members = field(default_factory=dict)
    connections: Mapping[str, NodeConnection] = field(default_factory=dict)
    """By the node's address."""
    replicas: list[tuple[NodeConnection, ...]] = field(default_factory=list)
    """For each partition, the nodes that serve it."""
    topics: Topics | None = None
    """The topics that ready nodes last announced."""
    outdated: Collection[str] = ()
    """The addresses of the nodes of release 0.1 that are among `connections`."""

    def updated(
        self,
        assignment: Assignment,
        members: Members,
        channel_factory: ChannelFactory,
        is_restricted: bool,
    ) -> Self:
        """The next table. It also updates `member` and `left_at` of the connections that it shares.

        If no member serves a partition, the nodes that served it until they left are kept for
        `_KEEP_DEPARTED_S`. They may well be up: a long pause of ZooKeeper ends every session, and
        the nodes then rejoin one by one.

        Once the cluster `is_restricted`, the table leaves out the nodes of release 0.1.
        """
        members = usable(members, is_restricted)
        connections = {
            address: self.connections.get(address) or NodeConnection(member, channel_factory)
            for address, member in members.items()
        }
        for address, connection in connections.items():
            connection.member, connection.left_at = members[address], None
        served = {partition for member in members.values() for partition in member.serving}
        now = time.monotonic()
        for address, connection in self.connections.items():
            if address in members or (is_restricted and connection.member.is_outdated):
                continue
            connection.left_at = connection.left_at or now
            if connection.member.serving - served and now < connection.left_at + _KEEP_DEPARTED_S:
                connections[connection.address] = connection

        replicas: list[list[NodeConnection]] = [[] for _ in assignment.holders]
        for connection in connections.values():
            for partition in connection.member.serving - (served if connection.left_at else set()):
                if partition < len(replicas):  # A re-created cluster may have fewer partitions.
                    replicas[partition].append(connection)
        topics = _topics(members) or self.topics
        outdated = [address for address, each in connections.items() if each.member.is_outdated]
        return type(self)(
            assignment, members, connections, list(map(tuple, replicas)), topics, outdated
        )

    @property
    def started_nodes(self) -> list[NodeConnection]:
        return [node for node in self.connections.values() if node.member.health != Health.STARTING]

    @property
    def whole_nodes(self) -> list[NodeConnection]:
        """The nodes that hold every partition, and so can run walks."""
        return [node for node in self.started_nodes if node.member.serves_all(len(self.replicas))]

    def nodes_to_await(self, may_hide: bool) -> set[NodeConnection]:
        """The nodes that must have a record before every query is sure to see it.

        A node that is cut off from the log gets queries only if the other replicas fail, so the
        wait for an event skips it. A record that may hide something must take effect even then, so
        its wait lasts until such a node has caught up or has given up its partitions.
        """

        def is_usable(connection: NodeConnection) -> bool:
            member = connection.member
            may_be_asked = may_hide and bool(member.serving or member.whole)
            return not connection.left_at and (member.health != Health.CUT_OFF or may_be_asked)

        # If no node of a replica set is usable, queries go to the unusable ones, so await those.
        replica_sets = (*self.replicas, self.whole_nodes)
        last_resorts = (
            node for nodes in replica_sets if not any(map(is_usable, nodes)) for node in nodes
        )
        return {
            *filter(is_usable, self.started_nodes),
            *(node for node in last_resorts if not (node.left_at and node.is_failing)),
        }

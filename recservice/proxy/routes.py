"""Which nodes a proxy can ask about each partition."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from recservice.cluster.members import Assignment, Health, Members, Topic
from recservice.proxy.node_connection import ChannelFactory, NodeConnection

_FORGET_S = 60


class Topics(NamedTuple):
    graphs: Mapping[str, Topic]
    contexts: Mapping[str, Topic]
    erasures: str


def _topics(members: Members) -> Topics | None:
    ready = [member for member in members.values() if member.health != Health.STARTING]
    graphs = {name: topic for member in ready for name, topic in member.graphs.items()}
    contexts = {name: topic for member in ready for name, topic in member.contexts.items()}
    return Topics(graphs, contexts, ready[0].erasures) if ready else None


@dataclass(frozen=True)
class Routes:
    """Replaced as a whole. Links carry over, with what they have learnt."""

    assignment: Assignment = field(default_factory=lambda: Assignment.first(0))
    members: Members = field(default_factory=dict)
    links: Mapping[str, NodeConnection] = field(default_factory=dict)
    replicas: list[tuple[NodeConnection, ...]] = field(default_factory=list)
    """For each partition."""
    topics: Topics | None = None
    """As ready nodes last told of them."""

    def updated(self, assignment: Assignment, members: Members, dialer: ChannelFactory) -> Self:
        """Where no member serves a partition, those who did a moment ago are still worth a try.

        A long pause of ZooKeeper ends every session, and nodes come back one by one.
        """
        links = {
            address: self.links.get(address) or NodeConnection(m, dialer)
            for address, m in members.items()
        }
        for address, link in links.items():
            link.member, link.left_at = members[address], None
        served = {partition for member in members.values() for partition in member.serving}
        now = time.monotonic()
        for link in (link for address, link in self.links.items() if address not in members):
            link.left_at = link.left_at or now
            if link.member.serving - served and now < link.left_at + _FORGET_S:
                links[link.address] = link

        replicas: list[list[NodeConnection]] = [[] for _ in assignment.holders]
        for link in links.values():
            for partition in link.member.serving - (served if link.left_at else set()):
                if partition < len(replicas):  # The cluster may have been founded anew.
                    replicas[partition].append(link)
        topics = _topics(members) or self.topics
        return type(self)(assignment, members, links, list(map(tuple, replicas)), topics)

    @property
    def answering(self) -> list[NodeConnection]:
        return [link for link in self.links.values() if link.member.health != Health.STARTING]

    @property
    def whole(self) -> list[NodeConnection]:
        """The nodes that can walk the graph."""
        return [link for link in self.answering if link.member.serves_all(len(self.replicas))]

    def awaited(self, may_hide: bool) -> set[NodeConnection]:
        """The nodes that must have a record before every query is sure to see it.

        A node that is cut off from the log is asked only if the others fail. That is good enough
        for an event. A record that may hide something has to hold even then, so its wait lasts
        until such a node has caught up or has given up its partitions.
        """

        def is_sound(link: NodeConnection) -> bool:
            member = link.member
            may_be_asked = may_hide and bool(member.serving or member.whole)
            return not link.left_at and (member.health != Health.CUT_OFF or may_be_asked)

        choices = (*self.replicas, self.whole)
        last_resorts = (links for links in choices if not any(map(is_sound, links)))
        return {
            *filter(is_sound, self.answering),
            *(k for links in last_resorts for k in links if not (k.left_at and k.is_failing)),
        }

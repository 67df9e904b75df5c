"""A node's part in the cluster: it compares what is with what should be, again and again.

There is no leader. Whoever finds the assignment out of date writes the next, and a version check
settles a race.
"""

import logging
import time
from dataclasses import replace
from typing import NamedTuple

from recservice.cluster.coordinator import Change, Coordinator, Folder, version_of
from recservice.cluster.members import (
    ASSIGNMENT,
    Assignment,
    Health,
    Member,
    Members,
    Terms,
    members_of,
    named,
)

_SETTLE_S = 0.3  # Nodes tend to come and go together.
_OUTAGE_S = 0.7  # If the log is away for all, the others will say so in a moment.
_TURNS = 3  # So that one node does the work, but one that is frozen holds up nothing.

logger = logging.getLogger(__name__)


class Orders(NamedTuple):
    partitions: int | None = None
    """How many the cluster has, once that is known."""
    hold: frozenset[int] = frozenset()
    emit: frozenset[int] = frozenset()
    waiting_for: str | None = "ZooKeeper"
    """What keeps the node from serving all that it is assigned."""
    has_heirs: bool = False
    """Whether any other node could take over."""
    objection: str | None = None
    """Why the node must not take part."""


class Membership:
    """For one thread."""

    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._outdated_since: float | None = None
        self._may_walk = False
        self.serving: frozenset[int] = frozenset()

    def reconcile(
        self,
        me: Member,
        mapped: frozenset[int],
        partitions: int | None,
        may_lack_blocks: bool = False,
    ) -> Orders:
        """`mapped` are those it could serve now, and `partitions` is its snapshot's count.

        A node `may_lack_blocks` if a wait may have left it out. It then takes on no partition,
        and does not begin to offer walks.
        """
        members = members_of(self._coordinator.watched(Folder.MEMBERS))
        if me.address not in members:
            # Its session has ended, so proxies have ceased to wait for it.
            self.serving = self.serving.difference(*(other.serving for other in members.values()))
            self._may_walk = False
        self._may_walk |= not may_lack_blocks
        me = replace(me, whole=me.whole and self._may_walk)
        if not self.serving and (objection := _objection(me, members)):
            self._announce(replace(me, health=Health.STARTING))
            return Orders(waiting_for="its settings to agree with the others'", objection=objection)
        assignment = self._assignment(me.address, members, partitions)
        if assignment is None:
            self._announce(me)
            return Orders(waiting_for="a node with a snapshot to found the cluster")
        assigned = assignment.partitions_of(me.address)
        hold = assigned | {p for p in self.serving if not assignment.is_served(p, members)}
        may_take = me.health in (Health.FRESH, Health.BEHIND) and not may_lack_blocks
        may_announce = mapped if may_take else self.serving
        me = replace(me, serving=hold & mapped & may_announce)
        if not self._announce(me):
            waiting_for = (
                f"the session of another node at {me.address} to end "
                "(if that is a different node, give each its own --advertise)"
            )
            return Orders(len(assignment.holders), hold, waiting_for=waiting_for)
        if me.serving != self.serving:
            logger.info("Serving %s", named(me.serving))
        self.serving, members = me.serving, {**members, me.address: me}
        missing = f"{named(assigned - me.serving)} to be mapped" if assigned - me.serving else None
        if missing and may_lack_blocks:
            missing = "the latest follows and erasures to be read"
        return Orders(
            len(assignment.holders),
            hold,
            frozenset(p for p in me.serving if assignment.emitter(p, members) == me.address),
            missing if me.address in assignment.terms.places else "its partitions to be assigned",
            any(m.takes_partitions for m in members.values() if m is not me),
        )

    def _announce(self, me: Member) -> bool:
        entry, document = self._coordinator.watched(Folder.MEMBERS).get(me.address), me.document()
        if entry and (not entry.mine or entry.value == document):
            return entry.mine
        change = Change(Folder.MEMBERS, me.address, document, version_of(entry))
        return self._coordinator.commit(change)

    def _assignment(
        self, address: str, members: Members, partitions: int | None
    ) -> Assignment | None:
        entry = self._coordinator.watched(Folder.CLUSTER).get(ASSIGNMENT)
        if entry is None:
            if partitions:
                first = Assignment.first(partitions).document()
                if self._coordinator.commit(Change(Folder.CLUSTER, ASSIGNMENT, first, None)):
                    logger.info("Founded a new cluster of %d partitions", partitions)
            return None
        assignment, terms = Assignment.of(entry.value), Terms.of(members)
        if assignment.terms == terms or not terms.places:
            self._outdated_since = None
            return assignment
        self._outdated_since = self._outdated_since or time.monotonic()
        turn = min(sum(other < address for other in members), _TURNS - 1)
        some_cut_off = any(member.health == Health.CUT_OFF for member in members.values())
        delay_s = _SETTLE_S * (1 + turn) + _OUTAGE_S * some_cut_off
        if time.monotonic() > self._outdated_since + delay_s:
            # Read after the assignment, so never an older view than the one that it was made for.
            members = members_of(self._coordinator.read(Folder.MEMBERS))
            if Terms.of(members).places:
                revised = assignment.revised(members).document()
                self._coordinator.commit(Change(Folder.CLUSTER, ASSIGNMENT, revised, entry.version))
            self._outdated_since = None
        return assignment


def _objection(me: Member, members: Members) -> str | None:
    for other in members.values():
        for feed in me.sources.keys() & other.sources.keys() if other.serving else ():
            ours, theirs = me.sources[feed], other.sources[feed]
            if ours and theirs and ours != theirs:
                return (
                    f"The reader of {feed} has {ours} here, but {theirs} on {other.address}. "
                    "Give all nodes the same, or stop them all to change it."
                )
    return None

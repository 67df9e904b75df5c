"""A node's membership of the cluster: it announces the node, and works out what it should hold.

The cluster has no leader. Any node that finds the assignment out of date writes the next one, and a
version check settles a race.
"""

import logging
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from recservice.cluster.coordinator import Change, Coordinator, Entry, Folder, version_of
from recservice.cluster.members import (
    ASSIGNMENT,
    Assignment,
    AssignmentInputs,
    Health,
    Member,
    Members,
    format_partitions,
    members_of,
    usable,
)
from recservice.cluster.restrictions import restrictions_in

# The wait before an assignment is revised, since nodes tend to come and go together.
_SETTLE_S = 0.3
# The extra wait if a node is cut off. If the log is down for all, the others will soon say so.
_OUTAGE_S = 0.7
# Nodes wait for up to this many `_SETTLE_S`, in the order of their addresses. So one node usually
# does the work, but a frozen node holds nothing up.
_TURNS = 3

logger = logging.getLogger(__name__)


class DesiredState(NamedTuple):
    """What the node should do now."""

    partitions: int | None = None
    """How many partitions the cluster has, once that is known."""
    hold: frozenset[int] = frozenset()
    """The partitions to keep mapped: those assigned, and those not yet served by their holders."""
    emit: frozenset[int] = frozenset()
    """The partitions whose leases the node should hold."""
    waiting_for: str | None = "ZooKeeper"
    """What keeps the node from serving all that it is assigned."""
    has_successors: bool = False
    """Whether any other node could take over this node's partitions."""
    objection: str | None = None
    """Why the node must not join the cluster, as when its topics differ from the others'."""


class Membership:
    """Only one thread may use it."""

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
        objection: str | None = None,
    ) -> DesiredState:
        """Announce this node, revise the assignment if it is outdated, and say what to do.

        `mapped` is the partitions that the node could serve now, and `partitions` is how many its
        snapshot has.

        `may_lack_blocks` means that a publisher's wait may have left this node out, so the node may
        not have read a block that was acknowledged. It then takes on no new partition, and does not
        begin to offer walks.

        With an `objection`, a node that serves nothing yet stays out of the cluster.
        """
        members = self._usable(self._coordinator.watched(Folder.MEMBERS))
        if me.address not in members:
            # This node's session has ended, so proxies have stopped waiting for it.
            self.serving = self.serving.difference(*(other.serving for other in members.values()))
            self._may_walk = False
        self._may_walk |= not may_lack_blocks
        me = replace(me, whole=me.whole and self._may_walk)
        if not self.serving and (objection := objection or _objection(me, members)):
            self._announce(replace(me, health=Health.STARTING))
            return DesiredState(
                waiting_for="its settings to agree with the others'", objection=objection
            )
        assignment = self._assignment(me.address, members, partitions)
        if assignment is None:
            self._announce(me)
            return DesiredState(waiting_for="a node with a snapshot to found the cluster")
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
            return DesiredState(len(assignment.holders), hold, waiting_for=waiting_for)
        if me.serving != self.serving:
            logger.info("Serving %s", format_partitions(me.serving))
        self.serving, members = me.serving, {**members, me.address: me}
        missing = (
            f"{format_partitions(assigned - me.serving)} to be mapped"
            if assigned - me.serving
            else None
        )
        if missing and may_lack_blocks:
            missing = "the latest follows and erasures to be read"
        return DesiredState(
            len(assignment.holders),
            hold,
            frozenset(p for p in me.serving if assignment.emitter(p, members) == me.address),
            missing if me.address in assignment.terms.places else "its partitions to be assigned",
            any(m.takes_partitions for m in members.values() if m is not me),
        )

    def _usable(self, entries: Mapping[str, Entry]) -> Members:
        recorded = restrictions_in(self._coordinator.watched(Folder.CLUSTER))
        return usable(members_of(entries), recorded is not None)

    def _announce(self, me: Member) -> bool:
        """Write this node's entry if it changed. False on a conflict, or if another session owns
        it.
        """
        entry, document = self._coordinator.watched(Folder.MEMBERS).get(me.address), me.document()
        if entry and (not entry.mine or entry.value == document):
            return entry.mine
        change = Change(Folder.MEMBERS, me.address, document, version_of(entry))
        return self._coordinator.commit(change)

    def _assignment(
        self, address: str, members: Members, partitions: int | None
    ) -> Assignment | None:
        """The stored assignment, if any. A missing or outdated one is written for the next call."""
        entry = self._coordinator.watched(Folder.CLUSTER).get(ASSIGNMENT)
        if entry is None:
            if partitions:
                first = Assignment.first(partitions).document()
                if self._coordinator.commit(Change(Folder.CLUSTER, ASSIGNMENT, first, None)):
                    logger.info("Founded a new cluster of %d partitions", partitions)
            return None
        assignment, terms = Assignment.of(entry.value), AssignmentInputs.of(members)
        if assignment.terms == terms or not terms.places:
            self._outdated_since = None
            return assignment
        self._outdated_since = self._outdated_since or time.monotonic()
        turn = min(sum(other < address for other in members), _TURNS - 1)
        some_cut_off = any(member.health == Health.CUT_OFF for member in members.values())
        delay_s = _SETTLE_S * (1 + turn) + _OUTAGE_S * some_cut_off
        if time.monotonic() > self._outdated_since + delay_s:
            # The members are read after the assignment, so they are never older than those that the
            # assignment was made for.
            members = self._usable(self._coordinator.read(Folder.MEMBERS))
            if AssignmentInputs.of(members).places:
                revised = assignment.revised(members).document()
                self._coordinator.commit(Change(Folder.CLUSTER, ASSIGNMENT, revised, entry.version))
            self._outdated_since = None
        return assignment


def _objection(me: Member, members: Members) -> str | None:
    """An error message if a serving node reads a different topic or log than this node does."""
    for other in members.values():
        for ingester in me.sources.keys() & other.sources.keys() if other.serving else ():
            ours, theirs = me.sources[ingester], other.sources[ingester]
            if ours and theirs and ours != theirs:
                return (
                    f"The reader of {ingester} has {ours} here, but {theirs} on {other.address}. "
                    "Give all nodes the same, or stop them all to change it."
                )
    return None

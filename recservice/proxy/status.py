"""The whole cluster's status, from ZooKeeper and from each node."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from importlib.metadata import version
from typing import Any

from recservice.cluster.members import AssignmentInputs, Health, Member, format_partitions
from recservice.proxy.node_connection import HAS_LEFT
from recservice.proxy.proxy import Proxy
from recservice.proxy.routes import Routes
from recservice.settings.streams import STREAM_KINDS, StreamKind
from recservice.v1.status_pb2 import BacktestStatus, ClusterStatus, NodeStatus, StatusResponse

_NODE_TIMEOUT_S = 1


def cluster_status(proxy: Proxy, deadline: float) -> StatusResponse:
    routes, leases = proxy.routes, _leases_by_holder(proxy)
    timeout_s = min(_NODE_TIMEOUT_S, (deadline - time.monotonic()) / 2)
    answers, problems = proxy.loop.run(_node_statuses(routes, timeout_s))
    unserved = [
        partition
        for partition, connections in enumerate(routes.replicas)
        if not any(connection.address in answers for connection in connections)
    ]
    waiting_for = proxy.waiting_for(routes)
    if unserved and not waiting_for:
        waiting_for = [f"a replica of {format_partitions(unserved)}"]
    snapshots = (each.snapshot for each in answers.values() if each.HasField("snapshot"))
    nodes = [
        _node_status(member, answers.get(address), leases[address], len(routes.replicas))
        for address, member in routes.members.items()
    ]
    statuses = [each for each in answers.values() if each.ready] or list(answers.values())
    return StatusResponse(
        ready=not waiting_for,
        waiting_for=waiting_for
        or _short_of_replicas(routes, answers) + _pending_snapshots(routes, answers),
        problems=proxy.problems.messages() + problems,
        release=version("recservice"),
        snapshot=min(snapshots, key=lambda snapshot: snapshot.version, default=None),
        **{kind.status_field: _merged_streams(kind, statuses) for kind in STREAM_KINDS},
        backtests=_slowest_backtests(answers.values()),
        cluster=ClusterStatus(
            name=proxy.settings.cluster, replicas=routes.assignment.terms.replicas, nodes=nodes
        ),
    )


async def _node_statuses(
    routes: Routes, timeout_s: float
) -> tuple[dict[str, StatusResponse], list[str]]:
    """Call Status on every node. Returns the answers by address, and the nodes' problems."""
    calls = (each.call("Status", b"", timeout_s) for each in routes.connections.values())
    answers, problems = {}, []
    for address, outcome in zip(routes.connections, await asyncio.gather(*calls), strict=True):
        if isinstance(outcome, bytes):
            answers[address] = StatusResponse.FromString(outcome)
            problems += [f"node {address}, {problem}" for problem in answers[address].problems]
        elif outcome is not HAS_LEFT and address in routes.members:
            problems.append(
                f"node {address}: it is down, or proxies cannot reach what it advertises "
                f"({outcome.details})."
            )
    return answers, problems


def _leases_by_holder(proxy: Proxy) -> Mapping[str, list[int]]:
    by_holder = defaultdict(list)
    for name, entry in proxy.leases.items():
        by_holder[entry.value["holder"]].append(int(name))
    return by_holder


def _short_of_replicas(routes: Routes, answering: Collection[str]) -> list[str]:
    """What the cluster is waiting for until every partition has enough fresh replicas.

    Only a partition's assigned nodes count, so a cluster that is moving partitions is still
    waiting.
    """
    terms, holders = routes.assignment.terms, routes.assignment.holders
    fresh = {
        address: member.serving
        for address, member in routes.members.items()
        if address in answering and member.health == Health.FRESH and not member.draining
    }
    short = [
        partition
        for partition, nodes in enumerate(holders)
        if sum(partition in fresh.get(node, ()) for node in nodes) < terms.replicas
    ]
    if not short:
        is_current = terms == AssignmentInputs.of(routes.members)
        return [] if is_current else ["partitions to be assigned anew"]
    capacity = len(terms.places) * (terms.max_partitions or len(holders))
    needs_nodes = capacity < terms.replicas * len(holders)
    return [
        f"{'more nodes, for ' * needs_nodes}{terms.replicas} fresh replicas of "
        f"{format_partitions(short)}"
    ]


def _pending_snapshots(routes: Routes, answers: Mapping[str, StatusResponse]) -> list[str]:
    """What the ready nodes are waiting for, which can only be a newer snapshot."""
    ready = (each for address, each in answers.items() if each.ready and address in routes.members)
    return sorted({reason for each in ready for reason in each.waiting_for})


def _node_status(
    member: Member, answer: StatusResponse | None, leases: list[int], partitions: int
) -> NodeStatus:
    return NodeStatus(
        address=member.address,
        zone=member.place.zone,
        host=member.place.host,
        state=f"NODE_STATE_{member.health.name if answer else 'SILENT'}",
        draining=member.draining,
        partitions=sorted(member.serving),
        leases=sorted(leases),
        snapshot=answer.snapshot.version if answer else 0,
        release=answer.release if answer else "",
        whole=member.serves_all(partitions),
    )


def _slowest_backtests(node_statuses: Iterable[StatusResponse]) -> list[BacktestStatus]:
    shares = [share for status in node_statuses for share in status.backtests]
    shares.sort(key=lambda share: share.fraction_done, reverse=True)
    return list({share.name: share for share in shares}.values())


def _merged_streams(kind: StreamKind[Any], node_statuses: Iterable[StatusResponse]) -> Any:
    """The value of the kind's status field, for the whole cluster.

    Each stream is shown as on the node where it is least fresh, with the gaps that any node has.
    """
    by_name = defaultdict(list)
    for status in node_statuses:
        for name, stream in kind.statuses(status).items():
            by_name[name].append(stream)
    merged = []
    for _, streams in sorted(by_name.items()):
        stalest = min(streams, key=lambda stream: stream.fresh_as_of.ToMilliseconds())
        gaps = {(gap.partition, gap.wanted_offset): gap for each in streams for gap in each.gaps}
        merged.append(type(stalest).FromString(stalest.SerializeToString()))
        merged[-1].ClearField("gaps")
        merged[-1].gaps.extend(gaps.values())
    return merged if kind.status_name_field else next(iter(merged), None)

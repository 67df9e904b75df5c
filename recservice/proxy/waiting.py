"""The `wait` of Publish and Erase: blocking until every serving node has read the new records."""

import asyncio
import time
from collections.abc import Callable
from typing import NamedTuple

from google.protobuf.message import Message

from recservice.cluster.members import Member
from recservice.errors import DeadlineError, UnavailableError
from recservice.proxy.node_connection import Failure, NodeConnection
from recservice.proxy.proxy import Proxy

_POLL_S = 0.05


class Wait(NamedTuple):
    """A call to the nodes that adds no records, and returns once the node has caught up."""

    method: str
    request: Message
    applies_to: Callable[[Member], bool]
    """Whether a node reads the stream that the records were written to."""
    may_hide: bool
    """Whether the records may hide something, as unfollows, blocks and erasures do."""


async def wait_for_nodes(proxy: Proxy, wait: Wait, deadline: float) -> None:
    """Return once the call has succeeded on every node that must have the records.

    The set of nodes is recomputed in every round, since nodes join and leave.
    """
    request, calls = wait.request.SerializeToString(), dict[NodeConnection, asyncio.Task[None]]()

    async def call_until_answered(node: NodeConnection) -> None:
        while isinstance(
            await node.call(wait.method, request, deadline - time.monotonic()), Failure
        ):
            await asyncio.sleep(_POLL_S)

    try:
        while behind := [n for n in _awaited(proxy, wait) if not _has_succeeded(calls.get(n))]:
            if proxy.closing.is_set():
                raise UnavailableError("the proxy is stopping.")
            if time.monotonic() >= deadline:
                nodes = ", ".join(sorted(node.address for node in behind))
                raise DeadlineError(f"they have yet to reach {nodes}.")
            for node in set(behind) - calls.keys():
                calls[node] = asyncio.create_task(call_until_answered(node))
            await asyncio.wait([calls[node] for node in behind], timeout=_POLL_S)
    finally:
        for call in calls.values():
            call.cancel()


def _awaited(proxy: Proxy, wait: Wait) -> list[NodeConnection]:
    return [
        node for node in proxy.routes.nodes_to_await(wait.may_hide) if wait.applies_to(node.member)
    ]


def _has_succeeded(call: asyncio.Task[None] | None) -> bool:
    if call is None or not call.done():
        return False
    call.result()  # This raises if the task has hit a bug.
    return True

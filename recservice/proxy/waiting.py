"""The `wait` of Publish and Erase: blocking until every serving node has read the new records."""

import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import grpc
from google.protobuf.message import Message

from recservice.cluster.members import Member
from recservice.errors import DeadlineError, UnavailableError
from recservice.proxy.node_connection import NodeConnection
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


def wait_for_nodes(proxy: Proxy, wait: Wait, deadline: float) -> None:
    """Block until the call has succeeded on every node that must have the records.

    The set of nodes is recomputed in every round, since nodes join and leave. A failed call is
    repeated after `_POLL_S`.
    """
    request, call_ended = wait.request.SerializeToString(), threading.Event()
    calls: dict[NodeConnection, Any] = {}
    started_at: dict[NodeConnection, float] = {}
    try:
        while behind := [
            node for node in _awaited(proxy, wait) if not _has_succeeded(calls.get(node))
        ]:
            now = time.monotonic()
            if proxy.closing.is_set():
                raise UnavailableError("The records are durable, but the proxy is stopping.")
            if now >= deadline:
                nodes = ", ".join(sorted(node.address for node in behind))
                raise DeadlineError(f"The records are durable, but have yet to reach {nodes}.")
            for node in behind:
                is_idle = not calls.get(node) or calls[node].done()
                if (
                    is_idle
                    and now >= started_at.get(node, 0) + _POLL_S
                    and not _has_succeeded(calls.get(node))
                ):
                    started_at[node] = now
                    calls[node] = node.start(
                        wait.method, request, deadline - now, lambda _: call_ended.set()
                    )
            call_ended.wait(_POLL_S)
            call_ended.clear()
    finally:
        for call in filter(None, calls.values()):
            call.cancel()


def _awaited(proxy: Proxy, wait: Wait) -> list[NodeConnection]:
    return [
        node for node in proxy.routes.nodes_to_await(wait.may_hide) if wait.applies_to(node.member)
    ]


def _has_succeeded(call: Any) -> bool:
    return call is not None and call.done() and call.code() == grpc.StatusCode.OK

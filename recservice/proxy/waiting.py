"""Waiting until every serving node has the records, while nodes come and go."""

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

_LOOK_S = 0.05


class Wait(NamedTuple):
    """A call that adds nothing, and returns once a node has caught up."""

    method: str
    request: Message
    concerns: Callable[[Member], bool]
    may_hide: bool
    """Whether the records may hide something, as unfollows, blocks and erasures do."""


def wait_for_nodes(proxy: Proxy, wait: Wait, deadline: float) -> None:
    request, news = wait.request.SerializeToString(), threading.Event()
    calls: dict[NodeConnection, Any] = {}
    asked_at: dict[NodeConnection, float] = {}
    try:
        while behind := [link for link in _awaited(proxy, wait) if not _has_all(calls.get(link))]:
            now = time.monotonic()
            if proxy.closing.is_set():
                raise UnavailableError("The records are durable, but the proxy is stopping.")
            if now >= deadline:
                nodes = ", ".join(sorted(link.address for link in behind))
                raise DeadlineError(f"The records are durable, but have yet to reach {nodes}.")
            for link in behind:
                is_idle = not calls.get(link) or calls[link].done()
                if (
                    is_idle
                    and now >= asked_at.get(link, 0) + _LOOK_S
                    and not _has_all(calls.get(link))
                ):
                    asked_at[link] = now
                    calls[link] = link.start(
                        wait.method, request, deadline - now, lambda _: news.set()
                    )
            news.wait(_LOOK_S)
            news.clear()
    finally:
        for call in filter(None, calls.values()):
            call.cancel()


def _awaited(proxy: Proxy, wait: Wait) -> list[NodeConnection]:
    return [link for link in proxy.routes.awaited(wait.may_hide) if wait.concerns(link.member)]


def _has_all(call: Any) -> bool:
    return call is not None and call.done() and call.code() == grpc.StatusCode.OK

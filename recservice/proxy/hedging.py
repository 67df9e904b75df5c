"""Getting an answer from one of several replicas, though some may be dead, hung or slow.

The best replica is asked first. If it fails, the next is asked at once. If it is slow, the next is
asked as well, and the first answer counts.
"""

import math
import queue
import random
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import grpc

from recservice.errors import (
    DeadlineError,
    OverloadedError,
    RecServiceError,
    UnavailableError,
    error_for,
)
from recservice.proxy.node_connection import NodeConnection, is_shed

_LAST_CHANCE_S = 1
_QUOTED_FAULTS = 3
# Another replica would say just the same.
_FINAL = {"INVALID_ARGUMENT", "NOT_FOUND", "ALREADY_EXISTS", "DEADLINE_EXCEEDED"}


class HedgedCall:
    def __init__(
        self,
        method: str,
        request: bytes,
        replicas: Callable[[], Iterable[NodeConnection]],
        subject: Callable[[], str],
        patience_s: float,
    ) -> None:
        """`replicas` is called for each try, since routes change. `subject` is for an error."""
        self.method, self.request, self.patience_s = method, request, patience_s
        self._replicas, self._subject = replicas, subject
        self.outcome: bytes | RecServiceError | None = None
        self.running: dict[NodeConnection, Any] = {}
        self.faults: dict[NodeConnection, str] = {}
        self.ask_more_at, self.is_shed = 0.0, False

    def next_replica(self) -> NodeConnection | None:
        untried = [k for k in self._replicas() if k not in self.running and k not in self.faults]
        if self.running:  # A slow answer is better than a stale one.
            best = min(node.standing() for node in self.running)
            untried = [node for node in untried if node.standing() <= best]
        return min(untried, key=lambda node: (node.rank(), random.random()), default=None)

    def unanswered(self) -> UnavailableError | OverloadedError:
        quoted = list(self.faults.items())[:_QUOTED_FAULTS]
        faults = "".join(f" {node.address}: {fault}" for node, fault in quoted)
        kind = OverloadedError if self.is_shed else UnavailableError
        return kind(f"No node answers for {self._subject()}.{faults}")

    def answer(self) -> bytes:
        if not isinstance(self.outcome, bytes):
            raise self.outcome or self.unanswered()
        return self.outcome


def ask(calls: Sequence[HedgedCall], deadline: float) -> None:
    """All at the same time. Returns when each has its outcome, or raises DeadlineError."""
    ended: queue.SimpleQueue[tuple[HedgedCall, NodeConnection, float]] = queue.SimpleQueue()
    try:
        while pending := [call for call in calls if call.outcome is None]:
            now = time.monotonic()
            if now >= deadline:
                silent = sorted({node.address for each in pending for node in each.running})
                raise DeadlineError(f"The deadline passed while waiting for {', '.join(silent)}.")
            due = [call for call in pending if call.ask_more_at <= now]
            for call in due:
                _ask_one_more(call, deadline, ended.put)
            if any(call.outcome is not None for call in due):
                continue
            wake_at = min(deadline, now + 1, *(call.ask_more_at for call in pending))
            try:
                _heed(*ended.get(timeout=max(wake_at - now, 0)), deadline)
            except queue.Empty:
                continue
    finally:
        for call in calls:
            for future in call.running.values():
                future.cancel()


def _ask_one_more(
    call: HedgedCall,
    deadline: float,
    report: Callable[[tuple[HedgedCall, NodeConnection, float]], None],
) -> None:
    now = time.monotonic()
    for slow in call.running:
        slow.doubt()
    node = call.next_replica()
    if node is None:
        call.ask_more_at = now + call.patience_s
        if not call.running:
            call.outcome = call.unanswered()
        return
    until = min(deadline, now + _LAST_CHANCE_S) if node.is_given_up else deadline
    future = node.start(
        call.method, call.request, until - now, lambda _: report((call, node, until))
    )
    if future is None:
        call.faults[node] = "It has left."
        return
    call.running[node] = future
    # Even a short deadline leaves time for a second try.
    share_s = (deadline - now) / 3 if call.patience_s < math.inf else math.inf
    call.ask_more_at = now + min(call.patience_s, max(share_s, 0.001))


def _heed(call: HedgedCall, node: NodeConnection, until: float, deadline: float) -> None:
    future = call.running.pop(node)
    code = future.code()
    if call.outcome is not None:
        return
    if code == grpc.StatusCode.OK:
        call.outcome = future.result()
    elif code.name in _FINAL and (until == deadline or code != grpc.StatusCode.DEADLINE_EXCEEDED):
        call.outcome = error_for(code.name, future.details())
    else:
        call.faults[node], call.ask_more_at = f"{future.details()}".rstrip(".") + ".", 0
        call.is_shed |= is_shed(future)
        node.doubt()

"""Hedged requests: getting an answer from one of several replicas, though some are dead or slow.

The first attempt goes to the best replica. If an attempt fails, the next replica is tried at once.
If there is no answer within the hedge delay, the next replica is tried as well, and the first
answer wins.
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

_UNRESPONSIVE_TIMEOUT_S = 1  # The longest that an attempt waits for an unresponsive node.
_MAX_QUOTED_FAILURES = 3
# These errors are not retried, since another replica would give the same answer.
_FINAL_STATUSES = {"INVALID_ARGUMENT", "NOT_FOUND", "ALREADY_EXISTS", "DEADLINE_EXCEEDED"}


class HedgedCall:
    """One request, and the state of its attempts. Only the thread in `run_hedged` changes it."""

    def __init__(
        self,
        method: str,
        request: bytes,
        replicas: Callable[[], Iterable[NodeConnection]],
        subject: Callable[[], str],
        hedge_delay_s: float,
    ) -> None:
        """`replicas` is called before each attempt, since the routes may have changed.

        `subject` says in an error message what the replicas are for. With an infinite
        `hedge_delay_s`, another attempt starts only after a failure.
        """
        self.method, self.request, self.hedge_delay_s = method, request, hedge_delay_s
        self._replicas, self._subject = replicas, subject
        self.outcome: bytes | RecServiceError | None = None
        self.running: dict[NodeConnection, Any] = {}
        """The gRPC future of each attempt in flight."""
        self.failures: dict[NodeConnection, str] = {}
        """The error message of each attempt that has failed."""
        self.next_attempt_at, self.is_shed = 0.0, False

    def next_replica(self) -> NodeConnection | None:
        """The best replica that has not been tried, if any. Ties are broken at random."""
        untried = [
            node
            for node in self._replicas()
            if node not in self.running and node not in self.failures
        ]
        if self.running:  # Do not hedge to a staler node: a slow answer beats a stale one.
            best = min(node.freshness_rank() for node in self.running)
            untried = [node for node in untried if node.freshness_rank() <= best]
        return min(untried, key=lambda node: (node.routing_rank(), random.random()), default=None)

    def no_answer_error(self) -> UnavailableError | OverloadedError:
        quoted = list(self.failures.items())[:_MAX_QUOTED_FAILURES]
        failures = "".join(f" {node.address}: {failure}" for node, failure in quoted)
        kind = OverloadedError if self.is_shed else UnavailableError
        return kind(f"No node answers for {self._subject()}.{failures}")

    def answer(self) -> bytes:
        """The serialized response. Raises the call's error if it has failed."""
        if not isinstance(self.outcome, bytes):
            raise self.outcome or self.no_answer_error()
        return self.outcome


def run_hedged(calls: Sequence[HedgedCall], deadline: float) -> None:
    """Run the calls concurrently until each has its `outcome`, or raise DeadlineError."""
    ended: queue.SimpleQueue[tuple[HedgedCall, NodeConnection, float]] = queue.SimpleQueue()
    try:
        while pending := [call for call in calls if call.outcome is None]:
            now = time.monotonic()
            if now >= deadline:
                silent = sorted({node.address for each in pending for node in each.running})
                raise DeadlineError(f"The deadline passed while waiting for {', '.join(silent)}.")
            due = [call for call in pending if call.next_attempt_at <= now]
            for call in due:
                _start_attempt(call, deadline, ended.put)
            if any(call.outcome is not None for call in due):
                continue
            wake_at = min(deadline, now + 1, *(call.next_attempt_at for call in pending))
            try:
                _finish_attempt(*ended.get(timeout=max(wake_at - now, 0)), deadline)
            except queue.Empty:
                continue
    finally:
        for call in calls:
            for future in call.running.values():
                future.cancel()


def _start_attempt(
    call: HedgedCall,
    deadline: float,
    report: Callable[[tuple[HedgedCall, NodeConnection, float]], None],
) -> None:
    """Send the request to the next replica. The call fails if none is left and none is running."""
    now = time.monotonic()
    for slow in call.running:
        slow.request_probe()
    node = call.next_replica()
    if node is None:
        call.next_attempt_at = now + call.hedge_delay_s
        if not call.running:
            call.outcome = call.no_answer_error()
        return
    attempt_deadline = (
        min(deadline, now + _UNRESPONSIVE_TIMEOUT_S) if node.is_unresponsive else deadline
    )
    future = node.start(
        call.method,
        call.request,
        attempt_deadline - now,
        lambda _: report((call, node, attempt_deadline)),
    )
    if future is None:
        call.failures[node] = "It has left."
        return
    call.running[node] = future
    # Hedge after at most a third of the time left, so a short deadline still allows two attempts.
    third_s = (deadline - now) / 3 if call.hedge_delay_s < math.inf else math.inf
    call.next_attempt_at = now + min(call.hedge_delay_s, max(third_s, 0.001))


def _finish_attempt(
    call: HedgedCall, node: NodeConnection, attempt_deadline: float, deadline: float
) -> None:
    """Record the result of an attempt: an answer, a final error, or a failure to retry elsewhere.

    DEADLINE_EXCEEDED is final only if the attempt had the caller's whole deadline.
    """
    future = call.running.pop(node)
    code = future.code()
    if call.outcome is not None:
        return
    if code == grpc.StatusCode.OK:
        call.outcome = future.result()
    elif code.name in _FINAL_STATUSES and (
        attempt_deadline == deadline or code != grpc.StatusCode.DEADLINE_EXCEEDED
    ):
        call.outcome = error_for(code.name, future.details())
    else:
        call.failures[node] = f"{future.details()}".rstrip(".") + "."
        call.next_attempt_at = 0
        call.is_shed |= is_shed(future)
        node.request_probe()

"""Hedged requests: getting an answer from one of several replicas, though some are dead or slow.

The first attempt goes to the best replica. If an attempt fails, the next replica is tried at once.
If there is no answer within the hedge delay, the next replica is tried as well, and the first
answer wins.
"""

import asyncio
import math
import random
import time
from collections.abc import Callable, Iterable, Sequence

from recservice.errors import (
    DeadlineError,
    OverloadedError,
    RecServiceError,
    UnavailableError,
    error_for,
)
from recservice.proxy.node_connection import Failure, NodeConnection

_UNRESPONSIVE_TIMEOUT_S = 1  # The longest that an attempt waits for an unresponsive node.
_LONGEST_WAIT_S = 3600  # A timer cannot be set to infinity.
_MAX_QUOTED_FAILURES = 3
# These errors are not retried, since another replica would give the same answer.
_FINAL_STATUSES = {"INVALID_ARGUMENT", "NOT_FOUND", "ALREADY_EXISTS", "DEADLINE_EXCEEDED"}


class HedgedCall:
    """One request, and the state of its attempts. It runs on the event loop."""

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
        self._method, self._request, self._hedge_delay_s = method, request, hedge_delay_s
        self._replicas, self._subject = replicas, subject
        self.outcome: bytes | RecServiceError | None = None
        self.failures: dict[NodeConnection, str] = {}
        """The error message of each attempt that has failed."""
        self._running: dict[NodeConnection, asyncio.Task[None]] = {}
        self._next_attempt_at, self._is_shed = 0.0, False

    async def run(self, deadline: float) -> None:
        """Make attempts until the call has its `outcome`, or raise DeadlineError."""
        try:
            while self.outcome is None:
                now = time.monotonic()
                if now >= deadline:
                    silent = ", ".join(sorted(node.address for node in self._running))
                    raise DeadlineError(f"The deadline passed while waiting for {silent}.")
                if now >= self._next_attempt_at or not self._running:
                    self._start_attempt(now, deadline)
                    continue
                ended, _ = await asyncio.wait(
                    self._running.values(),
                    timeout=min(deadline, self._next_attempt_at, now + _LONGEST_WAIT_S) - now,
                    return_when=asyncio.FIRST_COMPLETED,
                )
                for attempt in ended:
                    attempt.result()  # This raises if the attempt has hit a bug.
        finally:
            for attempt in self._running.values():
                attempt.cancel()

    def _start_attempt(self, now: float, deadline: float) -> None:
        """Send the request to the next replica. The call fails if none is left or running."""
        for slow in self._running:
            slow.request_probe()
        node = self._next_replica()
        if node is None:
            self._next_attempt_at = now + self._hedge_delay_s
            if not self._running:
                self.outcome = self._no_answer_error()
            return
        self._running[node] = asyncio.create_task(self._attempt(node, deadline - now))
        # Hedge after at most a third of the time left, so a short deadline allows two attempts.
        third_s = (deadline - now) / 3 if self._hedge_delay_s < math.inf else math.inf
        self._next_attempt_at = now + min(self._hedge_delay_s, max(third_s, 0.001))

    async def _attempt(self, node: NodeConnection, left_s: float) -> None:
        """Record an answer, a final error, or a failure to retry elsewhere.

        DEADLINE_EXCEEDED is final only if the attempt had the caller's whole deadline.
        """
        timeout_s = min(left_s, _UNRESPONSIVE_TIMEOUT_S) if node.is_unresponsive else left_s
        result = await node.call(self._method, self._request, timeout_s)
        del self._running[node]
        if self.outcome is not None:
            return
        if not isinstance(result, Failure):
            self.outcome = result
        elif result.status in _FINAL_STATUSES and (
            timeout_s == left_s or result.status != DeadlineError.status
        ):
            self.outcome = error_for(*result)
        else:
            self.failures[node] = result.details.rstrip(".") + "."
            self._next_attempt_at = 0
            self._is_shed |= result.is_shed
            node.request_probe()

    def _next_replica(self) -> NodeConnection | None:
        """The best replica that has not been tried, if any. Ties are broken at random."""
        untried = [
            node
            for node in self._replicas()
            if node not in self._running and node not in self.failures
        ]
        if self._running:  # Do not hedge to a staler node: a slow answer beats a stale one.
            best = min(node.freshness_rank() for node in self._running)
            untried = [node for node in untried if node.freshness_rank() <= best]
        return min(untried, key=lambda node: (node.routing_rank(), random.random()), default=None)

    def _no_answer_error(self) -> UnavailableError | OverloadedError:
        quoted = list(self.failures.items())[:_MAX_QUOTED_FAILURES]
        failures = "".join(f" {node.address}: {failure}" for node, failure in quoted)
        kind = OverloadedError if self._is_shed else UnavailableError
        return kind(f"No node answers for {self._subject()}.{failures}")

    def answer(self) -> bytes:
        """The serialized response. Raises the call's error if it has failed."""
        if not isinstance(self.outcome, bytes):
            raise self.outcome or self._no_answer_error()
        return self.outcome


async def run_hedged(calls: Sequence[HedgedCall], deadline: float) -> None:
    """Run the calls concurrently until each has its `outcome`, or raise DeadlineError."""
    for error in await asyncio.gather(*(c.run(deadline) for c in calls), return_exceptions=True):
        if error:
            raise error

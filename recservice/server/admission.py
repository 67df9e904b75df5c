"""Admission control: a limit on the calls in flight, for each kind of call.

A call over its kind's limit is refused at once. So every queue is bounded, and a flood of one kind
of call leaves room for the other kinds (the bulkhead pattern).
"""

import threading
import time
from collections import deque
from collections.abc import Callable

from recservice.errors import DeadlineError, OverloadedError
from recservice.internal.v1.node_pb2 import BatchShareRequest
from recservice.node.calls import parse, queries_in, request_in
from recservice.queries.specs import Cost
from recservice.queries.table import QUERIES, QUERIES_BY_REQUEST
from recservice.settings.schema import InFlightSettings

_PROXY_FACTOR = 4  # A proxy admits more calls than a node, since they mostly wait for nodes.
_LARGE_BYTES, _LARGE_LIMIT = 16_384, 1000
_LONGEST_WAIT_S = 3600
_KINDS = {
    **dict.fromkeys(QUERIES, "queries"),
    **dict.fromkeys(("Batch", "BatchShare"), "batches"),
    **dict.fromkeys(("Publish", "Erase", "AddStandingQuery", "RemoveStandingQuery"), "writes"),
    **dict.fromkeys(("Backtest", "BacktestShare"), "backtests"),
    "Subscribe": "subscribers",
}


class ConcurrencyLimit:
    """Limits how many calls of one kind are in flight, and how many run. It is thread-safe."""

    def __init__(self, name: str, max_in_flight: int, max_running: int | None) -> None:
        """If `max_running` is set, only that many admitted calls run. The rest wait in order."""
        self.name, self.max_in_flight, self.in_flight = name, max_in_flight, 0
        self._max_running, self._running = max_running, 0
        self._waiting: deque[threading.Event] = deque()
        self._lock = threading.Lock()

    def acquire(self) -> None:
        """Count one more call as in flight, or raise OverloadedError. It never blocks."""
        with self._lock:
            if self.in_flight >= self.max_in_flight:
                raise OverloadedError(
                    f"The server is at its limit of {self.max_in_flight} {self.name} in flight "
                    f"(in_flight.{self.name}). Try again after a pause."
                )
            self.in_flight += 1

    def release(self) -> None:
        with self._lock:
            self.in_flight -= 1

    def run(self, call: Callable[[bytes, float], bytes], data: bytes, deadline: float) -> bytes:
        """Run an admitted call when its turn comes. Raises DeadlineError if that is too late."""
        if self._max_running is None:
            return call(data, deadline)
        self._await_turn(self._max_running, deadline)
        try:
            return call(data, deadline)
        finally:
            with self._lock:
                if self._waiting:
                    self._waiting.popleft().set()  # The first waiter takes over this turn.
                else:
                    self._running -= 1

    def _await_turn(self, max_running: int, deadline: float) -> None:
        with self._lock:
            if self._running < max_running:
                self._running += 1
                return
            self._waiting.append(turn := threading.Event())
        turn.wait(min(deadline - time.monotonic(), _LONGEST_WAIT_S))
        with self._lock:
            if not turn.is_set():
                self._waiting.remove(turn)
                raise DeadlineError(f"The deadline passed behind other {self.name}.")


class Permit:
    """One call's admission under a limit. The holder must call `limit.release()` at the end."""

    def __init__(self, limit: ConcurrencyLimit) -> None:
        limit.acquire()
        self.limit = limit

    def move_to(self, limit: ConcurrencyLimit) -> None:
        """Count the call under another limit. If that limit refuses it, nothing changes."""
        if limit is not self.limit:
            limit.acquire()
            self.limit.release()
            self.limit = limit


class Admission:
    """A server's concurrency limits, one for each of the `in_flight` settings."""

    def __init__(self, limits: InFlightSettings, is_proxy: bool, cores: int) -> None:
        max_running = {"walks": max(cores // 2, 1), "batches": max(cores, 2), "backtests": 1}
        self.by_name = {
            name: ConcurrencyLimit(name, max_in_flight * _PROXY_FACTOR, None)
            if is_proxy and name != "subscribers"
            else ConcurrencyLimit(name, max_in_flight, max_running.get(name))
            for name, max_in_flight in limits
        }

    def limit_for_method(self, method: str) -> ConcurrencyLimit:
        """The limit that applies to a call before its request has been read."""
        return self.by_name[_KINDS.get(method, "others")]

    def limit_for_request(self, method: str, data: bytes) -> ConcurrencyLimit:
        """The limit that applies once the request has been read.

        Only the request tells a costly query from a cheap one. A large query counts as a batch.
        """
        if method in QUERIES:
            requests = [parse(QUERIES[method].request, data)]
            is_large = len(data) > _LARGE_BYTES or getattr(requests[0], "limit", 0) > _LARGE_LIMIT
        elif _KINDS.get(method) == "batches":
            queries = (
                queries_in(data) if method == "Batch" else parse(BatchShareRequest, data).queries
            )
            requests, is_large = list(map(request_in, queries)), True
        else:
            return self.limit_for_method(method)
        if any(map(_is_walk, requests)):
            return self.by_name["walks"]
        return self.by_name["batches" if is_large else "queries"]


def _is_walk(request: object) -> bool:
    """The request is None for an empty query of a Batch."""
    query = QUERIES_BY_REQUEST.get(type(request))
    return query is not None and query.cost_of(request) is Cost.WALK

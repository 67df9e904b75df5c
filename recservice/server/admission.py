"""Admission control: a limit on the calls in flight, for each kind of call.

A call over its kind's limit is refused at once. So every queue is bounded, and a flood of one kind
of call leaves room for the other kinds (the bulkhead pattern).
"""

import copy
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from recservice.errors import DeadlineError, OverloadedError
from recservice.internal.v1.node_pb2 import BatchShareRequest
from recservice.node.calls import parse, queries_in, request_in
from recservice.queries.specs import Cost, QuerySpec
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

    def __init__(self, name: str, max_in_flight: int, max_running: int | None = None) -> None:
        """If `max_running` is set, only that many admitted calls run. The rest wait in order."""
        self.name, self.max_in_flight, self.in_flight = name, max_in_flight, 0
        self._max_running, self._running = max_running, 0
        self._waiting: deque[threading.Event] = deque()
        self._lock = threading.Lock()

    @property
    def is_full(self) -> bool:
        return self.in_flight >= self.max_in_flight

    def refusal(self) -> OverloadedError:
        setting = f" (in_flight.{self.name})" * (self.name in InFlightSettings.model_fields)
        return OverloadedError(
            f"The server is at its limit of {self.max_in_flight} {self.name} in flight{setting}. "
            "Try again after a pause."
        )

    def acquire(self) -> None:
        """Count one more call as in flight, or raise OverloadedError. It never blocks."""
        with self._lock:
            if self.in_flight >= self.max_in_flight:
                raise self.refusal()
            self.in_flight += 1

    def release(self) -> None:
        with self._lock:
            self.in_flight -= 1

    @contextmanager
    def turn_to_run(self, deadline: float) -> Iterator[None]:
        """Block until an admitted call may run. Raises DeadlineError if that is too late."""
        if self._max_running is None:
            yield
            return
        self._await_turn(self._max_running, deadline)
        try:
            yield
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
    """One call's admission under a limit, until the end of a `with` block or until `release`."""

    def __init__(self, limit: ConcurrencyLimit) -> None:
        limit.acquire()
        self.limit, self._is_held = limit, True

    def move_to(self, limit: ConcurrencyLimit) -> None:
        """Count the call under another limit. If that limit refuses it, nothing changes."""
        if limit is not self.limit:
            limit.acquire()
            self.limit.release()
            self.limit = limit

    def transfer(self) -> Self:
        """Pass the admission on to a new permit, which can outlive this one."""
        successor, self._is_held = copy.copy(self), False
        return successor

    def release(self) -> None:
        if self._is_held:
            self._is_held = False
            self.limit.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()


class Admission:
    """A server's concurrency limits, one for each of the `in_flight` settings."""

    def __init__(self, limits: InFlightSettings, is_proxy: bool, cores: int) -> None:
        max_running = {"walks": max(cores // 2, 1), "batches": max(cores, 2), "backtests": 1}
        self.by_name = {
            name: ConcurrencyLimit(name, max_in_flight * _PROXY_FACTOR)
            if is_proxy and name != "subscribers"
            else ConcurrencyLimit(name, max_in_flight, max_running.get(name))
            for name, max_in_flight in limits
        }
        self.max_in_flight = sum(limit.max_in_flight for limit in self.by_name.values())

    def limit_for_method(self, method: str) -> ConcurrencyLimit:
        """The limit that applies to a call before its request has been read."""
        return self.by_name[_KINDS.get(method, "others")]

    def limit_for_query(self, query: QuerySpec, request: Any, size: int) -> ConcurrencyLimit:
        """Only the request tells a costly query from a cheap one. A large one counts as a batch."""
        if query.cost_of(request) is Cost.WALK:
            return self.by_name["walks"]
        is_large = size > _LARGE_BYTES or getattr(request, "limit", 0) > _LARGE_LIMIT
        return self.by_name["batches" if is_large else "queries"]

    def limit_for_request(self, method: str, data: bytes) -> ConcurrencyLimit:
        """The limit that applies once the request has been read."""
        if query := QUERIES.get(method):
            return self.limit_for_query(query, parse(query.request, data), len(data))
        if _KINDS.get(method) != "batches":
            return self.limit_for_method(method)
        queries = queries_in(data) if method == "Batch" else parse(BatchShareRequest, data).queries
        return self.by_name["walks" if any(map(_is_walk, map(request_in, queries))) else "batches"]


def _is_walk(request: object) -> bool:
    """The request is None for an empty query of a Batch."""
    query = QUERIES_BY_REQUEST.get(type(request))
    return query is not None and query.cost_of(request) is Cost.WALK

"""Admission: each kind of call has so many places, and one that finds none is refused at once.

So a queue has a bound, and a flood of one kind leaves room for the others.
"""

import os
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

_PROXY_FACTOR = 4  # Its calls mostly wait.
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
    """Any thread may call it."""

    def __init__(self, name: str, places: int, at_once: int | None) -> None:
        """Of those who have a place, only `at_once` run. The others wait, in order."""
        self.name, self.places, self.taken = name, places, 0
        self._at_once, self._running = at_once, 0
        self._waiting: deque[threading.Event] = deque()
        self._lock = threading.Lock()

    def enter(self) -> None:
        with self._lock:
            if self.taken >= self.places:
                raise OverloadedError(
                    f"The server is at its limit of {self.places} {self.name} in flight "
                    f"(in_flight.{self.name}). Try again after a pause."
                )
            self.taken += 1

    def leave(self) -> None:
        with self._lock:
            self.taken -= 1

    def run(self, call: Callable[[bytes, float], bytes], data: bytes, deadline: float) -> bytes:
        if self._at_once is None:
            return call(data, deadline)
        self._await_turn(self._at_once, deadline)
        try:
            return call(data, deadline)
        finally:
            with self._lock:
                if self._waiting:
                    self._waiting.popleft().set()
                else:
                    self._running -= 1

    def _await_turn(self, at_once: int, deadline: float) -> None:
        with self._lock:
            if self._running < at_once:
                self._running += 1
                return
            self._waiting.append(turn := threading.Event())
        turn.wait(min(deadline - time.monotonic(), _LONGEST_WAIT_S))
        with self._lock:
            if not turn.is_set():
                self._waiting.remove(turn)
                raise DeadlineError(f"The deadline passed behind other {self.name}.")


class Permit:
    """One call's, from its admission on."""

    def __init__(self, limit: ConcurrencyLimit) -> None:
        limit.enter()
        self.limit = limit

    def move_to(self, limit: ConcurrencyLimit) -> None:
        if limit is not self.limit:
            limit.enter()
            self.limit.leave()
            self.limit = limit


class Admission:
    def __init__(self, limits: InFlightSettings, is_proxy: bool) -> None:
        cores = os.cpu_count() or 1
        at_once = {"walks": max(cores // 2, 1), "batches": max(cores, 2), "backtests": 1}
        self.by_name = {
            name: ConcurrencyLimit(name, places * _PROXY_FACTOR, None)
            if is_proxy and name != "subscribers"
            else ConcurrencyLimit(name, places, at_once.get(name))
            for name, places in limits
        }

    def at_first(self, method: str) -> ConcurrencyLimit:
        return self.by_name[_KINDS.get(method, "others")]

    def once_read(self, method: str, data: bytes) -> ConcurrencyLimit:
        """Only the request tells a costly query from a cheap one."""
        if method in QUERIES:
            requests = [parse(QUERIES[method].request, data)]
            is_large = len(data) > _LARGE_BYTES or getattr(requests[0], "limit", 0) > _LARGE_LIMIT
        elif _KINDS.get(method) == "batches":
            queries = (
                queries_in(data) if method == "Batch" else parse(BatchShareRequest, data).queries
            )
            requests, is_large = list(map(request_in, queries)), True
        else:
            return self.at_first(method)
        if any(map(_is_walk, requests)):
            return self.by_name["walks"]
        return self.by_name["batches" if is_large else "queries"]


def _is_walk(request: object) -> bool:
    """The request is None for an empty query of a Batch."""
    query = QUERIES_BY_REQUEST.get(type(request))
    return query is not None and query.cost_of(request) is Cost.WALK

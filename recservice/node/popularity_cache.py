"""A cache for counts of what is popular, since each count reads a whole graph.

A count that took 1 s is used for 20 s. The next request then starts a new count in the background,
and the old one is used for at most a minute more.
"""

import threading
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, NamedTuple, cast

from recservice.queries.common.data import TooMuchWorkError

_ALWAYS_EXACT_EVENTS = 50_000  # So few records are counted again for every request.
_FRESH_FACTOR = 20  # A count is fresh for this many times as long as it took.
_MAX_STALE_S = 60
_MAX_CACHED = 16


class _Cached(NamedTuple):
    value: Any
    stale_at: float


class PopularityCache:
    """It is a `CountCache`. Any thread may call it, and one count runs at a time."""

    def __init__(self) -> None:
        self._cached: dict[Hashable, _Cached] = {}
        self._counting = threading.Lock()

    def __call__[T](self, key: Hashable, size: int, count: Callable[[], T]) -> T:
        if size <= _ALWAYS_EXACT_EVENTS:
            return count()
        with suppress(TooMuchWorkError):
            return self.without_waiting(key, size, count)
        with self._counting:  # Another thread may have made this count while this one waited.
            cached = self._usable(key)
            return cast(T, cached.value) if cached else self._count_and_cache(key, count)

    def without_waiting[T](self, key: Hashable, size: int, count: Callable[[], T]) -> T:
        """It is a `CountCache` too. It raises TooMuchWorkError if it has no count to use."""

        def count_in_background() -> None:
            try:
                self._count_and_cache(key, count)
            finally:
                self._counting.release()

        if size <= _ALWAYS_EXACT_EVENTS or not (cached := self._usable(key)):
            raise TooMuchWorkError
        if time.monotonic() > cached.stale_at and self._counting.acquire(blocking=False):
            threading.Thread(target=count_in_background, name="popular", daemon=True).start()
        return cast(T, cached.value)

    def _count_and_cache[T](self, key: Hashable, count: Callable[[], T]) -> T:
        started, value = time.monotonic(), count()
        stale_at = started + _FRESH_FACTOR * (time.monotonic() - started)
        others = [each for each in self._cached.items() if each[0] != key]
        self._cached = dict([*others[1 - _MAX_CACHED :], (key, _Cached(value, stale_at))])
        return value

    def _usable(self, key: Hashable) -> _Cached | None:
        cached = self._cached.get(key)
        return cached if cached and time.monotonic() < cached.stale_at + _MAX_STALE_S else None

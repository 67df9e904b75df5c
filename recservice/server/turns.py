"""The queue in which queries wait for the event loop.

While the loop runs a query, it cannot see new calls. If it ran each query as it came, a backlog
would grow inside the transport, where admission control could neither count nor refuse it. So the
loop first admits or refuses what has arrived, and only then gives queries their turn.

A busy loop gives the turn to a group, whose queries take each step together: all are parsed, then
all are answered, and then all are sent. A query's kernel pushes the server's own code out of the
processor's caches, so this makes each call cheaper, by a tenth or more.
"""

import asyncio
import time
from collections import deque

from recservice.server.admission import ConcurrencyLimit, Permit

_MAX_GROUP = 8
_STEPS = 3  # How many iterations of the loop a group takes.
_BUSY_ARRIVALS, _BUSY_S = 4, 0.05
_LINGER_S, _MAX_LINGER_S = 0.0003, 0.002  # After the last call, and after the oldest query.


class TurnQueue:
    """Gives admitted queries their turns, the oldest first. Only the event loop may call it."""

    def __init__(self, limit: ConcurrencyLimit) -> None:
        self._limit = limit
        self._waiting = deque[tuple[asyncio.Future[bool], Permit, float]]()
        """Each query's turn, its permit, and when it joined."""
        self._is_running, self._steps_left = False, 0
        self._busy_arrivals, self._busy_until, self._linger_until = 0, 0.0, 0.0

    def make_room(self) -> None:
        """If the limit is reached, refuse the query that has waited longest (head drop).

        The queue then moves as fast as queries arrive, so more load makes the wait shorter.
        """
        while self._waiting and self._limit.is_full:
            turn, permit, _ = self._waiting.popleft()
            permit.release()
            if not turn.done():
                turn.set_exception(self._limit.refusal())

    def join(self, permit: Permit) -> asyncio.Future[bool]:
        """A future for this query's turn. It fails with OverloadedError if the query is dropped.

        Its result says whether the query is in a group, and so should yield between its steps.
        """
        loop = asyncio.get_running_loop()
        self._waiting.append((turn := loop.create_future(), permit, time.monotonic()))
        if not self._is_running:
            self._is_running = True
            loop.call_soon(self._give_turns, loop)
        return turn

    def expect_more(self) -> None:
        """A transport that hands over its backlog one call at a time calls this for each call.

        If several in a row have found the loop busy lately, each group waits a moment to fill up.
        """
        now = time.monotonic()
        self._busy_arrivals = self._busy_arrivals + 1 if self._is_running else 0
        if self._busy_arrivals >= _BUSY_ARRIVALS:
            self._busy_until = now + _BUSY_S
        if now < self._busy_until:
            self._linger_until = now + _LINGER_S

    def _should_linger(self) -> bool:
        if not 0 < len(self._waiting) < _MAX_GROUP or self._limit.is_full:
            return False
        _, _, joined_at = self._waiting[0]
        return time.monotonic() < min(self._linger_until, joined_at + _MAX_LINGER_S)

    def _give_turns(self, loop: asyncio.AbstractEventLoop) -> None:
        """It runs once in each iteration of the loop, for as long as queries wait or run."""
        if self._steps_left:
            self._steps_left -= 1
        elif not self._should_linger():
            size, self._steps_left = min(len(self._waiting), _MAX_GROUP), _STEPS - 1
            for _ in range(size):
                turn, _, _ = self._waiting.popleft()
                if not turn.done():  # Its caller may have cancelled it.
                    turn.set_result(size > 1)
        self._is_running = bool(self._waiting or self._steps_left)
        if self._is_running:
            loop.call_soon(self._give_turns, loop)

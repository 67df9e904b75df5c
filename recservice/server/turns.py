"""The queue in which queries wait for the event loop.

While the loop runs a query, it cannot see new calls. If it ran each query as it came, a backlog
would grow inside the transport, where admission control could neither count nor refuse it. So the
loop first admits or refuses what has arrived, and only then gives one query its turn.
"""

import asyncio
from collections import deque

from recservice.server.admission import ConcurrencyLimit, Permit

# However fast calls arrive, a query gets its turn after this many, so that some are answered.
_MAX_ARRIVALS_PER_TURN = 8


class TurnQueue:
    """Gives admitted queries their turns, the oldest first. Only the event loop may call it."""

    def __init__(self, limit: ConcurrencyLimit, quiet_rounds: int) -> None:
        """A turn comes once no query has arrived for `quiet_rounds` iterations of the loop.

        That is for a transport which hands over its backlog one call at a time.
        """
        self._limit, self._quiet_rounds = limit, quiet_rounds
        self._waiting = deque[tuple[asyncio.Future[None], Permit]]()
        self._rounds_left = self._arrivals = 0
        self._is_scheduled = False

    def make_room(self) -> None:
        """If the limit is reached, refuse the query that has waited longest (head drop).

        The queue then moves as fast as queries arrive, so more load makes the wait shorter.
        """
        self._rounds_left, self._arrivals = self._quiet_rounds, self._arrivals + 1
        while self._waiting and self._limit.is_full:
            turn, permit = self._waiting.popleft()
            permit.release()
            if not turn.done():
                turn.set_exception(self._limit.refusal())

    def join(self, permit: Permit) -> asyncio.Future[None]:
        """A future for this query's turn. It fails with OverloadedError if the query is dropped."""
        loop = asyncio.get_running_loop()
        self._waiting.append((turn := loop.create_future(), permit))
        if not self._is_scheduled:
            self._is_scheduled = True
            loop.call_soon(self._give_turn, loop)
        return turn

    def _give_turn(self, loop: asyncio.AbstractEventLoop) -> None:
        """It runs once in each iteration of the loop, for as long as any query waits."""
        if self._rounds_left and self._arrivals < _MAX_ARRIVALS_PER_TURN:
            self._rounds_left -= 1
        elif self._waiting:
            turn, _ = self._waiting.popleft()
            self._arrivals = 0
            if not turn.done():  # Its caller may have cancelled it.
                turn.set_result(None)
        self._is_scheduled = bool(self._waiting)
        if self._is_scheduled:
            loop.call_soon(self._give_turn, loop)

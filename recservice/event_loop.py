"""The asyncio event loop on which a server takes all its calls, and a proxy calls its nodes."""

import asyncio
import threading
from collections.abc import Coroutine
from concurrent.futures import CancelledError
from typing import Any

import uvloop

from recservice.errors import UnavailableError

_CANCEL_TIMEOUT_S = 1


class EventLoop:
    """A uvloop on a thread of its own. Nothing that runs on it may block."""

    def __init__(self) -> None:
        self._loop = uvloop.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="loop", daemon=True)
        self._thread.start()

    def run[T](self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Run the coroutine on the loop, and block until it returns. Call it from other threads."""
        try:
            return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()
        except CancelledError:
            raise UnavailableError("The server is stopping.") from None

    def close(self) -> None:
        """Cancel whatever still runs on the loop, and end its thread."""
        self.run(_cancel_other_tasks())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


async def _cancel_other_tasks() -> None:
    if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks, timeout=_CANCEL_TIMEOUT_S)

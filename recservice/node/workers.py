"""A server's background threads, which stop together."""

import logging
import math
import threading
import time
from collections.abc import Callable

from recservice.errors import RecServiceError

_POLL_S = 0.02
_LOG_WAIT_AFTER_S = 2

logger = logging.getLogger(__name__)


class Workers:
    """Starts and stops threads. If one fails, all are told to stop, and `failure` has its error.

    A node that has silently ceased to ingest would be worse than no node.
    """

    def __init__(self) -> None:
        self.stopping = threading.Event()
        self.failure: Exception | None = None
        self._threads: list[threading.Thread] = []

    def start(self, name: str, work: Callable[[], None], abandon: bool = False) -> threading.Thread:
        """Run `work` in a new thread. With `abandon`, `stop` does not wait for that thread."""

        def run() -> None:
            try:
                work()
            except Exception as error:
                if not isinstance(error, RecServiceError | OSError):
                    logger.exception("%s failed", name)
                self.failure = self.failure or error
                self.stopping.set()

        thread = threading.Thread(target=run, name=name, daemon=True)
        thread.start()
        if not abandon:
            self._threads.append(thread)
        return thread

    def repeat(self, name: str, work: Callable[[], None], every_s: float) -> None:
        """Run `work` in a new thread until the stop, with a pause of `every_s` after each run."""

        def loop() -> None:
            while not self.stopping.is_set():
                work()
                self.stopping.wait(every_s)

        self.start(name, loop)

    def run_and_wait(self, name: str, work: Callable[[], None]) -> bool:
        """Run work that cannot be interrupted, such as compiling, in a thread, and wait for it.

        Returns False if a stop comes first.
        """
        thread = self.start(name, work, abandon=True)
        while thread.is_alive() and not self.stopping.is_set():
            thread.join(_POLL_S)
        return not self.stopping.is_set()

    def wait_while(self, reasons: Callable[[], list[str]]) -> bool:
        """Block while `reasons` returns any. Returns False if a stop comes first.

        Reasons that stay the same for `_LOG_WAIT_AFTER_S` are logged once.
        """
        previous, log_at = list[str](), math.inf
        while (current := reasons()) and not self.stopping.wait(_POLL_S):
            if current != previous:
                previous, log_at = current, time.monotonic() + _LOG_WAIT_AFTER_S
            elif time.monotonic() > log_at:
                logger.info("Waiting for %s", " and ".join(current))
                log_at = math.inf
        return not self.stopping.is_set()

    def stop(self) -> None:
        self.stopping.set()
        # The list may grow meanwhile. A thread has added those that it starts before it ends.
        for thread in self._threads:
            thread.join()

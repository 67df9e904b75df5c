"""Showing how far a server has come, while a command waits for it."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from recservice.client.clients import Client
from recservice.errors import RecServiceError
from recservice.quoting import printable
from recservice.v1.status_pb2 import StatusResponse

_EVERY_S = 0.5


@contextmanager
def showing_progress(client: Client, describe: Callable[[StatusResponse], str]) -> Iterator[None]:
    """Keep a line about the server's status up to date, on a terminal, until the block ends."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.text import Text

    has_ended = threading.Event()

    def update() -> None:
        while not has_ended.wait(_EVERY_S):
            # A ValueError means that the client has been closed.
            with suppress(RecServiceError, ValueError):
                line.update(Text(printable(describe(client.status()))))

    with Console(stderr=True).status("") as line:
        threading.Thread(target=update, daemon=True).start()
        try:
            yield
        finally:
            has_ended.set()

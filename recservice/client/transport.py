"""What a client needs in order to reach the service.

`method` is the name of an RPC in `service.proto`, such as "Recommend". A request is a message or
its serialized bytes, and a response is a message. A failure is raised as a `RecServiceError`.
"""

from collections.abc import AsyncGenerator, Generator
from typing import Any, Protocol

from google.protobuf.message import Message


class Transport(Protocol):
    """The transport of a `Client`. Any number of threads may use it at once."""

    def call(self, method: str, request: Message | bytes, timeout_s: float) -> Any:
        """Blocks until the response arrives, or raises DeadlineError after `timeout_s`."""

    def stream(self, method: str, request: Message) -> Generator[Any]:
        """Yields the responses as they arrive, with no deadline. Closing it cancels the RPC."""

    def close(self) -> None:
        """Releases the connection, and ends the calls and streams that are in flight."""


class AsyncTransport(Protocol):
    """The transport of an `AsyncClient`: `Transport` for the tasks of one event loop."""

    async def call(self, method: str, request: Message | bytes, timeout_s: float) -> Any: ...

    def stream(self, method: str, request: Message) -> AsyncGenerator[Any]: ...

    async def close(self) -> None: ...

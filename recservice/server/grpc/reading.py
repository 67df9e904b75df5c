"""Reading a call's messages, with a timeout. Without one, a silent caller would keep its permit."""

import asyncio
from collections.abc import Awaitable, Callable

from recservice.errors import InvalidInputError, with_status
from recservice.server.request_limits import READ_TIMEOUT_S

type ReadMessage = Callable[[], Awaitable[object]]
"""Returns the call's next message, serialized. Anything but bytes means that there are no more."""


async def next_message(read: ReadMessage, timeout_s: float) -> bytes | None:
    try:
        async with asyncio.timeout(timeout_s):
            message = await read()
    except TimeoutError:
        raise with_status("CANCELLED", f"No request came within {timeout_s} s.") from None
    return message if isinstance(message, bytes) else None


async def read_request(read: ReadMessage, timeout_s: float = READ_TIMEOUT_S) -> bytes:
    if (request := await next_message(read, timeout_s)) is None:
        raise InvalidInputError("The call ended before its request had come whole.")
    return request

"""Every gRPC method by its path: those of the service, health checking and reflection."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from functools import partial
from typing import Protocol

from grpc_health.v1 import health
from grpc_reflection.v1alpha import reflection
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest

from recservice.errors import RecServiceError
from recservice.node.calls import INTERNAL, PUBLIC, parse
from recservice.server.access import DESCRIBE
from recservice.server.admission import ConcurrencyLimit
from recservice.server.dispatcher import Dispatcher
from recservice.server.grpc.health import Health
from recservice.server.grpc.reading import ReadMessage, next_message, read_request
from recservice.server.request_limits import check_bytes

HANDSHAKE_TIMEOUT_S = 10
IDLE_TIMEOUT_S = 300
"""A connection with no calls is closed after this long. Clients connect again by themselves."""
KEEPALIVE_S = 60
"""A silent connection is probed after this long, to find a subscriber whose machine has gone."""

_MAX_REFLECTION_STREAMS, _REFLECTION_IDLE_S = 32, 10
# Clients refuse trailers of over 8 KiB, and a byte of the message may take three there.
_MAX_DETAILS_BYTES = 2000

type UnaryMethod = Callable[[str, ReadMessage, float], Awaitable[bytes]]
"""From the Authorization header, the call's messages and its deadline to the response."""

type StreamingMethod = Callable[[str, ReadMessage], AsyncGenerator[bytes]]


class GrpcServer(Protocol):
    """The port is bound when it is made. Only the event loop may make it and call it."""

    address: str
    """The address that is bound. If the settings ask for port 0, this has the real port."""

    async def start(self) -> None: ...

    async def reload(self) -> None:
        """Give new connections the latest certificate. Raises InvalidInputError if it cannot."""

    async def stop(self, grace_s: float) -> None:
        """Take no more calls, and wait up to `grace_s` for those in flight to end."""


class Methods:
    """Each method fails by raising a RecServiceError. Only the event loop may call them."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher, self.health = dispatcher, Health()
        self.unary: dict[str, UnaryMethod] = {f"/{health.SERVICE_NAME}/Check": self.health.check}
        self.streaming: dict[str, StreamingMethod] = {
            f"/{health.SERVICE_NAME}/Watch": self.health.watch,
            f"/{reflection.SERVICE_NAME}/ServerReflectionInfo": self._reflect,
        }
        for service in (PUBLIC, INTERNAL):
            for method in service.methods:
                path = f"/{service.full_name}/{method.name}"
                if method.name in dispatcher.service.calls:
                    self.unary[path] = partial(self._call, method.name)
                elif method.name in dispatcher.service.streams:
                    self.streaming[path] = partial(self._stream, method.name)
        services = [PUBLIC.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME]
        self._describe = reflection.ReflectionServicer(services).ServerReflectionInfo
        self._reflection_limit = ConcurrencyLimit("reflection streams", _MAX_REFLECTION_STREAMS)

    def _call(
        self, method: str, authorization: str, read: ReadMessage, deadline: float
    ) -> Awaitable[bytes]:
        return self._dispatcher.call(method, authorization, partial(read_request, read), deadline)

    def _stream(self, method: str, authorization: str, read: ReadMessage) -> AsyncGenerator[bytes]:
        return self._dispatcher.stream(method, authorization, partial(read_request, read))

    async def _reflect(self, authorization: str, read: ReadMessage) -> AsyncGenerator[bytes]:
        """Tools leave these streams open, so they have a limit of their own, and end when idle."""
        with self._dispatcher.admitted(DESCRIBE, authorization, self._reflection_limit):
            while (data := await next_message(read, _REFLECTION_IDLE_S)) is not None:
                check_bytes(DESCRIBE, data)
                for response in self._describe([parse(ServerReflectionRequest, data)], None):
                    yield response.SerializeToString()


def details_of(error: RecServiceError) -> str:
    """The error's message, with its middle cut out if it is too long. Its end says what to do."""
    text, half = str(error).encode(errors="backslashreplace"), _MAX_DETAILS_BYTES // 2
    if len(text) > _MAX_DETAILS_BYTES:
        text = text[:half] + b" [...] " + text[-half:]
    return text.decode(errors="ignore")

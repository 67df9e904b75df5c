"""gRPC's health service. It needs no token, so it keeps nothing that a caller sends."""

import asyncio
from collections.abc import AsyncGenerator

from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

from recservice.errors import NotFoundError, UnavailableError
from recservice.limits import LIVENESS
from recservice.node.calls import PUBLIC, parse
from recservice.server.admission import ConcurrencyLimit, Permit
from recservice.server.grpc.reading import ReadMessage, read_request

_MAX_READING, _READ_TIMEOUT_S = 32, 2
_MAX_WATCHERS = 10_000


class Health:
    """Only the event loop may call it."""

    def __init__(self) -> None:
        self._is_serving = {LIVENESS: True, "": False, PUBLIC.full_name: False}
        self._changed, self._is_stopping = asyncio.Event(), False
        # A request may be as large as any other, so only a few are read at a time.
        self._reading = asyncio.Semaphore(_MAX_READING)
        self._watchers = ConcurrencyLimit("watchers of health", _MAX_WATCHERS)

    async def set_ready(self, is_ready: bool) -> None:
        if not self._is_stopping:
            self._set(self._is_serving | dict.fromkeys(("", PUBLIC.full_name), is_ready))

    async def stop(self) -> None:
        """Report that nothing is served, and end the watches, which would hold up the stop."""
        self._is_stopping = True
        self._set(dict.fromkeys(self._is_serving, False))

    def _set(self, is_serving: dict[str, bool]) -> None:
        self._changed.set()
        self._is_serving, self._changed = is_serving, asyncio.Event()

    async def check(self, authorization: str, read: ReadMessage, deadline: float) -> bytes:
        if (service := await self._service_in(read)) is None:
            raise NotFoundError(f"Ask about one of these services: {list(self._is_serving)}.")
        return self._response(service)

    async def watch(self, authorization: str, read: ReadMessage) -> AsyncGenerator[bytes]:
        with Permit(self._watchers):
            service, sent = await self._service_in(read), None
            while True:
                if (response := self._response(service)) != sent:
                    yield (sent := response)
                elif self._is_stopping:
                    raise UnavailableError("The server is stopping.")
                else:
                    await self._changed.wait()

    async def _service_in(self, read: ReadMessage) -> str | None:
        """The name that the request asks about, or None if the server has no such service."""
        async with self._reading:
            name: str = parse(HealthCheckRequest, await read_request(read, _READ_TIMEOUT_S)).service
        return name if name in self._is_serving else None

    def _response(self, service: str | None) -> bytes:
        status = HealthCheckResponse.SERVICE_UNKNOWN
        if service is not None:
            is_serving = self._is_serving[service]
            status = HealthCheckResponse.SERVING if is_serving else HealthCheckResponse.NOT_SERVING
        return bytes(HealthCheckResponse(status=status).SerializeToString())

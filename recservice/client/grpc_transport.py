"""The transports over gRPC: TLS, the token, the channel's options and the translation of errors."""

import os
from collections.abc import AsyncGenerator, Generator, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypedDict

import grpc
from google.protobuf import message_factory
from google.protobuf.message import Message

from recservice.errors import InvalidInputError, UnavailableError, empty_variable, error_for
from recservice.limits import MAX_REQUEST_BYTES, check_token
from recservice.v1 import service_pb2

_SERVICE = service_pb2.DESCRIPTOR.services_by_name["RecService"]
_KEEPALIVE_MS, _PING_TIMEOUT_MS = 30_000, 20_000


class Credentials(TypedDict, total=False):
    """Each defaults to an environment variable, such as RECSERVICE_TOKEN or RECSERVICE_CA_FILE."""

    token: str | None
    token_file: str | Path | None
    ca_file: str | Path | None
    cert_file: str | Path | None
    key_file: str | Path | None
    server_name: str | None
    """The name in the server's certificate, if that differs from the host in the address."""


class GrpcTransport:
    """A `Transport` over one gRPC channel, which connects at the first call."""

    def __init__(self, address: str, credentials: Credentials) -> None:
        self._address, self._channel = address, _open_channel(grpc, address, credentials)
        self._stubs = _stubs(self._channel, _token_metadata(credentials))

    def call(self, method: str, request: Message | bytes, timeout_s: float) -> Any:
        with _translating_errors(self._address):
            return self._stubs[method](request, timeout=timeout_s)

    def stream(self, method: str, request: Message) -> Generator[Any]:
        responses = self._stubs[method](request)
        try:
            with _translating_errors(self._address):
                yield from responses
        finally:
            responses.cancel()

    def close(self) -> None:
        self._channel.close()


class AsyncGrpcTransport:
    """An `AsyncTransport` over one channel of `grpc.aio`."""

    def __init__(self, address: str, credentials: Credentials) -> None:
        self._address, self._channel = address, _open_channel(grpc.aio, address, credentials)
        self._stubs = _stubs(self._channel, _token_metadata(credentials))

    async def call(self, method: str, request: Message | bytes, timeout_s: float) -> Any:
        with _translating_errors(self._address):
            return await self._stubs[method](request, timeout=timeout_s)

    async def stream(self, method: str, request: Message) -> AsyncGenerator[Any]:
        responses = self._stubs[method](request)
        try:
            with _translating_errors(self._address):
                async for response in responses:
                    yield response
        finally:
            responses.cancel()

    async def close(self) -> None:
        await self._channel.close()


def _open_channel(api: Any, address: str, given: Credentials) -> Any:
    """`api` is the module `grpc` or `grpc.aio`."""
    if unknown := given.keys() - Credentials.__annotations__.keys():
        raise TypeError(f"A client takes no argument {min(unknown)}.")
    ca, key, cert = (_read_file(given, name) for name in ("ca_file", "key_file", "cert_file"))
    if bool(key) != bool(cert):
        raise InvalidInputError("cert_file and key_file go together.")
    target = address.removeprefix("tls://")
    server_name = given.get("server_name") or os.environ.get("RECSERVICE_SERVER_NAME")
    uses_tls = ca is not None or cert is not None or bool(server_name) or target != address
    # Any of these turns TLS on. And without `ca_file`, TLS trusts every public authority.
    for name in ("ca_file",) if uses_tls else ("ca_file", "cert_file", "key_file", "server_name"):
        variable = f"RECSERVICE_{name.upper()}"
        if os.environ.get(variable) == "" and not given.get(name):
            raise empty_variable(variable)
    if not uses_tls:
        return api.insecure_channel(target, _channel_options(target))
    for name, pem, kind in (
        ("ca", ca, b"CERTIFICATE"),
        ("cert", cert, b"CERTIFICATE"),
        ("key", key, b"KEY"),
    ):
        if pem is not None and kind + b"-----" not in pem:
            raise InvalidInputError(f"{name}_file has no {kind.decode().lower()} in PEM.")
    credentials = grpc.ssl_channel_credentials(ca, key, cert)
    override = [("grpc.ssl_target_name_override", server_name)] if server_name else []
    return api.secure_channel(target, credentials, [*_channel_options(target), *override])


def _token_metadata(given: Credentials) -> tuple[tuple[str, str], ...] | None:
    """The header for every call, or None without a token. An argument wins over the environment."""
    from_environment = None if given.get("token_file") else os.environ.get("RECSERVICE_TOKEN")
    token = given.get("token") or from_environment
    token = token or (_read_file(given, "token_file") or b"").decode("utf-8-sig", "replace")
    if not token:
        return None
    return (("authorization", f"Bearer {check_token('The token', token.strip())}"),)


def _read_file(given: Mapping[str, Any], name: str) -> bytes | None:
    """The contents of the file that the argument `name`, or else its variable, points to."""
    path = given.get(name) or os.environ.get(f"RECSERVICE_{name.upper()}")
    try:
        return Path(path).read_bytes() if path else None
    except OSError as error:
        raise InvalidInputError(f"{name}: {error.strerror}.") from None


def _channel_options(address: str) -> list[tuple[str, int]]:
    local = address.startswith(("127.", "localhost:", "[::1]"))
    return [
        ("grpc.max_receive_message_length", -1),
        # gRPC's own back-off grows to two minutes, far longer than a restart takes.
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 1000),
        # Without pings, a subscriber would wait forever for a server that has vanished.
        ("grpc.keepalive_time_ms", _KEEPALIVE_MS),
        ("grpc.keepalive_timeout_ms", _PING_TIMEOUT_MS),
        ("grpc.http2.ping_timeout_ms", _PING_TIMEOUT_MS),
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.enable_http_proxy", not local),
    ]


def _serialize(request: Message | bytes) -> bytes:
    return request if isinstance(request, bytes) else request.SerializeToString()


def _stubs(channel: Any, metadata: Any) -> dict[str, Any]:
    """For the name of each RPC, a function that takes a request and makes the RPC."""

    def stub(method: Any) -> Any:
        return (channel.unary_stream if method.server_streaming else channel.unary_unary)(
            f"/{_SERVICE.full_name}/{method.name}",
            request_serializer=_serialize,
            response_deserializer=message_factory.GetMessageClass(method.output_type).FromString,
        )

    return {each.name: partial(stub(each), metadata=metadata) for each in _SERVICE.methods}


@contextmanager
def _translating_errors(address: str) -> Iterator[None]:
    """Raises each error of gRPC as the RecServiceError for its status."""
    try:
        yield
    except grpc.RpcError as error:
        status, details = error.code().name, error.details() or ""
        if status == "UNAVAILABLE" and details.startswith(
            ("failed to connect", "errors resolving")
        ):
            raise UnavailableError(
                f"No server answers at {address}. Is `recservice serve` running there, and do both "
                f"agree on TLS and on client certificates? ({details})"
            ) from None
        if status == "RESOURCE_EXHAUSTED" and "larger than max" in details:
            raise InvalidInputError(
                f"The request is over the limit of {MAX_REQUEST_BYTES:,} bytes. ({details})"
            ) from None
        raise error_for(status, details) from None

"""What the blocking and the asyncio client share: the channel's settings, its calls, its errors."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypedDict

import grpc
from google.protobuf import message_factory
from google.protobuf.message import Message

from recservice.errors import (
    DeadlineError,
    InvalidInputError,
    PermissionDeniedError,
    RecServiceError,
    UnauthenticatedError,
    UnavailableError,
    error_for,
)
from recservice.limits import DEFAULT_ADDRESS, MAX_REQUEST_BYTES, check_token
from recservice.v1 import service_pb2
from recservice.v1.status_pb2 import StatusResponse

DEFAULT_TIMEOUT_S = 30.0
DEFAULT_WAIT_S = 300.0
READY_POLL_S = 0.05
MIN_STATUS_S = 1.0  # Even the last try of a wait gets time for an answer.

_SERVICE = service_pb2.DESCRIPTOR.services_by_name["RecService"]


class Credentials(TypedDict, total=False):
    """Each defaults to a variable, such as RECSERVICE_TOKEN or RECSERVICE_CA_FILE."""

    token: str | None
    token_file: str | Path | None
    ca_file: str | Path | None
    cert_file: str | Path | None
    key_file: str | Path | None
    server_name: str | None
    """What the server's certificate is made out to, if not the host in its address."""


def resolve(address: str | None) -> str:
    return address or os.environ.get("RECSERVICE_SERVER") or DEFAULT_ADDRESS


def connect(api: Any, address: str, given: Credentials) -> tuple[Any, dict[str, Any]]:
    """A channel of `grpc` or `grpc.aio`; and for each method, a function of its request."""
    if unknown := given.keys() - Credentials.__annotations__.keys():
        raise TypeError(f"A client takes no argument {min(unknown)}.")
    ca, key, cert = (_file(given, name) for name in ("ca_file", "key_file", "cert_file"))
    if bool(key) != bool(cert):
        raise InvalidInputError("cert_file and key_file go together.")
    target = address.removeprefix("tls://")
    server_name = given.get("server_name") or os.environ.get("RECSERVICE_SERVER_NAME")
    if ca or cert or server_name or target != address:
        for name, pem, kind in (
            ("ca", ca, b"CERTIFICATE"),
            ("cert", cert, b"CERTIFICATE"),
            ("key", key, b"KEY"),
        ):
            if pem is not None and kind + b"-----" not in pem:
                raise InvalidInputError(f"{name}_file has no {kind.decode().lower()} in PEM.")
        credentials = grpc.ssl_channel_credentials(ca, key, cert)
        named = [("grpc.ssl_target_name_override", server_name)] if server_name else []
        channel = api.secure_channel(target, credentials, [*_options(target), *named])
    else:
        channel = api.insecure_channel(target, _options(target))
    usual = None if given.get("token_file") else os.environ.get("RECSERVICE_TOKEN")
    token = given.get("token") or usual
    token = token or (_file(given, "token_file") or b"").decode("utf-8-sig", "replace")
    header = f"Bearer {check_token('The token', token.strip())}" if token else None
    return channel, _calls_on(channel, (("authorization", header),) if header else None)


def _file(given: Mapping[str, Any], name: str) -> bytes | None:
    path = given.get(name) or os.environ.get(f"RECSERVICE_{name.upper()}")
    try:
        return Path(path).read_bytes() if path else None
    except OSError as error:
        raise InvalidInputError(f"{name}: {error.strerror}.") from None


def _options(address: str) -> list[tuple[str, int]]:
    local = address.startswith(("127.", "localhost:", "[::1]"))
    return [
        ("grpc.max_receive_message_length", -1),
        # gRPC's own back-off grows to two minutes, far longer than a restart takes.
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 1000),
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.enable_http_proxy", not local),
    ]


def _serialize(request: Message | bytes) -> bytes:
    return request if isinstance(request, bytes) else request.SerializeToString()


def _calls_on(channel: Any, metadata: Any) -> dict[str, Any]:
    def call_for(method: Any) -> Any:
        return (channel.unary_stream if method.server_streaming else channel.unary_unary)(
            f"/{_SERVICE.full_name}/{method.name}",
            request_serializer=_serialize,
            response_deserializer=message_factory.GetMessageClass(method.output_type).FromString,
        )

    return {each.name: partial(call_for(each), metadata=metadata) for each in _SERVICE.methods}


@contextmanager
def translating_errors(address: str) -> Iterator[None]:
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


@contextmanager
def despite_absence(address: str) -> Iterator[None]:
    """For a wait. It ends early only for a token that the server refuses."""
    try:
        with translating_errors(address):
            yield
    except (UnauthenticatedError, PermissionDeniedError):
        raise
    except RecServiceError:
        pass


def not_ready(address: str, timeout_s: float, last: StatusResponse | None) -> DeadlineError:
    """For a wait that has run out. `last` is the last status seen."""
    if last is None:
        return DeadlineError(
            f"No server answered at {address} within {timeout_s:g} s. "
            "If one is running there, check the TLS settings."
        )
    reasons = [f"It is waiting for {' and '.join(last.waiting_for)}.", *last.problems]
    return DeadlineError(f"{address} is not ready after {timeout_s:g} s. {' '.join(reasons)}")
